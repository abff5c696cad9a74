"""Parametric models of the outcome's distribution given the treatment and the covariates.

Each has coefficients that solve sum(mass * score) = 0. Standard errors and draws both come from
the linear expansion of that equation, so nothing is refitted.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, ndtri

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.newton import fit_binary
from ivsensitivity._core.design.table import Table
from ivsensitivity._methods.treatment.distributions import pick
from ivsensitivity._methods.treatment.quantile_process import quantile_process
from ivsensitivity._methods.treatment.sums import Scores

# In standard deviations of the outcome: a smaller residual is the solver's rounding.
PRECISION = 1e-6
_ROWS = 4_096


def residual_scores(design: CovariateBasis, residual: Array) -> Scores:
    """Return the scores of a logit or of least squares."""
    matrix = sparse.csr_array(sparse.diags_array(residual) @ design.to_sparse())
    return Scores(matrix, design.width if design.levels is None else 0)


class OutcomeRegression(ABC):
    """A regression on the covariates and the treatment, additive unless ``interact``."""

    coefficients: Array  # a vector
    atoms: int  # in each fitted distribution
    description: str

    def __init__(self, table: Table, basis: CovariateBasis, interact: bool) -> None:
        self.basis, self.interact = basis, interact
        self._design = self.columns(table.cell, table.treatment[:, None])

    def columns(self, cells: Array, treatment: Array | int) -> CovariateBasis:
        """Return the regressors of these cells under this treatment. Sparse levels are shared."""
        rows = self.basis[cells]
        if self.interact:
            dense = np.hstack([rows.dense * (1 - treatment), rows.dense * treatment])
            return CovariateBasis(dense, rows.levels)
        return rows.beside(np.broadcast_to(treatment, (len(rows), 1)))

    @abstractmethod
    def scores(self) -> Scores:
        """Return the scores, from whose sums `shift` moves the coefficients."""

    @abstractmethod
    def shift(self, sums: Array) -> Array:
        """Turn changes ``[draw, sum]`` in the scores into ``[draw, coefficient]``."""

    @abstractmethod
    def distribution(self, coefficients: Array, columns: CovariateBasis) -> tuple[Array, Array]:
        """Return ordered atoms and their cdf, each broadcasting to ``[draw, row, atom]``."""

    @abstractmethod
    def mean(self, columns: CovariateBasis) -> tuple[Array, Array]:
        """Return each row's mean, and its derivative in the linear index."""

    @abstractmethod
    def influence(self, gradient: Array) -> Array:
        """Return the influence of a statistic that has this gradient in the mean's coefficients."""

    @abstractmethod
    def cdf_at(self, columns: CovariateBasis, cuts: Array, greatest: bool) -> tuple[Array, Any]:
        """Return each row's cdf at its cut, and a sparse Jacobian ``[row, coefficient]``.

        Where the fit does not determine the cdf, take its ``greatest`` or its least value.
        """


class BinaryRegression(OutcomeRegression):
    """A logit for an outcome with two values."""

    atoms, description = 2, "logit"

    def __init__(self, table: Table, basis: CovariateBasis, interact: bool) -> None:
        super().__init__(table, basis, interact)
        self._values = np.unique(table.outcome)
        high = 1.0 * (table.outcome == self._values[1])
        logit = fit_binary(self._design, high, table.mass, name="the outcome")
        self.coefficients, self._bread = logit.params, logit.bread
        self._residual = high - logit.fitted

    def scores(self) -> Scores:
        """See `OutcomeRegression.scores`."""
        return residual_scores(self._design, self._residual)

    def shift(self, sums: Array) -> Array:
        """See `OutcomeRegression.shift`."""
        return sums @ self._bread

    def distribution(self, coefficients: Array, columns: CovariateBasis) -> tuple[Array, Array]:
        """See `OutcomeRegression.distribution`."""
        low = expit(-(columns @ coefficients.T).T)
        return self._values[None, None], np.stack([low, np.ones_like(low)], axis=-1)

    def mean(self, columns: CovariateBasis) -> tuple[Array, Array]:
        """See `OutcomeRegression.mean`."""
        high, gap = expit(columns @ self.coefficients), np.ptp(self._values)
        return self._values[0] + gap * high, gap * high * (1 - high)

    def influence(self, gradient: Array) -> Array:
        """See `OutcomeRegression.influence`."""
        return self._residual * (self._design @ (self._bread @ gradient))

    def cdf_at(self, columns: CovariateBasis, cuts: Array, greatest: bool) -> tuple[Array, Any]:
        """See `OutcomeRegression.cdf_at`."""
        low = expit(-(columns @ self.coefficients))
        cdf = np.where(cuts >= self._values[1], 1.0, low * (cuts >= self._values[0]))
        return cdf, residual_scores(columns, cdf * (cdf - 1)).matrix


