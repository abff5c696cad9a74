"""Solve many linear programmes that differ only in their right-hand side and one cost term.

HiGHS solves one of them. Its optimal basis is then checked against all the rest at once, and
solves most. A few dozen calls to the solver therefore serve a whole bootstrap.
"""

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array

_SLACK = 1e-11


@dataclass(frozen=True)
class _Basis:
    """What one basis gives for any right-hand side, and the slopes at which it is optimal."""

    checks: Array  # [check, row]: the basis is feasible where none is negative
    outputs: Array  # [output, row]
    least: float
    most: float

    def solves(self, limits: Array, slopes: Array) -> Array:
        feasible = (self.checks @ limits).min(axis=0) >= -_SLACK
        return feasible & (self.least <= slopes) & (slopes <= self.most)


class Programme:
    """Minimise ``(cost + slope * tilt) @ x`` over ``x >= 0``.

    The first ``equalities`` rows of ``matrix @ x`` equal the right-hand side, and the others are
    at most that. Every programme must be feasible and bounded. Results are ``outputs @ x``.
    """

    def __init__(
        self, matrix: Array, equalities: int, cost: Array, tilt: Array, outputs: Array
    ) -> None:
        n_rows, self._size = matrix.shape
        self._equalities = equalities
        # The solver gives each row a slack variable, which here comes after the columns.
        self._matrix = np.hstack([matrix, np.eye(n_rows)])
        self._costs = np.pad(np.stack([cost, tilt]), ((0, 0), (0, n_rows)))
        self._outputs = np.pad(outputs, ((0, 0), (0, n_rows)))
        self._fixed = np.zeros(self._size + n_rows, dtype=bool)
        self._fixed[self._size : self._size + equalities] = True
        self._bases: list[_Basis] = []
        self._used = np.empty(0, dtype=int)

        self._solver = solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("presolve", "off")
        solver.setOptionValue("primal_feasibility_tolerance", 1e-10)
        solver.setOptionValue("dual_feasibility_tolerance", 1e-10)
        solver.addVars(self._size, np.zeros(self._size), np.full(self._size, np.inf))
        rows, zeros = sparse.csr_array(matrix), np.zeros(n_rows)
        solver.addRows(n_rows, zeros, zeros, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def _optimal_basis(self, limits: Array, slope: float) -> _Basis:
        solver, size = self._solver, self._size
        cost = self._costs[0, :size] + slope * self._costs[1, :size]
        solver.changeColsCost(size, np.arange(size, dtype=np.int32), cost)
        for row, limit in enumerate(limits.tolist()):
            solver.changeRowBounds(row, limit if row < self._equalities else -np.inf, limit)
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise ArithmeticError(f"HiGHS stopped with the status {solver.getModelStatus()}.")
        basic = np.asarray(solver.getBasicVariables()[1])
        basic = np.where(basic >= 0, basic, size - 1 - basic)
        inverse = np.linalg.inv(self._matrix[:, basic])
        reduced = self._costs - self._costs[:, basic] @ inverse @ self._matrix
        level, rate = reduced[:, ~self._fixed & (np.abs(reduced[1]) > 1e-9)]
        roots = -(level + _SLACK) / rate
        return _Basis(
            checks=np.vstack([inverse, -inverse[self._fixed[basic]]]),
            outputs=self._outputs[:, basic] @ inverse,
            least=roots[rate > 0].max(initial=-np.inf),
            most=roots[rate < 0].min(initial=np.inf),
        )

    def solve(self, limits: Array, slopes: Array) -> Array:
        """Return the outputs ``[output, programme]`` for right-hand sides ``[row, programme]``."""
        result = np.empty((len(self._outputs), len(slopes)))
        hints, used = self._used, np.full(len(slopes), -1)
        # Successive batches are usually neighbours on a grid, and mostly keep their bases.
        if len(hints) == len(slopes):
            order = np.argsort(hints, kind="stable")
            for group in np.split(order, np.flatnonzero(np.diff(hints[order])) + 1):
                basis, own = self._bases[hints[group[0]]], limits[:, group]
                result[:, group] = basis.outputs @ own
                used[group] = np.where(basis.solves(own, slopes[group]), hints[group], -1)
        waiting = np.flatnonzero(used < 0)
        limits, slopes, position = limits[:, waiting], slopes[waiting], 0
        while waiting.size:
            fresh = position == len(self._bases)
            if fresh:
                self._bases.append(self._optimal_basis(limits[:, 0], float(slopes[0])))
            basis = self._bases[position]
            solved = basis.solves(limits, slopes)
            solved[0] |= fresh  # the solver's own tolerance is a little wider
            if solved.any():
                result[:, waiting[solved]] = basis.outputs @ limits[:, solved]
                used[waiting[solved]] = position
                waiting, limits, slopes = waiting[~solved], limits[:, ~solved], slopes[~solved]
            position += 1
        self._used = used
        return result
