"""Say when a confidence limit leans on a sample's range that the population may exceed."""

import numpy as np

from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.errors import SensitivityWarning, warn

# An end is settled if this many observations lie within this share of the range from it.
_CROWD = 10
_NEAR = 0.025


def open_ends(table: Table) -> tuple[bool, bool]:
    """Say whether the outcome thins out towards its least value, and towards its greatest.

    Where it does, another sample would have another extreme. No bootstrap draw can show that.
    """
    outcome = table.outcome
    low, high = outcome.min(), outcome.max()
    if np.all((outcome == low) | (outcome == high)):
        return False, False
    near = _NEAR * (high - low)
    below, above = (table.count[gap <= near].sum() for gap in (outcome - low, high - outcome))
    return bool(below < _CROWD), bool(above < _CROWD)


def warn_if_range_is_open(
    design: Design, what: str, *, lower: bool = True, upper: bool = True
) -> None:
    """Warn if ``what`` rests on an open end of the sample's range.

    Call it only when the user gave no ``outcome_bounds``. ``lower`` and ``upper`` say which ends
    the result depends on.
    """
    outcome, (below, above) = design.table.outcome, open_ends(design.table)
    ends = [f"below {outcome.min():.4g}"] * (lower and below)
    ends += [f"above {outcome.max():.4g}"] * (upper and above)
    if ends:
        warn(
            f"{what} assumes that {design.info.outcome} is never {' or '.join(ends)}, as in this "
            "sample. Few values lie near there, so the population may go further, and the "
            "confidence level then fails. Give the outcome's true limits with "
            "fit(outcome_bounds=(low, high)), or cap the outcome.",
            SensitivityWarning,
        )
