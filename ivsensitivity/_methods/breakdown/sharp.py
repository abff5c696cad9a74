"""Sharp bounds for a binary outcome: a linear programme over the latent types in each cell.

The unknowns are the 32 masses of (D(0), D(1), Y(0), Y(1), Z). The data enter only on the right:
they fix the observed table, and c-dependence limits each event's mass in the other arm.

Eight more unknowns are negative masses of compliers, at a prohibitive cost. They are zero wherever
the assumptions fit, and measure the misfit elsewhere. So every cell and every bootstrap draw has a
solution, and with nothing relaxed that solution gives the Wald ratio.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._methods.breakdown.closed_form import CONTRASTS, NO_COMPLIERS
from ivsensitivity._methods.breakdown.events import Bound, Event, Relaxation, observed_bounds
from ivsensitivity._methods.breakdown.programme import Programme

_PROPER = np.array(list(np.ndindex(2, 2, 2, 2, 2)))
# A row (D(0), D(1), Y(0), Y(1), Z) for each unknown, and the sign of its mass.
TYPES = np.vstack([_PROPER, _PROPER[_PROPER[:, 0] < _PROPER[:, 1]]])
SIGN = np.where(np.arange(len(TYPES)) < len(_PROPER), 1.0, -1.0)
MISFIT = 1e-8  # a negative mass above this refutes the assumptions

_TAKES, _OUTCOMES, _ARM = TYPES[:, :2].T, TYPES[:, 2:4].T, TYPES[:, 4]
_COMPLIER, _DEFIER = SIGN * (_TAKES[0] < _TAKES[1]), SIGN * (_TAKES[0] > _TAKES[1])
_NEGATIVE = (SIGN < 0).astype(float)
_PENALTY = 100.0  # far above any shadow price, since all coefficients are 0 or 1 in size
_BATCH = 2**13

OBSERVED = [Event(*triple) for triple in np.ndindex(2, 2, 2)]
_MARGINS = [e for z, v in np.ndindex(2, 2) for e in (Event(z, treatment=v), Event(z, outcome=v))]


class Cells(Protocol):
    """A batch of samples, as tables ``[..., draw, cell]`` and the cells' shares."""

    @property
    def rates(self) -> Array:
        """P(D=d, Y=y | Z=z), with the axes z, d and y first."""

    @property
    def propensity(self) -> Array:
        """P(Z=1)."""

    @property
    def weight(self) -> Array:
        """Each cell's share of the sample."""


def limited_events(joint: bool) -> list[Event]:
    """Return the events whose probabilities c-dependence limits."""
    return OBSERVED if joint else _MARGINS


def _mass(event: Event) -> Array:
    """Return the coefficients of an event's probability."""
    taken = np.full(len(TYPES), event.arm) if event.forced else _TAKES[event.arm]
    outcome = np.where(taken, _OUTCOMES[1], _OUTCOMES[0])
    return SIGN * sum((taken == d) & (outcome == y) for d, y in event.parts)


_OBJECTIVES = {name: _mass(e) - _mass(e._replace(arm=0)) for name, e in CONTRASTS.items()}
_OBJECTIVES |= {"compliers": _COMPLIER, "complier_itt": _COMPLIER * (_OUTCOMES[1] - _OUTCOMES[0])}


def _matrix(joint: bool) -> Array:
    seen = [_mass(event) * (event.arm == _ARM) for event in OBSERVED]
    unseen = np.array([_mass(event) * (event.arm != _ARM) for event in limited_events(joint)])
    return np.vstack([seen, unseen, -unseen, _DEFIER])


_MATRICES = {joint: _matrix(joint) for joint in (False, True)}


def _programme(joint: bool, objective: Array, outputs: Array) -> Programme:
    """Minimise ``objective - slope * compliers``, once the misfit is as small as it can be."""
    cost = objective + _PENALTY * _NEGATIVE
    return Programme(_MATRICES[joint], len(OBSERVED), cost, -_COMPLIER, outputs)


def right_side(seen: Array, least: Array, most: Array, defiers: Array, joint: bool) -> Array:
    """Stack the rows' limits from the observed table ``[8, ...]`` and the events' bounds."""
    table = seen.reshape(2, 2, 2, *seen.shape[1:])
    own = np.array([sum(table[e.arm, d, y] for d, y in e.parts) for e in limited_events(joint)])
    rows = [*seen, *np.maximum(most - own, 0), *(own - least), defiers]
    return np.stack(np.broadcast_arrays(*rows))


