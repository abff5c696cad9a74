"""The distribution of treatment and outcome in each arm, with the outcome's values grouped."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import Adjustment, CellAdjustment
from ivsensitivity._core.design.table import Table, sum_by
from ivsensitivity._core.input.grouping import group_rows


def _coarsened(table: Table, label: Array) -> Table:
    """Replace each entry's outcome by a label, and merge the entries and units that then agree."""
    size = len(label)
    entry, example = group_rows([table.cell, label, 2 * table.instrument + table.treatment], size)
    merge = sparse.csr_array((np.ones(size), entry, np.arange(size + 1)), (size, len(example)))
    matrix, copies = table.units.matrix @ merge, table.units.copies
    if not table.units.clustered:
        unit, first = group_rows([matrix.indices.astype(np.int64), matrix.data], len(copies))
        matrix, copies = matrix[first], np.bincount(unit, copies).astype(np.int64)
    return Table(
        cell=table.cell[example],
        outcome=label[example],
        instrument=table.instrument[example],
        treatment=table.treatment[example],
        mass=np.bincount(entry, table.mass),
        count=np.bincount(entry, table.count).astype(np.int64),
        units=replace(table.units, matrix=matrix, copies=copies),
    )


@dataclass(frozen=True)
class BinnedArms:
    """Turns masses on the entries of ``adjustment.table`` into P(D, bin | Z), reweighted."""

    adjustment: Adjustment
    size: int
    place: Array  # of each entry in the flattened [z, d, bin]

    @classmethod
    def of(cls, adjustment: Adjustment, bin_of: Array | None = None) -> "BinnedArms":
        """Group the increasing distinct outcomes by ``bin_of``, or keep each apart."""
        table = adjustment.table
        label = np.unique(table.outcome, return_inverse=True)[1]
        if bin_of is not None:
            label = bin_of[label]
            # The cost of a draw then no longer grows with the number of distinct outcomes.
            if isinstance(adjustment, CellAdjustment) and bin_of[-1] + 1 < len(bin_of):
                table = _coarsened(table, label)
                adjustment, label = CellAdjustment(table), table.outcome
        size = int(label.max()) + 1
        arm = 2 * table.instrument.astype(np.int64) + table.treatment.astype(np.int64)
        return cls(adjustment, size, arm * size + label)

    def __call__(self, mass: Array) -> Array:
        """Return masses ``[..., z, d, bin]`` that sum to one in each arm."""
        sums = sum_by(self.adjustment.reweight(mass), self.place, 4 * self.size)
        return sums.reshape(*mass.shape[:-1], 2, 2, self.size)

    @property
    def masses(self) -> Array:
        """The sample's masses ``[z, d, bin]``."""
        return self(self.adjustment.table.mass)

    @property
    def counts(self) -> Array:
        """The number of observations in each arm."""
        table = self.adjustment.table
        return table.by_arm(table.count).sum(axis=0)
