"""The one-pass bound on a mean or an event, for covariates that do not form cells.

With p the chance of an arm, and any q(X), the mean of V under that arm is at least its reweighted
mean less the reweighted mean of

    drop * max(V - q, 0) + rise * max(q - V, 0),   drop = 1 - p / min(p + c, 1), rise = c / (p - c)

(Dorn, Guo and Kallus give this dual for the marginal sensitivity model.) Where c reaches p, q is
the least value. One pass sums the rows by group, narrow bin of p and layer of V. Every c then
reads those sums, and picks the best q in each group.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.table import Table
from ivsensitivity._methods.breakdown.events import Bound, Event, EventTables
from ivsensitivity._methods.breakdown.layers import shared_knots, spread
from ivsensitivity._methods.breakdown.optimism import inverse_sizes, optimism
from ivsensitivity._methods.breakdown.outcome_groups import WorkingModel, calibrated
from ivsensitivity._methods.breakdown.piecewise import Piecewise

_LAYERS, _RESIDUAL_LAYERS = 96, 48
_EXACT_SIZE = 2**17  # layers times groups, where the groups are the cells
_BINS, _BINS_IN_GROUP = 1024, 48
# As c nears p a few rows would carry the whole score, so past this weight q is the least value.
_MOST_RISE = 20.0
# A bound jumps where c passes p, and a wide difference in the log odds counts the rows that cross.
_NUDGE = np.array([0.0, -0.05, 0.05])[:, None, None]


class Stack:
    """One arm's rows, summed by group, bin of the propensity, treatment and knot of a variable."""

    def __init__(
        self, arm: int, rows: "GroupedRows", values: Array, knots: Array, scale: Array | float = 1
    ) -> None:
        self.arm, self.thickness = arm, np.diff(knots)
        shape, own = (*rows.index.shape, 2, len(knots)), rows.arms[arm]
        self.matrix = spread(values, knots, rows.slot[own], 2 * rows.index.size, scale)
        self.mass = (rows.weight[own] @ self.matrix).reshape(shape)  # a share of the group
        self._rates: dict[bytes, Array] = {}

    def rates(self, mask: Array) -> Array:
        """Return ``[group, bin, layer]``: the mass where ``mask[d, above the layer]`` is 1."""
        key = mask.tobytes()
        if key not in self._rates:
            below = np.cumsum(mask[:, 0] @ self.mass, axis=-1)[..., :-1]
            above = np.cumsum((mask[:, 1] @ self.mass)[..., ::-1], axis=-1)[..., -2::-1]
            self._rates[key] = below + above
        return self._rates[key]

    def scores(self, mask: Array, coefficient: Array) -> Array:
        """Return ``[group, (d, knot)]``: what a row adds to ``coefficient[group, layer]`` rates."""
        passed = np.pad(np.cumsum(coefficient, axis=1), [(0, 0), (1, 0)])[:, None]
        total = mask[:, 1:] * passed + mask[:, :1] * (passed[..., -1:] - passed)
        return total.reshape(len(total), -1)


class Term(NamedTuple):
    """A weighted rate in each group and layer. The weights are ``[nudge, group, bin]``."""

    stack: Stack
    mask: Array
    weight: Array
    summed: bool = False  # whether its coefficient already includes the layers' thickness


