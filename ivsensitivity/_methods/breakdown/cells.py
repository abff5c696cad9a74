"""Bounds averaged over covariate cells, for a batch of samples."""

from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.table import sum_by
from ivsensitivity._core.theory.dependence import lower_probability
from ivsensitivity._methods.breakdown.events import (
    Bound,
    Event,
    EventTables,
    Relaxation,
    tail_events,
)
from ivsensitivity._methods.breakdown.layers import Layers
from ivsensitivity._methods.breakdown.memo import Memo
from ivsensitivity._methods.breakdown.optimism import optimism
from ivsensitivity._methods.breakdown.tails import Tails

_CHUNK = 2**15  # numbers in one temporary array: small enough to stay in the cache
_UNIT = np.ones(1)


def least_rate(rate: Array, chance: Array, c: Array, noise: Array | None = None) -> Array:
    """Bound an event below, from its ``rate`` in an arm that has this ``chance``.

    ``noise``, one over the arm's size, removes the bound's optimism.
    """
    # A perturbed rate may leave [0, 1]. Passing the excess through keeps its variance.
    inside = np.clip(rate, 0, 1)
    bound = lower_probability(inside * chance, chance, c)
    if noise is not None:
        drop = 1 - chance / np.minimum(chance + c, 1)
        rise = c * (chance > c) / np.maximum(chance - c, 1e-12)
        bias = optimism(drop * inside, rise * (1 - inside), drop * rise * noise)
        bound = np.maximum(bound - bias, inside * chance)
    bound += rate - inside
    return bound


@dataclass(frozen=True)
class CellTables(EventTables):
    """Rates P(D=d, Y=y | Z=z) as ``[z, d, y, draw, layer]``, and propensities ``[draw, layer]``."""

    rates: Array
    propensity: Array
    noise: Array | None = None  # [z, layer]

    def _rate(self, event: Event) -> tuple[Array, Array]:
        rate = reduce(np.add, [self.rates[event.arm, d, y] for d, y in event.parts])
        return rate, self.propensity if event.arm else 1 - self.propensity

    def seen(self, event: Event) -> Array:
        """See `EventTables.seen`."""
        return np.multiply(*self._rate(event))

    def end(self, event: Event, upper: bool, c: Array) -> Array:
        """See `EventTables.end`."""
        rate, chance = self._rate(event)
        noise = None if self.noise is None else self.noise[event.arm]
        least = least_rate(1 - rate if upper else rate, chance, c[:, None, None], noise)
        return 1 - least if upper else least


@dataclass(frozen=True)
class CellState:
    """A batch of samples. The last two axes of an array are the draw and the layer."""

    rates: Array
    propensity: Array
    share: Array  # of the layer's cell
    layers: Layers | None = None  # where a cell has more than one
    doses: "CellState | None" = None  # the same for the layers of an ordered treatment
    noise: Array | None = None  # [z, layer], in a state that is free of optimism
    _memo: Memo = field(default_factory=Memo, init=False)

    @cached_property
    def _first_layers(self) -> "CellState":
        """One layer per cell, which is enough for an event about the treatment."""
        if self.layers is None:
            return self
        first = self.layers.first
        noise = None if self.noise is None else self.noise[:, first]
        rates, propensity = self.rates[..., first], self.propensity[:, first]
        return CellState(rates, propensity, self.share[:, first], noise=noise)

    def reading(self, bound: Bound) -> "CellState":
        """Return the state whose layers the bound reads."""
        if bound.event.dose:
            assert self.doses is not None
            return self.doses
        return self if bound.reads_outcome else self._first_layers

    def total(self, bound: Bound, points: Array, into: Array | sparse.csr_array) -> Array:
        """Sum the bound times the cells' shares by ``into[layer, k]``, to ``[point, draw, k]``."""
        n_draws, n_layers = self.share.shape
        result = np.empty((len(points), n_draws, into.shape[1]))
        size = max(_CHUNK // n_layers, 1)
        at_once = min(len(points), size)
        n_rows = size // at_once
        for row in range(0, n_draws, n_rows):
            rows = slice(row, row + n_rows)
            tables = CellTables(self.rates[..., rows, :], self.propensity[rows], self.noise)
            for first in range(0, len(points), at_once):
                part = slice(first, first + at_once)
                values = bound(tables, points[part]) * self.share[rows]
                totals = values.reshape(-1, n_layers) @ into
                result[part, rows] = totals.reshape(*values.shape[:2], -1)
        return result

    @property
    def thickness(self) -> Array:
        """Each layer's share of the variable's range."""
        return np.ones(self.share.shape[1]) if self.layers is None else self.layers.thickness

    def mean(self, bound: Bound, relaxation: Relaxation) -> Array:
        """See `Averages.mean`."""
        state = self.reading(bound)
        into = state.thickness[:, None]
        points = bound.points(relaxation)
        return self._memo(bound, points, lambda new: state.total(bound, new, into)[..., 0]).T

    def tails(self, upper: bool, relaxation: Relaxation, slope: object = None) -> Tails:
        """See `Averages.tails`."""
        bounds = [Bound(event, True, relaxation.joint) for event in tail_events(upper)]
        thickness, into = _UNIT, self.thickness[:, None]
        if self.layers is not None:
            thickness, into = self.layers.shared

        def kinks(points: Array) -> Array:
            curves = [self.total(bound, points, into).cumsum(axis=-1) for bound in bounds]
            return np.stack(Tails.of(np.concatenate(curves, axis=-1), thickness), axis=1)

        found = self._memo(tuple(bounds), bounds[0].points(relaxation), kinks)
        return Tails(*found.transpose(1, 2, 0, 3))

    def take(self, cells: Array) -> "CellState":
        """Return some cells of one sample with a binary outcome, each as a sample of its own."""
        rates = self.rates[..., 0, cells, None]
        return CellState(rates, self.propensity[0, cells, None], np.ones((len(cells), 1)))


@dataclass(frozen=True)
class EachCell:
    """One sample's cells, each as a draw of its own."""

    state: CellState

    @staticmethod
    def _bound(state: CellState, bound: Bound, relaxation: Relaxation) -> Array:
        return bound(CellTables(state.rates, state.propensity), bound.points(relaxation))[:, 0]

    def mean(self, bound: Bound, relaxation: Relaxation) -> Array:
        """See `Averages.mean`."""
        state = self.state.reading(bound)
        values, layers = self._bound(state, bound, relaxation), state.layers
        if layers is None:
            return values.T
        return sum_by(values * layers.thickness, layers.cell, len(layers.first)).T

    def tails(self, upper: bool, relaxation: Relaxation, slope: object = None) -> Tails:
        """See `Averages.tails`. There must be one point."""
        bounds = [Bound(event, True, relaxation.joint) for event in tail_events(upper)]
        curves = [self._bound(self.state, bound, relaxation)[0] for bound in bounds]
        layers = self.state.layers
        if layers is None:
            return Tails.of(np.stack(curves, axis=-1)[:, None], _UNIT)
        thickness, into = layers.shared
        place = layers.cell, np.arange(len(layers.cell))
        by_cell = [(sparse.csr_array((curve, place)) @ into).toarray() for curve in curves]
        return Tails.of(np.hstack([curve.cumsum(axis=1) for curve in by_cell])[:, None], thickness)
