"""IVBreakdown's states and draws when the covariates form cells."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.table import Table, sum_by
from ivsensitivity._core.inference.resampling import Sampler, TableSampler
from ivsensitivity._methods.breakdown.events import Bound, Relaxation
from ivsensitivity._methods.breakdown.layers import Layers

_CHUNK = 2**15  # numbers in one temporary array: small enough to stay in the cache
_MOST_KNOWN = 10_000
# Layers in a draw: in all, and the least and most in a cell. With 16 in each of 60 cells, the
# draws' spread is within 1% of that with every layer.
_DRAWN_LAYERS, _PER_CELL = 1024, (16, 64)


class Memo:
    """Evaluate a function once at each distinct point: a root search returns to the same c."""

    def __init__(self) -> None:
        self._known: dict[object, Array] = {}

    def __call__(self, key: object, points: Array, function: Callable[[Array], Array]) -> Array:
        """Return ``function(points)``, whose first axis is the points."""
        if len(points) > _MOST_KNOWN:
            distinct, position = np.unique(points, axis=0, return_inverse=True)
            return function(distinct)[position.ravel()]
        if len(self._known) > _MOST_KNOWN:
            self._known = {}
        known, keys = self._known, [(key, *point) for point in points.tolist()]
        new = {name: row for row, name in enumerate(keys) if name not in known}
        if new:
            known.update(zip(new, function(points[list(new.values())]), strict=True))
        return np.array([known[name] for name in keys])

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()


@dataclass(frozen=True)
class CellState:
    """A batch of samples. The last two axes of every array are the draw and the layer."""

    rates: Array
    propensity: Array
    weight: Array  # the cell's share times the layer's thickness
    layers: Layers | None = None  # where a cell has more than one
    _memo: Memo = field(default_factory=Memo)

    @cached_property
    def _first_layers(self) -> "CellState":
        """One layer per cell, which is enough for an event about the treatment."""
        if self.layers is None:
            return self
        first = self.layers.first
        weight = np.add.reduceat(self.weight, first, axis=-1)
        return CellState(self.rates[..., first], self.propensity[:, first], weight)

    def _average(self, bound: Bound, points: Array) -> Array:
        n_draws, n_layers = self.weight.shape
        result = np.empty((len(points), n_draws))
        size = max(_CHUNK // n_layers, 1)
        at_once = min(len(points), size)
        n_rows = size // at_once
        for row in range(0, n_draws, n_rows):
            rows = slice(row, row + n_rows)
            for first in range(0, len(points), at_once):
                part = slice(first, first + at_once)
                values = bound(self.rates[..., rows, :], self.propensity[rows], points[part])
                result[part, rows] = np.einsum("pdl,dl->pd", values, self.weight[rows])
        return result

    def mean(self, bound: Bound, relaxation: Relaxation) -> Array:
        """See `Averages.mean`."""
        state = self if bound.reads_outcome else self._first_layers
        points = bound.points(relaxation)
        return self._memo(bound, points, lambda new: state._average(bound, new)).T

    def within_cells(self, bound: Bound, points: Array) -> Array:
        """Return one sample's bound in each cell, ``[point, cell]``."""
        values = bound(self.rates, self.propensity, points)[:, 0]
        if self.layers is None:
            return values
        cell = self.layers.cell
        return sum_by(values * self.layers.thickness, cell, cell[-1] + 1)

    def take(self, cells: Array) -> "CellState":
        """Return some cells of one sample with a binary outcome, each as a sample of its own."""
        rates = self.rates[..., 0, cells, None]
        return CellState(rates, self.propensity[0, cells, None], np.ones((len(cells), 1)))


@dataclass(frozen=True)
class _Finish:
    layers: Layers
    propensity: Array
    proper: bool

    def __call__(self, estimates: Array) -> CellState:
        layers = self.layers
        share, propensity, rates = layers.split(estimates)
        # A step above one can take a small arm below zero.
        propensity = np.clip(propensity, self.propensity / 100, 1 - (1 - self.propensity) / 100)
        if self.proper:
            share, rates = np.maximum(share, 0), np.maximum(rates, 0)
            share /= share.sum(axis=-1, keepdims=True)
            rates /= rates.sum(axis=(1, 2), keepdims=True)
        if len(layers.cell) == share.shape[1]:
            return CellState(rates, propensity, share)
        weight = share[:, layers.cell] * layers.thickness
        return CellState(rates, propensity[:, layers.cell], weight, layers)


class CellStep:
    """The estimate and the draws under ``adjust="cells"``.

    With ``proper``, a perturbed table is moved back into the simplex, as a programme needs.
    """

    def __init__(self, table: Table, outcome: Array, proper: bool) -> None:
        self._table, self._outcome, self._proper = table, outcome, proper
        layers = Layers.of(table, outcome)
        self.estimate = self._finish(layers)(layers.reduce(table.mass[None]))

    def _finish(self, layers: Layers) -> _Finish:
        arms = self._table.by_arm(self._table.mass)
        return _Finish(layers, arms[:, 1] / arms.sum(axis=1), self._proper)

    def sampler(self, relaxation: Relaxation) -> Sampler:
        """Resample rows or clusters. Draws of a many-valued outcome use fewer layers."""
        most = int(np.clip(_DRAWN_LAYERS // self._table.n_cells, *_PER_CELL))
        layers, units = Layers.of(self._table, self._outcome, most), self._table.units
        return TableSampler(units.matrix, units.copies, layers.reduce, self._finish(layers))
