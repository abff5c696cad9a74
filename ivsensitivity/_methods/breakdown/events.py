"""Bounds on the chance of an event about (D, Y), had everyone been assigned to one arm.

``rates[z, d, y, ...]`` is P(D=d, Y=y | Z=z) and ``propensity[...]`` is P(Z=1), in each cell. An
outcome with more than two values is a stack of such tables, one for each threshold.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.theory.dependence import lower_probability


class Relaxation(NamedTuple):
    """The sensitivity parameters, a vector each."""

    c_treatment: Array
    c_outcome: Array
    defiers: Array
    joint: bool  # whether one c limits the treatment and the outcome together

    @classmethod
    def of(cls, values: Mapping[str, Array]) -> "Relaxation":
        """Read either ``c``, or ``c_treatment`` and ``c_outcome``."""
        if "c" in values:
            return cls(values["c"], values["c"], values["defiers"], True)
        return cls(values["c_treatment"], values["c_outcome"], values["defiers"], False)


class Event(NamedTuple):
    """D(arm) = treatment and Y(D(arm)) = outcome, where None allows either value.

    If ``forced``, the treatment itself is set to ``arm``: the event is Y(arm) = outcome.
    """

    arm: int
    treatment: int | None = None
    outcome: int | None = None
    forced: bool = False

    @property
    def parts(self) -> list[tuple[int, int]]:
        """The pairs (d, y) in the event."""
        ds, ys = ((0, 1) if value is None else (value,) for value in self[1:3])
        return [(d, y) for d in ds for y in ys]


def _least(rate: Array, chance: Array, c: Array) -> Array:
    # A perturbed rate may leave [0, 1]. Passing the excess through keeps its variance.
    inside = np.clip(rate, 0, 1)
    bound = lower_probability(inside * chance, chance, c)
    bound += rate - inside
    return bound


def observed_bounds(rates: Array, chances: Array, c: Array) -> Array:
    """Bound all eight events (z, d, y) in one pass, ``[end, event, point, draw, cell]``."""
    both = np.stack([rates, 1 - rates])[..., None, :, :]
    ends = _least(both, chances[..., None, :, :], c[:, None, None])
    ends[1] = 1 - ends[1]
    return ends.reshape(2, 8, *ends.shape[-3:])


@dataclass(frozen=True)
class _Tables:
    rates: Array
    propensity: Array
    relaxation: Relaxation

    def chance(self, arm: int) -> Array:
        return self.propensity if arm else 1 - self.propensity

    def rate(self, event: Event) -> Array:
        return reduce(np.add, [self.rates[event.arm, d, y] for d, y in event.parts])

    def seen(self, event: Event) -> Array:
        return self.rate(event) * self.chance(event.arm)

    def analytic(self, event: Event, upper: bool) -> Array:
        arm, treatment, outcome, forced = event
        if forced:
            side = int(outcome != upper)
            least = np.maximum(*(self.analytic(Event(z, arm, side), False) for z in (0, 1)))
            return 1 - least if upper else least
        chance, relaxation = self.chance(arm), self.relaxation
        if treatment is not None and outcome is not None and not relaxation.joint:
            # Only the margins of the other arm's table are limited, so Frechet's bounds apply.
            margins = Event(arm, treatment=treatment), Event(arm, outcome=outcome)
            first, second = (self.analytic(margin, upper) - self.seen(margin) for margin in margins)
            unseen = np.minimum(first, second) if upper else first + second - (1 - chance)
            return self.seen(event) + np.maximum(unseen, 0)
        c = relaxation.c_treatment if outcome is None else relaxation.c_outcome
        rate = self.rate(event)
        return 1 - _least(1 - rate, chance, c) if upper else _least(rate, chance, c)

    def published(self, event: Event, upper: bool) -> Array:
        """Propositions 2 and 3 of Picchetti's paper, which add the bounds of an event's parts."""
        if event.forced:
            return self._proposition_6(event.arm, upper)
        total = sum(self.analytic(Event(event.arm, *part), upper) for part in event.parts)
        if upper:
            return np.minimum(total, self.seen(event) + 1 - self.chance(event.arm))
        return np.maximum(total, self.seen(event))

    def _proposition_6(self, d: int, upper: bool) -> Array:
        successes = [Event(z, d, 1) for z in (0, 1)]
        most = [self.analytic(event, True) for event in successes]
        if upper:
            unmoved = self.published(Event(d, treatment=1 - d), True) - self.relaxation.defiers
            failures = self.seen(Event(0, d, 0)) + self.seen(Event(1, d, 0))
            return np.minimum(most[0] + most[1] + unmoved, 1 - failures)
        least = sum(self.analytic(event, False) for event in successes) - np.minimum(*most)
        return np.maximum(least, self.seen(successes[0]) + self.seen(successes[1]))


@dataclass(frozen=True)
class Bound:
    """One end of the set of probabilities of one event. It is hashable, so results can be kept."""

    event: Event
    upper: bool
    joint: bool = True
    published: bool = False

    @property
    def reads_outcome(self) -> bool:
        """Whether the bound differs between thresholds of the outcome."""
        return self.event.outcome is not None

    @property
    def arms(self) -> tuple[int, ...]:
        """The arms whose rates the bound reads."""
        return (0, 1) if self.event.forced else (self.event.arm,)

    @property
    def weights(self) -> Array:
        """Weights ``[d, y]`` on its own arm's rates that give the bound if nothing is relaxed."""
        event, weights = self.event, np.zeros((2, 2))
        if event.forced:
            weights[event.arm, int(event.outcome != self.upper)] = 1
            return 1 - weights if self.upper else weights
        weights[*zip(*event.parts, strict=True)] = 1
        return weights

    def points(self, relaxation: Relaxation) -> Array:
        """Stack the parameters ``[point, 3]``, with zeros for those that the bound ignores."""
        event = self.event
        used = [
            self.joint or event.forced or event.treatment is not None,
            self.joint or event.outcome is not None,
            self.published and event.forced and self.upper,
        ]
        return np.column_stack(relaxation[:3]) * used

    def __call__(self, rates: Array, propensity: Array, points: Array) -> Array:
        """Return the bound ``[point, ...]`` for tables with two trailing axes."""
        c_treatment, c_outcome, defiers = points.T[..., None, None]
        tables = _Tables(rates, propensity, Relaxation(c_treatment, c_outcome, defiers, self.joint))
        # The thesis, which has the two separate parameters, bounds each event directly.
        rule = tables.published if self.published and self.joint else tables.analytic
        return rule(self.event, self.upper)


class Averages(Protocol):
    """A batch of samples, each of which can average a bound over its cells and thresholds."""

    def mean(self, bound: Bound, relaxation: Relaxation) -> Array:
        """Return the average ``[draw, point]``."""
