"""Polynomials and splines of the exposure."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.interpolate import BSpline

from ivsensitivity._core.aliases import Array


@dataclass(frozen=True)
class ExposureBasis:
    """B-splines on an interval; without knots they span the polynomials. They sum to one."""

    low: float
    high: float
    degree: int
    knots: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        """Number of functions."""
        return self.degree + 1 + len(self.knots)

    def with_degree(self, degree: int) -> Self:
        """Return the basis of another degree on the same knots."""
        return replace(self, degree=degree)

    def spanning(self, other: Self, derivative: int = 0) -> Self:
        """Return a basis that spans a derivative of this one and of another on the same knots."""
        least, most = sorted((self.degree, other.degree))
        knots = tuple(sorted(self.knots * (most - least + 1)))
        return replace(self, degree=most - derivative, knots=knots)

    def coefficients_of(self, other: Self, derivative: int = 0) -> Array:
        """Write another's functions in this basis, ``[own, other's]``, as if on [0, 1]."""
        edges = np.unique([self.low, *self.knots, self.high])
        nodes = (1 + np.polynomial.chebyshev.chebpts1(self.degree + 1)) / 2
        points = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        values = other(points, derivative) * (self.high - self.low) ** derivative
        return np.linalg.lstsq(self(points), values, rcond=None)[0]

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
