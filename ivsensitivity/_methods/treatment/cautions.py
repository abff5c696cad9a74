"""Say where a large c leaves a bound to a few observations."""

import numpy as np

from ivsensitivity._core.design.design import Design
from ivsensitivity._methods.treatment.distributions import Support

_EXPOSED_SHARE = 0.05
# Cochran's rule for a normal approximation, n > 25 skewness^2, asks for this many cases.
_FEW_CASES = 25
# From this share of an arm's chance on, c weighs its cases a third more than the estimate does.
_LARGE_C = 0.25


def range_note(design: Design, support: Support, cell: int | None, c: float) -> str:
    """Say so if the bounds at this c rest on the sample's extreme outcomes."""
    table, p = design.table, design.adjustment.propensity
    exposed = np.minimum(p, 1 - p) <= c
    share = table.mass @ exposed[table.cell] if cell is None else exposed[cell]
    if support is not None or share <= _EXPOSED_SHARE:
        return ""
    return (
        f"c = {c:.3g} reaches the chance of one arm for {share:.0%} of the sample, so the bounds "
        "there rest on the most extreme outcomes seen, which understate the true range. Give it "
        "as fit(outcome_bounds=(low, high))."
    )


def rare_outcome_note(design: Design, cell: int | None, c: float) -> str:
    """Say so if this c magnifies the few cases that an arm has of a binary outcome.

    An arm that happens to have fewer then looks both better and more precise than it is.
    """
    table = design.table
    high = table.outcome == table.outcome.max()
    if not np.all(high | (table.outcome == table.outcome.min())):
        return ""
    inside = np.ones(len(high)) if cell is None else table.cell == cell
    counts = np.bincount(2 * table.treatment + high, table.count * inside, 4).reshape(2, 2)
    chance = np.bincount(table.treatment, table.mass * inside) / (table.mass @ inside)
    cases = counts.min(axis=1)[c > _LARGE_C * chance].min(initial=_FEW_CASES)
    return (
        f"One arm has only {cases:.0f} cases of the rarer value of {design.info.outcome}, and at "
        f"c = {c:.3g} the bounds lean heavily on them. Limits there can cover well below their "
        "level. Treat them as rough."
    ) * bool(cases < _FEW_CASES)
