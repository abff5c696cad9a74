"""Regressors that need not be a dense matrix, and least squares on them.

A `CovariateBasis` and an `InverseGram` multiply with ``@`` from either side, as the matrices that
they stand for would. Coefficients are ordered as the columns are: dense ones, then levels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ivsensitivity._core.aliases import Array

# Levels repeat the intercept and each other. Raising their Gram matrix's diagonal by this share
# picks one of the equivalent solutions.
_DAMPING = 1e-9
# A direction with a smaller share of the largest eigenvalue is not identified.
_UNIDENTIFIED = 1e-13
_BLOCK = 2**14  # rows, few enough that their weighted copy stays in the cache


def indicators(
    codes: Array, size: int | None = None, values: Array | float = 1.0
) -> sparse.csr_array:
    """Return the matrix ``[row, level]`` that holds each row's value at its code, from 0."""
    rows = len(codes)
    shape = (rows, int(codes.max()) + 1 if size is None else size)
    return sparse.csr_array((np.ones(rows) * values, codes, np.arange(rows + 1)), shape=shape)


@dataclass(frozen=True, eq=False)
class CovariateBasis:
    """Dense columns of order one, beside the sparse dummies of factors with many levels."""

    dense: Array  # [row, column]
    levels: sparse.csr_array | None = None  # [row, level]
    dropped: tuple[str, ...] = ()  # the names of columns that were left out as collinear

    __array_ufunc__ = None  # so that ``array @ basis`` comes here

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def width(self) -> int:
        """The number of coefficients, which with levels is more than the rank."""
        return self.dense.shape[1] + (0 if self.levels is None else self.levels.shape[1])

    def __getitem__(self, rows: Array | slice) -> "CovariateBasis":
        """Return the basis of the rows at these positions."""
        # Contiguous columns make every product several times as fast.
        dense = self.dense[rows] if isinstance(rows, slice) else self.dense.T.take(rows, axis=1).T
        return replace(self, dense=dense, levels=None if self.levels is None else self.levels[rows])

    def __matmul__(self, coefficients: Array) -> Array:
        """Turn ``[column]`` into ``[row]``, or ``[column, k]`` into ``[row, k]``."""
        size = self.dense.shape[1]
        result = (coefficients[:size].T @ self.dense.T).T
        if self.levels is not None:
            result += self.levels @ coefficients[size:]
        return result

    def __rmatmul__(self, values: Array) -> Array:
        """Turn ``[..., row]`` into ``[..., column]``."""
        result = values @ self.dense
        if self.levels is None:
            return result
        sums = values.reshape(-1, len(self)) @ self.levels
        return np.concatenate([result, sums.reshape(*values.shape[:-1], -1)], axis=-1)

    def beside(self, columns: Array) -> "CovariateBasis":
        """Return the basis with more dense columns, which follow the present dense ones."""
        return replace(self, dense=np.vstack([self.dense.T, columns.T]).T)

    def to_sparse(self) -> sparse.csr_array:
        """Return all the columns as one sparse matrix."""
        dense = sparse.csr_array(self.dense)
        return dense if self.levels is None else sparse.hstack([dense, self.levels], format="csr")

    def inverse_gram(self, weights: Array, shrink: float = 0.0) -> "InverseGram":
        """Invert X'WX. ``shrink`` is a weight that pulls each level towards the intercept."""
        return InverseGram(self, weights, shrink)

    def regress(self, values: Array, weights: Array, shrink: float = 0.0) -> Array:
        """Return the least-squares coefficients of ``values``, ``[row]`` or ``[row, k]``.

        A row with zero weight is left out. A level with no rows gets the intercept.
        """
        return self.inverse_gram(weights, shrink) @ ((values.T * weights) @ self).T

    @cached_property
    def saturated(self) -> bool:
        """Whether the columns can fit any function of the rows."""
        if self.width < len(self):
            return False
        probe = np.sin(np.arange(len(self)) ** 2.0 + 1)
        return bool(np.abs(probe - self @ self.regress(probe, np.ones(len(self)))).max() < 1e-5)


class InverseGram:
    """A generalised inverse of X'WX. The levels are eliminated first, so they stay sparse."""

    __array_ufunc__ = None

    def __init__(self, basis: CovariateBasis, weights: Array, shrink: float = 0.0) -> None:
        gram = np.zeros((basis.dense.shape[1],) * 2)
        for first in range(0, len(basis), _BLOCK):
            part = basis.dense[first : first + _BLOCK]
            gram += (part.T * weights[first : first + _BLOCK]) @ part
        floor = _UNIDENTIFIED * gram.diagonal().max(initial=0)
        self._block: sparse.csc_array | None = None
        if basis.levels is not None:
            block = basis.levels.T @ basis.levels.multiply(weights[:, None]).tocsr()
            mass = block.diagonal()
            self._present = (mass > 0) * 1.0
            added = np.where(mass > 0, _DAMPING * mass + shrink, 1.0)
            self._block = sparse.csc_array(block + sparse.diags_array(added))
            cross = (basis.dense.T * weights) @ basis.levels
            self._explained = self._solve_levels(cross.T)
            gram = gram - cross @ self._explained
        values, vectors = np.linalg.eigh(gram)
        kept = values > floor
        self._inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T

    def __getstate__(self) -> dict[str, Any]:
        # A sparse factorisation does not pickle, so a worker makes its own.
        return {key: value for key, value in self.__dict__.items() if key != "_solve_levels"}

    @cached_property
    def _solve_levels(self) -> Callable[[Array], Array]:
        block, present = self._block, self._present
        assert block is not None
        if block.nnz == len(present):
            scale = present / block.diagonal()
            return lambda values: (values.T * scale).T
        options = {"SymmetricMode": True}
        factors = splu(block, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        return lambda values: factors.solve((values.T * present).T)

    def __matmul__(self, values: Array) -> Array:
        """Solve for ``[column]`` or ``[column, k]``."""
        if self._block is None:
            return self._inverse @ values
        top, bottom = np.split(values, [len(self._inverse)])
        dense = self._inverse @ (top - self._explained.T @ bottom)
        return np.concatenate([dense, self._solve_levels(bottom) - self._explained @ dense])

    def __rmatmul__(self, values: Array) -> Array:
        """Solve for ``[..., column]``."""
        return (self @ values.reshape(-1, values.shape[-1]).T).T.reshape(values.shape)
