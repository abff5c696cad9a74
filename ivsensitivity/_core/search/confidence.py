"""Confidence limits for breakdown points and frontiers.

A breakdown point is the root of a margin, so a lower limit is the root of the margin less its
sampling error. The draws are therefore needed only at known points, with no search in each.
Where the margin is linear along the path this equals a bootstrap of the unclipped frontier.
"""

from collections.abc import Callable

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.bands import band_widths, never_narrowing, upper_quantile
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.search.breakdown import Search, beyond_start, first_failure
from ivsensitivity._core.search.parameters import Paths, Values

# Bootstrap deviations of the margins, [draw, atom, point].
Deviations = Callable[[Values], Array]
_KNOTS = 9
_NEAR = 4.0  # standard errors


def _standardised(search: Search, deviations: Deviations, values: Values) -> tuple[Array, Array]:
    """Return each inequality's standard error, and its deviations in those units.

    Any inequality near the deciding one may be the one that decides in the population, so a limit
    must allow for the error of each. A bootstrap of their minimum would not: the two errors of a
    two-sided claim cancel in it. The deviations of the others are minus infinity.
    """
    draws = never_narrowing(deviations(values))
    scale = np.maximum(draws.std(axis=0), 1e-9)
    margins = search.margins(values) / scale
    near = np.abs(margins - search.claim.combine(margins)) <= _NEAR
    return scale, np.where(near, draws / scale, -np.inf)


def _shifted_roots(
    search: Search,
    paths: Paths,
    deviations: Deviations,
    bootstrap: Bootstrap,
    band: str,
    grid: Array,
    side: int,
) -> tuple[Array, Array]:
    """Return the margins' roots, and those with their errors taken off (side 1) or added (-1)."""
    every, length = np.arange(len(paths)), paths.limit if paths.limit < np.inf else paths.unit
    frontier = search.failure(paths, search.start(paths))
    at = np.where(np.isinf(frontier), length, frontier)
    scale, draws = _standardised(search, lambda v: side * deviations(v), paths.at(at, every))

    def margin(distance: Array, rows: Array) -> Array:
        return search.claim.combine(search.margins(paths.at(distance, rows)) / scale[:, rows])

    slope = np.ones(len(paths))
    if band != "studentized":  # these two are defined in the units of the vertical axis
        near, far = (np.clip(at + h * length, 0, paths.limit) for h in (-1e-4, 1e-4))
        slope = (margin(near, every) - margin(far, every)) / (far - near)
        steep = slope > 1e-6 / length
        slope = np.where(steep, slope, np.median(slope[steep]) if steep.any() else 1.0)
    widths = side * band_widths(draws.max(axis=1) / slope, bootstrap.alpha, band, grid) * slope
    shifted = first_failure(
        lambda distance, rows: margin(distance, rows) - widths[rows],
        len(paths),
        paths.limit,
        search.scan,
        paths.unit,
    )
    return frontier, shifted


def lower_band(
    search: Search,
    paths: Paths,
    deviations: Deviations,
    bootstrap: Bootstrap,
    band: str,
    grid: Array,
) -> Array:
    """Return a band that lies below the true frontier at every grid point at once."""
    return np.minimum(*_shifted_roots(search, paths, deviations, bootstrap, band, grid, 1))


def upper_band(
    search: Search,
    paths: Paths,
    deviations: Deviations,
    bootstrap: Bootstrap,
    band: str,
    grid: Array,
) -> Array:
    """Return a band that lies above the true frontier at every grid point at once."""
    return np.maximum(*_shifted_roots(search, paths, deviations, bootstrap, band, grid, -1))


def lower_limit(search: Search, path: Paths, deviations: Deviations, bootstrap: Bootstrap) -> float:
    """Return the first distance along one path at which the claim is not significant."""
    estimate = float(search.solve(path)[0])
    if estimate == 0:
        return 0.0
    knots = np.linspace(0, estimate if estimate < np.inf else path.unit, _KNOTS)
    values = path.at(knots, np.zeros(_KNOTS, dtype=int))
    scale, draws = _standardised(search, deviations, values)
    # Parts joined by & must all be significant, so each needs only a test of its own.
    if search.claim.has_alternatives:
        draws = draws.max(axis=1, keepdims=True)
    critical = upper_quantile(draws, 1 - bootstrap.alpha).max(axis=0, initial=0)

    def margin(distance: Array, rows: Array) -> Array:
        errors = np.array([np.interp(distance, knots, row) for row in scale])
        margins = search.margins(path.at(distance, rows)) / errors
        return search.claim.combine(margins) - np.interp(distance, knots, critical)

    lower = first_failure(margin, 1, estimate, max(_KNOTS, search.scan), path.unit)
    return float(beyond_start(lower, search.start(path))[0])
