"""The latent types of a binary outcome and treatment, and the linear programme over their masses.

A type is (D(0), D(1), Y(d, z) for each d and z, Z): 32 of them without a direct effect, and 128
with one. The data enter only on the right: they fix the observed table, and c-dependence limits
each event's mass in the other arm.

Eight more unknowns are negative masses of compliers, at a prohibitive cost. They are zero wherever
the assumptions fit, and measure the misfit elsewhere. So every cell and every bootstrap draw has a
solution, and with nothing relaxed that solution gives the Wald ratio.
"""

from functools import cache

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._methods.breakdown.closed_form import CONTRASTS
from ivsensitivity._methods.breakdown.events import Event
from ivsensitivity._methods.breakdown.programme import Programme

MISFIT = 1e-8  # a negative mass above this refutes the assumptions
_PENALTY = 100.0  # far above any shadow price, since all coefficients are 0 or 1 in size
_PROHIBITIVE = 10 * _PENALTY  # a price at which no direct effect is worth having

OBSERVED = [Event(z, d, y) for z, d, y in np.ndindex(2, 2, 2)]
_MARGINS = [e for z, v in np.ndindex(2, 2) for e in (Event(z, treatment=v), Event(z, outcome=v))]


def limited_events(joint: bool) -> list[Event]:
    """Return the events whose probabilities c-dependence limits."""
    return OBSERVED if joint else _MARGINS


class LatentTypes:
    """The unknowns, and the coefficients on them of each quantity."""

    def __init__(self, direct: bool) -> None:
        every = np.array(list(np.ndindex(*[2] * 7)))
        excluded = (every[:, 2] == every[:, 3]) & (every[:, 4] == every[:, 5])
        proper = every if direct else every[excluded]
        types = np.vstack([proper, every[excluded & (every[:, 0] < every[:, 1])]]).T
        self.has_direct = direct
        self.sign = np.where(np.arange(types.shape[1]) < len(proper), 1.0, -1.0)
        self.takes, self._outcomes, self.arm = types[:2], types[2:6].reshape(2, 2, -1), types[6]
        # Y(0) and Y(1), with the instrument held at its own value.
        self.outcomes = np.where(self.arm, self._outcomes[:, 1], self._outcomes[:, 0])
        self.direct = np.abs(np.diff(self._outcomes, axis=1)).max(axis=(0, 1)).astype(float)
        self.negative = (self.sign < 0).astype(float)
        self.compliers = self.sign * (self.takes[0] < self.takes[1])
        self.defiers = self.sign * (self.takes[0] > self.takes[1])
        self.targets = {
            name: self.mass(event) - self.mass(event._replace(arm=0))
            for name, event in CONTRASTS.items()
        }
        effect = self.outcomes[1] - self.outcomes[0]
        self.targets |= {"compliers": self.compliers, "complier_itt": self.compliers * effect}
        self.matrices = {joint: self._matrix(joint) for joint in (False, True)}

    def mass(self, event: Event) -> Array:
        """Return the coefficients of an event's probability."""
        if event.forced:
            return self.sign * (self.outcomes[event.arm] == event.outcome)
        taken = self.takes[event.arm]
        outcome = np.where(taken, self._outcomes[1, event.arm], self._outcomes[0, event.arm])
        return self.sign * event.mask[taken, outcome]

    def _matrix(self, joint: bool) -> Array:
        seen = [self.mass(event) * (event.arm == self.arm) for event in OBSERVED]
        unseen = np.array([self.mass(e) * (e.arm != self.arm) for e in limited_events(joint)])
        return np.vstack([seen, unseen, -unseen, self.defiers])


@cache
def latent_types(direct: bool) -> LatentTypes:
    """Return the types with or without a direct effect."""
    return LatentTypes(direct)


def right_side(seen: Array, least: Array, most: Array, defiers: Array, joint: bool) -> Array:
    """Stack the rows' limits from the observed table ``[8, ...]`` and the events' bounds."""
    table = seen.reshape(2, 2, 2, *seen.shape[1:])
    own = np.array([sum(table[e.arm, d, y] for d, y in e.parts) for e in limited_events(joint)])
    rows = [*seen, *np.maximum(most - own, 0), *(own - least), defiers]
    return np.stack(np.broadcast_arrays(*rows))


