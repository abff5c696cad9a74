"""IVBreakdown's states and draws under a logit first step.

A bound is the doubly robust estimate with nothing relaxed, plus the distance from it that the
fitted models give, averaged over rows. Draws multiply its influence function, which includes every
estimated coefficient, by normal weights: one for each row or cluster.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit, logit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import LogitAdjustment
from ivsensitivity._core.limits import MAX_KEPT
from ivsensitivity._methods.breakdown.cells import Memo
from ivsensitivity._methods.breakdown.events import Bound, Relaxation
from ivsensitivity._methods.breakdown.outcome_model import OutcomeModel, joint_rates

_CHUNK = 2**13  # layers times cells
_POINTS = 8
_KEPT = 2**21
_KNOTS = 6
_STEP = 1e-6
# A bound jumps where c passes the propensity, and a wide difference counts the rows that cross.
_PROPENSITY_STEP = 0.05


@dataclass(frozen=True)
class _Chunk:
    """The fitted models in a run of cells."""

    cells: slice
    propensity: Array
    treated: Array
    above: Array
    rates: Array


class LogitStep:
    """The estimate, which is also its own state, and the draws under ``adjust="logit"``."""

    def __init__(self, adjustment: LogitAdjustment, outcome: Array) -> None:
        self._adjustment, self._model = adjustment, OutcomeModel(adjustment, outcome)
        self._share = np.bincount(adjustment.table.cell, adjustment.table.mass)
        self._memo, self._anchors = Memo(), Memo()
        self._kept: list[_Chunk] | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": None}

    @property
    def estimate(self) -> "LogitStep":
        """The state of the sample itself."""
        return self

    def _fitted(self) -> Iterator[_Chunk]:
        size = _CHUNK // len(self._model.thickness)
        for first in range(0, len(self._share), size):
            cells = slice(first, first + size)
            treated, above = self._model.chances(cells)
            propensity = self._adjustment.propensity[None, cells]
            yield _Chunk(cells, propensity, treated, above, joint_rates(treated, above))

    def _chunks(self) -> Iterator[_Chunk]:
        if self._kept is None and len(self._share) * len(self._model.thickness) <= _KEPT:
            self._kept = list(self._fitted())
        return self._fitted() if self._kept is None else iter(self._kept)

    def _layers(self, bound: Bound) -> tuple[slice, Array]:
        if bound.reads_outcome:
            return slice(None), self._model.thickness
        return slice(1), np.ones(1)

    def _distance(self, bound: Bound, rates: Array, propensity: Array, points: Array) -> Array:
        """Return how far the relaxation moves the bound, ``[point, layer, cell]``."""
        unrelaxed = np.tensordot(bound.weights, rates[bound.event.arm])
        return bound(rates, propensity, points) - unrelaxed

    def _anchor(self, bound: Bound) -> tuple[Array, Array]:
        """Return the adjusted mean that the bound starts from, and its influence."""
        low, high = bound.weights[self._adjustment.table.treatment].T
        values = low + (high - low) * self._model.scaled
        return self._adjustment.arm_mean(values[:, None], bound.event.arm)

    def _average(self, bound: Bound, points: Array) -> Array:
        layers, thickness = self._layers(bound)
        anchor = self._anchors(bound, np.zeros((1, 0)), lambda _: self._anchor(bound)[0])
        result = np.full((len(points), 1), anchor)
        for chunk in self._chunks():
            rates, share = chunk.rates[..., layers, :], self._share[chunk.cells]
            for first in range(0, len(points), _POINTS):
                part = slice(first, first + _POINTS)
                distance = self._distance(bound, rates, chunk.propensity, points[part])
                result[part, 0] += distance @ share @ thickness
        return result

    def mean(self, bound: Bound, relaxation: Relaxation) -> Array:
        """See `Averages.mean`."""
        return self._memo(bound, bound.points(relaxation), partial(self._average, bound)).T

    def within_cells(self, bound: Bound, points: Array) -> Array:
        """Return the fitted models' bound at each distinct covariate value, ``[point, cell]``."""
        thickness = self._model.thickness
        return np.hstack([thickness @ bound(c.rates, c.propensity, points) for c in self._chunks()])

    def _slopes(self, bound: Bound, chunk: _Chunk, points: Array) -> Iterator[tuple[tuple, Array]]:
        """Yield the distance ``[point, layer, cell]``, then its slope in each logit's index."""
        layers, _ = self._layers(bound)
        rates, propensity = chunk.rates[..., layers, :], chunk.propensity
        distance = partial(self._distance, bound, points=points)
        base = distance(rates, propensity)
        yield ("rows",), base
        ends = [expit(logit(propensity) + h * _PROPENSITY_STEP) for h in (-1, 1)]
        change = distance(rates, ends[1]) - distance(rates, ends[0])
        yield ("propensity",), change / (2 * _PROPENSITY_STEP)
        for z in bound.arms:
            treated, above = chunk.treated[z], chunk.above[z, :, layers]
            spread = _STEP * treated * (1 - treated)
            if spread.max() > 1e-15:
                moved = rates.copy()
                moved[z] = joint_rates((treated + spread)[None], above[None])[0]
                yield ("treatment", z), (distance(moved, propensity) - base) / _STEP
            for d in (0, 1) if bound.reads_outcome else ():
                spread = _STEP * rates[z, d, 1] * (1 - above[d])
                if spread.max() > 1e-15:
                    moved = rates.copy()
                    moved[z, d] += [-spread, spread]
                    yield ("outcome", z, d), (distance(moved, propensity) - base) / _STEP

    def loadings(self, bound: Bound, points: Array) -> Array:
        """Return ``[unit, point]`` numbers whose sum, with normal weights, is one draw."""
        adjustment, model = self._adjustment, self._model
        table, thickness = adjustment.table, self._layers(bound)[1]
        distances = np.empty((len(self._share), len(points)))
        gradients: dict[tuple, Array] = {}
        for chunk in self._chunks():
            weighted = adjustment.basis[chunk.cells] * self._share[chunk.cells, None]
            for key, values in self._slopes(bound, chunk, points):
                if key == ("rows",):
                    distances[chunk.cells] = (thickness @ values).T
                else:
                    gradients[key] = gradients.get(key, 0) + thickness[:, None] * (
                        values @ weighted
                    )
        influence = (distances - self._share @ distances)[table.cell] + self._anchor(bound)[1]
        for (name, *arm), gradient in gradients.items():
            if name == "propensity":
                shift = adjustment.basis @ (adjustment.logit.bread @ gradient.sum(axis=1).T)
                score = table.instrument - adjustment.propensity[table.cell]
                influence += score[:, None] * shift[table.cell]
            elif name == "treatment":
                fits = model.treatment[arm[0]]
                influence[fits.rows] += model.influence(fits, gradient.sum(axis=1)[:, None], False)
            else:
                fits = model.outcome[arm[0]][arm[1]]
                influence[fits.rows] += model.influence(fits, gradient, True)
        totals = table.units.matrix @ influence
        totals *= np.sqrt(table.units.copies)[:, None]
        return totals

    def sampler(self, relaxation: Relaxation) -> "_Multipliers":
        """Return draws that are good at these values."""
        return _Multipliers(self, relaxation, len(self._adjustment.table.units.copies))


