"""Where a claim stops being significant along paths through the space of assumptions.

``effect >= m`` is significant once the tests reject ``m`` and also minus infinity, since they
then reject all between. Rejecting an infinite effect is finding a first stage that the omitted
variable cannot explain away. Both must be rejected, so each needs only a test of its own.
"""

from collections.abc import Callable

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.search.breakdown import first_failure
from ivsensitivity._core.search.claims import Atom, Claim, Target
from ivsensitivity._core.search.parameters import Paths, Values
from ivsensitivity._methods.linear.inversion import Tests
from ivsensitivity._methods.linear.moments import FAR, Moments, Relaxation, blend_of

RELEVANT = Atom(Target("first_stage"), 1, 0.0)


def with_relevance(claim: Claim) -> Claim:
    """Add the inequality that every claim about the effect also needs."""
    return Claim((claim, RELEVANT))


def blends(moments: Moments, claim: Claim) -> Array:
    """Return ``[atom, 1, 2]``: the blend whose slack is positive where each inequality holds."""
    return np.array(
        [
            [FAR if atom == RELEVANT else atom.sign * blend_of(moments.trial(atom.threshold))]
            for atom in claim.atoms
        ]
    )


def slacks(moments: Moments, claim: Claim, values: Values) -> Array:
    """Return each inequality's slack in the 2SLS direction, ``[atom, point]``."""
    return moments.slack(moments.fitted, blends(moments, claim), Relaxation.of(values))


def _first_failure(
    claim: Claim, excess: Callable[[Relaxation], list[Array]], paths: Paths
) -> Array:
    def margin(distance: Array, rows: Array) -> Array:
        found = claim.combine(np.array(excess(Relaxation.of(paths.at(distance, rows)))))
        return np.arcsinh(found)  # an R2 near one gives huge values, which slow the search

    return first_failure(margin, len(paths), paths.limit, unit=paths.unit)


def single_limits(
    tests: Tests, claim: Claim, paths: Paths, alpha: float, relevance: float
) -> Array:
    """Test the 2SLS direction: each inequality at ``alpha``, the first stage at ``relevance``."""
    claim = with_relevance(claim)
    levels = [relevance if atom == RELEVANT else alpha for atom in claim.atoms]
    each = list(zip(blends(tests.moments, claim), map(tests.quantile, levels), levels, strict=True))
    return _first_failure(
        claim, lambda at: [tests.single(blend, at, *level) for blend, *level in each], paths
    )


def joint_limits(tests: Tests, claim: Claim, paths: Paths, alpha: float, sharp: bool) -> Array:
    """Test all the instruments together. The limits hold on all the paths at once."""
    critical = tests.joint_quantile(alpha)
    each = [
        (np.vstack([tests.moments.directions(sharp), tests.best(blend)])[:, None], blend)
        for blend in blends(tests.moments, claim)
    ]

    def excess(at: Relaxation) -> list[Array]:
        ends = (
            [tests.ratio(directions, end, at) for end in (blend, FAR)] for directions, blend in each
        )
        return [np.minimum(*ratios).max(axis=0) - critical for ratios in ends]

    return _first_failure(claim, excess, paths)
