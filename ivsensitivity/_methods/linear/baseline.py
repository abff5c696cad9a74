"""2SLS and its diagnostics, and the covariance of the cross-products."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, solve_triangular
from scipy.special import chdtrc, chndtrix

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.baseline import WEAK_F
from ivsensitivity._core.design.jackknife import FEW_EFFECTIVE, SmallSample
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._methods.linear.absorb import is_nested
from ivsensitivity._methods.linear.inversion import Tests
from ivsensitivity._methods.linear.moments import Moments
from ivsensitivity._methods.linear.regression import Regression
from ivsensitivity._methods.linear.sandwich import Sandwich, positive_part

_ZERO = 1e-11
# Montiel Olea and Pflueger's threshold: the inverse of a bias of 10% of the worst case.
_BIAS = 10.0
_SOME_LEVERAGE = 0.05
# With a bias of this many standard errors, a 95% interval covers 0.93.
_MOST_BIAS = 0.4


def standardise(regression: Regression, box: Array) -> tuple[Moments, Array]:
    """Return the moments, and the matrix that takes (outcome, treatment) to their units."""
    count, info = len(regression.instruments), regression.info
    slopes, residuals = regression.coefficients[:, -count:], regression.residuals
    (outcome, cross), (_, treatment) = slopes @ slopes.T + residuals @ residuals.T
    ols = cross / treatment
    spread = math.hypot(*(np.linalg.norm(part[0] - ols * part[1]) for part in (slopes, residuals)))
    if spread < _ZERO * np.sqrt(outcome):  # an exact fit
        spread = np.sqrt(outcome)
    change = np.array([[1 / spread, -ols / spread], [0, treatment**-0.5]])
    left = change @ residuals
    moments = Moments(
        slopes=(change @ slopes).T,
        residual=left @ left.T,
        loadings=regression.triangle[-count:, -count:] / spread,
        box=box,
        origin=float(ols),
        unit=float(spread / np.sqrt(treatment)),
    )
    if moments.strength < _ZERO:
        raise DataError(
            f"The first stage is zero: {info.instrument} does not move {info.treatment}, so 2SLS "
            "has no estimate. IVRobustBounds allows a zero first stage."
        )
    rounding = 1e-14 * regression.outcome_sd / np.sqrt(treatment) / moments.strength
    if abs(moments.effect(moments.estimate)) < rounding:  # rounding must not pick a sign
        moments = replace(moments, origin=-moments.unit * moments.estimate)
    return moments, change


def by_instrument(sandwich: Sandwich) -> pd.DataFrame:
    """Return each instrument's coefficient in both regressions, with its standard error."""
    regression, count = sandwich.regression, len(sandwich.regression.instruments)
    inverse = solve_triangular(regression.triangle[-count:, -count:], np.eye(count))
    columns = {}
    for name, variable in (("first_stage", 1), ("reduced_form", 0)):
        scores = [(regression.basis[-count:], sandwich.residuals[variable])]
        variances = np.sum(inverse @ sandwich.covariance(scores) * inverse, axis=1)
        columns[name] = inverse @ regression.coefficients[variable, -count:]
        columns[f"{name}_se"] = np.sqrt(np.maximum(variances, 0))
    return pd.DataFrame(columns, pd.Index(regression.instruments, name="instrument"))


