"""Confidence sets for IVRobustBounds, one menu of assumptions at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri, stdtrit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.resampling import Bootstrap, LinearSampler, TableSampler
from ivsensitivity._core.validity.arms import Arms
from ivsensitivity._methods.robust.compliance import share_kind, type_shares
from ivsensitivity._methods.robust.fit import RobustFit
from ivsensitivity._methods.robust.intersections import EstimatedBounds, nevo_rosen
from ivsensitivity._methods.robust.moments import cut_points, features, pieces

Interval = tuple[float, float]
EMPTY = (np.nan, np.nan)
# The part of alpha that is spent on the unknown share of defiers.
_ON_SHARE = 0.2
_SHARES_TRIED = 21
# The step of the numerical derivatives, in standard errors.
_STEP = 1e-4


def _hull(intervals: Sequence[Interval]) -> Interval:
    kept = [(low, high) for low, high in intervals if low <= high]
    return (min(low for low, _ in kept), max(high for _, high in kept)) if kept else EMPTY


@dataclass(frozen=True)
class RobustConfidence:
    """One run of inference.

    Every bound is an intersection of smooth functions of a few means. Their covariance is
    bootstrapped if ``resample``. Otherwise it is that of their influence functions, which in a
    simple random sample gives Lee's (2009) variances.
    """

    fit: RobustFit
    bootstrap: Bootstrap
    resample: bool

    @cached_property
    def _arms(self) -> Arms:
        fit = self.fit
        return Arms.of(fit.design, fit.bins.index[fit.outcome.position], self.bootstrap)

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
            limits.append(EstimatedBounds(estimate, errors))
        lower, upper = limits if kind in ("c", "df") else limits[::-1]
        low, high = nevo_rosen(lower, upper, alpha, arms.sizes.sum())
        return max(low, 0.0), high

    def _features(self, cuts: Array) -> list[Array]:
        """Return the columns whose means are each arm's moments."""
        outcome = self.fit.identification.values[self.fit.outcome.position]
        return [features(outcome, self.fit.design.table.treatment, arm) for arm in cuts]

    def _means(self, cuts: Array, mass: Array) -> Array:
        """Turn masses ``[draw, entry]`` into ``[draw, share, k]``: the moments, then P(Z=1)."""
        design = self.fit.design
        weights, assigned = design.adjustment.reweight(mass), design.table.instrument
        arms = weights * (1 - assigned), weights * assigned
        found = [
            [*map(np.matmul, arms, self._features(cut)), mass @ assigned[:, None]] for cut in cuts
        ]
        return np.stack([np.hstack(parts) for parts in found], axis=1)

    def _moments(self, cuts: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the means at each share's cuts, with their covariance."""
        table, adjustment = self.fit.design.table, self.fit.design.adjustment
        units, assigned, inflation = table.units, table.mass @ table.instrument, 1.0
        if units.clustered and np.isinf(units.df):
            # The usual allowance for clusters: G / (G - 1), and t in place of the normal.
            size, level = len(units.copies), 1 - self.bootstrap.alpha / 2
            inflation = size / (size - 1) * (stdtrit(size - 1, level) / ndtri(level)) ** 2
        if self.resample:
            sampler = TableSampler.of(units, partial(self._means, cuts))
            errors = self.bootstrap.deviations(sampler, np.asarray).swapaxes(0, 1)
        for k, cut in enumerate(cuts):
            means, influences = zip(
                *map(adjustment.arm_mean, self._features(cut), (0, 1)), strict=True
            )
            influence = np.column_stack([*influences, table.instrument - assigned])
            found = (
                errors[k].T @ errors[k] / len(errors[k])
                if self.resample
                else units.covariance(influence)
            )
            yield np.hstack([*means, assigned]), inflation * found

    def _at(
        self, assume: str, name: str, shares: Sequence[float | None], alpha: float
    ) -> list[Interval]:
        """Return an interval at each defier share; None is monotonicity with no compliers."""
        if not shares:
            return []
        identification, table = self.fit.identification, self.fit.design.table
        lowered = identification.mass[0, 1] - identification.mass[1, 1]
        cuts = cut_points(identification, np.array([lowered if s is None else s for s in shares]))
        found = []
        for share, cut, (centre, covariance) in zip(shares, cuts, self._moments(cuts), strict=True):
            step = _STEP * np.sqrt(np.maximum(np.diag(covariance), 0))
            points = centre + np.vstack([0 * step, np.diag(step), -np.diag(step)])
            means = points[:, :-1].reshape(len(points), 2, 2, -1)
            types = pieces(identification.support, assume, share, cut, means, points[:, -1])
            stream = np.random.default_rng(self.bootstrap.entropy)
            errors = LinearSampler(0 * step, covariance).draw(stream, self.bootstrap.reps, 1.0)
            sides = []
            for end in types.bounds(name):
                values = (end + np.zeros((len(points), 1, 1))).reshape(len(points), -1)
                change = np.subtract(*np.split(values[1:], 2))
                slopes = change / np.where(step > 0, 2 * step, np.inf)[:, None]
                sides.append(EstimatedBounds.linear(values[0], slopes, covariance, errors))
            found.append(nevo_rosen(sides[0], sides[1], alpha, table.nobs))
        return found

    def _monotone(self, assume: str, name: str, defiers: Array | None) -> list[Interval]:
        """Cover both directions of monotonicity unless the first stage's sign is significant."""
        mass, alpha = self.fit.identification.mass, self.bootstrap.alpha
        first_stage = mass[1, 1] - mass[0, 1]
        se = self.fit.estimates.se["first_stage"]
        margin = ndtri(1 - alpha) * se
        ways = [way for way, sign in ((0.0, 1), (None, -1)) if sign * first_stage >= -margin]
        found = dict(zip(ways, self._at(assume, name, ways, alpha), strict=True))
        if defiers is None:
            return [_hull(list(found.values()))]
        # A positive share is that of an instrument that lowers take-up by as much.
        return [
            found.get(None if share else 0.0, EMPTY)
            if not share or abs(share + first_stage) <= ndtri(1 - alpha / 2) * se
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
            knots = self.fit.identification.knots("exclusion")
            low, high = self.fit.identification.types("exclusion", knots).bounds(name)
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
