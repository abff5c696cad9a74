"""Check whether a logit first step misses a term, and whether that moves the estimate.

Each alternative gets a score test, which reads only the instrument and the covariates. The
estimate is doubly robust, so a term that the logit misses matters only if the outcome depends on
it too. For those found, the estimate is adjusted by regression on the term.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import LogitAdjustment
from ivsensitivity._core.design.basis import CovariateBasis, indicators
from ivsensitivity._core.design.noise import Noise
from ivsensitivity._core.design.splines import quantiles
from ivsensitivity._core.formats import pvalue_text
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.grouping import ranks

_LEVEL = 0.01  # for all alternatives together
_MATTERS = 0.5  # standard errors; a bias this large takes 95% coverage down to 92%
_DECIDES = 0.5  # of the instrument's remaining variance
_CUTS = 0.005, 0.15, 0.5, 0.85, 0.995  # the outer two keep outliers from deciding a test
_INTERACTED = 8  # covariates among which every product is tried
_FOLLOWED = 6  # missed terms whose effect on the estimate is computed
_PER_LEVEL = 4  # observations, on average, for a number to be tried as a code


@dataclass(frozen=True)
class Miss:
    """A term that the logit lacks."""

    kind: str  # "curve", "levels" or "product"
    names: tuple[str, ...]
    pvalue: float  # allowing for the number of alternatives
    explained: float  # its share of the instrument's variance around the logit
    shift: float  # of the estimate when it is allowed for, in standard errors

    @property
    def matters(self) -> bool:
        """Whether the estimate's confidence interval is spoilt, or its overlap an illusion."""
        return abs(self.shift) > _MATTERS or self.explained > _DECIDES

    @property
    def effect(self) -> str:
        """What the term does, to follow "which"."""
        if self.explained > _DECIDES:
            return "largely decides assignment, so overlap is poorer than it seems"
        return f"moves the estimate by {'' if self.matters else 'only '}{abs(self.shift):.1f} s.e."

    def __str__(self) -> str:
        return {
            "curve": f"a curve in {self.names[0]}",
            "levels": f"differences between the values of {self.names[0]}",
            "product": f"the interaction of {' and '.join(self.names)}",
        }[self.kind]

    def advice(self, covariates: Covariates) -> str:
        """Say how to put the term in."""
        name = self.names[0]
        if self.kind == "product":
            return f"add {':'.join(self.names)} to the formula"
        if self.kind == "levels":
            return f"write C({name})"
        return (
            f"add cr({name}, df=15) to the formula" if covariates.knots else "use adjust='spline'"
        )


@dataclass(frozen=True)
class LogitCheck:
    """What the check found."""

    tried: int
    misses: tuple[Miss, ...]  # the one that matters most is first

    def __str__(self) -> str:
        if not self.misses:
            return f"no sign of a missed term ({self.tried} tried)" if self.tried else "none needed"
        return f"misses {self.misses[0]}, which {self.misses[0].effect}"

    def warning(self, covariates: Covariates, assignment: str) -> str:
        """Return the sentences for the terms that matter, if any do."""
        serious = [miss for miss in self.misses if miss.matters]
        if not serious:
            return ""
        worst, advice = serious[0], dict.fromkeys(miss.advice(covariates) for miss in serious)
        others = f" It also misses {', and '.join(map(str, serious[1:]))}." if serious[1:] else ""
        chance = pvalue_text(worst.pvalue)
        return (
            f"The logit for {assignment} misses {worst} ({chance}), which "
            f"{worst.effect.rstrip('.')}.{others} To mend it, {', and '.join(advice)}."
        )


@dataclass(frozen=True)
class _Alternative:
    kind: str
    names: tuple[str, ...]
    statistic: float  # chi-squared
    df: float
    widen: Callable[[], CovariateBasis]

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.statistic))


