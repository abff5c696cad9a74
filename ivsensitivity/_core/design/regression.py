"""Weighted regressions with their influence functions.

The influence of a row on an estimate is the derivative of the estimate in that row's weight. So
the estimation error is, to first order, the weighted sum of the influences. A row is left out of
a regression by giving it zero weight.
"""

from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.aliases import Array

# Eigenvalues of a Gram matrix with unit diagonal count as zero below this.
_RANK = 1e-11


@dataclass(frozen=True)
class Estimate:
    """One or several estimates, and the influence of each row (first axis) on them."""

    value: Array
    influence: Array


class Gram:
    """A generalised inverse of X'WX, which knows what X can and cannot estimate."""

    def __init__(self, design: Array, weights: Array) -> None:
        gram = design.T @ (design * weights[:, None])
        size = np.sqrt(np.diag(gram))
        # Columns are of order one, so a tiny one is rounding error and must not be scaled up.
        unit = np.sqrt(weights.sum()) or 1.0
        self._scale = np.where(size <= 1e-9 * unit, unit, size)
        values, vectors = np.linalg.eigh(gram / np.outer(self._scale, self._scale))
        kept = values > _RANK
        root = vectors[:, kept] / np.sqrt(values[kept]) / self._scale[:, None]
        self._null = vectors[:, ~kept]
        self.root = root
        self.inverse = root @ root.T

    def estimates(self, gradient: Array) -> bool:
        """Whether ``gradient @ coef`` is the same for every least-squares solution."""
        scaled = gradient / self._scale
        return bool(np.abs(scaled @ self._null).sum() <= 1e-6 * np.abs(scaled).sum())


class LeastSquares:
    """Weighted least squares that allows collinear columns."""

    def __init__(self, design: Array, response: Array, weights: Array) -> None:
        self.design, self.weights = design, weights
        self.gram = Gram(design, weights)
        self.coef = self.gram.inverse @ ((response.T * weights) @ design).T
        self.fitted = design @ self.coef
        self.resid = response - self.fitted

    def influence(self, gradient: Array) -> Array:
        """Influence on ``gradient @ coef``; a matrix of gradients gives a column for each."""
        lever = self.design @ (self.gram.inverse @ gradient.T)
        return (lever.T * np.where(self.weights > 0, self.resid, 0)).T

    def through(self, gradient: Array, change: Array) -> Array:
        """Derivative of ``gradient @ coef`` in a generated value of each row.

        ``change`` is the derivative of each row of the design in that row's value.
        """
        adjoint = self.gram.inverse @ gradient.T
        direct = (change @ adjoint).T * self.resid
        return ((direct - (self.design @ adjoint).T * (change @ self.coef)) * self.weights).T


def standardise(covariates: Array, weights: Array) -> Array:
    """Centre columns at their means under ``weights`` and scale them to order one."""
    centred = covariates - weights @ covariates / weights.sum()
    varies = np.ptp(covariates, axis=0) > 0
    return centred[:, varies] / np.sqrt(np.mean(centred[:, varies] ** 2, axis=0))


def demean(values: Array, codes: Array, weights: Array) -> Array:
    """Subtract from each column its weighted mean within the groups that ``codes`` marks."""
    if values.ndim == 2:
        result = np.empty(values.shape, order="F")
        for index, column in enumerate(values.T):
            result[:, index] = demean(column, codes, weights)
        return result
    mass = np.bincount(codes, weights)
    return values - (np.bincount(codes, weights * values) / np.where(mass > 0, mass, 1))[codes]


@dataclass(frozen=True)
class TwoStage:
    """A just-identified two-stage least-squares fit.

    The effect is ``sum(weights * lever * outcome)``.
    """

    effect: Estimate
    first_stage: Estimate
    lever: Array


def two_stage(
    outcome: Array, treatment: Array, instrument: Array, controls: Array, weights: Array
) -> TwoStage | None:
    """Fit two-stage least squares; return None where the first stage is zero."""
    stacked = np.array([outcome, treatment, instrument], dtype=float).T
    if controls.shape[1]:
        stacked = LeastSquares(controls, stacked, weights).resid
    y, d, z = stacked.T
    z = np.where(weights > 0, z, 0)
    spread, moved = weights @ z**2, weights @ (z * d)
    if spread <= 1e-14 * (weights @ instrument**2):
        return None
    if abs(moved) <= 1e-10 * np.sqrt(spread * weights.sum()):
        return None
    effect, slope = weights @ (z * y) / moved, moved / spread
    return TwoStage(
        Estimate(effect, z * (y - effect * d) / moved),
        Estimate(slope, z * (d - slope * z) / spread),
        z / moved,
    )
