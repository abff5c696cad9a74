"""A confidence set for the LATE that stays valid when the first stage is weak.

For each candidate value, Imbens and Manski's test asks whether zero lies between the bounds on
numerator - candidate * denominator. With nothing relaxed this is the Anderson-Rubin test.
"""

from functools import partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.intervals import accepted_intervals, imbens_manski
from ivsensitivity._core.inference.resampling import Bootstrap, Sampler
from ivsensitivity._methods.breakdown.closed_form import ClosedForm, ratio_margin
from ivsensitivity._methods.breakdown.events import Relaxation

_CANDIDATES = np.linspace(-1, 1, 101)


def _parts(bounds: ClosedForm, at: Relaxation, state: Any) -> Array:
    """Return the ends of the effect of assignment and of the first stage, ``[draw, 4, point]``."""
    ends = [(target, upper) for target in ("itt", "first_stage") for upper in (False, True)]
    return np.stack([bounds.end(state, target, at, upper) for target, upper in ends], axis=1)


def _margins(parts: Array, candidates: Array) -> Array:
    low, high, least, most = np.moveaxis(parts, -1, 0)[..., None]
    ends = (
        ratio_margin(low, least, most, candidates),
        -ratio_margin(-high, least, most, -candidates),
    )
    return np.stack(ends, axis=-2)


def _accepted(
    parts: Array, deviations: Array, defiers: float, alpha: float
) -> list[tuple[float, float]]:
    parts = parts + defiers * np.array([-1, 1, 1, 1])
    draws = parts + deviations
    # A denominator far outside [0, 1] is surely at its limit. Nearer, clipping would hide noise.
    clipped = np.clip(parts[2:], 0, 1)
    far = 2 + np.flatnonzero(np.abs(parts[2:] - clipped) > 3 * deviations[:, 2:].std(axis=0))
    parts[far] = draws[:, far] = clipped[far - 2]

    def excess(candidates: Array) -> Array:
        estimate = _margins(parts, candidates)
        lower, upper = imbens_manski(estimate, _margins(draws, candidates) - estimate, alpha)
        return np.maximum(lower, -upper) - 1e-13

    ratios = parts[:2, None] / np.maximum(parts[2:], 1e-12)
    return accepted_intervals(excess, np.append(_CANDIDATES, np.clip(ratios, -1, 1)))


def late_intervals(
    bounds: ClosedForm,
    at: Relaxation,
    estimate: Any,
    sampler: Sampler,
    bootstrap: Bootstrap,
    weak: bool,
) -> list[list[tuple[float, float]]]:
    """Return the accepted intervals within [-1, 1] at each point.

    A weak instrument may have been turned the wrong way round, so then both ways are tried.
    """
    parts = _parts(bounds, at, estimate)[0]
    deviations = bootstrap.deviations(sampler, partial(_parts, bounds, at))
    found = []
    for k, defiers in enumerate(at.defiers):
        versions = [(parts[:, k], deviations[..., k])]
        if weak:
            versions.append((-parts[[1, 0, 3, 2], k], -deviations[:, [1, 0, 3, 2], k]))
        found.append([pair for v in versions for pair in _accepted(*v, defiers, bootstrap.alpha)])
    return found
