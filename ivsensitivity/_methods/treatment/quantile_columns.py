"""The regressors of a quantile regression, and weighted least squares on them at many levels."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis


def apart(x: Array) -> Array:
    """Return the positions of columns that share no row, as the dummies of one factor."""
    used = x.T != 0
    counts, taken, found = used.sum(axis=1), np.zeros(len(x), dtype=bool), []
    for column in np.argsort(counts, kind="stable"):
        if 0 < counts[column] < len(x) and not (taken & used[column]).any():
            taken |= used[column]
            found.append(column)
    return np.array(found, dtype=int)


def split(x: Array, own: Array) -> tuple[Array, Array, Array]:
    """Return the columns ``own`` at unit length, the others net of them, and those coefficients."""
    dummies, rest = x[:, own] / np.linalg.norm(x[:, own], axis=0), np.delete(x, own, axis=1)
    explained = dummies.T @ rest
    return dummies, rest - dummies @ explained, explained


def with_dummies(basis: CovariateBasis) -> CovariateBasis:
    """Return dense orthogonal columns that span a basis, with one factor still as dummies."""
    x = basis.to_sparse().toarray()
    dummies, rest, _ = split(x, apart(x))
    # What the dummies span is rounding error here, and must not become a column.
    rest = rest[:, np.linalg.norm(rest, axis=0) > 1e-9 * len(x) ** 0.5]
    rest = orth(rest, 1e-9) if rest.size else rest
    return CovariateBasis(np.hstack([dummies, rest]) * len(x) ** 0.5)


def _solver(normal: Array) -> Callable[[Array], Array]:
    normal += 1e-14 * np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.eye(normal.shape[1])
    return lambda sums: np.linalg.solve(normal, sums[..., None])[..., 0]


class Columns:
    """Dense regressors. Arrays of rows or of coefficients have one line for each level."""

    def __init__(self, x: Array) -> None:
        self._x, self._xt = x, np.ascontiguousarray(x.T)

    def fitted(self, beta: Array) -> Array:
        """Turn ``[level, column]`` into ``[level, row]``."""
        return beta @ self._xt

    def regression(self, weight: Array) -> Callable[[Array], Array]:
        """Return the function from outcomes to their coefficients under these weights."""
        solve = _solver((weight[:, None, :] * self._xt) @ self._x)
        return lambda aim: solve((weight * aim) @ self._x)


class ColumnsAndDummies(Columns):
    """Dense regressors, then columns that share no row. Those are eliminated first."""

    def __init__(self, x: Array, dummies: Array) -> None:
        super().__init__(x)
        self._sums = sparse.csr_array(dummies.T)
        self._code, self._value = np.abs(dummies).argmax(axis=1), dummies.sum(axis=1)

    def _total(self, values: Array) -> Array:
        flat = values.reshape(-1, values.shape[-1])
        return (self._sums @ flat.T).T.reshape(*values.shape[:-1], -1)

    def _spread(self, beta: Array) -> Array:
        return beta.take(self._code, axis=-1) * self._value

    def fitted(self, beta: Array) -> Array:
        """See `Columns.fitted`."""
        size = len(self._xt)
        return super().fitted(beta[:, :size]) + self._spread(beta[:, size:])

    def regression(self, weight: Array) -> Callable[[Array], Array]:
        """See `Columns.regression`."""
        mass = self._total(weight * self._value)
        means = self._total(weight[:, None, :] * self._xt) / mass[:, None, :]
        # The weights span twenty orders of magnitude, so centre the rows and not their sums.
        within = self._xt - self._spread(means)
        weighted = weight[:, None, :] * within
        solve = _solver(weighted @ within.swapaxes(1, 2))

        def coefficients(aim: Array) -> Array:
            slopes = solve((weighted @ aim[:, :, None])[..., 0])
            shifts = self._total(weight * aim) / mass - (slopes[:, None, :] @ means)[:, 0]
            return np.hstack([slopes, shifts])

        return coefficients