def _interpolation(points: Array) -> tuple[Array, Array]:
    """Choose a few knots; return them, and the weights ``[knot, point]`` that give the points."""
    distinct, position = np.unique(points, axis=0, return_inverse=True)
    monotone = all((step >= 0).all() or (step <= 0).all() for step in np.diff(distinct, axis=0).T)
    if len(distinct) <= _KNOTS or not monotone:
        return distinct, np.eye(len(distinct))[:, position.ravel()]
    travelled = np.abs(distinct - distinct[0]).sum(axis=1)
    # Standard errors bend most near zero, so the knots are closer there.
    count = _KNOTS + int(5 * np.ptp(distinct, axis=0).max())
    wanted = travelled[-1] * np.linspace(0, 1, count) ** 1.5
    chosen = np.unique(np.searchsorted(travelled, wanted))
    weights = [np.interp(travelled, travelled[chosen], row) for row in np.eye(len(chosen))]
    return distinct[chosen], np.array(weights)[:, position.ravel()]


class _Multipliers:
    def __init__(self, step: LogitStep, relaxation: Relaxation, width: int) -> None:
        self._step, self._relaxation, self.width = step, relaxation, width
        self._parts: dict[Bound, tuple[Array, Array, Array]] = {}

    def parts(self, bound: Bound) -> tuple[Array, Array, Array]:
        if bound not in self._parts:
            knots, weights = _interpolation(bound.points(self._relaxation))
            if len(knots) * self.width > MAX_KEPT:
                raise ValueError(
                    f"{len(knots):,} values of c for {self.width:,} rows are more than the limit "
                    f"of {MAX_KEPT:,} numbers. Ask for fewer values at a time."
                )
            estimate = self._step.mean(bound, self._relaxation)
            self._parts[bound] = estimate, self._step.loadings(bound, knots), weights
        return self._parts[bound]

    @property
    def centre(self) -> "_Draws":
        return _Draws(self, np.zeros((1, self.width)))

    def draw(self, generator: np.random.Generator, size: int, step: float) -> "_Draws":
        return _Draws(self, generator.normal(scale=step, size=(size, self.width)))


@dataclass(frozen=True)
class _Draws:
    source: _Multipliers
    multipliers: Array

    def mean(self, bound: Bound, relaxation: Relaxation) -> Array:
        estimate, loadings, weights = self.source.parts(bound)
        return estimate + (self.multipliers @ loadings) @ weights
