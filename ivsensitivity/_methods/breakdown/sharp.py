"""Sharp bounds for a binary outcome and treatment: `latent`'s programme in each cell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._methods.breakdown.cells import CellState, CellTables, least_rate
from ivsensitivity._methods.breakdown.closed_form import NO_COMPLIERS
from ivsensitivity._methods.breakdown.events import Bound, Event, Relaxation
from ivsensitivity._methods.breakdown.latent import (
    OBSERVED,
    CellProgramme,
    LatentTypes,
    latent_types,
    limited_events,
    right_side,
    with_allowance,
)

_BATCH = 2**13


def cell_limits(cells: CellState, at: Relaxation) -> Array:
    """Return every cell's right-hand side, ``[row, point, draw, cell]``."""
    rates, propensity = cells.rates, cells.propensity
    chances = np.stack([1 - propensity, propensity])[:, None, None]
    if at.joint:  # all eight events in one pass
        both = np.stack([rates, 1 - rates])[..., None, :, :]
        noise = None if cells.noise is None else cells.noise[:, None, None, None, None]
        ends = least_rate(both, chances[..., None, :, :], at.c_outcome[:, None, None], noise)
        least, complement = ends.reshape(2, len(OBSERVED), *ends.shape[-3:])
        most = 1 - complement
    else:
        tables, points = CellTables(rates, propensity, cells.noise), np.column_stack(at[:3])
        least, most = (
            np.array(
                [Bound(event, upper, False)(tables, points) for event in limited_events(False)]
            )
            for upper in (False, True)
        )
    seen = (rates * chances).reshape(len(OBSERVED), 1, *propensity.shape)
    return right_side(seen, least, most, at.defiers[:, None, None], at.joint)


def batches(cells: CellState, at: Relaxation) -> Iterator[tuple[Array, Array]]:
    """Yield `cell_limits` for a few points at a time, with their ``direct[point, 1]``."""
    size = max(_BATCH // cells.share.size, 1)
    for first in range(0, len(at.defiers), size):
        part = at.take(slice(first, first + size))
        yield cell_limits(cells, part), part.direct[:, None]


def types_at(at: Relaxation) -> LatentTypes:
    """Return the fewest types that these points need."""
    return latent_types(bool(at.direct.any()))


def _ratio_programme(at: Relaxation, sign: int) -> CellProgramme:
    types = types_at(at)
    numerator = sign * types.targets["complier_itt"]
    return CellProgramme(types, at.joint, numerator, np.stack([numerator, types.compliers]))


def _least_ratio(
    programme: CellProgramme, share: Array, limits: Array, direct: Array
) -> tuple[Array, Array]:
    """Minimise a ratio of averages over cells by Dinkelbach's method.

    Returns the ratio ``[point, draw]`` and the slope at which a solution attained it.
    """
    ratio = np.full(limits.shape[1:3], 2.0)  # above any effect, so the first step seeks compliers
    slope, moving = ratio.copy(), np.ones(ratio.shape, dtype=bool)
    share, direct = np.broadcast_to(share, limits.shape[1:]), np.broadcast_to(direct, ratio.shape)
    while moving.any():
        solution = programme.together(
            limits[:, moving], share[moving], direct[moving], ratio[moving]
        )
        numerator, compliers = (solution * share[moving]).sum(axis=-1)
        found = np.clip(numerator / np.maximum(compliers, NO_COMPLIERS), -1, 1)
        better = (compliers > NO_COMPLIERS) & (found < ratio[moving] - 1e-13)
        moving[moving] = better
        slope[moving], ratio[moving] = ratio[moving], found[better]
    return np.where(ratio > 1, np.nan, ratio), slope


@dataclass(frozen=True, eq=False)
class Sharp:
    """The "sharp" bounds. The methods match those of `ClosedForm`."""

    noisy: Array | bool = False  # the cells whose misfit does not count as refuting anything

    def _batches(self, cells: CellState, at: Relaxation) -> Iterator[tuple[Array, Array]]:
        for limits, direct in batches(cells, at):
            yield (
                with_allowance(limits, at.joint, self.noisy) if at.direct.any() else limits,
                direct,
            )

    def _least(
        self, cells: CellState, objective: Array, at: Relaxation, slope: float = 0.0
    ) -> Array:
        types = types_at(at)
        output = objective - slope * types.compliers
        programme = CellProgramme(types, at.joint, objective, output[None])
        solved = (
            programme.together(limits, cells.share, direct, slope)[0]
            for limits, direct in self._batches(cells, at)
        )
        return np.concatenate([(values * cells.share).sum(axis=-1) for values in solved]).T

    def probability(self, state: CellState, event: Event, at: Relaxation, upper: bool) -> Array:
        """Return one end ``[draw, point]`` of an event's probability."""
        sign = -1 if upper else 1
        return sign * self._least(state, sign * types_at(at).mass(event), at)

    def end(self, state: CellState, target: str, at: Relaxation, upper: bool) -> Array:
        """Return one end ``[draw, point]`` of a target's set."""
        sign = -1 if upper else 1
        if target != "late":
            return sign * self._least(state, sign * types_at(at).targets[target], at)
        programme = _ratio_programme(at, sign)
        ratios = [
            _least_ratio(programme, state.share, *part)[0] for part in self._batches(state, at)
        ]
        return sign * np.concatenate(ratios).T

    def late_margin(self, state: CellState, sign: int, threshold: float, at: Relaxation) -> Array:
        """Return the least value of ``sign * (late - threshold)`` times the compliers' share."""
        return self._least(state, sign * types_at(at).targets["complier_itt"], at, sign * threshold)

    def attaining(self, state: CellState, target: str, at: Relaxation, upper: bool) -> Array:
        """Return the signed masses ``[type, cell]`` at one end, for one sample and one point."""
        sign, types, slope = -1 if upper else 1, types_at(at), 0.0
        limits, direct = next(self._batches(state, at))
        if target == "late":
            found = _least_ratio(_ratio_programme(at, sign), state.share, limits, direct)
            target, slope = "complier_itt", found[1].item()
        programme = CellProgramme(
            types, at.joint, sign * types.targets[target], np.diag(types.sign)
        )
        return programme.together(limits, state.share, direct, slope)[:, 0, 0]
