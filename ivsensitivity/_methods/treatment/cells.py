"""Masten and Poirier's own first step: an empirical cdf in each arm of each covariate cell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import FALLBACK_SHARE, CellAdjustment
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.inference.resampling import Sampler, TableSampler
from ivsensitivity._methods.treatment.conditional_cdfs import (
    Blocks,
    ConditionalCdfs,
    HeldBlocks,
    Support,
)
from ivsensitivity._methods.treatment.distributions import ArmCdf, CellBlock, cdf_from_masses

# A perturbed propensity stays this far inside (0, 1).
_EDGE = 1e-6


@dataclass(frozen=True)
class _Bucket:
    """Cells of similar size, padded to a rectangle for each arm."""

    cells: Array
    entries: list[Array]  # [cell, atom]; padding points past the last entry
    values: list[Array]


def _buckets(table: Table, cells: Array, support: Support) -> Iterator[_Bucket]:
    """Group cells by the power of two of their size, so that padding at most doubles the work."""
    size = len(table.cell)
    order = np.argsort(2 * table.cell + table.treatment, kind="stable")
    counts = table.by_arm(np.ones(size)).astype(int)
    starts = np.cumsum(counts).reshape(counts.shape) - counts
    rank = np.ceil(np.log2(counts[cells].max(axis=1)))
    for chosen in (cells[rank == value] for value in np.unique(rank)):
        entries, values = [], []
        for start, count in zip(starts[chosen].T, counts[chosen].T, strict=True):
            place, last = np.arange(count.max()), count[:, None] - 1
            entry = order[start[:, None] + np.minimum(place, last)]
            value, entry = table.outcome[entry], np.where(place <= last, entry, size)
            if support is not None:
                entry = np.pad(entry, [(0, 0), (1, 1)], constant_values=size)
                value = np.pad(value, [(0, 0), (1, 1)], constant_values=[(0, 0), support])
            entries.append(entry)
            values.append(value[None])
        yield _Bucket(chosen, entries, values)


class EmpiricalCdfs(ConditionalCdfs):
    """Sample analogues of the three functions that the bounds read.

    The numerical delta method perturbs these three, as they do, and not the joint table:
    there a long step could leave an arm with negative mass.
    """

    description = "empirical cdf in each arm"
    precision = 1e-12

    def __init__(self, table: Table, support: Support, cell: int | None = None) -> None:
        self._table, self._support, self._cell = table, support, cell
        cells = np.arange(table.n_cells) if cell is None else np.array([cell])
        self._buckets = list(_buckets(table, cells, support))
        self.estimate = self._finish(self._reduce(table.mass[None]))

    def _reduce(self, mass: Array) -> Array:
        """Return each entry's share of its arm, a zero, the propensities and the cells' shares."""
        table = self._table
        arms = table.by_arm(mass)
        if not arms.all():
            mass = (mass + FALLBACK_SHARE * table.mass) / (1 + FALLBACK_SHARE)
            arms = table.by_arm(mass)
        cells = arms.sum(axis=-1)
        within = mass / arms.reshape(len(mass), -1).take(2 * table.cell + table.treatment, axis=1)
        return np.hstack([within, np.zeros((len(mass), 1)), arms[..., 1] / cells, cells])

    def _finish(self, theta: Array) -> Blocks:
        propensity, share = np.split(theta[:, -2 * self._table.n_cells :], 2, axis=1)
        propensity = np.where(
            propensity <= 0, _EDGE, np.where(propensity >= 1, 1 - _EDGE, propensity)
        )
        # A share may be negative: the bounds are linear in the shares, so that does no harm.
        if self._cell is not None:
            share = np.ones_like(share)
        blocks = []
        for bucket in self._buckets:
            p = propensity[:, bucket.cells]
            control, treated = (
                ArmCdf(values, cdf_from_masses(theta.take(entries, axis=1)), chance)
                for values, entries, chance in zip(
                    bucket.values, bucket.entries, (1 - p, p), strict=True
                )
            )
            blocks.append(CellBlock(control, treated, share[:, bucket.cells]))
        return HeldBlocks(blocks)

    def sampler(self) -> Sampler:
        """See `ConditionalCdfs.sampler`."""
        units = self._table.units
        return TableSampler(units.matrix, units.copies, self._reduce, self._finish)

    def effects(self) -> tuple[Array, Array]:
        """See `ConditionalCdfs.effects`."""
        table = self._table
        inside = (
            np.ones(len(table.cell)) if self._cell is None else 1.0 * (table.cell == self._cell)
        )
        outcome = table.outcome - table.mass @ table.outcome
        means = (table.by_arm(table.mass * outcome) / table.by_arm(table.mass))[table.cell]
        effect = means[:, 1] - means[:, 0]
        p, treated = CellAdjustment(table).propensity[table.cell], table.treatment == 1
        residual = np.where(treated, (outcome - means[:, 1]) / p, (means[:, 0] - outcome) / (1 - p))
        estimates, influence = [], []
        for member, chance in ((inside, inside), (inside * treated, inside * p)):
            total = table.mass @ member
            estimates.append(table.mass @ (member * effect) / total)
            influence.append((member * (effect - estimates[-1]) + chance * residual) / total)
        return np.array(estimates), np.column_stack(influence)

    def within(self, cell: int) -> "EmpiricalCdfs":
        """See `ConditionalCdfs.within`."""
        return EmpiricalCdfs(self._table, self._support, cell)

    def by_cell(self) -> Iterator[tuple[Array, CellBlock]]:
        """See `ConditionalCdfs.by_cell`."""
        return zip((bucket.cells for bucket in self._buckets), self.estimate.blocks(), strict=True)
