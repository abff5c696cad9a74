"""Confidence sets for IVRobustBounds, one menu of assumptions at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.bins import Bins
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.table import sum_by
from ivsensitivity._core.inference.resampling import Bootstrap, TableSampler
from ivsensitivity._core.validity.arms import Arms
from ivsensitivity._methods.robust.bounds import Menus
from ivsensitivity._methods.robust.intersections import Limits, nevo_rosen
from ivsensitivity._methods.robust.pieces import cut_points, moment_covariance, moments, pieces
from ivsensitivity._methods.robust.strata import share_kind, type_shares

Interval = tuple[float, float]
EMPTY = (np.nan, np.nan)
# The part of alpha that is spent on the unknown share of defiers.
_ON_SHARE = 0.2
_SHARES_TRIED = 21
# The step of the numerical derivatives, in standard errors.
_STEP = 1e-4


class _Means:
    """Turns masses ``[draw, entry]`` into ``[draw, share, k]``: the moments, then P(Z=1)."""

    def __init__(self, design: Design, values: Array, cuts: Array) -> None:
        table, self._adjustment = design.table, design.adjustment
        point = np.unique(table.outcome, return_inverse=True)[1]
        # Only the stretches between cuts need to be told apart.
        kept = np.union1d(cuts, len(values) - 1)
        cell = 2 * table.instrument.astype(np.int64) + table.treatment
        self._place = cell * len(kept) + np.searchsorted(kept, point)
        self._outcome, self._values = values[point], values[kept]
        self._cuts = np.searchsorted(kept, cuts)

    def __call__(self, mass: Array) -> Array:
        weights, size = self._adjustment.reweight(mass), len(self._values)
        masses, totals = (
            sum_by(part, self._place, 4 * size).reshape(-1, 2, 2, size)
            for part in (weights, weights * self._outcome)
        )
        found = moments(self._values, masses, totals, self._cuts)
        found = found.reshape(len(mass), len(self._cuts), -1)
        assigned = (mass @ self._adjustment.table.instrument)[:, None, None]
        return np.concatenate([found, np.broadcast_to(assigned, (*found.shape[:2], 1))], axis=-1)


def _root(covariance: Array) -> Array:
    """Return the rows of a square root. A moment without noise gets exact zeros."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    safe = np.where(scale > 0, scale, np.inf)
    sizes, directions = np.linalg.eigh(covariance / safe / safe[:, None])
    sizes = np.where(sizes > 1e-11, sizes, 0.0)
    # The symmetric root is unique, so one seed gives one result whatever the rounding.
    return (directions * np.sqrt(sizes)) @ directions.T * scale


def _hull(intervals: Sequence[Interval]) -> Interval:
    kept = [(low, high) for low, high in intervals if low <= high]
    return (min(low for low, _ in kept), max(high for _, high in kept)) if kept else EMPTY


