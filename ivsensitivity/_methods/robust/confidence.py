"""Confidence sets for IVRobustBounds, one menu of assumptions at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.binned_arms import kish_sizes
from ivsensitivity._core.design.table import Table, Units
from ivsensitivity._core.errors import SmallSampleWarning, warn
from ivsensitivity._core.inference.estimates import critical_value
from ivsensitivity._core.inference.resampling import Bootstrap, LinearSampler, TableSampler
from ivsensitivity._core.theory.trimming import TINY
from ivsensitivity._core.validity.arms import Arms
from ivsensitivity._methods.robust.compliance import (
    averaged_over,
    group_name,
    share_kind,
    type_shares,
)
from ivsensitivity._methods.robust.fit import RobustFit
from ivsensitivity._methods.robust.intersections import EstimatedBounds, Shape, nevo_rosen
from ivsensitivity._methods.robust.moments import cut_points, features, pieces
from ivsensitivity._methods.robust.targets import Quantity

Interval = tuple[float, float]
EMPTY = (np.nan, np.nan)
# The part of alpha that is spent on the unknown share of defiers.
_ON_SHARE = 0.2
_SHARES_TRIED = 21
# The step of the numerical derivatives, in standard errors.
_STEP = 1e-4
# The least rows of a group in an arm, times its squared skewness if that is above one. Cochran's
# rule for a mean asks for 25, but these sets allow for skewness to first order.
_FEW_ROWS = 10


def warn_if_few(fit: RobustFit, quantity: Quantity) -> None:
    """Warn if a group's trimmed mean rests on too few rows of an arm, given the skewness.

    The rows of a small group cannot show a long tail, so the skewness is the whole sample's.
    """
    table, given, kind = fit.design.table, fit.identification, averaged_over(quantity.name)
    shares = type_shares(given.mass, given.monotone_defiers)
    if kind is None or shares[kind] <= TINY or not fit.corrected:
        return
    rows = shares[kind] * kish_sizes(fit.design.adjustment).min()
    scaled = fit.response / np.abs(fit.response).max()
    skewness = abs(table.mass @ scaled**3) / (table.mass @ scaled**2) ** 1.5
    skewed = quantity == Quantity(quantity.name) and skewness > 1 and rows < _FEW_ROWS * skewness**2
    if rows < _FEW_ROWS or skewed:
        warn(
            f"The smaller arm has only about {rows:,.0f} of the {group_name(kind)}"
            + f", and {fit.design.info.outcome} has a skewness of {skewness:.1f}" * bool(skewed)
            + ". Their trimmed means are then far from normal, and this confidence set can cover "
            "below its level. Treat it as rough.",
            SmallSampleWarning,
        )


def _linearised(values: Array | float, step: Array) -> tuple[Array, Array]:
    """Return values ``[piece]`` and slopes ``[mean, piece]``, from those a step either side."""
    values = (values + np.zeros((1 + 2 * len(step), 1, 1))).reshape(1 + 2 * len(step), -1)
    change = np.subtract(*np.split(values[1:], 2))
    return values[0], change / np.where(step > 0, 2 * step, np.inf)[:, None]


def _cells(table: Table) -> Array:
    """Number each entry's instrument and treatment, from 0 to 3."""
    return 2 * table.instrument.astype(np.int64) + (table.treatment > 0)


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

    def share_interval(self, kind: str, alpha: float) -> Interval:
        """Return an interval for one type's share under exclusion."""
        fit = self.fit
        arms = Arms.of(fit.design, fit.bins.index[fit.outcome.position], self.bootstrap)
        gaps, mass, mass_errors = arms.gaps_and_take_up()
        drawn, (excess, excess_errors) = mass + mass_errors, gaps.excess()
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
        outcome = self.fit.response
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

    @cached_property
    def _units(self) -> Units:
        """The units, with a heavy row's residual restored to its size about the others' mean."""
        table, units = self.fit.design.table, self.fit.design.table.units
        if units.clustered or units.jackknife is not None or not self.fit.corrected:
            return units
        cell = _cells(table)
        own = cell[units.matrix.indices]
        share = units.matrix.data / np.bincount(cell, table.mass)[own]
        # Against equal weights, which keep Lee's variances.
        factor = (1 - 1 / np.bincount(cell, table.count)[own].clip(2)) / (1 - share.clip(0, 0.5))
        return replace(units, matrix=sparse.csr_array(sparse.diags_array(factor) @ units.matrix))

    def _moments(self, cuts: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the means at each share's cuts, with their influence and covariance."""
        table, adjustment = self.fit.design.table, self.fit.design.adjustment
        units, assigned, inflation = table.units, table.mass @ table.instrument, 1.0
        if units.clustered and np.isinf(units.df):
            # The usual allowance for clusters: G / (G - 1), and t in place of the normal.
            size, level = len(units.copies), 1 - self.bootstrap.alpha / 2
            inflation = size / (size - 1) * (stdtrit(size - 1, level) / ndtri(level)) ** 2
        errors = None
        if self.resample and np.isinf(units.df):
            sampler = TableSampler(units, partial(self._means, cuts))
            errors = self.bootstrap.deviations(sampler, np.asarray)
        for k, cut in enumerate(cuts):
            zero, one = map(adjustment.arm_mean, self._features(cut), (0, 1))
            influence = np.column_stack([zero[1], one[1], table.instrument - assigned])
            if errors is None:
                covariance = self._units.covariance(influence)
            else:
                covariance = errors[:, k].T @ errors[:, k] / len(errors)
            yield np.hstack([zero[0], one[0], assigned]), influence, inflation * covariance

    @cached_property
    def _tail(self) -> tuple[float, float, Array]:
        """The response's second and third moments, and each cell's weights squared and cubed."""
        table, adjustment = self.fit.design.table, self.fit.design.adjustment
        centred = self.fit.response - table.mass @ self.fit.response
        weight = adjustment.reweight(table.mass) / table.count
        cell = _cells(table)
        sums = np.array([np.bincount(cell, table.count * weight**power, 4) for power in (2, 3)])
        return float(table.mass @ centred**2), float(table.mass @ centred**3), sums

    def _borrowed_skewness(self, cuts: Array, slopes: Array, variance: Array) -> Array:
        """Return the bounds' skewness if every cell had the whole sample's long tail.

        A small cell that happens to lack that tail has too low a mean, and shows no skewness.
        """
        (second, third, sums), response = self._tail, self.fit.response
        ends = (
            self.fit.design.table.mass @ response,
            response.max() if third > 0 else response.min(),
        )
        if ends[0] == ends[1]:
            return np.zeros_like(variance)
        outcome, treatment = np.tile(ends, 2), np.repeat([0, 1], 2)
        moved = block_diag(*(features(outcome, treatment, arm) for arm in cuts)) @ slopes[:-1]
        pull = (moved[1::2] - moved[::2]) / (ends[1] - ends[0])  # of a far outcome in each cell
        variance = np.maximum(second * (sums[0] @ pull**2), np.maximum(variance, 1e-100))
        return third * (sums[1] @ pull**3) / variance**1.5

    def _shape(self, influence: Array, slopes: Array, covariance: Array, share: Array) -> Shape:
        """Describe bounds with these slopes, given those of the log of the share they divide by."""
        units = self.fit.design.table.units
        totals = units.matrix @ (influence @ slopes)
        squares = totals**2
        variance = np.maximum(units.copies @ squares, 1e-100)
        # Satterthwaite's degrees of freedom: few, if a few units make up most of the variance.
        df = 2 * variance**2 / np.maximum(units.copies @ squares**2, 1e-210)
        noise = float(np.sqrt(max(share @ covariance @ share, 0)))
        se = np.sqrt(np.maximum(np.sum(slopes * (covariance @ slopes), axis=0), 0))
        return Shape(
            cluster_df=units.df,
            df=df,
            skewness=units.copies @ (squares * totals) / variance**1.5,
            share_noise=noise,
            share_correlation=(share @ covariance @ slopes / np.maximum(noise * se, 1e-300)).clip(
                -1, 1
            ),
        )

    def _at(
        self, assume: str, name: str, shares: Sequence[float | None], alpha: float
    ) -> list[Interval]:
        """Return an interval at each defier share; None is monotonicity with no compliers."""
        if not shares:
            return []
        given, table = self.fit.identification, self.fit.design.table
        lowered, kind = given.mass[0, 1] - given.mass[1, 1], averaged_over(name)
        cuts = cut_points(given, np.array([lowered if s is None else s for s in shares]))
        found = []
        for share, cut, moments in zip(shares, cuts, self._moments(cuts), strict=True):
            centre, influence, covariance = moments
            step = _STEP * np.sqrt(np.maximum(np.diag(covariance), 0))
            points = centre + np.vstack([0 * step, np.diag(step), -np.diag(step)])
            means = points[:, :-1].reshape(len(points), 2, 2, -1)
            types = pieces(given.support, assume, share, cut, means, points[:, -1])
            stream = np.random.default_rng(self.bootstrap.entropy)
            errors = LinearSampler(0 * step, covariance).draw(stream, self.bootstrap.reps, 1.0)
            size, size_slopes = _linearised(types.shares[kind] if kind else 1.0, step)
            sides = []
            for end, outward in zip(types.bounds(name), (np.minimum, np.maximum), strict=True):
                estimate, slopes = _linearised(end, step)
                variance = np.sum(slopes * (covariance @ slopes), axis=0)
                slopes *= variance > 1e-12 * (np.diag(covariance) @ slopes**2)  # else rounding
                shape = Shape(table.units.df)
                if self.fit.corrected and assume != "both":
                    relative = size_slopes[:, 0] / (size[0] if size[0] > TINY else np.inf)
                    shape = self._shape(influence, slopes, covariance, relative)
                    borrowed = self._borrowed_skewness(cut, slopes, variance)
                    shape = replace(shape, skewness=outward(shape.skewness, borrowed))
                se = np.sqrt(variance * slopes.any(axis=0))
                sides.append(EstimatedBounds(estimate, errors @ slopes, se, shape))
            found.append(nevo_rosen(sides[0], sides[1], alpha, table.nobs))
        return found

    def _monotone(self, assume: str, name: str, defiers: Array | None) -> list[Interval]:
        """Cover both directions of monotonicity unless the first stage's sign is significant."""
        mass, alpha = self.fit.identification.mass, self.bootstrap.alpha
        first_stage = mass[1, 1] - mass[0, 1]
        se, df = np.sqrt(self.fit.baseline.covariance[0, 0]), self.fit.baseline.df
        margin = critical_value(min(2 * alpha, 1 - 1e-9), df) * se
        ways = [way for way, sign in ((0.0, 1), (None, -1)) if sign * first_stage >= -margin]
        found = dict(zip(ways, self._at(assume, name, ways, alpha), strict=True))
        if defiers is None:
            return [_hull(list(found.values()))]
        # A positive share is that of an instrument that lowers take-up by as much.
        return [
            found.get(None if share else 0.0, EMPTY)
            if not share or abs(share + first_stage) <= critical_value(alpha, df) * se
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

    def intervals(self, assume: str, name: str, defiers: Array | None) -> Array:
        """Return a bound's confidence intervals ``[share, menu, 2]``; NaN where one is empty."""
        fit, found = self.fit, []
        for menu, counts in fit.chosen(assume, defiers).items():
            if menu != "exclusion":
                parts = [self._monotone(menu, name, defiers)]
            else:
                parts = [self._without_monotonicity(name, defiers)]
                if fit.fits("both"):
                    # The estimated set then includes what "both" allows, and so must this one.
                    parts.append(fit.ends(menu, [name], defiers)[0, :, 0].tolist())
            found += [np.where(counts[:, None], part, np.nan) for part in parts]
        ends = np.stack(found, axis=1)
        ends[ends[..., 0] > ends[..., 1]] = np.nan
        return ends.clip(*fit.limits(name))
