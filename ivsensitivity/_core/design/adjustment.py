"""First steps that reweight each arm to the whole sample: by cells, or by a logit."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis, InverseGram, indicators
from ivsensitivity._core.design.newton import BinaryFit, fit_binary, tilt
from ivsensitivity._core.design.table import Table, sum_by
from ivsensitivity._core.input.covariates import Covariates

# The sample's share in every draw, so that an arm which a draw empties keeps the sample's mix.
FALLBACK_SHARE = 1e-9


class Linearised(NamedTuple):
    """Means whose influence ``[entry, k]`` is ``direct + loadings @ coefficients``."""

    means: Array
    direct: sparse.csr_array
    loadings: sparse.csr_array
    coefficients: Array


def _scaled(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    """Multiply each row by its factor."""
    return sparse.csr_array(sparse.diags_array(factors) @ matrix)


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

    @abstractmethod
    def turned(self, table: Table) -> "Adjustment":
        """Return this first step on ``table``, whose instrument has its two values swapped."""

    def linearised(self, values: sparse.csr_array, arm: int) -> Linearised:
        """Return `arm_mean` of sparse columns, without forming a dense influence if possible."""
        means, influence = self.arm_mean(values.toarray(), arm)
        none = sparse.csr_array((len(influence), 0))
        return Linearised(means, sparse.csr_array(influence), none, np.zeros((0, len(means))))

    def contrast(self, values: Array) -> tuple[Array, Array]:
        """Return the difference between the arms' adjusted means, and its influence."""
        mean, influence = self.arm_mean(values, 1)
        other_mean, other_influence = self.arm_mean(values, 0)
        return mean - other_mean, influence - other_influence


class Learner(ABC):
    """A value of ``adjust`` that fits a first step of its own."""

    @abstractmethod
    def adjustment(self, table: Table, covariates: Covariates) -> Adjustment:
        """Fit the first step. ``covariates`` has a row per cell of ``table``."""


class CellAdjustment(Adjustment):
    """Every distinct covariate value is its own stratum."""

    kind = "cells"

    def __init__(self, table: Table) -> None:
        self.table = table
        arms = table.by_arm(table.mass)
        self.propensity = arms[:, 1] / arms.sum(axis=1)

    def _ratio(self, arm: int) -> Array:
        chance = (self.propensity if arm else 1 - self.propensity)[self.table.cell]
        return (self.table.instrument == arm) / chance

    def reweight(self, mass: Array) -> Array:
        """See `Adjustment.reweight`."""
        table = self.table
        mass = (mass + FALLBACK_SHARE * table.mass) / (1 + FALLBACK_SHARE)
        arms = table.by_arm(mass)
        return mass * (arms.sum(axis=-1, keepdims=True) / arms)[..., table.cell, table.instrument]

    def arm_mean(self, values: Array, arm: int) -> tuple[Array, Array]:
        """See `Adjustment.arm_mean`."""
        table, ratio = self.table, self._ratio(arm)
        sums = sum_by(values.T * (ratio * table.mass), table.cell, table.n_cells)
        fitted = (sums / np.bincount(table.cell, table.mass)).T[table.cell]
        mean = sums.sum(axis=-1)
        return mean, ratio[:, None] * (values - fitted) + fitted - mean

    def linearised(self, values: sparse.csr_array, arm: int) -> Linearised:
        """See `Adjustment.linearised`."""
        table, ratio = self.table, self._ratio(arm)
        cells, direct = indicators(table.cell), _scaled(values, ratio)
        sums = (cells.T @ _scaled(direct, table.mass)).toarray()
        means, fitted = sums.sum(axis=0), sums / np.bincount(table.cell, table.mass)[:, None]
        ones = sparse.csr_array(np.ones((len(ratio), 1)))
        loadings = sparse.hstack([_scaled(cells, 1 - ratio), ones], format="csr")
        return Linearised(means, direct, loadings, np.vstack([fitted, -means]))

    def turned(self, table: Table) -> "CellAdjustment":
        """See `Adjustment.turned`."""
        return CellAdjustment(table)


def fit_propensity(table: Table, basis: CovariateBasis, start: Array | None = None) -> BinaryFit:
    """Fit the logit of the instrument on a basis with a row per cell."""
    arms = table.by_arm(table.mass)
    mass = arms[:, 0] + arms[:, 1]
    return fit_binary(basis, arms[:, 1] / mass, mass, name="the propensity", start=start)


class _ArmWeights:
    """One arm's entries, with their weights."""

    def __init__(self, table: Table, logit: BinaryFit, arm: int) -> None:
        self.rows = np.flatnonzero(table.instrument == arm)
        self.cells = table.cell[self.rows]
        self.basis = logit.basis[self.cells]
        chance = logit.fitted[self.cells] if arm else 1 - logit.fitted[self.cells]
        self.weight = table.mass[self.rows] / chance
        self.slope = (1 - 2 * arm) * (1 - chance)  # of log(weight), in the logit's index

    def match(self, matched: CovariateBasis, weight: Array) -> None:
        """Take these weights, under which the columns ``matched`` have the sample's means."""
        self.matched, self.weight = matched, weight
        self.inverse: InverseGram = matched.inverse_gram(weight)


