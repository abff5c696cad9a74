"""Confidence limits for Noack's sets, breakdown points and regions, from `BoundaryDraws`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.bands import never_narrowing, sup_t_widths, upper_quantile
from ivsensitivity._core.inference.intervals import imbens_manski
from ivsensitivity._core.search.breakdown import beyond_start
from ivsensitivity._core.search.claims import Target
from ivsensitivity._core.search.parameters import Paths, Values
from ivsensitivity._methods.monotonicity.draws import BoundaryDraws
from ivsensitivity._methods.monotonicity.search import RegionSearch, feasible
from ivsensitivity._methods.monotonicity.targets import take

# A pair is set aside only if it is rejected at this fraction of alpha.
_PRETEST = 0.1
_KNOTS = 9
_SHARES_TRIED = 65
_NORMAL_99 = 2.326


@dataclass(frozen=True)
class OuterRegion:
    """An outer confidence set for the sensitivity region, on a grid of shares."""

    least: float
    greatest: float
    deltas: Array  # [2, point]


def _least_deltas(draws: BoundaryDraws, defiers: Array, alpha: float) -> Array:
    """Return a lower limit for the least delta at each share, less any rounding error."""
    return pointwise(draws.deltas(defiers), alpha)[0] - 1e-9 * draws.estimate.delta_limit


def _errors(series: Array) -> Array:
    return never_narrowing(series[1:] - series[0])


def pointwise(series: Array, alpha: float) -> Array:
    """Return a lower limit for each element of a series."""
    return series[0] - np.maximum(upper_quantile(_errors(series), 1 - alpha), 0)


def jointly(many: Sequence[Array], alpha: float) -> list[Array]:
    """Return lower limits that hold for every element of several series at once."""
    errors = _errors(np.hstack([series.reshape(len(series), -1) for series in many]))
    # Near a kink most errors are zero, and their spread alone would understate the rest.
    scale = np.maximum(np.sqrt((errors**2).mean(axis=0)), upper_quantile(errors, 0.99) / _NORMAL_99)
    widths = sup_t_widths(errors, np.maximum(scale, 1e-300), alpha)
    parts = np.split(widths, np.cumsum([series[0].size for series in many])[:-1])
    return [s[0] - part.reshape(s[0].shape) for s, part in zip(many, parts, strict=True)]


def _wilson(share: float, upper: float) -> float:
    """Widen a proportion's upper limit to allow for the variance at the limit (Wilson 1927).

    A share that is estimated too low also gets too small a standard error.
    """
    if not 0 < share < upper < 1:
        return upper
    square = (upper - share) ** 2
    pull = square / (share * (1 - share))
    return max(upper, (share + pull / 2 + (square + pull**2 / 4) ** 0.5) / (1 + pull))


def _share_range(shares: Array, limits: Array) -> tuple[float, float]:
    """Return the range of shares, from their series and its lower limits."""
    return max(float(limits[0]), 0.0), _wilson(-float(shares[0, 1]), -float(limits[1]) + 0.0)


def _plausible_shares(draws: BoundaryDraws) -> tuple[float, float]:
    shares = draws.shares()
    return _share_range(shares, pointwise(shares, _PRETEST * draws.bootstrap.alpha))


def _rejected(draws: BoundaryDraws, values: Values) -> Array:
    """Return which pairs the data refute by clearly more than noise."""
    rejected = ~feasible(draws.estimate, values)
    if rejected.any():
        defiers, delta = values["defiers"][rejected], values["delta"][rejected]
        least, greatest = _plausible_shares(draws)
        needed = _least_deltas(draws, defiers, _PRETEST * draws.bootstrap.alpha)
        above = (defiers > greatest + 1e-11) & (not draws.estimate.capped)
        rejected[rejected] = (defiers < least - 1e-11) | above | (delta < needed)
    return rejected


def _between(lower: Array, minus_upper: Array, alpha: float) -> tuple[Array, Array]:
    """Return Imbens and Manski's interval from the series of both ends."""
    ends = np.stack([lower, -minus_upper], axis=1)
    return imbens_manski(ends[0], ends[1:] - ends[0], alpha)


def share_limits(draws: BoundaryDraws, delta: Array) -> Array:
    """Return a confidence interval for the share of defiers at each delta, ``[2, point]``."""
    alpha, shares = draws.bootstrap.alpha, draws.shares()
    ends = np.ravel(_between(shares[:, :1], shares[:, 1:], alpha))
    lower, upper = _share_range(shares, ends * [1, -1])
    free = delta >= draws.estimate.delta_limit
    if free.all() or lower > upper:
        return np.tile([[lower], [upper]], len(delta))
    grid = np.linspace(lower, upper, _SHARES_TRIED)
    kept = free[:, None] | (_least_deltas(draws, grid, alpha) <= delta[:, None])
    # Each end moves out to the nearest share that is rejected.
    first, last = kept.argmax(axis=1) - 1, len(grid) - kept[:, ::-1].argmax(axis=1)
    return np.where(kept.any(axis=1), grid[np.clip([first, last], 0, len(grid) - 1)], np.nan)


