"""First steps that reweight each arm to the whole sample: by cells, or by a logit."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.logit import Logit, fit_logit
from ivsensitivity._core.design.table import Table, sum_by

# A draw that empties an arm of a cell falls back on the sample's mix for that arm.
TRACE = 1e-9


class Adjustment(ABC):
    """The instrument's propensity in each cell, and the weights that follow from it."""

    kind: str
    table: Table
    propensity: Array

    @abstractmethod
    def reweight(self, mass: Array) -> Array:
        """Turn masses ``[..., entry]`` into weights that sum to one in each arm.

        The masses are the sample's or a bootstrap draw's, and not negative. The first step is
        re-estimated on each.
        """

    @abstractmethod
    def arm_mean(self, values: Array, arm: int) -> tuple[Array, Array]:
        """Return one arm's adjusted mean of each column of ``values``, and its influence."""

    def contrast(self, values: Array) -> tuple[Array, Array]:
        """Return the difference between the arms' adjusted means, and its influence."""
        mean, influence = self.arm_mean(values, 1)
        other_mean, other_influence = self.arm_mean(values, 0)
        return mean - other_mean, influence - other_influence


class CellAdjustment(Adjustment):
    """Every distinct covariate value is its own stratum."""

    kind = "cells"

    def __init__(self, table: Table) -> None:
        self.table = table
        arms = table.by_arm(table.mass)
        self.propensity = arms[:, 1] / arms.sum(axis=1)

    def reweight(self, mass: Array) -> Array:
        """See `Adjustment.reweight`."""
        table = self.table
        mass = (mass + TRACE * table.mass) / (1 + TRACE)
        arms = table.by_arm(mass)
        return mass * (arms.sum(axis=-1, keepdims=True) / arms)[..., table.cell, table.instrument]

    def arm_mean(self, values: Array, arm: int) -> tuple[Array, Array]:
        """See `Adjustment.arm_mean`."""
        table = self.table
        chance = (self.propensity if arm else 1 - self.propensity)[table.cell]
        ratio = (table.instrument == arm) / chance
        sums = sum_by(values.T * (ratio * table.mass), table.cell, table.n_cells)
        fitted = (sums / np.bincount(table.cell, table.mass)).T[table.cell]
        mean = sums.sum(axis=-1)
        return mean, ratio[:, None] * (values - fitted) + fitted - mean


def fit_propensity(table: Table, basis: Array) -> Logit:
    """Fit the logit of the instrument on a basis with a row per cell."""
    arms = table.by_arm(table.mass)
    return fit_logit(basis, arms[:, 1] / arms.sum(axis=1), arms.sum(axis=1))


def _tilt(basis: Array, weight: Array, target: Array) -> Array | None:
    """Tilt weights exponentially until the basis sums to ``target``; None if it cannot."""
    for _ in range(60):
        gap = target - weight @ basis
        if np.abs(gap).max() < 1e-12:
            return weight
        step = basis @ np.linalg.lstsq((basis.T * weight) @ basis, gap, rcond=None)[0]
        weight = weight * np.exp(step / max(1.0, step.max() / 2))
    return None


class LogitAdjustment(Adjustment):
    """Inverse logit weights, tilted so that each arm matches the sample's covariate means.

    Exact balance makes an adjusted mean doubly robust: it is consistent if the logit is right, or
    if the variable's mean in that arm is linear in the covariates. The weights stay positive, so
    they also give whole distributions.
    """

    kind = "logit"

    def __init__(self, table: Table, basis: Array, logit: Logit) -> None:
        self.table, self.basis, self.logit = table, basis, logit
        self.propensity = expit(basis @ logit.params)
        self._rows = [np.flatnonzero(table.instrument == arm) for arm in (0, 1)]
        target = np.bincount(table.cell, table.mass) @ basis
        plain = [table.mass[rows] / self._chance(arm) for arm, rows in enumerate(self._rows)]
        tilted = [_tilt(self._arm_basis(arm), plain[arm], target) for arm in (0, 1)]
        self._weights = [weight for weight in tilted if weight is not None]
        self.balanced = len(self._weights) == 2
        if not self.balanced:
            self._weights = [weight / weight.sum() for weight in plain]
        # Without balance only the intercept is matched.
        self._matched = slice(None if self.balanced else 1)

    def _arm_basis(self, arm: int) -> Array:
        return self.basis[self.table.cell[self._rows[arm]]]

    def _chance(self, arm: int) -> Array:
        propensity = self.propensity[self.table.cell[self._rows[arm]]]
        return propensity if arm else 1 - propensity

    def _pieces(self, arm: int) -> tuple[Array, Array, Array]:
        """Return an arm's matched columns, their inverse Gram matrix, and dlog(weight)/dparams."""
        basis = self._arm_basis(arm)
        matched = basis[:, self._matched]
        inverse = np.linalg.pinv((matched.T * self._weights[arm]) @ matched, hermitian=True)
        return matched, inverse, basis * ((1 - 2 * arm) * (1 - self._chance(arm)))[:, None]

    def reweight(self, mass: Array) -> Array:
        """See `Adjustment.reweight`. The logit and the tilt each take one Newton step."""
        table = self.table
        arms = table.by_arm(mass)
        cells = arms.sum(axis=-1)
        shift = (arms[..., 1] - cells * self.propensity) @ self.basis @ self.logit.bread
        target = cells @ self.basis[:, self._matched]
        result = np.empty(mass.shape)
        for arm, rows in enumerate(self._rows):
            matched, inverse, slope = self._pieces(arm)
            weight = (mass[..., rows] / table.mass[rows] + TRACE) * self._weights[arm] / (1 + TRACE)
            weight *= np.exp(np.clip(shift @ slope.T, -20, 20))
            weight *= np.exp(np.clip((target - weight @ matched) @ inverse @ matched.T, -20, 20))
            result[..., rows] = weight / weight.sum(axis=-1, keepdims=True)
        return result

    def arm_mean(self, values: Array, arm: int) -> tuple[Array, Array]:
        """See `Adjustment.arm_mean`."""
        table, rows, weight = self.table, self._rows[arm], self._weights[arm]
        matched, inverse, slope = self._pieces(arm)
        mean = weight @ values[rows]
        fitted = self.basis[:, self._matched] @ (inverse @ ((matched.T * weight) @ values[rows]))
        influence = fitted[table.cell] - mean
        residual = values[rows] - fitted[table.cell[rows]]
        influence[rows] += (weight / table.mass[rows])[:, None] * residual
        through_logit = self.basis @ (self.logit.bread @ ((slope.T * weight) @ residual))
        score = table.instrument - self.propensity[table.cell]
        return mean, influence + score[:, None] * through_logit[table.cell]