@dataclass(frozen=True, eq=False)
class Baseline:
    """What is estimated with no assumption relaxed."""

    sandwich: Sandwich
    estimates: Estimates
    tests: Tests
    effective_f: float
    effective_f_critical: float
    j_stat: float
    j_pvalue: float

    @property
    def is_weak(self) -> bool:
        """Whether the first stage fails the rule of thumb F >= 10."""
        return self.effective_f < WEAK_F

    @property
    def bias(self) -> float:
        """Nagar's approximation to the bias of 2SLS with many instruments, in standard errors."""
        moments, covariance = self.tests.moments, self.tests.covariance
        own, first = slice(moments.count), slice(moments.count, 2 * moments.count)
        cross = covariance[own, first] - moments.estimate * covariance[first, first]
        bias = (np.trace(cross) - 2 * moments.fitted @ cross @ moments.fitted) / moments.strength**2
        se = self.estimates.covariance[0, 0] ** 0.5 / moments.unit
        return float(abs(bias) / se) if moments.count > 2 and se > _ZERO else 0.0

    def weak_note(self) -> str:
        """Say what weak or many instruments spoil, and what they do not; "" if nothing."""
        count = self.tests.moments.count
        if self.is_weak:
            subject = "instruments are" if count > 1 else "instrument is"
            cause = f"The {subject} weak (effective F = {self.effective_f:.2f})"
        elif self.bias > _MOST_BIAS:
            cause = f"The {count} instruments bias 2SLS by about {self.bias:.1f} standard errors"
        else:
            return ""
        valid = " conf_set('effect'), limits and bands stay valid."
        valid *= count == 1 or self.tests.has_joint
        return f"{cause}, so the effect's standard error and conf_int() are unreliable.{valid}"

    @classmethod
    def of(
        cls, regression: Regression, box: Array, classical: bool, small_sample: SmallSample
    ) -> "Baseline":
        """Estimate everything that depends on the rows."""
        moments, change = standardise(regression, box)
        sandwich = Sandwich.choose(regression, moments.fitted, classical, small_sample)
        standard = _Standard(sandwich, moments, change)
        covariance = standard.covariance()
        return cls(
            sandwich,
            standard.estimates(),
            standard.tests(covariance, small_sample),
            *standard.effective_f(),
            *standard.hansen(small_sample),
        )