class QuantileRegression(OutcomeRegression):
    """Linear quantile regressions at the midpoints of ``size`` equal slices of (0, 1)."""

    def __init__(self, table: Table, basis: CovariateBasis, interact: bool, size: int) -> None:
        super().__init__(table, basis, interact)
        self.atoms, self.description = size, f"linear regression at {size} quantiles"
        self._fit(table, table.outcome)

    def _fit(self, table: Table, outcome: Array) -> None:
        size, mass, design = self.atoms, table.mass, np.ascontiguousarray(self._design.dense)
        self._centre = float(mass @ outcome)
        self._unit = float(np.sqrt(mass @ (outcome - self._centre) ** 2)) or 1.0
        outcome = (outcome - self._centre) / self._unit
        self._levels = (np.arange(size) + 0.5) / size
        planes = quantile_process(design, outcome, mass, self._levels)
        self.coefficients = planes.ravel()

        average = mass @ design
        width = self._width = _hall_sheather(self._levels, table.nobs)
        sparsity = _slopes(np.sort(planes @ average), width)
        self._signs = np.empty((size, len(mass)), dtype=np.int8)
        self._tied = np.empty(size)
        self._bread = np.empty((size, len(average), len(average)))
        rows = sparse.csr_array(design) if np.count_nonzero(design) < design.size / 20 else design
        for k, level in enumerate(self._levels):
            residual = outcome - rows @ planes[k]
            signs = self._signs[k] = np.sign(residual) * (np.abs(residual) > PRECISION)
            # Rows on the fitted plane share the score that makes all scores sum to zero.
            left = level - mass @ (signs < 0)
            self._tied[k] = level - np.clip(left / max(mass @ (signs == 0), 1e-300), 0, 1)
            inverse = np.linalg.pinv(_powell(rows, residual, mass, level, width[k]), hermitian=True)
            # A kernel flattens the density in the tails. The Jacobian J has J b' = E[x], so its
            # scale is taken from the slope of the average fitted quantile instead.
            self._bread[k] = inverse * sparsity[k] / (average @ inverse @ average)
        # Where the planes do not cross, a row's scores follow from how many lie below and on it.
        runs = (self._signs > 0).sum(axis=0) * (size + 1) + (self._signs >= 0).sum(axis=0)
        runs, self._group = np.unique(runs, return_inverse=True)
        below, reached = np.divmod(runs, size + 1)
        place = np.arange(size)[:, None]
        self._group_scores = self._score(1 * (place < below) - (place >= reached))

    def _score(self, signs: Array) -> Array:
        return np.where(signs == 0, self._tied[:, None], self._levels[:, None] - (signs < 0))

    def scores(self) -> Scores:
        """See `OutcomeRegression.scores`."""
        return Scores.grouped(self._group, self._group_scores.shape[1], self._design.dense)

    def shift(self, sums: Array) -> Array:
        """See `OutcomeRegression.shift`."""
        total = self._group_scores @ sums.reshape(len(sums), -1, self._bread.shape[1])
        return (total.swapaxes(0, 1) @ self._bread).swapaxes(0, 1).reshape(len(sums), -1)

    def distribution(self, coefficients: Array, columns: CovariateBasis) -> tuple[Array, Array]:
        """See `OutcomeRegression.distribution`. Crossing quantiles are put in order."""
        planes = self._unit * coefficients.reshape(len(coefficients), self.atoms, -1)
        values = columns.dense @ planes.swapaxes(1, 2)
        values.sort(axis=-1)
        values += self._centre
        return values, np.arange(1, self.atoms + 1)[None, None] / self.atoms

    def mean(self, columns: CovariateBasis) -> tuple[Array, Array]:
        """See `OutcomeRegression.mean`."""
        plane = self.coefficients.reshape(self.atoms, -1).mean(axis=0)
        return self._centre + self._unit * (columns @ plane), np.full(len(columns), self._unit)

    def influence(self, gradient: Array) -> Array:
        """See `OutcomeRegression.influence`."""
        direction, design = self._bread @ gradient / self.atoms, self._design.dense
        chunks = (slice(i, i + _ROWS) for i in range(0, len(design), _ROWS))
        parts = (self._score(self._signs[:, at]).T @ direction * design[at] for at in chunks)
        return np.concatenate([part.sum(axis=1) for part in parts])

    def cdf_at(self, columns: CovariateBasis, cuts: Array, greatest: bool) -> tuple[Array, Any]:
        """See `OutcomeRegression.cdf_at`. It is linear between the fitted quantiles."""
        size, (values,) = self.atoms, self.distribution(self.coefficients[None], columns)[0]
        count = (values <= cuts[:, None]).sum(axis=1)
        right = count.clip(1, size - 1)
        low, high = pick(values, right[:, None] + [-1, 0]).T
        cdf = (right - 0.5 + (cuts.clip(low, high) - low) / (high - low + 1e-300)) / size
        cdf = np.where(count == size, 1.0, cdf) if greatest else cdf * (count > 0)
        slope = pick(_slopes(values, self._width), right[:, None])[:, 0]
        inside = (count == right) & (slope > PRECISION * self._unit)
        return cdf, self._jacobian(columns, right, -1 / np.where(inside, slope, np.inf))

    def _jacobian(self, columns: CovariateBasis, level: Array, factor: Array) -> Any:
        """Differentiate each row's quantile at its level, times its factor."""
        values = columns.dense * (self._unit * factor[:, None])
        return Scores.grouped(level, self.atoms, values).matrix


