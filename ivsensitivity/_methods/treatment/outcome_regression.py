"""Parametric models of the outcome's distribution given the treatment and the covariates.

Each has coefficients ``[level, column]`` that solve sum(mass * score * x) = 0. Standard errors
and bootstrap draws both come from the linear expansion of that equation, so nothing is refitted.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.special import expit, ndtri

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.logit import fit_logit
from ivsensitivity._core.design.table import Table
from ivsensitivity._methods.treatment.quantile_process import quantile_process

# In standard deviations of the outcome: a smaller residual is the solver's rounding.
PRECISION = 1e-6
_ROWS = 4_096


class OutcomeRegression(ABC):
    """A regression on the covariates and the treatment, additive unless ``interact``."""

    coefficients: Array
    _bread: Array  # [level, column, column]

    def __init__(self, table: Table, basis: Array, interact: bool) -> None:
        self.interact = interact
        self._design = self.columns(basis[table.cell], table.treatment[:, None])

    def columns(self, basis: Array, treatment: Array | int) -> Array:
        """Return the regressors for these covariates under this treatment."""
        if self.interact:
            return np.hstack([basis * (1 - treatment), basis * treatment])
        return np.hstack([basis, np.broadcast_to(treatment, (len(basis), 1))])

    @abstractmethod
    def _scores(self, rows: slice) -> Array:
        """Return the scores ``[level, entry]`` of some entries of the table."""

    @abstractmethod
    def distribution(self, coefficients: Array, columns: Array) -> tuple[Array, Array]:
        """Return ordered atoms and their cdf, each broadcasting to ``[draw, row, atom]``."""

    @abstractmethod
    def mean(self, columns: Array) -> tuple[Array, Array]:
        """Return each row's mean, and its derivative in the linear index at any one level."""

    def _chunks(self) -> Iterator[slice]:
        return (slice(i, i + _ROWS) for i in range(0, len(self._design), _ROWS))

    def shift(self, change: Array) -> Array:
        """Return how the coefficients move when the masses do: ``[draw, level, column]``."""
        total = np.zeros((len(self._bread), len(change), self._design.shape[1]))
        for rows in self._chunks():
            moved = change.T[rows, :, None] * self._design[rows, None]
            total += np.tensordot(self._scores(rows), moved, 1)
        return (total @ self._bread.swapaxes(1, 2)).swapaxes(0, 1)

    def influence(self, gradient: Array) -> Array:
        """Return the influence of a statistic that has this gradient at every level."""
        direction = self._bread @ gradient
        return np.concatenate(
            [
                ((self._scores(rows).T @ direction) * self._design[rows]).sum(axis=1)
                for rows in self._chunks()
            ]
        )


class BinaryRegression(OutcomeRegression):
    """A logit for an outcome with two values."""

    def __init__(self, table: Table, basis: Array, interact: bool) -> None:
        super().__init__(table, basis, interact)
        self._values = np.unique(table.outcome)
        high = 1.0 * (table.outcome == self._values[1])
        logit = fit_logit(self._design, high, table.mass)
        self.coefficients, self._bread = logit.params[None], logit.bread[None]
        self._residual = high - expit(self._design @ logit.params)

    def _scores(self, rows: slice) -> Array:
        return self._residual[None, rows]

    def distribution(self, coefficients: Array, columns: Array) -> tuple[Array, Array]:
        """See `OutcomeRegression.distribution`."""
        low = expit(-coefficients[:, 0] @ columns.T)
        return self._values[None, None], np.stack([low, np.ones_like(low)], axis=-1)

    def mean(self, columns: Array) -> tuple[Array, Array]:
        """See `OutcomeRegression.mean`."""
        high, gap = expit(columns @ self.coefficients[0]), np.ptp(self._values)
        return self._values[0] + gap * high, gap * high * (1 - high)


class QuantileRegression(OutcomeRegression):
    """Linear quantile regressions at the midpoints of ``size`` equal slices of (0, 1)."""

    def __init__(self, table: Table, basis: Array, interact: bool, size: int) -> None:
        super().__init__(table, basis, interact)
        self._centre = float(table.mass @ table.outcome)
        self._unit = float(np.sqrt(table.mass @ (table.outcome - self._centre) ** 2))
        outcome, mass = (table.outcome - self._centre) / self._unit, table.mass
        self._levels = (np.arange(size) + 0.5) / size
        self.coefficients = quantile_process(self._design, outcome, mass, self._levels)

        average = mass @ self._design
        width = _hall_sheather(self._levels, table.nobs)
        sparsity = _slopes(np.sort(self.coefficients @ average), width)
        self._signs = np.empty((size, len(mass)), dtype=np.int8)
        self._tied = np.empty(size)
        self._bread = np.empty((size, len(average), len(average)))
        for k, level in enumerate(self._levels):
            residual = outcome - self._design @ self.coefficients[k]
            signs = self._signs[k] = np.sign(residual) * (np.abs(residual) > PRECISION)
            # Rows on the fitted plane share the score that makes all scores sum to zero.
            left = level - mass @ (signs < 0)
            self._tied[k] = level - np.clip(left / max(mass @ (signs == 0), 1e-300), 0, 1)
            inverse = np.linalg.pinv(self._gram(residual, mass, level, width[k]), hermitian=True)
            # A kernel flattens the density in the tails. The Jacobian J has J b' = E[x], so its
            # scale is taken from the slope of the average fitted quantile instead.
            self._bread[k] = inverse * sparsity[k] / (average @ inverse @ average)

    def _gram(self, residual: Array, mass: Array, level: float, width: float) -> Array:
        """Return Powell's estimate of the Jacobian, up to scale."""
        spread = max(mass @ np.abs(residual - mass @ residual), PRECISION)
        bandwidth = spread * (ndtri(level + width) - ndtri(level - width))
        kernel = 1 / (1 + (residual / bandwidth) ** 2) ** 2
        return (self._design.T * (mass * kernel)) @ self._design

    def _scores(self, rows: slice) -> Array:
        signs = self._signs[:, rows]
        return np.where(signs == 0, self._tied[:, None], self._levels[:, None] - (signs < 0))

    def distribution(self, coefficients: Array, columns: Array) -> tuple[Array, Array]:
        """See `OutcomeRegression.distribution`. Crossing quantiles are put in order."""
        values = columns @ (self._unit * coefficients).swapaxes(1, 2)
        values.sort(axis=-1)
        values += self._centre
        size = len(self._levels)
        return values, np.arange(1, size + 1)[None, None] / size

    def mean(self, columns: Array) -> tuple[Array, Array]:
        """See `OutcomeRegression.mean`."""
        mean = self._centre + self._unit * (columns @ self.coefficients.mean(axis=0))
        return mean, np.full(len(columns), self._unit / len(self._levels))


def _hall_sheather(levels: Array, nobs: int) -> Array:
    """Return Hall and Sheather's bandwidth in levels, narrowed to stay inside (0, 1)."""
    z = ndtri(levels)
    shape = 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1)
    return np.minimum((1.96**2 * shape / nobs) ** (1 / 3), 0.9 * np.minimum(levels, 1 - levels))


def _slopes(curve: Array, width: Array) -> Array:
    """Differentiate a function on the levels, over ``width`` to either side."""
    size = len(curve)
    reach = np.maximum(np.round(width * size / 2), 1).astype(int)
    low, high = (np.clip(np.arange(size) + sign * reach, 0, size - 1) for sign in (-1, 1))
    return (curve[high] - curve[low]) / (high - low) * size