def cell_limits(cells: Cells, at: Relaxation, points: slice = slice(None)) -> Array:
    """Return every cell's right-hand side, ``[row, point, draw, cell]``."""
    rates, propensity = cells.rates, cells.propensity
    stacked = np.column_stack(at[:3])[points]
    chances = np.stack([1 - propensity, propensity])[:, None, None]
    if at.joint:
        least, most = observed_bounds(rates, chances, stacked[:, 0])
    else:
        least, most = (
            np.array([Bound(e, upper, False)(rates, propensity, stacked) for e in _MARGINS])
            for upper in (False, True)
        )
    seen = (rates * chances).reshape(len(OBSERVED), 1, *propensity.shape)
    return right_side(seen, least, most, stacked[:, 2, None, None], at.joint)


def _solve(programme: Programme, limits: Array, slopes: Array | float = 0.0) -> Array:
    shape = limits.shape[1:]
    flat = np.broadcast_to(slopes, shape).ravel()
    return programme.solve(limits.reshape(len(limits), -1), flat).reshape(-1, *shape)


def batches(cells: Cells, at: Relaxation) -> Iterator[Array]:
    """Yield `cell_limits` for a few points at a time."""
    size = max(_BATCH // cells.weight.size, 1)
    for first in range(0, len(at.defiers), size):
        yield cell_limits(cells, at, slice(first, first + size))


def least_defiers(limits: Array, joint: bool) -> Array:
    """Return the least cap on defiers that fits each right-hand side; infinity if none does."""
    uncapped = np.concatenate([limits[:-1], np.ones_like(limits[-1:])])
    defiers, misfit = _solve(_programme(joint, _DEFIER, np.stack([_DEFIER, _NEGATIVE])), uncapped)
    return np.where(misfit > MISFIT, np.inf, np.where(defiers > MISFIT, defiers, 0.0))


def _least_ratio(programme: Programme, limits: Array, weight: Array) -> tuple[Array, Array]:
    """Minimise a ratio of averages over cells by Dinkelbach's method.

    Returns the ratio ``[point, draw]`` and the slope at which a solution attained it.
    """
    ratio = np.full(limits.shape[1:3], 2.0)  # above any effect, so the first step seeks compliers
    slope, moving = ratio.copy(), np.ones(ratio.shape, dtype=bool)
    weight = np.broadcast_to(weight, limits.shape[1:])
    while moving.any():
        solution = _solve(programme, limits[:, moving], ratio[moving][:, None])
        numerator, share = (solution * weight[moving]).sum(axis=-1)
        found = np.clip(numerator / np.maximum(share, NO_COMPLIERS), -1, 1)
        better = (share > NO_COMPLIERS) & (found < ratio[moving] - 1e-13)
        moving[moving] = better
        slope[moving], ratio[moving] = ratio[moving], found[better]
    return np.where(ratio > 1, np.nan, ratio), slope


class Sharp:
    """The "sharp" bounds. The methods match those of `ClosedForm`."""

    def _least(self, cells: Cells, objective: Array, at: Relaxation, slope: float = 0.0) -> Array:
        programme = _programme(at.joint, objective, (objective - slope * _COMPLIER)[None])
        solved = (_solve(programme, limits, slope)[0] for limits in batches(cells, at))
        return np.concatenate([(values * cells.weight).sum(axis=-1) for values in solved]).T

    def _ratio_programme(self, joint: bool, sign: int) -> Programme:
        numerator = sign * _OBJECTIVES["complier_itt"]
        return _programme(joint, numerator, np.stack([numerator, _COMPLIER]))

    def probability(self, state: Cells, event: Event, at: Relaxation, upper: bool) -> Array:
        """Return one end ``[draw, point]`` of an event's probability."""
        sign = -1 if upper else 1
        return sign * self._least(state, sign * _mass(event), at)

    def end(self, state: Cells, target: str, at: Relaxation, upper: bool) -> Array:
        """Return one end ``[draw, point]`` of a target's set."""
        sign = -1 if upper else 1
        if target != "late":
            return sign * self._least(state, sign * _OBJECTIVES[target], at)
        programme = self._ratio_programme(at.joint, sign)
        ratios = [_least_ratio(programme, part, state.weight)[0] for part in batches(state, at)]
        return sign * np.concatenate(ratios).T

    def late_margin(self, state: Cells, sign: int, threshold: float, at: Relaxation) -> Array:
        """Return the least value of ``sign * (late - threshold)`` times the compliers' share."""
        return self._least(state, sign * _OBJECTIVES["complier_itt"], at, sign * threshold)

    def attaining(self, state: Cells, target: str, at: Relaxation, upper: bool) -> Array:
        """Return the signed masses ``[type, cell]`` at one end, for one sample and one point."""
        sign, limits, slope = -1 if upper else 1, cell_limits(state, at), 0.0
        if target == "late":
            programme = self._ratio_programme(at.joint, sign)
            target, slope = "complier_itt", _least_ratio(programme, limits, state.weight)[1].item()
        programme = _programme(at.joint, sign * _OBJECTIVES[target], np.diag(SIGN))
        return _solve(programme, limits, slope)[:, 0, 0]
