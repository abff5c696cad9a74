"""The estimate and its draws when the covariates form cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import FALLBACK_SHARE, CellAdjustment
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.inference.resampling import Bootstrap, TableSampler
from ivsensitivity._methods.breakdown.cells import CellState, EachCell
from ivsensitivity._methods.breakdown.events import (
    Averages,
    Relaxation,
)
from ivsensitivity._methods.breakdown.layers import Layers, two_kinds
from ivsensitivity._methods.breakdown.long_tails import allowing_for_tails, long_tails
from ivsensitivity._methods.breakdown.optimism import inverse_sizes

# Layers in a draw: in all, and the least and most in a cell. With 16 in each of 60 cells, the
# draws' spread is within 1% of that with every layer.
_DRAWN_LAYERS, _PER_CELL = 1024, (16, 64)


@dataclass(frozen=True)
class _Stacks:
    """The outcome's layers and any dose's, from a table's masses to a state."""

    layers: list[Layers]
    propensity: Array
    proper: bool

    def reduce(self, mass: Array) -> Array:
        return np.hstack([layers.reduce(mass) for layers in self.layers])

    def _state(self, layers: Layers, estimates: Array) -> CellState:
        share, propensity, rates = layers.split(estimates)
        # A step above one can take a small arm below zero.
        propensity = np.clip(propensity, self.propensity / 100, 1 - (1 - self.propensity) / 100)
        if self.proper:
            share, rates = np.maximum(share, 0), np.maximum(rates, 0)
            share /= share.sum(axis=-1, keepdims=True)
            rates /= rates.sum(axis=(1, 2), keepdims=True)
        if len(layers.cell) == share.shape[1]:
            return CellState(rates, propensity, share)
        return CellState(rates, propensity[:, layers.cell], share[:, layers.cell], layers)

    def finish(self, estimates: Array) -> CellState:
        width = self.layers[0].width
        state = self._state(self.layers[0], estimates[:, :width])
        if len(self.layers) == 1:
            return state
        return replace(state, doses=self._state(self.layers[1], estimates[:, width:]))


def _beside_itt(
    statistic: Callable[[Relaxation, Averages], Array], at: Relaxation, state: CellState
) -> Array:
    """Return the statistic, with the effect of assignment as one more point."""
    found, means = statistic(at, state), state.rates[:, :, 1].sum(axis=1)
    itt = ((means[1] - means[0]) * state.share) @ state.thickness
    return np.concatenate([found, (itt * np.ones_like(found[..., :1]).T).T], axis=-1)


class CellEstimator:
    """Estimates from a table of cells, whose entries have an ``outcome`` and ``dose`` in [0, 1].

    With ``proper``, a perturbed table is moved back into the simplex, as a programme needs.
    """

    def __init__(self, table: Table, outcome: Array, dose: Array, proper: bool = False) -> None:
        self.table, self._proper = table, proper
        self._kind = two_kinds(table.instrument, dose)
        self._variables = [outcome] if (dose == self._kind).all() else [outcome, dose]
        stacks = self._stacks(None)
        self.estimate = stacks.finish(stacks.reduce(table.mass[None]))

    def _stacks(self, most: int | None) -> _Stacks:
        table = self.table
        layers = [Layers.of(table, values, self._kind, most) for values in self._variables]
        arms = table.by_arm(table.mass)
        return _Stacks(layers, arms[:, 1] / arms.sum(axis=1), self._proper)

    @cached_property
    def _sampler(self) -> TableSampler:
        """Resample rows or clusters. Draws of a many-valued variable use fewer layers."""
        stacks = self._stacks(int(np.clip(_DRAWN_LAYERS // self.table.n_cells, *_PER_CELL)))
        return TableSampler(self.table.units, stacks.reduce, stacks.finish)

    @property
    def is_small(self) -> bool:
        """Whether a draw costs so little that it can be evaluated at every point."""
        return self.estimate.share.size <= 8 and self.estimate.doses is None

    @cached_property
    def held_out(self) -> CellState:
        """The estimate without its optimism."""
        sizes = inverse_sizes(self.table, self.table.cell, self.table.mass)

        def with_noise(state: CellState) -> CellState:
            noise = sizes if state.layers is None else sizes[:, state.layers.cell]
            return replace(state, noise=noise, doses=state.doses and with_noise(state.doses))

        return with_noise(self.estimate)

    def deviations(
        self, statistic: Callable[[Relaxation, Averages], Array], at: Relaxation, run: Bootstrap
    ) -> Array:
        """Return draws ``[draw, ..., point]`` of a statistic's error."""
        if not (at.weighs_tails.any() and self._long_tails > 0):
            return run.deviations(self._sampler, partial(statistic, at))
        errors = run.deviations(self._sampler, partial(_beside_itt, statistic, at))
        errors, itt = errors[..., :-1], errors[..., -1:]
        # Resampling gives no influence function, so a statistic takes its share of the ITT's tails.
        products = np.mean(errors * (itt - itt.mean(axis=0)), axis=0)
        correlation = np.abs(products) / (errors.std(axis=0) * itt.std(axis=0) + 1e-300)
        return allowing_for_tails(errors, self._long_tails * correlation * at.weighs_tails)

    @cached_property
    def _long_tails(self) -> float:
        influence = CellAdjustment(self.table).contrast(self._variables[0][:, None])[1]
        return float(long_tails(self.table.units, influence)[0])

    def resampled(self, generator: np.random.Generator) -> "CellEstimator":
        """Return the estimator of a bootstrap sample, in which no entry is quite empty."""
        table, units = self.table, self.table.units
        copies = generator.multinomial(units.copies.sum(), units.copies / units.copies.sum())
        matrix = units.matrix / (copies @ units.matrix).sum()
        mass = copies @ matrix + FALLBACK_SHARE * table.mass
        table = replace(table, mass=mass, units=replace(units, matrix=matrix, copies=copies))
        dose = self._variables[1] if len(self._variables) > 1 else self._kind
        return CellEstimator(table, self._variables[0], dose, self._proper)

    def each_cell(self) -> tuple[EachCell, Array]:
        """Return a state with a draw for each cell, and each cell's position among the draws."""
        return EachCell(self.estimate), np.arange(self.table.n_cells)