@dataclass(frozen=True)
class RobustConfidence:
    """One run of inference.

    Every bound is an intersection of smooth functions of a few means. Their covariance is
    analytic if ``analytic``, which gives Lee's variances, and otherwise bootstrapped.
    """

    design: Design
    menus: Menus
    bins: Bins
    bootstrap: Bootstrap
    analytic: bool
    first_stage_se: float

    @cached_property
    def _arms(self) -> Arms:
        position = np.unique(self.design.table.outcome, return_inverse=True)[1]
        return Arms.of(self.design, self.bins.index[position], self.bootstrap)

    def share_interval(self, kind: str, alpha: float) -> Interval:
        """Return an interval for one type's share under exclusion."""
        arms = self._arms
        gaps, mass = arms.gaps(np.eye(arms.n_bins)), arms.by_treatment(arms.masses)
        drawn, (excess, excess_errors) = mass + arms.by_treatment(arms.errors), gaps.excess()
        limits = []
        for defiers, drawn_defiers in (
            (excess, excess + excess_errors),
            (mass[[1, 0], [0, 1]], drawn[:, [1, 0], [0, 1]]),
        ):
            estimate = type_shares(mass, defiers)[kind]
            errors = type_shares(drawn[:, None], drawn_defiers)[kind] - estimate
            limits.append(Limits(estimate, errors))
        lower, upper = limits if kind in ("c", "df") else limits[::-1]
        low, high = nevo_rosen(lower, upper, alpha, arms.sizes.sum())
        return max(low, 0.0), high

    def _covariances(self, cuts: Array, means: _Means) -> list[Array]:
        menus, table = self.menus, self.design.table
        if self.analytic:
            counts, found = table.by_arm(table.count)[0], []
            for cut in cuts:
                part = np.pad(moment_covariance(menus.values, menus.masses, cut, counts), (0, 1))
                part[-1, -1] = menus.assigned * (1 - menus.assigned) / table.nobs
                found.append(part)
            return found
        sampler = TableSampler(table.units.matrix, table.units.copies, means)
        errors = self.bootstrap.deviations(sampler, np.asarray)
        if table.units.clustered:
            # The usual allowance for few clusters: G / (G - 1), and t in place of the normal.
            size, level = len(table.units.copies), 1 - self.bootstrap.alpha / 2
            errors *= np.sqrt(size / (size - 1)) * stdtrit(size - 1, level) / ndtri(level)
        return [part.T @ part / len(part) for part in errors.swapaxes(0, 1)]

    def _at(
        self, assume: str, name: str, shares: Sequence[float | None], alpha: float
    ) -> list[Interval]:
        """Return an interval at each defier share; None is monotonicity with no compliers."""
        if not shares:
            return []
        menus, table = self.menus, self.design.table
        lowered = menus.mass[0, 1] - menus.mass[1, 1]
        cuts = cut_points(menus, np.array([lowered if s is None else s for s in shares]))
        reduce = _Means(self.design, menus.values, cuts)
        centres = reduce(table.mass[None])[0]
        stream = np.random.default_rng([*self.bootstrap.entropy, self.bootstrap.reps])
        normals = stream.standard_normal((self.bootstrap.reps, centres.shape[-1]))
        found = []
        for share, cut, centre, covariance in zip(
            shares, cuts, centres, self._covariances(cuts, reduce), strict=True
        ):
            step = _STEP * _root(covariance)
            points = centre + np.vstack([np.zeros_like(centre), step, -step])
            means = points[:, :-1].reshape(len(points), 2, 2, -1)
            ends = pieces(menus, assume, share, cut, means, points[:, -1]).bounds(name)
            sides = []
            for end in ends:
                values = (end + np.zeros((len(points), 1, 1))).reshape(len(points), -1)
                slopes = np.subtract(*np.split(values[1:], 2)) / (2 * _STEP)
                sides.append(Limits(values[0], normals @ slopes, np.linalg.norm(slopes, axis=0)))
            found.append(nevo_rosen(sides[0], sides[1], alpha, table.nobs))
        return found

    def _monotone(self, assume: str, name: str, defiers: Array | None) -> list[Interval]:
        """Cover both directions of monotonicity unless the first stage's sign is significant."""
        mass, alpha = self.menus.mass, self.bootstrap.alpha
        first_stage = mass[1, 1] - mass[0, 1]
        margin = ndtri(1 - alpha) * self.first_stage_se
        ways = [way for way, sign in ((0.0, 1), (None, -1)) if sign * first_stage >= -margin]
        found = dict(zip(ways, self._at(assume, name, ways, alpha), strict=True))
        if defiers is None:
            return [_hull(list(found.values()))]
        # A positive share is that of an instrument that lowers take-up by as much.
        return [
            found.get(None if share else 0.0, EMPTY)
            if not share or abs(share + first_stage) <= ndtri(1 - alpha / 2) * self.first_stage_se
            else EMPTY
            for share in defiers
        ]

    def _without_monotonicity(self, name: str, defiers: Array | None) -> list[Interval]:
        """Join the intervals at every share of defiers that a confidence set allows."""
        alpha, kind = self.bootstrap.alpha, share_kind(name)
        if defiers is None and kind:
            return [self.share_interval(kind, alpha)]
        least, most = self.share_interval("df", _ON_SHARE * alpha)
        if defiers is None:
            knots = self.menus.knots("exclusion")
            low, high = self.menus.strata("exclusion", knots).bounds(name)
            widest = knots[[int(np.argmin(low)), int(np.argmax(high)), 0, -1]]
            tried = np.union1d(np.linspace(least, most, _SHARES_TRIED), widest)
        else:
            tried = defiers
        allowed = np.unique(tried[(least <= tried) & (tried <= most)]).tolist()
        found = self._at("exclusion", name, allowed, (1 - _ON_SHARE) * alpha)
        if defiers is None:
            return [_hull(found)]
        by_share = dict(zip(allowed, found, strict=True))
        return [by_share.get(share, EMPTY) for share in defiers]

    def intervals(self, assume: str, name: str, defiers: Array | None) -> list[Interval]:
        """Return an interval at each share of defiers, or one for all shares."""
        if assume == "exclusion":
            return self._without_monotonicity(name, defiers)
        return self._monotone(assume, name, defiers)
