"""The first stage: take-up in each period, as a function of the exposure and the covariates."""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.regression import Estimate, join, times
from ivsensitivity._methods.fuzzy_did.basis import ExposureBasis
from ivsensitivity._methods.fuzzy_did.rows import DiDRows


class TakeUp:
    """A linear probability model for each period.

    With ``interact``, each covariate's slope is linear in the exposure.
    """

    def __init__(self, rows: DiDRows, basis: ExposureBasis, *, interact: bool = False) -> None:
        self.rows, self.basis, self.interact = rows, basis, interact
        self.design, self.columns = self.design_at(rows.exposure)
        self.earlier, self.later = (
            rows.regress(self.design, rows.treatment, rows.post == t) for t in (0, 1)
        )
        self.propensity = np.where(rows.post > 0, self.later.fitted, self.earlier.fitted)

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
            fit.influence((derivative.T * (self.rows.post == t)) @ self.design)
            for t, fit in enumerate((self.earlier, self.later))
        )
        return earlier + later