class GroupedRows:
    """A table's entries in groups of cells, with one variable in [0, 1].

    ``model`` is None where each group is one cell. Otherwise its residuals give a second q.
    """

    def __init__(
        self,
        table: Table,
        propensity: Array,
        weight: Array,
        values: Array,
        kind: Array,
        group: Array,
        model: WorkingModel | None,
    ) -> None:
        self.table, self.group, self.exact = table, group[table.cell], model is None
        self.share = np.bincount(self.group, table.mass)
        self.arms = [np.flatnonzero(table.instrument == arm) for arm in (0, 1)]
        stratum = 2 * self.group + table.instrument
        self.weight = weight / np.bincount(stratum, weight)[stratum]
        self.propensity = calibrated(table, propensity, group)
        self.slot = 2 * self._bin(group)[table.cell] + kind
        most = max(_EXACT_SIZE // len(self.share), 32) if self.exact else _LAYERS
        knots = np.unique([0, 1, *shared_knots(values, table.mass, most)])
        self.stacks = [Stack(arm, self, values[own], knots) for arm, own in enumerate(self.arms)]
        self.residuals: list[Stack] = []
        if model is not None and len(knots) > 2:
            self.residuals = [self._residuals(arm, values, model) for arm in (0, 1)]

    def _bin(self, group: Array) -> Array:
        """Set each bin's mean log odds ``[group, bin]``, and return each cell's bin."""
        groups, index = len(self.share), logit(self.propensity)
        bins = 1 if self.exact else min(_BINS // groups, _BINS_IN_GROUP)
        low, high = np.full(groups, np.inf), np.full(groups, -np.inf)
        np.minimum.at(low, group, index)
        np.maximum.at(high, group, index)
        place = group * bins + ((index - low[group]) * (bins / (high - low + 1e-6))[group]).astype(
            int
        )
        share = np.bincount(self.table.cell, self.table.mass)
        sums, totals = (np.bincount(place, w, groups * bins) for w in (share * index, share))
        self.index = (sums / np.maximum(totals, 1e-300)).reshape(groups, bins)
        return place

    def _residuals(self, arm: int, values: Array, model: WorkingModel) -> Stack:
        own = self.arms[arm]
        location, scale = (
            part[arm, self.table.cell[own]] for part in (model.location, model.spread)
        )
        residuals = (values[own] - location) / scale
        knots = shared_knots(residuals, self.table.mass[own], _RESIDUAL_LAYERS)
        if len(knots) == 1:
            knots = knots + np.arange(2)
        return Stack(arm, self, residuals, knots, scale)

    @cached_property
    def noise(self) -> Array:
        """One over the effective size of each ``[arm, group]``."""
        return inverse_sizes(self.table, self.group, self.weight)

    def influence(self, found: Piecewise, layers: Array) -> Array:
        """Return each entry's influence on the mean of ``found[group, layer] @ layers``.

        It is the orthogonal score: a row's own term less its group's mean, that mean, and the
        mean's slope in the propensity times the row's surprise in the instrument.
        """
        table, groups = self.table, len(self.share)
        by_stack: dict[Stack, list[tuple[Array, Array]]] = {}
        for coefficient, term in found.terms:
            across = np.ones((groups, 1)) * coefficient * (1 if term.summed else layers)
            if across.any():
                scores = term.stack.scores(term.mask, across.reshape(groups, -1))
                by_stack.setdefault(term.stack, []).append((term.weight, scores))
        own, means, slope = np.zeros(len(self.group)), np.zeros((groups, 2)), np.zeros(groups)
        for stack, pairs in by_stack.items():
            weights = np.stack(
                [weight for weight, _ in pairs], axis=-1
            )  # [nudge, group, bin, term]
            scores = np.stack([scores for _, scores in pairs], axis=1)  # [group, term, (d, knot)]
            own[self.arms[stack.arm]] += stack.matrix @ (weights[0] @ scores).ravel()
            totals = stack.mass.reshape(*self.index.shape, -1) @ scores.transpose(0, 2, 1)
            level, low, high = (weights * totals).sum(axis=(2, 3))
            means[:, stack.arm] += level
            slope += (high - low) / np.ptp(_NUDGE)
        value = found.value.reshape(groups, -1) @ layers
        propensity = self.propensity[table.cell]
        slope /= np.bincount(self.group, table.mass * propensity * (1 - propensity)) / self.share
        own -= means.ravel()[2 * self.group + table.instrument]
        own *= self.weight * self.share[self.group] / table.mass
        own += (value - self.share @ value)[self.group]
        return own + (table.instrument - propensity) * slope[self.group]


@dataclass(frozen=True)
class DualTables(EventTables):
    """Bounds ``[point, group, layer]``. If ``traced``, they are `Piecewise` at one point."""

    rows: GroupedRows
    noise: Array | None = None  # [arm, group], to remove the bounds' optimism
    traced: bool = False
    means_only: bool = False  # whether the layers will only be summed, so residuals can serve

    @property
    def are_cells(self) -> bool:
        """See `EventTables.are_cells`."""
        return self.rows.exact

    def _chance(self, arm: int) -> Array:
        index = self.rows.index + (_NUDGE if self.traced else _NUDGE[:1])
        return expit(index if arm else -index)

    def _sum(self, stack: Stack, mask: Array, weight: Array) -> Any:
        """Weigh an event's rates by ``weight[point or nudge, group, bin]``."""
        first = weight[:1] if self.traced else weight
        value = (first.transpose(1, 0, 2) @ stack.rates(mask)).transpose(1, 0, 2)
        return Piecewise(value, ((1.0, Term(stack, mask, weight)),)) if self.traced else value

    def _over_layers(self, found: Any, stack: Stack) -> Any:
        """Sum to ``[point, group, 1]``, which then stands for every layer of the variable."""
        if not self.traced:
            return found @ stack.thickness[:, None]
        terms = tuple((k * stack.thickness, term._replace(summed=True)) for k, term in found.terms)
        return Piecewise(found.value @ stack.thickness[:, None], terms)

    def rate(self, event: Event) -> Any:
        """Return the event's reweighted rate in its arm."""
        ones = np.ones_like(self._chance(event.arm))
        return self._sum(self.rows.stacks[event.arm], event.mask, ones)

    def seen(self, event: Event) -> Any:
        """See `EventTables.seen`."""
        return self._sum(self.rows.stacks[event.arm], event.mask, self._chance(event.arm))

    def _best(self, stack: Stack, mask: Array, drop: Array, rise: Array) -> Any:
        """Return the shortfall when q falls on the better side of each layer."""
        first, second = self._sum(stack, mask, drop), self._sum(stack, 1 - mask, rise)
        best = np.minimum(first, second)
        if self.noise is None:
            return best
        total = stack.mass.sum(axis=(2, 3))
        variance = (drop * total).sum(axis=-1) * (rise * total).sum(axis=-1) * self.noise[stack.arm]
        most = self._sum(stack, mask, (1 - self._chance(stack.arm)) * (drop > 0))
        cautious = best + optimism(first, second, variance[..., None])
        return np.minimum(cautious, most) if stack in self.rows.stacks else cautious

    def end(self, event: Event, upper: bool, c: Array) -> Any:
        """See `EventTables.end`."""
        rows, chance, c = self.rows, self._chance(event.arm), c[:, None, None]
        stack, mask = rows.stacks[event.arm], 1 - event.mask if upper else event.mask
        reached = chance - c <= (1e-12 * chance if rows.exact else c / _MOST_RISE)
        drop = 1 - chance / np.minimum(chance + c, 1)
        weights = drop * ~reached, c * ~reached / np.where(reached, 1, chance - c)
        shortfall = self._best(stack, mask, *weights)
        if rows.residuals and self.means_only and (event.dose or event.outcome is not None):
            residuals = rows.residuals[event.arm]
            shortfall = np.minimum(
                self._over_layers(shortfall, stack),
                self._over_layers(self._best(residuals, mask, *weights), residuals),
            )
        if reached.any():
            shortfall = shortfall + self._sum(stack, mask, drop * reached)
        return self.rate(event) + shortfall if upper else self.rate(event) - shortfall

    def change(self, bound: Bound, points: Array) -> Any:
        """Return how far a bound is from the rate that it starts at when nothing is relaxed."""
        event, complement = bound.unrelaxed
        tables = replace(self, means_only=bound.event.treatment is None and not bound.event.forced)
        found = bound(tables, points)
        return found + self.rate(event) - 1 if complement else found - self.rate(event)
