"""The control-function and reshaped inverse probability weighted (RIPW) estimators.

The mean of each potential outcome is a polynomial in the resistance v, with terms
v^l - 1/(l + 1). These average to zero, so the treatment's own coefficient is the average effect.
"""

from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.regression import Estimate, join, stack, times
from ivsensitivity._methods.fuzzy_did.basis import ExposureBasis
from ivsensitivity._methods.fuzzy_did.take_up import TakeUp, probability

# A linear probability model can predict 0 or 1; RIPW divides by no less than this.
LEAST_PROBABILITY = 0.01


def _powers(v: Array, degree: int) -> Array:
    """Return the powers ``[power, row]`` from 0 to ``degree``, several times as fast as ``**``."""
    powers = np.ones((degree + 1, len(v)))
    for power in range(degree):
        np.multiply(powers[power], v, out=powers[power + 1])
    return powers


def _terms(v: Array, degree: int) -> Array:
    """Return 1 and the centred powers of ``v``."""
    terms = _powers(v, degree)
    terms[1:] -= 1 / np.arange(2, degree + 2)[:, None]
    return terms.T


def _integrals(v: Array, degree: int) -> Array:
    """Return the integrals of the terms from 0 to ``v``."""
    terms = _powers(v, degree)
    terms[1:] -= 1
    terms *= v
    terms /= np.arange(1, degree + 2)[:, None]
    return terms.T


@dataclass(frozen=True)
class ControlCurve:
    """The control function's MTE. ``coefficients`` holds its polynomial, then later take-up."""

    take_up_basis: ExposureBasis
    degree: int
    coefficients: Estimate
    logit: bool

    def _take_up(self, exposure: Array) -> tuple[Array, Array]:
        index = self.take_up_basis(exposure) @ self.coefficients.value[self.degree + 1 :]
        return probability(index, self.logit)

    def propensity(self, exposure: Array) -> Array:
        """Return take-up in the later period."""
        return self._take_up(exposure)[0]

    def mte(self, exposure: Array) -> tuple[Array, Array]:
        """Return the curve and its gradient in the coefficients."""
        coef, (v, rate) = self.coefficients.value[: self.degree + 1], self._take_up(exposure)
        terms = _terms(v, self.degree)
        slope = np.polynomial.Polynomial(coef).deriv()(v) * rate
        return terms @ coef, np.column_stack([terms, slope[:, None] * self.take_up_basis(exposure)])


