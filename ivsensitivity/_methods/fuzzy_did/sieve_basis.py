"""Bases in one variable, their common support, and the choice of degree by cross-validation."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.regression import Gram, LeastSquares

# Clusters whose Gram matrices are held at once.
_BATCH = 20_000


@dataclass(frozen=True)
class Basis:
    """B-splines on an interval; without knots they span the polynomials. They sum to one."""

    low: float
    high: float
    degree: int
    knots: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        """Number of functions."""
        return self.degree + 1 + len(self.knots)

    def with_degree(self, degree: int) -> "Basis":
        """Return the basis of another degree on the same knots."""
        return replace(self, degree=degree)

    def __call__(self, points: Array, derivative: int = 0) -> Array:
        """Evaluate every function, at the nearest end for a point outside the interval."""
        points = np.clip(points, self.low, self.high)
        if not self.knots and not derivative:
            return _bernstein((points - self.low) / (self.high - self.low), self.degree)
        ends = self.degree + 1
        knots = np.r_[[self.low] * ends, self.knots, [self.high] * ends]
        spline = BSpline(knots, np.eye(self.size), self.degree)
        return spline(points, nu=derivative)


def _bernstein(share: Array, degree: int) -> Array:
    """Return the B-splines without knots: faster than scipy does, and column by column."""
    terms, rest = np.ones((degree + 1, len(share))), 1 - share
    for power in range(degree):
        np.multiply(terms[power], share, out=terms[power + 1])
        terms[power + 1] *= (degree - power) / (power + 1)
        terms[: power + 1] *= rest
    return terms.T


def weighted_quantiles(values: Array, weights: Array, shares: Array) -> Array:
    """Return the least value at which the weighted distribution reaches each share."""
    used = weights > 0
    order = np.argsort(values[used])
    reached = np.cumsum(weights[used][order])
    # The slack keeps a share that falls on a step from depending on the weights' scale.
    index = np.searchsorted(reached, (np.asarray(shares) - 1e-10) * reached[-1])
    return values[used][order[index]]


def held_out_residuals(
    basis: Array,
    others: Array,
    response: Array,
    weights: Array,
    copies: Array,
    clusters: Array | None,
) -> Array:
    """Return each row's prediction error when its cluster, or one copy of it, is left out.

    The coefficients on ``others`` are partialled out once, on all rows.
    """
    if others.shape[1]:
        both = LeastSquares(others, np.column_stack([basis, response]), weights).resid
        basis, response = both[:, :-1], both[:, -1]
    white = (Gram(basis, weights).root.T @ basis.T).T
    resid = response - white @ ((weights * response) @ white)
    if clusters is None:
        leverage = weights / copies * np.einsum("ij,ij->i", white, white)
        return resid / np.maximum(1 - leverage, 1e-8)
    codes = np.unique(clusters, return_inverse=True)[1]
    order = np.argsort(codes, kind="stable")
    edges = np.searchsorted(codes[order], np.arange(0, codes.max() + 1 + _BATCH, _BATCH))
    for rows in np.split(order, edges[1:-1]):
        resid[rows] += _shift(white[rows], resid[rows], weights[rows], codes[rows] % _BATCH)
    return resid


def _shift(white: Array, resid: Array, weights: Array, codes: Array) -> Array:
    """Return how far each row's prediction falls when its cluster is left out."""
    size = white.shape[1]
    rest = np.tile((1 + 1e-8) * np.eye(size), (codes.max() + 1, 1, 1))
    score = np.empty(rest.shape[:2])
    for i in range(size):
        weighted = weights * white[:, i]
        score[:, i] = np.bincount(codes, weighted * resid)
        for j in range(i + 1):
            rest[:, i, j] -= np.bincount(codes, weighted * white[:, j])
            rest[:, j, i] = rest[:, i, j]
    return np.einsum("ij,ij->i", white, np.linalg.solve(rest, score[..., None])[codes, :, 0])