class CellProgramme:
    """Minimise ``objective - slope * compliers``, once the misfit is as small as it can be."""

    def __init__(self, types: LatentTypes, joint: bool, objective: Array, outputs: Array) -> None:
        cost, tilts = objective + _PENALTY * types.negative, -types.compliers[None]
        matrix, self._has_direct = types.matrices[joint], types.has_direct
        if types.has_direct:
            # One more unknown bears the penalty: the misfit beyond `with_allowance`'s last row.
            matrix = np.block([[matrix, np.zeros((len(matrix), 1))], [types.negative, -1]])
            cost = np.append(objective, _PENALTY)
            tilts = np.pad(np.vstack([tilts, types.direct]), [(0, 0), (0, 1)])
            outputs = np.vstack([np.pad(outputs, [(0, 0), (0, 1)]), cost, tilts])
        self._programme = Programme(matrix, len(OBSERVED), cost, tilts, outputs)

    def _solve(self, limits: Array, *slopes: Array | float) -> Array:
        shape = limits.shape[1:]
        flat = np.array([np.broadcast_to(slope, shape).ravel() for slope in slopes])
        return self._programme.solve(limits.reshape(len(limits), -1), flat).reshape(-1, *shape)

    def apart(self, limits: Array, slope: Array | float = 0.0) -> Array:
        """Return the outputs ``[output, ...]`` of each right-hand side, with no cap on `direct`."""
        return (
            self._solve(limits, slope, 0.0)[:-3] if self._has_direct else self._solve(limits, slope)
        )

    def together(self, limits: Array, share: Array, direct: Array, slope: Array | float) -> Array:
        """Return the outputs ``[output, ..., cell]`` when the cells' direct effects share one cap.

        The cap is priced. Two solutions, one over it and one under, are improved in turn until no
        price separates them; the optimum is their mixture that meets it.
        """
        if not self._has_direct:
            return self._solve(limits, np.asarray(slope)[..., None])
        shape = limits.shape[1:-1]
        share = np.broadcast_to(share, limits.shape[1:])
        direct, slope = np.broadcast_to(direct, shape), np.broadcast_to(slope, shape)

        def totals(solution: Array, rows: Array) -> tuple[Array, Array]:
            cost, compliers, used = (solution[-3:] * share[rows]).sum(axis=-1)
            return cost + slope[rows] * compliers, used

        every = np.ones(shape, dtype=bool)
        over, under = (self._solve(limits, slope[..., None], price) for price in (0, _PROHIBITIVE))
        moving = (over[-1] * share).sum(axis=-1) > direct + 1e-13
        while moving.any():
            (low, much), (high, little) = (
                totals(side[:, moving], moving) for side in (over, under)
            )
            price = (high - low) / (much - little)
            trial = self._solve(limits[:, moving], slope[moving][:, None], price[:, None])
            value, used = totals(trial, moving)
            better = value + price * used < low + price * much - 1e-11 * (1 + price)
            exceeds = used > direct[moving] + 1e-13
            for side, rows in ((over, better & exceeds), (under, better & ~exceeds)):
                side[:, moving] = np.where(rows[:, None], trial, side[:, moving])
            moving[moving] = better
        much, little = (totals(side[:, every], every)[1].reshape(shape) for side in (over, under))
        weight = np.where(
            much > direct + 1e-13, (direct - little) / np.maximum(much - little, 1e-300), 1
        )
        return (under + weight[..., None] * (over - under))[:-3]


def with_allowance(limits: Array, joint: bool, noisy: Array | bool = False) -> Array:
    """Add the row that types with a direct effect need: the misfit that each cell may keep.

    A ``noisy`` cell keeps what it has without a direct effect. Otherwise the cap on that effect
    would be spent on fitting noise, and the bounds would be too narrow.
    """
    allowance = np.zeros_like(limits[:1])
    if np.any(noisy):
        types = latent_types(False)
        programme = CellProgramme(types, joint, 0 * types.negative, types.negative[None])
        allowance = programme.apart(limits) * noisy
    return np.concatenate([limits, allowance])


def least_needed(limits: Array, joint: bool, direct: bool = False) -> Array:
    """Return the least share of defiers that fits each right-hand side; infinity if none does.

    With ``direct``, return the least direct effect instead, under the limits' own cap on defiers.
    """
    types = latent_types(direct)
    needed = types.direct if direct else types.defiers
    if direct:
        limits = with_allowance(limits, joint)
    else:
        limits = np.concatenate([limits[:-1], np.ones_like(limits[-1:])])
    outputs = np.stack([needed, types.negative])
    least, misfit = CellProgramme(types, joint, needed, outputs).apart(limits)
    return np.where(misfit > MISFIT, np.inf, np.where(least > MISFIT, least, 0.0))
