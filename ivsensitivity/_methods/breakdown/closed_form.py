"""Closed-form bounds on effects under c-dependence and a cap on defiers, for Y in [0, 1].

Bounds are averaged over cells first and clipped last, so with nothing relaxed the LATE's set is
the covariate-adjusted Wald ratio.
"""

from dataclasses import dataclass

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


def ratio_margin(numerator: Array, least: Array, most: Array, threshold: Array | float) -> Array:
    """Return the least ``numerator - threshold * share`` for shares from ``least`` to ``most``."""
    return numerator - np.maximum(threshold * least, threshold * most)


def _least_ratio(numerator: Array, least: Array, most: Array) -> Array:
    share = np.where(numerator >= 0, most, least)
    return numerator / np.maximum(share, NO_COMPLIERS)


@dataclass(frozen=True)
class ClosedForm:
    """The "analytic" bounds, or with ``published`` those of Picchetti's paper."""

    published: bool = False

    def probability(self, state: Averages, event: Event, at: Relaxation, upper: bool) -> Array:
        """Return one end ``[draw, point]`` of an event's probability."""
        return state.mean(Bound(event, upper, at.joint, self.published), at)

    def end(self, state: Averages, target: str, at: Relaxation, upper: bool) -> Array:
        """Return one end ``[draw, point]`` of a target's set, before it is clipped to its range."""
        sign = 1 if upper else -1
        if target == "late":
            least, most = (np.clip(share, 0, 1) for share in self.shares(state, at))
            numerator = -sign * self.end(state, "complier_itt", at, upper)
            ratio = -sign * _least_ratio(numerator, least, most)
            return np.where(most > NO_COMPLIERS, ratio, np.nan)
        if target == "complier_itt":
            return self.end(state, "itt", at, upper) + sign * at.defiers
        if target == "compliers":
            return self.end(state, "first_stage", at, upper) + upper * at.defiers
        event = CONTRASTS[target]
        treated = self.probability(state, event, at, upper)
        return treated - self.probability(state, event._replace(arm=0), at, not upper)

    def shares(self, state: Averages, at: Relaxation) -> tuple[Array, Array]:
        """Return the unclipped limits on the LATE's denominator, with defiers at their cap."""
        least, most = (self.end(state, "first_stage", at, upper) for upper in (False, True))
        return least + at.defiers, most + at.defiers

    def late_margin(self, state: Averages, sign: int, threshold: float, at: Relaxation) -> Array:
        """Return a margin, linear in the bounds, for ``sign * (late - threshold) >= 0``."""
        numerator = sign * self.end(state, "complier_itt", at, sign < 0)
        if threshold == 0:
            return numerator
        share = self.end(state, "first_stage", at, sign * threshold > 0) + at.defiers
        return numerator - sign * threshold * np.clip(share, 0, 1)