@dataclass(frozen=True)
class _Standard:
    """The rows in the moments' units, where no variable's scale can matter."""

    sandwich: Sandwich
    moments: Moments
    change: Array

    @property
    def instruments(self) -> Array:
        return self.sandwich.regression.basis[-self.moments.count :]

    def held_out(self) -> Array:
        residuals = self.sandwich.residuals
        return np.einsum("uv,vwi->uwi", self.change, residuals)

    def structural(self, residuals: Array) -> Array:
        """Return the 2SLS residuals, from those of the two regressions."""
        estimate = self.moments.estimate
        misfit = self.moments.slopes @ [1, -estimate]
        return residuals[0] - estimate * residuals[1] + misfit @ self.instruments

    def estimates(self) -> Estimates:
        sandwich, moments, regression = self.sandwich, self.moments, self.sandwich.regression
        outcome, treatment = (
            self.change @ regression.residuals + moments.slopes.T @ self.instruments
        )
        held, fitted = self.held_out(), sandwich.fitted[None]
        basis = treatment[None]
        if sandwich.correction.applied:
            basis = np.vstack([regression.basis[: -moments.count], basis])
        params = {"effect": float(moments.effect(moments.estimate))}
        scores, units = [(fitted, self.structural(held))], [moments.unit / moments.strength]
        if moments.count == 1:
            back = np.linalg.inv(self.change) / regression.triangle[-1, -1]
            for name, row in (("first_stage", back[1]), ("reduced_form", back[0])):
                size = math.hypot(*row)
                is_zero = name == "reduced_form" and params["effect"] == 0
                params[name] = 0.0 if is_zero else float(row @ moments.slopes[0])
                scores.append((self.instruments, np.tensordot(row / size, held, 1)))
                units.append(size)
        params["ols"] = moments.origin if abs(moments.origin) > 1e-13 * moments.unit else 0.0
        scores.append((treatment[None], sandwich.held_out(basis, outcome[None])[0]))
        scale = np.array([*units, moments.unit])
        covariance = sandwich.covariance(scores, definite=False) * scale * scale[:, None]
        return Estimates(params, covariance, regression.nobs, sandwich.correction.df)

    def covariance(self) -> Array:
        """Return the covariance of the moments, in the order of `Moments.gradient`."""
        sandwich, regression = self.sandwich, self.sandwich.regression
        first, second = self.change @ regression.residuals
        squares = np.array([first**2, first * second, second**2, sandwich.fitted**2])
        squares -= squares.sum(axis=1, keepdims=True) * regression.mass
        ones = np.broadcast_to(1.0, (len(sandwich.absorbed), len(first)))
        if sandwich.classical:
            robust = replace(sandwich, classical=False)
            return block_diag(self.homoskedastic(), robust.covariance([(squares, ones)]))
        slopes = [(self.instruments, residual) for residual in self.held_out()]
        return sandwich.covariance([*slopes, (squares, ones)])

    def homoskedastic(self) -> Array:
        regression = self.sandwich.regression
        free = regression.nobs - regression.rank
        return np.kron(self.moments.residual, np.eye(self.moments.count)) / free

    def tests(self, covariance: Array, small_sample: SmallSample) -> Tests:
        """Correct the tests sooner than the standard errors, which must match other packages'."""
        sandwich, moments, regression = self.sandwich, self.moments, self.sandwich.regression
        if sandwich.classical:
            return Tests(moments, covariance, regression.nobs - regression.rank, classical=True)
        if small_sample is False:
            return Tests(moments, covariance, np.inf, units=sandwich.correction.count)
        df, steady = sandwich.corrected().correction.df, np.inf
        if moments.count > 1 or not regression.groups:
            left = np.array([1, -moments.estimate]) @ self.change @ regression.residuals
            steady = sandwich.steadiness(self.instruments, left)
        few = min(df + 1, steady) < FEW_EFFECTIVE * moments.count
        if not (few or sandwich.correction.applied or sandwich.lost > _SOME_LEVERAGE):
            return Tests(moments, covariance, np.inf)
        if not sandwich.correction.applied:
            covariance = replace(self, sandwich=sandwich.corrected()).covariance()
        if few and (moments.count > 1 or not regression.groups):
            # A handful of residuals can all be near zero, as with a rare outcome in a rare arm.
            slopes = slice(2 * moments.count)
            covariance[slopes, slopes] += positive_part(
                self.homoskedastic() / 2 - covariance[slopes, slopes]
            )
        return Tests(moments, covariance, max(min(df, steady or df), 1.0))

    def effective_f(self) -> tuple[float, float]:
        """Return Montiel Olea and Pflueger's statistic, and its simplified critical value."""
        sandwich, regression = self.sandwich, self.sandwich.regression
        variance = sandwich.covariance([(self.instruments, sandwich.residuals[1])])
        variance, nobs, rank = variance * self.change[1, 1] ** 2, regression.nobs, regression.rank
        if not sandwich.correction.applied:  # Stata's factors, which published values include
            clusters = sandwich.correction.count
            rank -= max(
                (
                    int(levels.max())
                    for levels in regression.effects
                    if any(is_nested(levels, groups) for groups in regression.groups)
                ),
                default=0,
            )
            variance = variance * clusters / (clusters - 1) * (nobs - 1) / (nobs - rank)
        total = np.trace(variance)
        shares = np.linalg.eigvalsh(variance / total) if total > 0 else np.ones(1)
        df = (1 + 2 * _BIAS) / (shares @ shares + 2 * _BIAS * shares[-1])
        statistic = self.moments.strength**2 / total if total > 0 else np.inf
        return float(statistic), float(chndtrix(0.95, df, _BIAS * df) / df)

    def hansen(self, small_sample: SmallSample) -> tuple[float, float]:
        """Return the two-step J statistic and its p-value; NaN if there is no such test."""
        sandwich, moments = self.sandwich, self.moments
        if moments.count == 1 or sandwich.correction.count <= moments.count:
            return np.nan, np.nan
        plain = replace(sandwich, correction=replace(sandwich.correction, applied=False))
        residual = self.structural(replace(self, sandwich=plain).held_out())
        values, vectors = np.linalg.eigh(plain.covariance([(self.instruments, residual)]))
        if values[0] <= 1e-12 * values[-1] or values[-1] < _ZERO**2:
            return np.nan, np.nan
        outcome, treatment = moments.slopes.T @ vectors / np.sqrt(values)
        left = outcome - treatment * (outcome @ treatment) / (treatment @ treatment)
        # Fixed effects shrink the residuals, and so inflate the statistic.
        lost = sandwich.lost if sandwich.correction.applied else sandwich.by_effects
        statistic = float(left @ left) * (1 - lost * bool(small_sample))
        return statistic, float(chdtrc(moments.count - 1, statistic))
