"""The estimate and its draws when a first step models the propensity.

A bound is the first step's own estimate with nothing relaxed, plus the change from there that
`dual_tables` gives. A statistic's draws are linear in its influence function, and are made in the
statistic's own dimension.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import Adjustment, LogitAdjustment
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.inference.resampling import Bootstrap, LinearSampler
from ivsensitivity._core.limits import MAX_KEPT
from ivsensitivity._methods.breakdown.cell_estimator import CellEstimator
from ivsensitivity._methods.breakdown.cells import EachCell
from ivsensitivity._methods.breakdown.closed_form import ClosedForm
from ivsensitivity._methods.breakdown.crossfit import CrossFitAdjustment
from ivsensitivity._methods.breakdown.dual_tables import DualTables, GroupedRows
from ivsensitivity._methods.breakdown.events import Averages, Bound, Event, Relaxation, tail_events
from ivsensitivity._methods.breakdown.layers import two_kinds
from ivsensitivity._methods.breakdown.long_tails import allowing_for_tails, long_tails
from ivsensitivity._methods.breakdown.memo import Memo
from ivsensitivity._methods.breakdown.outcome_groups import (
    has_large_cells,
    regress_arms,
    similar_cells,
)
from ivsensitivity._methods.breakdown.tails import Tails, deciding_layers

_CHUNK = 2**15  # numbers in one temporary array
_POINTS = 64  # in one linearisation
_DIFFERENCE = 1e-7


class OnePassEstimator:
    """Estimates from a first step, for entries with an ``outcome`` and ``dose`` in [0, 1]."""

    is_small = False

    def __init__(self, adjustment: Adjustment, outcome: Array, dose: Array) -> None:
        self._adjustment, self._variables = adjustment, {"outcome": outcome, "dose": dose}
        self._kind = two_kinds(adjustment.table.instrument, dose)
        self._rows: dict[str, GroupedRows] = {}
        self._anchors: dict[Event, tuple[float, Array]] = {}
        self.estimate = OnePassState(self)
        self.held_out = OnePassState(self, held_out=True)

    @cached_property
    def _weight(self) -> Array:
        return self._adjustment.reweight(self._adjustment.table.mass)

    @cached_property
    def _basis(self) -> CovariateBasis | None:
        """The working model's regressors; None if the cells can be the groups."""
        adjustment = self._adjustment
        if isinstance(adjustment, CrossFitAdjustment):
            return adjustment.predictions()
        assert isinstance(adjustment, LogitAdjustment)
        basis = adjustment.logit.basis
        return None if has_large_cells(adjustment.table) or basis.saturated else basis

    def rows(self, bound: Bound) -> GroupedRows:
        """Return the rows, grouped to suit the variable that the bound reads."""
        name = "outcome" if bound.reads_outcome else "dose"
        if name not in self._rows:
            adjustment, values = self._adjustment, self._variables[name]
            table, propensity = adjustment.table, adjustment.propensity
            group, model, basis = np.arange(table.n_cells), None, self._basis
            if basis is not None:
                robust = not np.isin(values, (0, 1)).all()
                model = regress_arms(table, basis, values, propensity, robust)
                group = similar_cells(table, propensity, model)
            self._rows[name] = GroupedRows(
                table, propensity, self._weight, values, self._kind, group, model
            )
        return self._rows[name]

    def anchor(self, bound: Bound) -> tuple[float, Array]:
        """Return the adjusted mean that the bound starts from, and its influence."""
        event, complement = bound.unrelaxed
        if event not in self._anchors:
            low, high = event.mask[self._kind].T
            values = low + (high - low) * self._variables["dose" if event.dose else "outcome"]
            means, influences = self._adjustment.arm_mean(values[:, None], event.arm)
            self._anchors[event] = float(means[0]), influences[:, 0]
        mean, influence = self._anchors[event]
        return (1 - mean, -influence) if complement else (mean, influence)

    def _mean_influence(self, bound: Bound, at: Relaxation) -> Array:
        points, influence = bound.points(at), self.anchor(bound)[1]
        if not points.any() and bound.joint and not bound.event.forced:
            return influence
        rows = self.rows(bound)
        change = DualTables(rows, traced=True).change(bound, points)
        return influence + rows.influence(change, rows.stacks[0].thickness)

    def _tails_influence(self, upper: bool, at: Relaxation, slope: float) -> Array:
        bounds = [Bound(event, True, at.joint) for event in tail_events(upper)]
        rows = self.rows(bounds[0])
        found = [bound(DualTables(rows, traced=True), bound.points(at)) for bound in bounds]
        curves = np.concatenate([rows.share @ part.value[0] for part in found])
        cap = (ClosedForm().most_defiers(self.estimate, at) if slope > 0 else at.defiers).item()
        weights = deciding_layers(curves, rows.stacks[0].thickness, cap, slope).reshape(2, -1)
        total = np.zeros(len(self._kind))
        for part, layers in zip(found, weights, strict=True):
            if layers.any():
                total -= rows.influence(part, layers)
        return total

    def _influence(
        self, statistic: Callable[[Relaxation, Averages], Array], at: Relaxation
    ) -> Array:
        """Return the influence ``[..., point, entry]``, by the chain rule."""
        asked = _Nudged(self.estimate, {}, 0)
        statistic(at, asked)
        nudged = statistic(at, replace(asked, size=len(asked.parts)))
        slopes = (nudged[1::2] - nudged[::2]) / (2 * _DIFFERENCE)  # [part, ..., point]
        result = np.zeros((*nudged.shape[1:], len(self._kind)))
        for part, slope in zip(asked.parts, slopes, strict=True):
            for point in range(len(at.defiers)):
                used, one = (
                    np.argwhere(np.abs(slope[..., point]) > 1e-7),
                    at.take(slice(point, point + 1)),
                )
                if not len(used):
                    continue
                if isinstance(part, Bound):
                    column = self._mean_influence(part, one)
                else:
                    column = self._tails_influence(part[0], one, part[1][point])
                for place in used:
                    result[*place, point] += slope[*place, point] * column
        return result

    def deviations(
        self, statistic: Callable[[Relaxation, Averages], Array], at: Relaxation, run: Bootstrap
    ) -> Array:
        """Return draws ``[draw, ..., point]`` of a statistic's error.

        Points that do not fit in memory together get draws that are good one at a time.
        """
        centre = statistic(at, self.estimate)[0]
        run.check_size(centre.size)
        size = int(np.clip(MAX_KEPT // (len(self._kind) * centre[..., 0].size), 1, _POINTS))
        units, parts = self._adjustment.table.units, []
        for first in range(0, len(at.defiers), size):
            part = at.take(slice(first, first + size))
            influence = self._influence(statistic, part)
            columns = influence.reshape(-1, len(self._kind)).T
            sampler = LinearSampler.of(units, np.zeros(columns.shape[1]), columns)
            draws = replace(run, step=1.0, n_jobs=1).draws(sampler, np.asarray)
            ratio = long_tails(units, columns).reshape(influence.shape[:-1]) * part.weighs_tails
            parts.append(allowing_for_tails(draws.reshape(-1, *ratio.shape), ratio))
        return np.concatenate(parts, axis=-1)

    def each_cell(self) -> tuple[EachCell, Array]:
        """Return a state with a draw for each group, and each cell's position among the draws."""
        rows, table = self.rows(Bound(Event(0, outcome=1), False)), self._adjustment.table
        arms = np.bincount(2 * rows.group + table.instrument, table.mass)
        mass = rows.weight * arms[2 * rows.group + table.instrument]
        order = np.argsort(rows.group, kind="stable")
        # Only these three columns are read, and nothing is drawn.
        grouped = replace(
            table, cell=rows.group[order], mass=mass[order], instrument=table.instrument[order]
        )
        outcome, dose = (values[order] for values in self._variables.values())
        position = np.empty(table.n_cells, dtype=int)
        position[table.cell] = rows.group
        return EachCell(CellEstimator(grouped, outcome, dose).estimate), position


@dataclass(frozen=True, eq=False)
class OnePassState:
    """The sample itself, as a batch of one. If ``held_out``, its bounds are free of optimism."""

    source: OnePassEstimator
    held_out: bool = False
    _memo: Memo = field(default_factory=Memo)

    def _averaged(self, bound: Bound, points: Array, change: bool) -> Array:
        """Return the bound, or its change, averaged over groups: ``[point, layer]``."""
        rows = self.source.rows(bound)
        tables = DualTables(rows, rows.noise if self.held_out else None)
        function = partial(tables.change, bound) if change else partial(bound, tables)
        size = max(_CHUNK // (len(rows.share) * len(rows.stacks[0].thickness)), 1)
        starts = range(0, len(points), size)
        return np.vstack([rows.share @ function(points[k : k + size]) for k in starts])

    def _mean(self, bound: Bound, points: Array) -> Array:
        anchor = self.source.anchor(bound)[0]
        if not points.any() and bound.joint and not bound.event.forced:
            return np.full(len(points), anchor)
        return (
            anchor
            + self._averaged(bound, points, True) @ self.source.rows(bound).stacks[0].thickness
        )

    def mean(self, bound: Bound, relaxation: Relaxation) -> Array:
        """See `Averages.mean`."""
        return self._memo(bound, bound.points(relaxation), partial(self._mean, bound))[None]

    def tails(self, upper: bool, relaxation: Relaxation, slope: object = None) -> Tails:
        """See `Averages.tails`."""
        bounds = [Bound(event, True, relaxation.joint) for event in tail_events(upper)]
        thickness = self.source.rows(bounds[0]).stacks[0].thickness

        def kinks(points: Array) -> Array:
            curves = np.hstack([self._averaged(bound, points, False) for bound in bounds])
            return np.stack(Tails.of(curves, thickness), axis=1)

        found = self._memo(tuple(bounds), bounds[0].points(relaxation), kinks)
        return Tails(*found.transpose(1, 0, 2)[:, None])


@dataclass(frozen=True)
class _Nudged:
    """The estimate, with each of ``size`` parts moved down and up in a pair of draws.

    With a size of zero it only lists the parts that a statistic asks for.
    """

    estimate: OnePassState
    parts: dict[Any, int]
    size: int

    def _nudge(self, part: Any) -> Array:
        position = self.parts.setdefault(part, len(self.parts))
        nudge = np.zeros((max(self.size, 1), 2))
        nudge[position : position + bool(self.size)] = -_DIFFERENCE, _DIFFERENCE
        return nudge.reshape(-1, 1)

    def mean(self, bound: Bound, relaxation: Relaxation) -> Array:
        return self.estimate.mean(bound, relaxation) + self._nudge(bound)

    def tails(
        self, upper: bool, relaxation: Relaxation, slope: Callable[[Averages], Array | float]
    ) -> Tails:
        slopes = np.broadcast_to(slope(self.estimate), relaxation.defiers.shape)
        found = self.estimate.tails(upper, relaxation)
        nudge = self._nudge((upper, tuple(slopes.tolist())))[..., None]
        return found._replace(moved=found.moved + nudge)
