"""The first stage: take-up in each period, as a function of the exposure and the covariates."""

import numpy as np
from scipy.special import expit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.newton import SEPARATED, fit_binary
from ivsensitivity._core.design.regression import Estimate, LeastSquares, join, times
from ivsensitivity._methods.fuzzy_did.basis import ExposureBasis
from ivsensitivity._methods.fuzzy_did.rows import DiDRows


class _Logit(LeastSquares):
    """A logit as the last of its reweighted regressions, whose influences are then the logit's."""

    def __init__(self, rows: DiDRows, design: CovariateBasis, period: Array) -> None:
        mass = rows.weights * period
        fit = fit_binary(design, rows.treatment, mass, name="take-up")
        self._curvature = np.maximum(fit.fitted * (1 - fit.fitted), SEPARATED**2)
        index = design @ fit.params
        working = index + (rows.treatment - fit.fitted) / self._curvature
        super().__init__(design, working * (mass > 0), mass * self._curvature, rows.leave_out)
        self.coef, self.fitted, self.resid = fit.params, index, working - index

    def influence(self, gradient: Array) -> Array:
        """See `LeastSquares.influence`."""
        return (super().influence(gradient).T * self._curvature).T


def probability(index: Array, logit: bool) -> tuple[Array, Array]:
    """Return take-up at these values of the first stage's index, and its derivative in them."""
    if not logit:
        return index, np.ones_like(index)
    chance = expit(index)
    return chance, chance * (1 - chance)


class TakeUp:
    """A linear probability model for each period, or a logit.

    With ``interact``, each covariate's slope is linear in the exposure.
    """

    def __init__(
        self, rows: DiDRows, basis: ExposureBasis, *, interact: bool = False, logit: bool = False
    ) -> None:
        self.rows, self.basis, self.interact, self.logit = rows, basis, interact, logit
        self.design, self.columns = self.design_at(rows.exposure)
        self.earlier, self.later = (
            _Logit(rows, self.design, period)
            if logit
            else rows.regress(self.design, rows.treatment, period)
            for period in (rows.post == 0, rows.post == 1)
        )
        self.index = np.where(rows.post > 0, self.later.fitted, self.earlier.fitted)
        self.propensity, self.slope = probability(self.index, logit)

    def design_at(self, exposure: Array) -> tuple[CovariateBasis, list[Array]]:
        """Return the regressors that the rows would have at other exposures; see `join`."""
        terms, covariates = self.basis(exposure), self.rows.covariates
        return join(terms, covariates, *[times(covariates, terms[:, -1])] if self.interact else [])

    def levels(self, covariates: Array) -> Array:
        """Return the gradients of the basis's coefficients, at these values of the covariates."""
        gradient = self.later.pick(self.columns[0])
        gradient[:, self.columns[1]] = covariates  # the basis sums to one
        if self.interact:
            gradient[-1, self.columns[2]] = covariates
        return gradient

    @property
    def contrasts(self) -> Array:
        """The gradients of the basis's later coefficients minus its first, at mean covariates."""
        levels = self.levels(self.rows.later_means)
        return levels[1:] - levels[0]

    def change(self) -> Estimate:
        """Return the change between the periods in the `contrasts`."""
        earlier, later = (fit.estimate(self.contrasts) for fit in (self.earlier, self.later))
        return Estimate(later.value - earlier.value, later.influence - earlier.influence)

    def carry(self, derivative: Array) -> Array:
        """Turn derivatives in each row's own propensity into the first stage's influence."""
        earlier, later = (
            fit.influence((derivative.T * (self.slope * (self.rows.post == t))) @ self.design)
            for t, fit in enumerate((self.earlier, self.later))
        )
        return earlier + later
