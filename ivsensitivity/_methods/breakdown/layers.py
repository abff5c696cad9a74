"""A variable in [0, 1] as a stack of binary ones: whether it is above each threshold.

A mean is the sum, over layers, of a layer's thickness times the chance of being above it. So a
bound for a binary variable, summed in the same way, bounds the mean of any bounded one. With
fewer knots than values, a value is shared between its two knots so that means are kept. That
spreads the distribution, so it can only widen a bound.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import FALLBACK_SHARE
from ivsensitivity._core.design.bins import quantile_index
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.input.grouping import group_rows

# Layers on which the cells' tails are averaged, in an estimate and in a draw.
_MOST_SHARED, _DRAWN_SHARED = 2048, 96


def two_kinds(instrument: Array, dose: Array) -> Array:
    """Reduce doses in [0, 1] to 0 or 1, so that defiers have 1 in arm 0 and 0 in arm 1."""
    return np.where(instrument == 1, dose == 1, dose > 0).astype(np.int64)


def shared_knots(values: Array, mass: Array, most: int) -> Array:
    """Return every distinct value, or about ``most`` quantiles that crowd into the tails."""
    distinct, position = np.unique(values, return_inverse=True)
    if len(distinct) <= most + 1:
        return distinct
    levels = expit(np.linspace(-1, 1, most - 1) * np.log(len(distinct)))
    inner = quantile_index(np.bincount(position, mass), levels)
    return distinct[np.unique([0, *inner, len(distinct) - 1])]


def _shared_out(below: Array, part: Array, size: int, scale: Array | float = 1) -> sparse.csr_array:
    """Return ``[row, knot]``, which gives ``part`` of a row to the knot after ``below``."""
    columns = np.column_stack([below, np.minimum(below + 1, size - 1)]).ravel()
    shares = np.column_stack([(1 - part) * scale, part * scale]).ravel()
    matrix = sparse.csr_array((shares, columns, 2 * np.arange(len(below) + 1)), (len(below), size))
    matrix.eliminate_zeros()
    return matrix


def spread(
    values: Array, knots: Array, block: Array | int = 0, blocks: int = 1, scale: Array | float = 1
) -> sparse.csr_array:
    """Return ``[value, (block, knot)]``, which shares each value between its two knots."""
    below = np.clip(np.searchsorted(knots, values, side="right") - 1, 0, len(knots) - 2)
    part = (values - knots[below]) / np.diff(knots)[below]
    return _shared_out(block * len(knots) + below, part, blocks * len(knots), scale)


def _kept(table: Table, values: Array, most: int | None) -> Array:
    """Mark the entries whose values become knots: all, or about ``most`` quantiles per cell."""
    if most is None:
        return np.ones(len(values), dtype=bool)
    value, example = group_rows([table.cell, values], len(values))
    cell, mass = table.cell[example], np.bincount(value, table.mass)
    totals = np.bincount(cell, mass)
    rank = (np.cumsum(mass) - (np.cumsum(totals) - totals)[cell]) / totals[cell]
    # Defiers lie in the tails, so the knots are closer there.
    level = np.arccos(np.clip(1 - 2 * rank - 1e-12, -1, 1)) / np.pi
    band = np.floor(level * most + 1e-9) + cell * (most + 1)
    return ((np.diff(band, prepend=-1) > 0) | (np.bincount(cell) <= most)[cell])[value]


@dataclass(frozen=True)
class Layers:
    """Each cell's layers, in order, and the map from a table's masses onto their knots."""

    cell: Array
    bottom: Array
    top: Array
    _spread: sparse.csr_array  # [entry, (z, d, knot)]
    _estimate: Array  # the sample's masses
    _most_shared: int

    @classmethod
    def of(cls, table: Table, values: Array, kind: Array, most: int | None = None) -> "Layers":
        """Cut each cell at its entries' ``values``, or at about ``most`` of them."""
        kept, cells = _kept(table, values, most), np.arange(table.n_cells)
        cell = np.concatenate([table.cell, cells, cells])
        value = np.concatenate([values, np.zeros(len(cells)), np.ones(len(cells))])
        point, example = group_rows([cell, value], len(cell))
        is_knot = np.bincount(point, np.append(kept, np.ones(2 * len(cells)))) > 0
        cell, value = cell[example][is_knot], value[example][is_knot]
        below = (np.cumsum(is_knot) - 1)[point[: len(values)]]
        above = below + (values > value[below])
        part = (values - value[below]) / np.where(above > below, value[above] - value[below], 1)
        start = (2 * table.instrument + kind) * len(value)
        matrix = _shared_out(start + below, part, 4 * len(value))
        inner = cell[1:] == cell[:-1]
        shared = _MOST_SHARED if most is None else _DRAWN_SHARED
        return cls(cell[1:][inner], value[:-1][inner], value[1:][inner], matrix, table.mass, shared)

    @cached_property
    def thickness(self) -> Array:
        """Each layer's share of the range."""
        return self.top - self.bottom

    @cached_property
    def first(self) -> Array:
        """The position of each cell's first layer."""
        return np.flatnonzero(np.diff(self.cell, prepend=-1))

    @cached_property
    def shared(self) -> tuple[Array, sparse.csr_array]:
        """The thickness of layers that all cells share, and a map ``[layer, shared layer]``.

        Running sums of the map average values on the cells' own layers within the shared ones.
        """
        ends = np.append(self.bottom, 1.0)
        knots = shared_knots(ends, np.ones(len(ends)), self._most_shared)
        return np.diff(knots), (spread(self.bottom, knots) - spread(self.top, knots))[:, :-1]

    def reduce(self, mass: Array) -> Array:
        """Turn masses ``[draw, entry]`` into the estimates ``[draw, :]`` that `split` reads."""
        knots = (mass + FALLBACK_SHARE * self._estimate) @ self._spread
        knots = knots.reshape(len(mass), 2, 2, -1)
        n_cells = self.cell[-1] + 1
        starts = self.first + np.arange(n_cells)  # a cell has one more knot than it has layers
        # Totals are summed apart: differences of running sums would lose an emptied arm's trace.
        totals = np.add.reduceat(knots, starts, axis=-1)
        if len(self.cell) == n_cells:
            low = knots[..., ::2]
        else:
            running = np.cumsum(knots, axis=-1)
            before = np.pad(running, [(0, 0)] * 3 + [(1, 0)])[..., starts[self.cell]]
            low = running[..., np.arange(len(self.cell)) + self.cell] - before
            low = np.clip(low, 0, totals[..., self.cell])
        arms = totals.sum(axis=2)
        rates = np.stack([low, totals[..., self.cell] - low], axis=3)
        rates /= arms[:, :, None, None, self.cell]
        share = arms.sum(axis=1)
        parts = share / share.sum(axis=1, keepdims=True), arms[:, 1] / share, rates
        return np.hstack([part.reshape(len(mass), -1) for part in parts])

    @property
    def width(self) -> int:
        """How many estimates `reduce` returns."""
        return 2 * len(self.first) + 8 * len(self.cell)

    def split(self, estimates: Array) -> tuple[Array, Array, Array]:
        """Return shares and propensities ``[draw, cell]``, and rates ``[z, d, y, draw, layer]``."""
        n_cells = len(self.first)
        share, propensity, rates = np.split(estimates, [n_cells, 2 * n_cells], axis=1)
        rates = np.moveaxis(rates.reshape(len(estimates), 2, 2, 2, -1), 0, 3)
        return share, propensity, np.ascontiguousarray(rates)
