"""Confidence sets for IVRobustBounds, one menu of assumptions at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from ivsensitivity._typing import Array
from ivsensitivity.bounds._robust import Menus
from ivsensitivity.bounds._robust_pieces import cut_points, moment_covariance, moments, pieces
from ivsensitivity.bounds._robust_strata import share_kind, type_shares
from ivsensitivity.data._binned_arms import BinnedArms
from ivsensitivity.data._bins import Bins
from ivsensitivity.data._design import Design
from ivsensitivity.inference._intersections import Limits, nevo_rosen
from ivsensitivity.inference._resampling import Bootstrap, TableSampler
from ivsensitivity.models._validity import ArmDraws

Interval = tuple[float, float]
EMPTY = (np.nan, np.nan)
# The part of alpha that is spent on the unknown share of defiers.
_ON_SHARE = 0.2
_SHARES_TRIED = 21
# The step of the numerical derivatives, in standard errors.
_STEP = 1e-4


def _means(arms: BinnedArms, values: Array, cuts: Array, mass: Array) -> Array:
    """Return ``[draw, share, k]``: the flattened moments, then P(Z=1)."""
    found = moments(values, arms(mass), cuts).reshape(len(mass), len(cuts), -1)
    assigned = (mass @ arms.adjustment.table.instrument)[:, None, None]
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
    def _arms(self) -> BinnedArms:
        return BinnedArms.of(self.design.adjustment)

    @cached_property
    def _draws(self) -> ArmDraws:
        return ArmDraws.of(self.design, self.bins, self.bootstrap)

    def share_interval(self, kind: str, alpha: float) -> Interval:
        """Return an interval for one type's share under exclusion."""
        draws = self._draws
        gaps, mass, drawn = draws.gaps, draws.masses.sum(axis=-1), draws.draws.sum(axis=-1)
        limits = []
        for defiers, drawn_defiers in (
            (gaps.excess, gaps.excess + gaps.excess_errors()),
            (mass[[1, 0], [0, 1]], drawn[:, [1, 0], [0, 1]]),
        ):
            estimate = type_shares(mass, defiers)[kind]
            errors = type_shares(drawn[:, None], drawn_defiers)[kind] - estimate
            limits.append(Limits(estimate, errors))
        lower, upper = limits if kind in ("c", "df") else limits[::-1]
        low, high = nevo_rosen(lower, upper, alpha, gaps.nobs)
        return max(low, 0.0), high

    def _covariances(self, cuts: Array) -> list[Array]:
        menus, arms = self.menus, self._arms
        if self.analytic:
            counts, found = arms.counts, []
            for cut in cuts:
                part = np.pad(moment_covariance(menus.values, menus.masses, cut, counts), (0, 1))
                part[-1, -1] = menus.assigned * (1 - menus.assigned) / counts.sum()
                found.append(part)
            return found
        units = self.design.table.units
        sampler = TableSampler(
            units.matrix, units.copies, partial(_means, arms, menus.values, cuts)
        )
        errors = self.bootstrap.deviations(sampler, np.asarray)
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
        centres = _means(self._arms, menus.values, cuts, table.mass[None])[0]
        stream = np.random.default_rng([*self.bootstrap.entropy, self.bootstrap.reps])
        normals = stream.standard_normal((self.bootstrap.reps, centres.shape[-1]))
        found = []
        for share, cut, centre, covariance in zip(
            shares, cuts, centres, self._covariances(cuts), strict=True
        ):
            step = _STEP * _root(covariance)
            points = centre + np.vstack([np.zeros_like(centre), step, -step])
            means = points[:, :-1].reshape(len(points), 2, 2, -1)
            ends = pieces(menus, assume, share, cut, means, points[:, -1]).bounds(name)
            sides = []
            for end, unbounded in zip(ends, (-np.inf, np.inf), strict=True):
                values = (end + np.zeros((len(points), 1, 1))).reshape(len(points), -1)
                if not np.isfinite(values).all():
                    values = np.zeros((len(points), 1))
                    estimate = np.array([unbounded])
                else:
                    estimate = values[0]
                slopes = np.subtract(*np.split(values[1:], 2)) / (2 * _STEP)
                sides.append(Limits(estimate, normals @ slopes, np.linalg.norm(slopes, axis=0)))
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
            widest = knots[[np.argmin(low), np.argmax(high), 0, -1]]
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
