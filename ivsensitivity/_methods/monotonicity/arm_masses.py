"""The distribution of treatment and outcome in each arm, on a short support."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import Adjustment
from ivsensitivity._core.inference.resampling import LinearSampler, Sampler, TableSampler
from ivsensitivity._methods.monotonicity.outcome_grid import OutcomeGrid

# Resampling a table costs a random number for each of its rows; past this many, draws are normal.
_MOST_RESAMPLED = 2_000
_MOST_LINEAR = 1_000  # masses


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

    def flattened(self, mass: Array) -> Array:
        """Return the two parts of `split` side by side, from masses ``[draw, entry]``."""
        masses, shares = self.split(self.joint(mass))
        return np.hstack([masses.reshape(len(mass), -1), shares])

    def unflattened(self, flat: Array) -> tuple[Array, Array]:
        """Undo `flattened`."""
        masses, shares = np.split(flat, [-self.n_cells], axis=1)
        return masses.reshape(len(flat), self.n_cells, 2, 2, self.size), shares

    def sampler(self) -> Sampler:
        """Return a source of draws of `flattened`."""
        units, width = self.adjustment.table.units, 2 * self.size
        resampled = max(units.matrix.shape) <= max(_MOST_RESAMPLED, 4 * width)
        if resampled or self.n_cells > 1 or 2 * width > _MOST_LINEAR:
            return TableSampler(units, self.flattened)
        arms = [
            self.adjustment.linearised(self.matrix[:, z * width : (z + 1) * width], z)
            for z in (0, 1)
        ]
        covariance = units.covariance_of_parts(
            sparse.hstack([arm.direct for arm in arms], format="csr"),
            sparse.hstack([arm.loadings for arm in arms], format="csr"),
            block_diag(*(arm.coefficients for arm in arms)),
        )
        estimate = self.flattened(self.adjustment.table.mass[None])[0]
        return LinearSampler(estimate, np.pad(covariance, (0, 1)), units.df)

    def covariances(self) -> Iterator[Array]:
        """Yield the covariance of each cell's flattened masses, with the arms' weights fixed.

        It serves denoising, and no estimate may depend on ``small_sample``: so it is uncorrected.
        """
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
