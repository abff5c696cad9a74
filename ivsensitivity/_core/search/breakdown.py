"""Find where a claim first fails along paths through the space of assumptions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.parameters import Paths, Values

# Where sets are not nested, a claim is tried at this many points before its failure is solved for.
SCAN = 257
# A path without an end is bracketed at these multiples of its unit. Past them, nothing fails.
_FAR = np.array([0, 1 / 64, 1 / 8, 1, 8, 64, 1e3, 1e6, 1e9])
_DIGITS = 11
_REFUTED = 1e-9


def _checked(margins: Array) -> Array:
    if np.isnan(margins).any():
        raise DataError(
            "A bound is undefined (NaN) on the way to the breakdown point, so it cannot be found. "
            "Look at identified_set along the same parameter to see where."
        )
    return np.clip(margins, -1e300, 1e300)


def first_failure(
    margin: Callable[[Array, Array], Array],
    size: int,
    limit: float,
    scan: int = 2,
    unit: float = 1.0,
) -> Array:
    """Return, for each of ``size`` paths, the first distance at which the margin is negative.

    ``margin(distance, rows)`` is bracketed on ``scan`` points, which for a monotone margin need
    only be the two ends, and then solved. The result is 0 where it is negative at once, and
    ``limit`` where it never is. ``unit`` is a typical distance; ``limit`` may be infinite.
    """
    from scipy.optimize.elementwise import find_root

    points = np.linspace(0, limit, scan) if np.isfinite(limit) else unit * _FAR
    scanned = margin(np.tile(points, size), np.repeat(np.arange(size), len(points)))
    fails = _checked(scanned).reshape(size, -1) < 0
    first = fails.argmax(axis=1)
    result = np.where(fails.any(axis=1), 0.0, limit)
    rows = np.flatnonzero(first > 0)

    def signed(distance: Array, row: Array) -> Array:
        values = _checked(margin(distance.ravel(), row.ravel().astype(int)))
        # A zero margin holds: keep searching.
        return np.where(values == 0, 1e-300, values).reshape(distance.shape)

    if rows.size:
        bracket = points[first[rows] - 1], points[first[rows]]
        tolerances = {"xatol": 1e-12 * unit, "xrtol": 1e-14, "fatol": 0}
        found = find_root(signed, bracket, args=(rows,), tolerances=tolerances)
        # Rounding can flip a margin of zero between calls. The root is then that end.
        nearer = np.where(np.less(*np.abs(found.f_bracket)), *found.bracket)
        root = _checked(np.where(found.status == -1, nearer, found.x))
        # Rounding removes the tolerance in the margins, so that a root at 0.25 reads 0.25.
        result[rows] = np.minimum(np.round(root, _DIGITS - round(np.log10(unit))), limit)
    return result


def beyond_start(distance: Array, start: Array) -> Array:
    """Return 0 in place of a distance that does not pass the first point that the data allow."""
    return np.where((start > 0) & (distance <= start * (1 + 1e-9)), 0.0, distance)


@dataclass(frozen=True)
class Search:
    """A claim together with the estimated margins by which its inequalities hold."""

    claim: Claim
    margins: Callable[[Values], Array]  # [atom, point]
    # Positive where the data refute the assumptions. It never rises along a path.
    refutation: Callable[[Values], Array] | None = None
    # Whether the sets only grow along a path, so that a claim that has failed stays failed.
    nested: bool = True

    @property
    def scan(self) -> int:
        """The number of points on which a failure is bracketed."""
        return 2 if self.nested else SCAN

    def margin(self, values: Values) -> Array:
        """Return a number for each point that is not negative where the claim holds."""
        return self.claim.combine(self.margins(values))

    def start(self, paths: Paths) -> Array:
        """Return the first distance on each path that the data allow; infinity if there is none."""
        refutation, every = self.refutation, np.arange(len(paths))
        if refutation is None:
            return np.zeros(len(paths))

        def refuted(distance: Array, rows: Array) -> Array:
            return refutation(paths.at(distance, rows)) - _REFUTED

        first = first_failure(refuted, len(paths), paths.limit, unit=paths.unit)
        ends = every[np.isfinite(first) & (first == paths.limit)]
        if ends.size:
            first[ends[refuted(first[ends], ends) >= 0]] = np.inf
        return first

    def failure(self, paths: Paths, start: Array | None = None) -> Array:
        """Return the first distance, from ``start`` on, at which the claim fails."""
        start = np.zeros(len(paths)) if start is None else np.where(np.isinf(start), 0, start)

        def margin(distance: Array, rows: Array) -> Array:
            return self.margin(paths.at(np.maximum(distance, start[rows]), rows))

        return first_failure(margin, len(paths), paths.limit, self.scan, paths.unit)

    def solve(self, paths: Paths) -> Array:
        """Return the breakdown distance along each path.

        It is 0 where the claim fails at the first point that the data allow, or if they allow none.
        """
        start = self.start(paths)
        return np.where(np.isinf(start), 0.0, self.failure(paths, start))