class ControlFunction:
    """A switching regression with exposure and period effects."""

    def __init__(self, take_up: TakeUp, basis: ExposureBasis, degree: int) -> None:
        rows = take_up.rows
        self.take_up, self.degree = take_up, degree
        d, p, covariates = rows.treatment, take_up.propensity, rows.covariates
        powers = np.arange(1, degree + 1)[:, None]
        raised = _powers(p, degree)
        level, rise = raised[1:], powers * raised[:-1]
        # The terms' means below the propensity for the treated, and above it for the rest.
        scale = np.vstack([powers, powers]) + 1
        controls = (np.vstack([d * (level - 1), (1 - d) * level.cumsum(0)]) / scale).T
        self._slopes = (np.vstack([d * rise, (1 - d) * rise.cumsum(0)]) / scale).T
        design, (_, self._controls, gains, *_) = join(
            d, controls, times(covariates, d), covariates, rows.post, basis(rows.exposure)
        )
        self.fit = fit = rows.regress(design, rows.outcome, rows.weights > 0)
        # Rows that map the coefficients to the MTE's polynomial, and to its covariate slopes.
        self._polynomial, self._gains = fit.pick(np.arange(degree + 1)), fit.pick(gains)
        self._polynomial[1:] -= fit.pick(self._controls[degree:])

    def _estimate(self, gradient: Array) -> Estimate:
        generated = self.take_up.carry(self.fit.through(gradient, self._controls, self._slopes))
        return Estimate(gradient @ self.fit.coef, self.fit.influence(gradient) + generated)

    def highest_terms(self) -> Estimate | None:
        """Return the last coefficient of each potential outcome's polynomial, if determined."""
        gradient = self.fit.pick(self._controls[[self.degree - 1, -1]])
        return self._estimate(gradient) if self.fit.identifies(gradient) else None

    def curve(self, covariates: Array) -> ControlCurve | None:
        """Return the MTE at these covariate values, if the regression determines it."""
        take_up, polynomial = self.take_up, self._polynomial.copy()
        polynomial[0] += covariates @ self._gains
        if not self.fit.identifies(polynomial):
            return None
        parts = [self._estimate(polynomial), take_up.later.estimate(take_up.levels(covariates))]
        return ControlCurve(take_up.basis, self.degree, stack(parts), take_up.logit)

    def late(self) -> Estimate | None:
        """Average the MTE over those whom the move from least to most exposure would treat."""
        take_up, rows, coef = self.take_up, self.take_up.rows, self.fit.coef
        weights = rows.weights * rows.post
        ends = [
            take_up.design_at(np.full(len(weights), exposure))[0]
            for exposure in (take_up.basis.low, take_up.basis.high)
        ]
        (low, high), rates = zip(
            *(probability(design @ take_up.later.coef, take_up.logit) for design in ends),
            strict=True,
        )
        moved = weights @ (high - low)
        if abs(moved) <= 1e-10 * weights.sum():
            return None
        area = _integrals(high, self.degree) - _integrals(low, self.degree)
        gradient = (weights @ area) @ self._polynomial
        gradient += ((weights * (high - low)) @ rows.covariates) @ self._gains
        gradient /= moved
        if not self.fit.identifies(gradient):
            return None
        value = gradient @ coef
        polynomial, excess = self._polynomial @ coef, rows.covariates @ (self._gains @ coef) - value
        at_low, at_high = (
            (weights * rate * (_terms(v, self.degree) @ polynomial + excess)) @ design
            for v, rate, design in zip((low, high), rates, ends, strict=True)
        )
        own = (weights > 0) * (area @ polynomial + excess * (high - low))
        limits = take_up.later.influence(at_high - at_low)
        return Estimate(value, self._estimate(gradient).influence + (own + limits) / moved)

    def ripw(self, weighting: TakeUp) -> Estimate | None:
        """Add to the average effect the inverse-probability-weighted gap in residuals.

        This is the treatment's coefficient in the reweighted regression of the outcome, net of
        the outcome model, on a constant and the treatment.
        """
        rows, fit = self.take_up.rows, self.fit
        later = rows.weights * rows.post
        means_x, gains = rows.later_means, self._gains @ fit.coef
        average = self._polynomial[0] + means_x @ self._gains
        if not fit.identifies(average):
            return None
        treated = rows.treatment > 0
        chance = np.where(treated, weighting.propensity, 1 - weighting.propensity)
        inverse = (rows.weights > 0) / np.maximum(chance, LEAST_PROBABILITY)
        arm = treated.astype(np.intp)
        mass = np.bincount(arm, rows.weights * inverse)
        means = np.bincount(arm, rows.weights * inverse * fit.resid) / mass
        sign = 2 * rows.treatment - 1
        lever = sign * inverse / mass[arm]
        own = lever * (fit.resid - means[arm])
        influence = (
            own
            + self._estimate(average - (rows.weights * lever) @ fit.design).influence
            - self.take_up.carry(rows.weights * lever * (self._slopes @ fit.coef[self._controls]))
            - weighting.carry(rows.weights * own * sign * inverse * (chance > LEAST_PROBABILITY))
        )
        # The effect is averaged over the later period's covariates, which are sampled too.
        influence += (later > 0) * (rows.covariates @ gains - means_x @ gains) / later.sum()
        return Estimate(average @ fit.coef + means[1] - means[0], influence)