class ShiftedQuantiles(QuantileRegression):
    """Least squares with many dummies, and quantile regressions of its residuals without them.

    A level then shifts the outcome's distribution without changing its shape, as in Canay (2011).
    """

    def _fit(self, table: Table, outcome: Array) -> None:
        design, mass, levels = self._design, table.mass, self._design.levels
        assert levels is not None
        self.description += ", with a shift for each level"
        self._origin, self._inverse = float(mass @ outcome), design.inverse_gram(mass)
        self._location = self._inverse @ ((mass * (outcome - self._origin)) @ design)
        # Each level's own mean has taken this share of its rows' variance.
        member = levels.astype(bool).astype(float)
        taken = mass / table.count * (member @ (1 / np.maximum(mass @ member, 1e-300)))
        residual = outcome - self._origin - design @ self._location
        self._residual = residual / np.sqrt(1 - np.minimum(taken, 0.5))
        super()._fit(table, self._residual)
        self.coefficients = np.append(self._location, self.coefficients)

    def scores(self) -> Scores:
        """See `OutcomeRegression.scores`."""
        parts = residual_scores(self._design, self._residual), super().scores()
        return Scores(sparse.hstack([part.matrix for part in parts], format="csr"))

    def shift(self, sums: Array) -> Array:
        """See `OutcomeRegression.shift`."""
        location, shape = np.split(sums, [self._design.width], axis=1)
        planes = super().shift(shape).reshape(len(sums), self.atoms, -1)
        planes -= planes.mean(axis=1, keepdims=True)
        return np.hstack([location @ self._inverse, planes.reshape(len(sums), -1)])

    def _jacobian(self, columns: CovariateBasis, level: Array, factor: Array) -> Any:
        parts = residual_scores(columns, factor).matrix, super()._jacobian(columns, level, factor)
        return sparse.hstack(parts, format="csr")

    def distribution(self, coefficients: Array, columns: CovariateBasis) -> tuple[Array, Array]:
        """See `OutcomeRegression.distribution`. The mean is that of least squares."""
        location, shape = np.split(coefficients, [columns.width], axis=1)
        values, cdf = super().distribution(shape, columns)
        values += (self._origin + (columns @ location.T).T - values.mean(axis=-1))[..., None]
        return values, cdf

    def mean(self, columns: CovariateBasis) -> tuple[Array, Array]:
        """See `OutcomeRegression.mean`."""
        return self._origin + columns @ self._location, np.ones(len(columns))

    def influence(self, gradient: Array) -> Array:
        """See `OutcomeRegression.influence`."""
        return self._residual * (self._design @ (self._inverse @ gradient))


def _powell(rows: Any, residual: Array, mass: Array, level: float, width: float) -> Array:
    """Return Powell's estimate of the Jacobian, up to scale. The rows are dense or sparse."""
    spread = max(mass @ np.abs(residual - mass @ residual), PRECISION)
    bandwidth = spread * (ndtri(level + width) - ndtri(level - width))
    gram = (rows.T * (mass / (1 + (residual / bandwidth) ** 2) ** 2)) @ rows
    return np.asarray(gram.toarray() if sparse.issparse(gram) else gram)


def _hall_sheather(levels: Array, nobs: int) -> Array:
    """Return Hall and Sheather's bandwidth in levels, narrowed to stay inside (0, 1)."""
    z = ndtri(levels)
    shape = 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1)
    return np.minimum((1.96**2 * shape / nobs) ** (1 / 3), 0.9 * np.minimum(levels, 1 - levels))


def _slopes(curve: Array, width: Array) -> Array:
    """Differentiate a function on the levels, over ``width`` to either side."""
    size = curve.shape[-1]
    reach = np.maximum(np.round(width * size / 2), 1).astype(int)
    low, high = (np.clip(np.arange(size) + sign * reach, 0, size - 1) for sign in (-1, 1))
    return (curve[..., high] - curve[..., low]) / (high - low) * size
