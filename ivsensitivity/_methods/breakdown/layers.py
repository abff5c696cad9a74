"""An outcome in [0, 1] as a stack of binary ones: whether it is above each threshold.

A mean is the sum, over layers, of a layer's thickness times the chance of being above it. So a
bound for a binary outcome, summed in the same way, bounds the mean of any bounded outcome.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import TRACE
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.input.grouping import group_rows


def _kept(table: Table, outcome: Array, most: int | None) -> Array:
    """Mark the entries whose outcomes become knots: all, or about ``most`` quantiles per cell."""
    if most is None:
        return np.ones(len(outcome), dtype=bool)
    value, example = group_rows([table.cell, outcome], len(outcome))
    cell, mass = table.cell[example], np.bincount(value, table.mass)
    totals = np.bincount(cell, mass)
    rank = (np.cumsum(mass) - (np.cumsum(totals) - totals)[cell]) / totals[cell]
    step = np.floor(rank * most + 1e-9) + cell * (most + 1)
    return ((np.diff(step, prepend=-1) > 0) | (np.bincount(cell) <= most)[cell])[value]


@dataclass(frozen=True)
class Layers:
    """Each cell's layers, in order, and the map from a table's masses onto their knots."""

    cell: Array
    thickness: Array
    _spread: sparse.csr_array  # [entry, (z, d, knot)]
    _estimate: Array  # the sample's masses

    @classmethod
    def of(cls, table: Table, outcome: Array, most: int | None = None) -> "Layers":
        """Cut each cell at its own outcomes, given for each entry on the scale from 0 to 1.

        With ``most``, cut at fewer. A value between two knots is shared so that means are kept.
        """
        kept, cells = _kept(table, outcome, most), np.arange(table.n_cells)
        cell = np.concatenate([table.cell, cells, cells])
        value = np.concatenate([outcome, np.zeros(len(cells)), np.ones(len(cells))])
        point, example = group_rows([cell, value], len(cell))
        is_knot = np.bincount(point, np.append(kept, np.ones(2 * len(cells)))) > 0
        cell, value = cell[example][is_knot], value[example][is_knot]
        below = (np.cumsum(is_knot) - 1)[point[: len(outcome)]]
        above = below + (outcome > value[below])
        part = (outcome - value[below]) / np.where(above > below, value[above] - value[below], 1)
        start = (2 * table.instrument + table.treatment) * len(value)
        position = np.tile(np.arange(len(outcome)), 2), np.append(start + below, start + above)
        spread = sparse.csr_array(
            (np.append(1 - part, part), position), shape=(len(outcome), 4 * len(value))
        )
        spread.eliminate_zeros()
        inner = cell[1:] == cell[:-1]
        return cls(cell[1:][inner], np.diff(value)[inner], spread, table.mass)

    @property
    def first(self) -> Array:
        """The position of each cell's first layer."""
        return np.flatnonzero(np.diff(self.cell, prepend=-1))

    def reduce(self, mass: Array) -> Array:
        """Turn masses ``[draw, entry]`` into the estimates ``[draw, :]`` that `split` reads."""
        knots = (mass + TRACE * self._estimate) @ self._spread
        running = np.cumsum(knots.reshape(len(mass), 2, 2, -1), axis=-1)
        n_cells = self.cell[-1] + 1
        starts = self.first + np.arange(n_cells)  # a cell has one more knot than it has layers
        # Totals are summed apart: differences of running sums would lose an emptied arm's trace.
        totals = np.add.reduceat(knots.reshape(running.shape), starts, axis=-1)
        if len(self.cell) == n_cells:
            low = knots.reshape(running.shape)[..., ::2]
        else:
            before = np.pad(running, [(0, 0)] * 3 + [(1, 0)])[..., starts[self.cell]]
            low = running[..., np.arange(len(self.cell)) + self.cell] - before
            low = np.clip(low, 0, totals[..., self.cell])
        arms = totals.sum(axis=2)
        rates = np.stack([low, totals[..., self.cell] - low], axis=3)
        rates /= arms[:, :, None, None, self.cell]
        share = arms.sum(axis=1)
        parts = share / share.sum(axis=1, keepdims=True), arms[:, 1] / share, rates
        return np.hstack([part.reshape(len(mass), -1) for part in parts])

    def split(self, estimates: Array) -> tuple[Array, Array, Array]:
        """Return shares and propensities ``[draw, cell]``, and rates ``[z, d, y, draw, layer]``."""
        n_cells = self.cell[-1] + 1
        share, propensity, rates = np.split(estimates, [n_cells, 2 * n_cells], axis=1)
        rates = np.moveaxis(rates.reshape(len(estimates), 2, 2, 2, -1), 0, 3)
        return share, propensity, np.ascontiguousarray(rates)
