"""Find where a claim first fails along paths through the space of assumptions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.parameters import Paths, Values

_TOLERANCES = {"xatol": 1e-12, "xrtol": 0, "fatol": 0}


def first_failure(
    margin: Callable[[Array, Array], Array], size: int, limit: float, scan: int = 2
) -> Array:
    """Return, for each of ``size`` paths, the first distance at which the margin is negative.

    ``margin(distance, rows)`` must be finite. It is bracketed on ``scan`` points, which for a
    monotone margin need only be the two ends, and then solved. The result is 0 where it is
    negative at once, and ``limit`` where it never is.
    """
    from scipy.optimize.elementwise import find_root

    points = np.linspace(0, limit, scan)
    fails = margin(np.tile(points, size), np.repeat(np.arange(size), scan)).reshape(size, scan) < 0
    first = fails.argmax(axis=1)
    result = np.where(fails.any(axis=1), 0.0, limit)
    rows = np.flatnonzero(first > 0)

    def signed(distance: Array, row: Array) -> Array:
        values = margin(distance.ravel(), row.ravel().astype(int)).reshape(distance.shape)
        return np.where(values == 0, 1e-300, values)  # a zero margin holds: keep searching

    if rows.size:
        bracket = points[first[rows] - 1], points[first[rows]]
        found = find_root(signed, bracket, args=(rows,), tolerances=_TOLERANCES)
        # Rounding removes the tolerance in the margins, so that a root at 0.25 reads 0.25.
        result[rows] = np.minimum(np.round(found.x, 11), limit)
    return result


@dataclass(frozen=True)
class Search:
    """A claim together with the estimated margins by which its inequalities hold."""

    claim: Claim
    margins: Callable[[Values], Array]  # [atom, point]
    # Positive where the data refute the assumptions, so that nothing can make the claim fail.
    refutation: Callable[[Values], Array] | None = None
    scan: int = 2

    def margin(self, values: Values) -> Array:
        """Return a number for each point that is not negative where the claim holds."""
        margin = self.claim.combine(self.margins(values))
        return margin if self.refutation is None else np.maximum(margin, self.refutation(values))

    def solve(self, paths: Paths) -> Array:
        """Return the breakdown distance along each path."""
        return first_failure(
            lambda distance, rows: self.margin(paths.at(distance, rows)),
            len(paths),
            paths.limit,
            self.scan,
        )
