"""Closed-form bounds under c-dependence, defiers and a direct effect, for Y and D in [0, 1].

The compliers' change in outcome is the effect of assignment, less the direct effect and the
defiers' part. Their change in dose is the first stage plus the defiers' fall. Bounds are averaged
over covariates first and clipped last, so with nothing relaxed the LATE's set is the Wald ratio.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._methods.breakdown.events import Averages, Bound, Event, Relaxation

# Each contrast is the chance of an event in arm 1 less its chance in arm 0.
CONTRASTS = {
    "first_stage": Event(1, treatment=1),
    "itt": Event(1, outcome=1),
    "ate": Event(1, outcome=1, forced=True),
}
NO_COMPLIERS = 1e-12
_POINTS = 128  # at a time, since each has a case for every kink


class Cases(NamedTuple):
    """The shares of defiers that could be the worst for one end, each ``[draw, point, case]``."""

    change: Array  # the compliers' least change in outcome, negated for an upper end
    least: Array  # the limits on their change in dose, unclipped
    most: Array

    def margins(self, threshold: Array | float) -> Array:
        """Return the least ``change - threshold * dose`` in each case."""
        dose = np.where(np.asarray(threshold) > 0, self.most, self.least)
        return self.change - threshold * np.clip(dose, 0, 1)

    def ratios(self) -> Array:
        """Return the least ``change / dose`` in each case."""
        dose = np.where(self.change >= -1e-15, self.most, self.least)
        ratio = self.change / np.clip(dose, NO_COMPLIERS, 1)
        return np.where(self.most > NO_COMPLIERS, ratio, np.inf)


def _in_parts(function: Callable[[Relaxation], Array], at: Relaxation) -> Array:
    starts = range(0, len(at.defiers), _POINTS)
    return np.hstack([function(at.take(slice(first, first + _POINTS))) for first in starts])


@dataclass(frozen=True)
class ClosedForm:
    """The "analytic" bounds, or with ``published`` those of Picchetti's paper."""

    published: bool = False
    gap: float = 1.0  # the least distance between two doses; 1 for a binary treatment

    def probability(self, state: Averages, event: Event, at: Relaxation, upper: bool) -> Array:
        """Return one end ``[draw, point]`` of an event's probability."""
        found = state.mean(Bound(event, upper, at.joint, self.published), at)
        return found + (at.direct if upper else -at.direct) if event.forced else found

    def _contrast(self, state: Averages, target: str, at: Relaxation, upper: bool) -> Array:
        event = CONTRASTS[target]
        if target == "first_stage" and self.gap < 1:
            event = Event(1, dose=True)
        treated, control = (
            state.mean(Bound(event._replace(arm=arm), side, at.joint, self.published), at)
            for arm, side in ((1, upper), (0, not upper))
        )
        return treated - control

    def most_defiers(self, state: Averages, at: Relaxation) -> Array:
        """Return the cap on defiers, or the size of a group that holds them all if that is less."""
        if self.published or not at.defiers.any():
            return at.defiers[None]
        first, second = (
            state.mean(Bound(Event(arm, treatment=1 - arm), True, at.joint), at) for arm in (0, 1)
        )
        return np.clip(np.minimum(first, second), 0, at.defiers)

    def cases(
        self,
        state: Averages,
        at: Relaxation,
        upper: bool,
        threshold: float | None = None,
        last: Array | None = None,
    ) -> Cases:
        """Return the cases for one end. ``threshold`` is the ratio to be tested, if known.

        Against a threshold of zero the dose does not matter, and is left at zero. The last case
        is at the share ``last``, if that is given.
        """
        itt = self._contrast(state, "itt", at, upper)
        change = (-itt if upper else itt) - at.direct
        least = most = np.zeros((1, 1))
        if threshold != 0:
            least, most = (self._contrast(state, "first_stage", at, end) for end in (False, True))

        def slope(estimate: Averages) -> Array | float:
            ratio = self._least_ratio(estimate, at, upper)[0] if threshold is None else threshold
            return np.nan_to_num(np.where(np.greater(ratio, 0), ratio, self.gap * ratio))

        if self.published or not at.defiers.any():
            share = at.defiers[None, :, None]
            moved = -share
        else:
            bends = [] if threshold == 0 else [1 - most, -least / self.gap]
            bends += [] if last is None else [last]
            tails = state.tails(upper, at, slope)
            # Defiers past either group's size do no more harm, except to a positive ratio.
            capped = threshold is None or threshold > 0
            cap = self.most_defiers(state, at) if capped else at.defiers[None]
            share, moved = tails.candidates(cap, bends)
        parts = (
            change[..., None] + moved,
            least[..., None] + self.gap * share,
            most[..., None] + share,
        )
        return Cases(*np.broadcast_arrays(*parts))

    def _least_ratio(self, state: Averages, at: Relaxation, upper: bool) -> Array:
        ratio = self.cases(state, at, upper).ratios().min(axis=-1)
        return np.where(np.isinf(ratio), np.nan, ratio)

    def worst_share(self, state: Averages, at: Relaxation, upper: bool) -> Array:
        """Return the share of defiers that gives one end of the LATE; 1 if it is the cap."""
        cases = self.cases(state, at, upper)
        shares = cases.most - cases.most[..., :1]
        worst = np.take_along_axis(shares, cases.ratios().argmin(axis=-1)[..., None], -1)[..., 0]
        return np.where(worst < shares.max(axis=-1) - 1e-12, worst, 1.0)

    def end(self, state: Averages, target: str, at: Relaxation, upper: bool) -> Array:
        """Return one end ``[draw, point]`` of a target's set, before it is clipped to its range."""
        sign = -1 if upper else 1
        if target == "late":
            return sign * _in_parts(lambda part: self._least_ratio(state, part, upper), at)
        if target == "complier_itt":
            return sign * self.late_margin(state, sign, 0.0, at)
        if target == "compliers":
            first_stage = self._contrast(state, "first_stage", at, upper)
            return first_stage + self.most_defiers(state, at) if upper else first_stage
        return self._contrast(state, target, at, upper) - (target == "ate") * sign * at.direct

    def late_margin(self, state: Averages, sign: int, threshold: float, at: Relaxation) -> Array:
        """Return the least value of ``sign * (late - threshold)`` times the compliers' dose."""
        level = sign * threshold
        return _in_parts(
            lambda part: self.cases(state, part, sign < 0, level).margins(level).min(axis=-1), at
        )