class LogitAdjustment(Adjustment):
    """Inverse logit weights, tilted so that each arm matches the sample's covariate means.

    Exact balance makes an adjusted mean doubly robust: it is consistent if the logit is right, or
    if the variable's mean in that arm is linear in the covariates. The weights stay positive, so
    they also give whole distributions.
    """

    kind = "logit"

    def __init__(self, table: Table, logit: BinaryFit) -> None:
        self.table, self.logit, self.propensity = table, logit, logit.fitted
        self._arms = [_ArmWeights(table, logit, arm) for arm in (0, 1)]
        target = np.bincount(table.cell, table.mass) @ logit.basis
        tilted = [tilt(arm.basis, arm.weight, target) for arm in self._arms]
        self.balanced = all(weight is not None for weight in tilted)
        # Without balance only the intercept is matched.
        self._matched = logit.basis if self.balanced else CovariateBasis(logit.basis.dense[:, :1])
        for arm, weight in zip(self._arms, tilted, strict=True):
            if weight is not None and self.balanced:
                arm.match(arm.basis, weight)
            else:
                arm.match(self._matched[arm.cells], arm.weight / arm.weight.sum())

    def turned(self, table: Table) -> "LogitAdjustment":
        """See `Adjustment.turned`."""
        return LogitAdjustment(table, self.logit.turned())

    def logit_shift(self, mass: Array) -> Array:
        """Return how far masses ``[..., entry]`` move the coefficients, by one Newton step."""
        table = self.table
        residual = table.instrument - self.propensity[table.cell]
        score = sum_by(mass * residual, table.cell, table.n_cells)
        return score @ self.logit.basis @ self.logit.bread

    def through_propensity(self, slope: Array) -> Array:
        """Return the influence ``[entry, k]`` that passes through the estimated propensity.

        ``slope[cell, k]`` is the derivative of statistic ``k`` in that cell's log odds.
        """
        table = self.table
        residual = table.instrument - self.propensity[table.cell]
        return (self.logit.lever(slope).T.take(table.cell, axis=-1) * residual).T

    def reweight(self, mass: Array) -> Array:
        """See `Adjustment.reweight`. The logit and the tilt each take one Newton step."""
        table, shape = self.table, mass.shape
        mass = mass.reshape(-1, shape[-1])
        shift = self.logit_shift(mass)
        target = sum_by(mass, table.cell, table.n_cells) @ self._matched
        result = np.empty(mass.shape)
        for arm in self._arms:
            ratio = mass[:, arm.rows] / table.mass[arm.rows]
            weight = (ratio + FALLBACK_SHARE) * (arm.weight / (1 + FALLBACK_SHARE))
            weight *= np.exp(np.clip((arm.basis @ shift.T).T * arm.slope, -20, 20))
            gap = target - weight @ arm.matched
            weight *= np.exp(np.clip((arm.matched @ (arm.inverse @ gap.T)).T, -20, 20))
            result[:, arm.rows] = weight / weight.sum(axis=-1, keepdims=True)
        return result.reshape(shape)

    def arm_mean(self, values: Array, arm: int) -> tuple[Array, Array]:
        """See `Adjustment.arm_mean`."""
        table, own = self.table, self._arms[arm]
        inside = values.T.take(own.rows, axis=1)
        mean = inside @ own.weight
        inside = inside - mean[:, None]
        coefficients = own.inverse @ ((inside * own.weight) @ own.matched).T
        residual = (inside - (own.matched @ coefficients).T) * own.weight
        influence = (self._matched @ coefficients).T.take(table.cell, axis=1)
        influence[:, own.rows] += residual / table.mass[own.rows]
        slope = np.array([np.bincount(own.cells, r * own.slope, table.n_cells) for r in residual])
        return mean, influence.T + self.through_propensity(slope.T)

    def linearised(self, values: sparse.csr_array, arm: int) -> Linearised:
        """See `Adjustment.linearised`."""
        table, own = self.table, self._arms[arm]
        weight, slope = np.zeros((2, len(table.cell)))
        weight[own.rows], slope[own.rows] = own.weight, own.weight * own.slope
        matched, basis = (b.to_sparse()[table.cell] for b in (self._matched, self.logit.basis))
        means, ratio = weight @ values, weight / table.mass
        fitted = own.inverse @ (matched.T @ _scaled(values, weight)).toarray()
        sloped = _scaled(basis, slope).T
        shift = self.logit.bread @ ((sloped @ values).toarray() - (sloped @ matched) @ fitted)
        parts = [
            _scaled(matched, 1 - ratio),
            _scaled(basis, table.instrument - self.propensity[table.cell]),
            sparse.csr_array(np.ones((len(ratio), 1))),
        ]
        loadings = sparse.hstack(parts, format="csr")
        return Linearised(
            means, _scaled(values, ratio), loadings, np.vstack([fitted, shift, -means])
        )
