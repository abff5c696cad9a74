"""A confidence set for the LATE that stays valid when the first stage is weak.

For each candidate value, Imbens and Manski's test asks whether zero lies between the bounds on
numerator - candidate * denominator. With nothing relaxed this is the Anderson-Rubin test.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.intervals import accepted_intervals, imbens_manski
from ivsensitivity._methods.breakdown.closed_form import Cases, ClosedForm
from ivsensitivity._methods.breakdown.events import Averages, Relaxation

Intervals = list[tuple[float, float]]
# Draws [draw, ..., point] of the error of a statistic of the parameters and a state.
Errors = Callable[[Callable[[Relaxation, Averages], Array]], Array]
_EVEN = np.linspace(-1, 1, 101)
_AROUND = np.tan(np.linspace(-1, 1, 41)[1:-1] * np.pi / 2)
_SIGNS = np.array([[1.0], [-1.0]])


def _worst(rule: ClosedForm, estimate: Averages, at: Relaxation, state: Averages) -> Array:
    """Return the parts of the case that gives each estimated end, ``[draw, end, part, point]``."""
    ends = []
    for upper in (False, True):
        share = rule.worst_share(estimate, at, upper)
        change, least, most = (part[..., -1] for part in rule.cases(state, at, upper, last=share))
        ends.append(np.stack([-change if upper else change, least, most], axis=1))
    return np.stack(ends, axis=1)


def _margins(parts: Array, candidates: Array) -> Array:
    """Bound ``numerator - candidate * denominator``, from ``[..., end, part]``."""
    numerator, least, most = np.moveaxis(parts, -1, 0)[..., None]
    level = _SIGNS * candidates
    return numerator - _SIGNS * np.maximum(level * least, level * most)


def _accepted(
    parts: Array, errors: Array, exact: list[Cases], limit: float, alpha: float
) -> Intervals:
    """Invert the test. ``exact`` has every case, since another may decide far from an end."""
    parts = parts.copy()
    draws = parts + errors
    # A denominator far outside [0, 1] is surely at its limit. Nearer, clipping would hide noise.
    clipped = np.clip(parts, 0, 1)
    far = (np.abs(parts - clipped) > 3 * errors.std(axis=0)) & (np.arange(3) > 0)
    parts[far] = draws[:, far] = clipped[far]

    def excess(scaled: Array) -> Array:
        candidates = np.sinh(scaled)
        centre = _margins(parts, candidates)
        estimate = _SIGNS * centre
        for end, cases in enumerate(exact):
            least = cases.margins(_SIGNS[end] * candidates[:, None]).min(axis=-1)
            estimate[end] = np.minimum(estimate[end], least)
        lower, upper = imbens_manski(_SIGNS * estimate, _margins(draws, candidates) - centre, alpha)
        return np.maximum(lower, -upper) - 1e-13

    ratios = (parts[:, :1] / np.maximum(parts[:, 1:], 1e-12)).ravel()
    # A finely measured dose leaves the effect almost unlimited, so the search is on a log scale.
    spread = np.hypot(parts, errors.std(axis=0)).max(axis=0)
    near = _AROUND * spread[0] / max(spread[2], 1e-12)
    candidates = np.arcsinh(np.clip([*ratios, *near], -limit, limit))
    found = accepted_intervals(excess, np.append(np.arcsinh(limit) * _EVEN, candidates))
    return [(low, high) for low, high in np.clip(np.sinh(found), -limit, limit).tolist()]


def _turned(rule: ClosedForm, at: Relaxation, state: Averages) -> Array:
    """Return the same parts for the instrument turned round, with no use of the tails."""
    low, high, least, most = (
        -rule.end(state, target, at, upper)
        for target in ("itt", "first_stage")
        for upper in (True, False)
    )
    doses, moved = [least + rule.gap * at.defiers, most + at.defiers], at.defiers + at.direct
    return np.stack(
        [np.stack([end, *doses], axis=1) for end in (low - moved, high + moved)], axis=1
    )


def _versions(
    rule: ClosedForm, estimate: Averages, weak: bool, at: Relaxation, state: Averages
) -> Array:
    versions = [_worst(rule, estimate, at, state), *([_turned(rule, at, state)] if weak else [])]
    return np.stack(versions, axis=1)


def late_intervals(
    rule: ClosedForm, at: Relaxation, estimate: Averages, errors: Errors, alpha: float, weak: bool
) -> list[Intervals]:
    """Return the accepted intervals at each point, for an outcome and dose in [0, 1].

    A weak instrument may have been turned the wrong way round, so then both ways are tried.
    """
    statistic = partial(_versions, rule, estimate, weak)
    parts, draws, found = statistic(at, estimate)[0], errors(statistic), []
    for k in range(len(at.defiers)):
        cases = (rule.cases(estimate, at.take(slice(k, k + 1)), upper) for upper in (False, True))
        exact = [Cases(*(part[0] for part in end)) for end in cases]
        found.append(_accepted(parts[0, ..., k], draws[:, 0, ..., k], exact, 1 / rule.gap, alpha))
        if weak:
            found[-1] += _accepted(parts[1, ..., k], draws[:, 1, ..., k], [], 1 / rule.gap, alpha)
    return found
