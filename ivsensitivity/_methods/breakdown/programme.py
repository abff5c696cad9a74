"""Solve many linear programmes that differ only in their right-hand side and a few cost terms.

HiGHS solves one of them. Its optimal basis is then checked against all the rest at once, and
solves most. A few dozen calls to the solver therefore serve a whole bootstrap.
"""

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array

_SLACK = 1e-11
_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}


@dataclass(frozen=True)
class _Vertex:
    """What one basis gives for any right-hand side, and the slopes at which it is optimal."""

    checks: Array  # [check, row]: the basis is feasible where none is negative
    outputs: Array  # [output, row]
    reduced: Array  # [column, cost term]: it is optimal where no reduced cost is negative

    def solves(self, limits: Array, slopes: Array) -> Array:
        costs = self.reduced[:, :1] + self.reduced[:, 1:] @ slopes
        return (
            np.minimum((self.checks @ limits).min(axis=0), costs.min(axis=0, initial=0)) >= -_SLACK
        )


def _check(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise ArithmeticError("HiGHS refused a linear programme. Use fit(method='analytic').")


class Programme:
    """Minimise ``(cost + slopes @ tilts) @ x`` over ``x >= 0``.

    The first ``equalities`` rows of ``matrix @ x`` equal the right-hand side, and the others are
    at most that. Every programme must be feasible and bounded. Results are ``outputs @ x``.
    """

    def __init__(
        self, matrix: Array, equalities: int, cost: Array, tilts: Array, outputs: Array
    ) -> None:
        n_rows, self._size = matrix.shape
        self._equalities = equalities
        # The solver gives each row a slack variable, which here comes after the columns.
        self._matrix = np.hstack([matrix, np.eye(n_rows)])
        self._costs = np.pad(np.vstack([cost, tilts]), ((0, 0), (0, n_rows)))
        self._outputs = np.pad(outputs, ((0, 0), (0, n_rows)))
        self._fixed = np.zeros(self._size + n_rows, dtype=bool)
        self._fixed[self._size : self._size + equalities] = True
        self._bases: list[_Vertex] = []
        self._used = np.empty(0, dtype=int)

        self._solver = solver = highspy.Highs()
        for option, value in _OPTIONS.items():
            _check(solver.setOptionValue(option, value))
        _check(solver.addVars(self._size, np.zeros(self._size), np.full(self._size, np.inf)))
        rows, zeros = sparse.csr_array(matrix), np.zeros(n_rows)
        _check(
            solver.addRows(
                n_rows, zeros, zeros, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
            )
        )

    def _run(self) -> None:
        # HiGHS keeps one pool of threads, and refuses a later solve that asks for another size.
        highspy.Highs.resetGlobalScheduler(True)
        try:
            _check(self._solver.run())
        finally:
            highspy.Highs.resetGlobalScheduler(True)
        if (status := self._solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise ArithmeticError(f"HiGHS stopped with the status {status}.")

    def _optimal_basis(self, limits: Array, slopes: Array) -> _Vertex:
        solver, size = self._solver, self._size
        cost = self._costs[0, :size] + slopes @ self._costs[1:, :size]
        _check(solver.changeColsCost(size, np.arange(size, dtype=np.int32), cost))
        for row, limit in enumerate(limits.tolist()):
            _check(solver.changeRowBounds(row, limit if row < self._equalities else -np.inf, limit))
        self._run()
        status, found = solver.getBasicVariables()
        _check(status)
        basic = np.asarray(found)
        basic = np.where(basic >= 0, basic, size - 1 - basic)
        inverse = np.linalg.inv(self._matrix[:, basic])
        reduced = self._costs - self._costs[:, basic] @ inverse @ self._matrix
        moving = ~self._fixed & (np.abs(reduced[1:]).max(axis=0) > 1e-9)
        return _Vertex(
            checks=np.vstack([inverse, -inverse[self._fixed[basic]]]),
            outputs=self._outputs[:, basic] @ inverse,
            reduced=reduced[:, moving].T,
        )

    def solve(self, limits: Array, slopes: Array) -> Array:
        """Return the outputs ``[output, programme]``. Both arguments have a column to each."""
        result = np.empty((len(self._outputs), limits.shape[1]))
        hints, used = self._used, np.full(limits.shape[1], -1)
        # Successive batches are usually neighbours on a grid, and mostly keep their bases.
        if len(hints) == len(used):
            order = np.argsort(hints, kind="stable")
            for group in np.split(order, np.flatnonzero(np.diff(hints[order])) + 1):
                basis, own = self._bases[hints[group[0]]], limits[:, group]
                result[:, group] = basis.outputs @ own
                used[group] = np.where(basis.solves(own, slopes[:, group]), hints[group], -1)
        waiting = np.flatnonzero(used < 0)
        limits, slopes, position = limits[:, waiting], slopes[:, waiting], 0
        while waiting.size:
            fresh = position == len(self._bases)
            if fresh:
                self._bases.append(self._optimal_basis(limits[:, 0], slopes[:, 0]))
            basis = self._bases[position]
            solved = basis.solves(limits, slopes)
            solved[0] |= fresh  # the solver's own tolerance is a little wider
            if solved.any():
                result[:, waiting[solved]] = basis.outputs @ limits[:, solved]
                used[waiting[solved]] = position
                waiting, limits, slopes = waiting[~solved], limits[:, ~solved], slopes[:, ~solved]
            position += 1
        self._used = used
        return result
