"""Events about (D, Y) had everyone been assigned to one arm, and the rules that bound them.

An outcome with more than two values is a stack of binary ones, one for each threshold. So is a
dose. The rules are the same for cells and for continuous covariates, which differ only in how
they bound a single event.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._methods.breakdown.tails import Tails


class Relaxation(NamedTuple):
    """The sensitivity parameters, a vector each. ``direct`` is a share of the outcome's range."""

    c_treatment: Array
    c_outcome: Array
    defiers: Array
    direct: Array
    joint: bool  # whether one c limits the treatment and the outcome together

    @classmethod
    def of(cls, values: Mapping[str, Array], width: float) -> "Relaxation":
        """Read either ``c``, or ``c_treatment`` and ``c_outcome``."""
        rest = values["defiers"], values["direct"] / width
        if "c" in values:
            return cls(values["c"], values["c"], *rest, True)
        return cls(values["c_treatment"], values["c_outcome"], *rest, False)

    def values(self, width: float) -> dict[str, Array]:
        """Undo `of`."""
        names = ["c"] if self.joint else ["c_treatment", "c_outcome"]
        return dict(zip(names, self[:2], strict=False)) | {
            "defiers": self.defiers,
            "direct": self.direct * width,
        }

    @property
    def weighs_tails(self) -> Array:
        """Whether the bounds at each point give extreme outcomes more weight than a mean does."""
        return (self.c_outcome > 0) | (self.defiers > 0)

    def take(self, points: Array | slice) -> "Relaxation":
        """Return some of the points."""
        first, second, defiers, direct = (values[points] for values in self[:4])
        return Relaxation(first, second, defiers, direct, self.joint)


class Event(NamedTuple):
    """D(arm) = treatment and Y(D(arm)) = outcome, where None allows either value.

    If ``forced``, the treatment itself is set to ``arm``: the event is Y(arm) = outcome. If
    ``dose``, it is that D(arm) is above a threshold. An ordered treatment otherwise counts as 1
    above the least dose in arm 0, and at the greatest in arm 1: see `layers.two_kinds`.
    """

    arm: int
    treatment: int | None = None
    outcome: int | None = None
    forced: bool = False
    dose: bool = False

    @property
    def parts(self) -> list[tuple[int, int]]:
        """The pairs (d, above the threshold) in the event."""
        pair = (None, 1) if self.dose else self[1:3]
        ds, ys = ((0, 1) if value is None else (value,) for value in pair)
        return [(d, y) for d in ds for y in ys]

    @property
    def mask(self) -> Array:
        """The same, as zeros and ones ``[d, y]``."""
        mask = np.zeros((2, 2))
        mask[*zip(*self.parts, strict=True)] = 1
        return mask


def tail_events(upper: bool) -> tuple[Event, Event]:
    """Return the events in each arm that hold the defiers who most harm one end of a bound."""
    return Event(0, 1, int(upper)), Event(1, 0, int(not upper))


class EventTables(ABC):
    """The probabilities of events within groups of rows, from which `Bound` builds the rest."""

    @property
    def are_cells(self) -> bool:
        """Whether the groups are covariate cells, so that both arms of one hold like people."""
        return True

    @abstractmethod
    def seen(self, event: Event) -> Any:
        """Return P(event, Z = arm)."""

    @abstractmethod
    def end(self, event: Event, upper: bool, c: Array) -> Any:
        """Bound the event by Proposition 1 of Picchetti's paper, at each ``c``."""


@dataclass(frozen=True)
class _Rules:
    tables: EventTables
    points: Array
    joint: bool

    def analytic(self, event: Event, upper: bool) -> Any:
        arm, treatment, outcome, forced, _ = event
        seen = self.tables.seen
        if forced:
            side = int(outcome != upper)
            least = self.analytic(Event(arm, arm, side), False)
            if self.tables.are_cells:
                least = np.maximum(least, self.analytic(Event(1 - arm, arm, side), False))
            return 1 - least if upper else least
        if treatment is not None and outcome is not None and not self.joint:
            # Only the margins of the other arm's table are limited, so Frechet's bounds apply.
            margins = Event(arm, treatment=treatment), Event(arm, outcome=outcome)
            first, second = (self.analytic(margin, upper) - seen(margin) for margin in margins)
            unseen = np.minimum(first, second) if upper else first + second + seen(Event(arm)) - 1
            return seen(event) + np.maximum(unseen, 0)
        return self.tables.end(event, upper, self.points[:, int(outcome is not None)])

    def published(self, event: Event, upper: bool) -> Any:
        """Propositions 2 and 3 of Picchetti's paper, which add the bounds of an event's parts."""
        if event.forced:
            return self._proposition_6(event.arm, upper)
        seen = self.tables.seen
        total = sum(self.analytic(Event(event.arm, *part), upper) for part in event.parts)
        if upper:
            return np.minimum(total, seen(event) + 1 - seen(Event(event.arm)))
        return np.maximum(total, seen(event))

    def _proposition_6(self, d: int, upper: bool) -> Any:
        seen, successes = self.tables.seen, [Event(z, d, 1) for z in (0, 1)]
        most = [self.analytic(event, True) for event in successes]
        if upper:
            defiers = self.points[:, 2, None, None]
            unmoved = self.published(Event(d, treatment=1 - d), True) - defiers
            failures = seen(Event(0, d, 0)) + seen(Event(1, d, 0))
            return np.minimum(most[0] + most[1] + unmoved, 1 - failures)
        least = sum(self.analytic(event, False) for event in successes) - np.minimum(*most)
        return np.maximum(least, seen(successes[0]) + seen(successes[1]))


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
        return self.event.outcome is not None or (self.published and self.joint)

    @property
    def unrelaxed(self) -> tuple[Event, bool]:
        """An event in one arm, and whether this bound starts from its complement's rate."""
        event = self.event
        if event.forced:
            return Event(event.arm, event.arm, int(event.outcome != self.upper)), self.upper
        return event, False

    def points(self, relaxation: Relaxation) -> Array:
        """Stack both c's and ``defiers`` as ``[point, 3]``, with zeros for those it ignores."""
        event = self.event
        used = [
            self.joint or event.forced or event.dose or event.treatment is not None,
            self.joint or event.outcome is not None,
            self.published and event.forced and self.upper,
        ]
        return np.column_stack(relaxation[:3]) * used

    def __call__(self, tables: EventTables, points: Array) -> Any:
        """Return the bound ``[point, ...]`` for tables with two trailing axes."""
        rules = _Rules(tables, points, self.joint)
        # Picchetti's thesis, which has the two separate parameters, bounds each event directly.
        rule = rules.published if self.published and self.joint else rules.analytic
        return rule(self.event, self.upper)


class Averages(Protocol):
    """A batch of samples, each of which can average a bound over its covariates."""

    def mean(self, bound: Bound, relaxation: Relaxation) -> Array:
        """Return the average ``[draw, point]``, over the thresholds too."""

    def tails(
        self, upper: bool, relaxation: Relaxation, slope: Callable[["Averages"], Array | float]
    ) -> Tails:
        """Return how far defiers can move one end of the compliers' change in outcome.

        The caller will minimise ``moved(s) - slope * s``. A state that is linear around an
        estimate needs to know where, and calls ``slope`` on that estimate.
        """