def target_limits(draws: BoundaryDraws, target: Target, values: Values) -> Array:
    """Return a confidence interval for a target at each pair, ``[2, point]``."""
    alpha, population = draws.bootstrap.alpha, draws.estimate
    found = {sign: draws.tests(target, sign, None, values) for sign in (1, -1)}
    if target.name == "qte":
        limits = np.empty((2, len(values["delta"])))
        for side, (sign, (estimate, series)) in enumerate(found.items()):
            slack = estimate - pointwise(series, alpha / 2)
            for rows in population.blocks(limits.shape[1]):
                block = take(values, rows)
                candidates = population.at(block["defiers"], relaxed=True)
                end = draws.rules.end(target, sign, block)
                limits[side, rows] = sign * end.value(candidates, block["delta"], slack[:, rows])
    else:
        lower, minus_upper = (series[:, 0] for _, series in found.values())
        # Ends that noise has crossed are swapped, or the interval could be spuriously short.
        overlap = np.maximum(lower[0] + minus_upper[0], 0)
        limits = np.array(_between(lower - overlap, minus_upper - overlap, alpha))
    return np.where(_rejected(draws, values), np.nan, np.sort(limits, axis=0))


def _no_slack(distance: Array, rows: Array) -> tuple[()]:
    return ()


class _TestedStretch:
    """The part of each path on which a claim is tested, and the series at knots along it.

    The knots are spread evenly, up to the estimated failure or to ``stop``. A single one is last.
    """

    def __init__(
        self,
        draws: BoundaryDraws,
        search: RegionSearch,
        paths: Paths,
        knots: int,
        stop: Array | None = None,
    ) -> None:
        self.search, self.paths = search, paths
        shares = _plausible_shares(draws) if knots > 1 else (0.0, 1.0)
        self.start, end = search.stretch(paths, *shares)
        self.failure = search.first(paths, self.start, end, _no_slack) if stop is None else stop
        self.stop = np.minimum(self.failure, end)
        parts = np.linspace(0, 1, knots) if knots > 1 else np.ones(1)
        at = np.nan_to_num(self.start[:, None] + parts * (self.stop - self.start)[:, None])
        values = paths.at(at.ravel(), np.repeat(np.arange(len(paths)), knots))
        found = [
            draws.tests(atom.target, atom.sign, atom.sign * atom.threshold, values)
            for atom in search.claim.atoms
        ]
        self.estimates, self.series = ([pair[k] for pair in found] for k in (0, 1))

    def lower(self, limits: Sequence[Array]) -> Array:
        """Return the first distance at which the claim fails, given lower limits on the series."""
        tables = [
            (estimate - limit).reshape(len(estimate), len(self.paths), -1)
            for estimate, limit in zip(self.estimates, limits, strict=True)
        ]
        last, length = tables[0].shape[-1] - 1, np.maximum(self.stop - self.start, 1e-300)

        def slack(distance: Array, rows: Array) -> list[Array]:
            place = np.clip((distance - self.start[rows]) / length[rows], 0, 1) * last
            weights = np.maximum(1 - np.abs(place[:, None] - np.arange(last + 1)), 0)
            return [(table[:, rows] * weights).sum(axis=-1) for table in tables]

        return np.minimum(self.search.first(self.paths, self.start, self.stop, slack), self.failure)


def breakdown_limit(draws: BoundaryDraws, search: RegionSearch, path: Paths) -> float:
    """Return the first distance along one path at which the claim is not significant.

    The claim fails at the true breakdown point, so each point needs only a test of its own. Every
    part of a claim joined by ``|`` could err there, so those share alpha.
    """
    stretch, claim = _TestedStretch(draws, search, path, _KNOTS), search.claim
    alpha = draws.bootstrap.alpha / (len(claim.atoms) if claim.has_alternatives else 1)
    lower = stretch.lower([pointwise(series, alpha) for series in stretch.series])
    return float(beyond_start(lower, stretch.start)[0])


def band_limits(
    draws: BoundaryDraws, search: RegionSearch, paths: Paths, *, joint: bool
) -> tuple[Array, OuterRegion | None]:
    """Return a uniform lower band; if ``joint``, with a region that holds at the same time."""
    alpha, shares = draws.bootstrap.alpha, paths.origin["defiers"]
    region = [draws.shares(), draws.deltas(shares)] if joint else []
    # Along delta, the sampling error is found at the frontier and again at the band that results.
    # A different limit can bind there, and coverage is decided there.
    lower = None
    for knots in [_KNOTS] if "defiers" in paths.direction else [1, 1]:
        stretch = _TestedStretch(draws, search, paths, knots, lower)
        limits = jointly([*stretch.series, *region], alpha)
        lower = stretch.lower(limits[: len(stretch.series)])
    assert lower is not None
    if not joint:
        return lower, None
    ends, deltas = limits[-2:]
    least, greatest = _share_range(region[0], ends)
    inside = ~np.isnan(search.stretch(paths, least, greatest)[0])
    deltas = np.clip(deltas * [[1], [-1]], 0, paths.limit) + 0.0
    # The estimated region always belongs to its confidence set.
    estimated = draws.estimate.delta_range(shares)
    deltas = np.array([np.fmin(deltas[0], estimated[0]), np.fmax(deltas[1], estimated[1])])
    return lower, OuterRegion(least, greatest, np.where(inside, deltas, np.nan))