class _Scores:
    """Score tests of what could be added to the logit."""

    def __init__(self, adjustment: LogitAdjustment, covariates: Covariates) -> None:
        table, propensity = adjustment.table, adjustment.propensity
        self._table, self._logit, self._covariates = table, adjustment.logit, covariates
        self._share = np.bincount(table.cell, table.mass)
        self._assigned = np.bincount(table.cell, table.mass * table.instrument)
        self._residual = self._assigned - self._share * propensity
        self._curvature = self._share * propensity * (1 - propensity)
        self._noise = Noise.of(table, propensity)
        variance = self._noise.variances(np.zeros(table.n_cells, dtype=np.int64))[0]
        self.units = self._curvature.sum() / variance  # independent ones, in effect

    def _statistic(self, columns: Array) -> tuple[float, int]:
        """Return the chi-squared statistic of ``[column, cell]``, and its degrees of freedom."""
        floor = 1e-10 * self._noise.own.sum() * np.abs(columns).max() ** 2
        columns = columns - self._logit.lever((columns * self._curvature).T).T
        covariance = (columns * self._noise.own) @ columns.T
        if self._noise.shared.nnz:
            between = self._noise.shared @ columns.T
            covariance += between.T @ between
        values, vectors = np.linalg.eigh(covariance)
        kept = values > floor
        scores = columns @ self._residual @ vectors[:, kept]
        return float(np.sum(scores**2 / values[kept])), int(kept.sum())

    def _beside(self, columns: Callable[[], Array]) -> Callable[[], CovariateBasis]:
        return lambda: self._logit.basis.beside(columns().T)

    def _of_levels(self, name: str, curve: float, curve_df: int) -> list[_Alternative]:
        """Test a dummy for each value, beyond the curve, as if the numbers were codes."""
        values, nobs, basis = self._covariates.factors[name], self._table.nobs, self._logit.basis
        some = values[:: max(1, len(values) // 1000)]
        repeats = len(values) < nobs or len(np.unique(some)) < len(some) or not (some % 1).any()
        codes, size = ranks(values) if repeats else (values, nobs)
        df = size - 2 - curve_df
        if df < 1 or size * _PER_LEVEL > nobs:
            return []
        variances = self._noise.variances(codes)
        beyond = np.sum(np.bincount(codes, self._residual) ** 2 / variances) - curve
        # A level with few units has heavier tails than a normal, if one arm is rare.
        mass = np.bincount(codes, self._share)
        spread = np.bincount(codes, self._curvature) / mass
        kurtosis = np.maximum(1 - 6 * spread, 0) * variances / (spread * mass) ** 2
        scale = 1 + kurtosis.sum() / (2 * df)

        def widen() -> CovariateBasis:
            blocks = [block for block in (basis.levels, indicators(codes)) if block is not None]
            return replace(basis, levels=sparse.hstack(blocks, format="csr"))

        return [_Alternative("levels", (name,), max(beyond, 0) / scale, df / scale, widen)]

    def alternatives(self) -> Iterator[_Alternative]:
        """Yield a curve and dummies for each number, then the products of pairs of covariates."""
        covariates, table, share = self._covariates, self._table, self._share
        outcome = table.outcome - table.mass @ table.outcome
        outcome = np.bincount(table.cell, table.mass * outcome) / np.sqrt(table.mass @ outcome**2)
        assigned = self._assigned / np.sqrt(self._curvature.sum())
        powers = {power for name in covariates.factors for power in covariates.powers(name)}
        scalars, strength = {}, {}
        for name, value in covariates.factors.items():
            if isinstance(value, pd.Categorical):
                # Levels are scored by their mean outcome, the direction in which a miss matters.
                level = ranks(value.codes.astype(np.int64))[0]
                value = (np.bincount(level, outcome) / np.bincount(level, share))[level]
            elif name in powers or value.ndim > 1:
                continue
            elif not covariates.is_binary(name):
                cuts = quantiles(value, share, np.array(_CUTS)).astype(float)
                hinges = partial(_hinges, value, cuts)
                statistic, df = self._statistic(hinges())
                if df:
                    yield _Alternative("curve", (name,), statistic, df, self._beside(hinges))
                yield from self._of_levels(name, statistic, df)
                value = np.clip(value, cuts[0], cuts[-1])
            if np.ptp(value):
                value = value - share @ value
                scalars[name] = value = value / np.sqrt(share @ value**2)
                strength[name] = abs(value @ assigned) + abs(value @ outcome)
            if len(scalars) > _INTERACTED:
                del scalars[min(scalars, key=strength.__getitem__)]
        for pair in combinations(scalars, 2):
            if not any(set(pair) <= set(term) for term in covariates.terms):
                product = partial(np.multiply, *(scalars[name][None] for name in pair))
                statistic, df = self._statistic(product())
                if df:
                    yield _Alternative("product", pair, statistic, df, self._beside(product))


def _hinges(values: Array, cuts: Array) -> Array:
    """Return columns of order one that let a line bend at the inner cuts."""
    ends = np.unique(cuts)
    inner = np.setdiff1d(cuts[1:-1], ends[[0, -1]])
    # With a heap at one end no inner cut may be left; a step away from the heap stands in.
    columns = [(np.clip(values, cut, ends[-1]) - cut) / (ends[-1] - cut) for cut in inner]
    heaps = np.unique(cuts[1:][np.diff(cuts) == 0])
    return np.array([*columns, *(values == heap for heap in heaps)], dtype=float)


def _shifts(adjustment: LogitAdjustment, found: list[_Alternative]) -> Iterator[float]:
    """Yield how far regression on each alternative moves the estimate, in standard errors.

    With an instrument, a change in the Wald ratio is one in the contrast of y - ratio * d.
    """
    table = adjustment.table
    values = np.column_stack([table.treatment, table.outcome - table.mass @ table.outcome])
    (first_stage, itt), influence = adjustment.contrast(values)
    direction = np.array([-itt / first_stage if abs(first_stage) > 1e-9 else 0.0, 1.0])
    net = values @ direction
    error = np.sqrt(table.units.covariance(influence @ direction[:, None])[0, 0])
    error = max(error, 1e-6 * np.sqrt(table.mass @ values[:, 1] ** 2))  # an exact fit has none
    weight, share = adjustment.reweight(table.mass), np.bincount(table.cell, table.mass)
    masses, sums = table.by_arm(weight).T, table.by_arm(weight * net).T
    for alternative in found:
        basis = alternative.widen()
        means = [
            share @ basis @ (basis.inverse_gram(mass) @ (total @ basis)) - total.sum()
            for mass, total in zip(masses, sums, strict=True)
        ]
        yield float((means[1] - means[0]) / error * (np.sign(first_stage) or 1))


def check_logit(adjustment: LogitAdjustment, covariates: Covariates) -> LogitCheck:
    """Look for terms that the logit misses, and measure what each does to the estimate."""
    if adjustment.logit.basis.saturated:
        return LogitCheck(0, ())
    scores = _Scores(adjustment, covariates)
    tried = sorted(scores.alternatives(), key=lambda one: (one.pvalue, -one.statistic))
    found = [one for one in tried if one.pvalue * len(tried) < _LEVEL][:_FOLLOWED]
    shifts = _shifts(adjustment, found) if found else ()
    misses = [
        Miss(
            one.kind,
            one.names,
            one.pvalue * len(tried),
            (one.statistic - one.df) / scores.units,
            shift,
        )
        for one, shift in zip(found, shifts, strict=True)
    ]
    # A code can look like a curve too, but only its dummies mend it.
    coded = {miss.names for miss in misses if miss.kind == "levels" and miss.matters}
    misses = [miss for miss in misses if miss.kind != "curve" or miss.names not in coded]
    return LogitCheck(
        len(tried), tuple(sorted(misses, key=lambda miss: (not miss.matters, -abs(miss.shift))))
    )
