"""The distribution of treatment and outcome in each arm, on a short support."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import Adjustment
from ivsensitivity._methods.monotonicity.outcome_grid import OutcomeGrid


@dataclass(frozen=True)
class ArmMasses:
    """Turns a table's masses into P(D, Y | Z), reweighted to the whole sample or cell by cell."""

    adjustment: Adjustment
    size: int
    n_cells: int
    # From the table's entries to the flattened [cell, z, d, j].
    matrix: sparse.csr_array

    @classmethod
    def of(cls, adjustment: Adjustment, grid: OutcomeGrid, *, by_cell: bool) -> "ArmMasses":
        """Prepare the map for a grid built on the table's distinct outcomes."""
        table = adjustment.table
        size, n_cells = len(grid.support), table.n_cells if by_cell else 1
        moves = grid.matrix[np.unique(table.outcome, return_inverse=True)[1]].tocoo()
        block = 4 * table.cell.astype(np.int64) * by_cell + 2 * table.instrument + table.treatment
        matrix = sparse.csr_array(
            (moves.data, (moves.row, block[moves.row] * size + moves.col)),
            shape=(len(block), 4 * n_cells * size),
        )
        return cls(adjustment, size, n_cells, matrix)

    def joint(self, mass: Array) -> Array:
        """Return P(cell, D, Y | Z), flattened, from masses ``[..., entry]``."""
        return self.adjustment.reweight(mass) @ self.matrix

    def split(self, joint: Array) -> tuple[Array, Array]:
        """Return the masses ``[..., cell, z, d, j]`` and the cells' shares ``[..., cell]``."""
        joint = joint.reshape(*joint.shape[:-1], self.n_cells, 2, 2, self.size)
        totals = joint.sum(axis=(-2, -1), keepdims=True)
        return joint / totals, totals[..., 0, 0, 0]

    def covariances(self) -> Iterator[Array]:
        """Yield the covariance of each cell's flattened masses, with the arms' weights fixed."""
        table = self.adjustment.table
        lift = sparse.diags_array(self.adjustment.reweight(table.mass) / table.mass)
        by_unit = (table.units.matrix @ lift @ self.matrix).tocsc()
        copies = sparse.diags_array(table.units.copies.astype(float))
        width, in_arm = 4 * self.size, np.repeat(np.eye(2), 2 * self.size, axis=1)
        for cell, (masses, share) in enumerate(
            zip(*self.split(self.joint(table.mass)), strict=True)
        ):
            part = by_unit[:, cell * width : (cell + 1) * width] / share
            moments, by_arm = (part.T @ copies @ part).toarray(), in_arm * masses.ravel()
            # Each arm's masses sum to one, so centre the rows and then the columns.
            moments -= by_arm.T @ (in_arm @ moments)
            yield moments - (moments @ in_arm.T) @ by_arm
