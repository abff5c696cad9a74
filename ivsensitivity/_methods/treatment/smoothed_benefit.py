"""Smooth outer bounds on the share who benefit: Masten and Poirier's population smoothing.

Every step that is not differentiable gives way to a smooth one that errs outward, so the
ordinary bootstrap applies and a band for the smooth frontier also covers the true one.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import expit

from ivsensitivity._core.aliases import Array
from ivsensitivity._methods.treatment.distributions import (
    ArmCdf,
    CellBlock,
    count_below,
    pick,
    slopes,
)


def smooth_benefit_ends(
    blocks: Iterable[CellBlock],
    threshold: float,
    c: Array,
    *,
    upper: bool,
    kappa: float,
    scale: float,
    tie: float = 0.0,
) -> tuple[Array, Array]:
    """Return ``benefit_ends`` moved outward; they meet it as ``kappa`` grows.

    ``scale`` is the outcome's unit: the smooth step rises over ``scale / kappa``.
    """
    ranked, free = np.zeros(()), np.zeros(())
    for block in blocks:
        shifted = block.treated._replace(values=block.treated.values - (threshold + tie))
        winner, loser = (block.control, shifted) if upper else (shifted, block.control)
        ends = _smooth_wins(winner, loser, c, kappa, scale)
        ends = 1 - ends if upper else ends
        ranked, free = ranked + block.total(ends[0]), free + block.total(ends[1])
    return ranked, free


def _smooth_wins(winner: ArmCdf, loser: ArmCdf, c: Array, kappa: float, scale: float) -> Array:
    """Return the two smooth lower bounds on the chance of a win: (2, draws, cells, points)."""
    points = np.sort(_join(winner.values, loser.values), axis=-1)
    widths = np.diff(points, axis=-1)
    widths /= np.maximum(widths.sum(axis=-1, keepdims=True), 1e-300)
    own = count_below(winner.values, points[..., :-1], inclusive=True)
    rival = count_below(loser.values, points[..., :-1], inclusive=True)
    flat, steep = slopes(winner.propensity, c)
    rival_flat, rival_steep = slopes(loser.propensity, c)
    # The floors keep the ends of the support in play where a latent propensity can be zero.
    below, above = np.maximum(winner.cdf, 1e-140), np.maximum(1 - loser.cdf, 1e-140)
    above[..., -1] = 0.0

    ends = []
    for j in range(c.shape[1]):
        at = (..., slice(j, j + 1))
        first, second = steep[at] * below, 1 - flat[at] * (1 - below)
        g = np.minimum(first, second)
        soft_g = g + _rounding(first - second, kappa)
        first, second = rival_flat[at] * loser.cdf, 1 - rival_steep[at] * above
        h = np.maximum(first, second)
        soft_h = h - _rounding(first - second, kappa)

        ranked = _smooth_ranked(winner.values, g, loser.values, h, kappa / scale)
        zero = np.zeros((1, 1, 1))
        height = 1 + pick(_join(zero, soft_h), rival) - pick(_join(zero, soft_g), own)
        gap = _power_mean(np.clip(height, 1e-3, None), widths, kappa) - 1
        ends.append(np.broadcast_arrays(ranked, gap * expit(kappa * gap)))
    return np.moveaxis(np.array(ends), 0, -1)


def _rounding(difference: Array, kappa: float) -> Array:
    """Return how far the soft maximum of two numbers falls short of their maximum."""
    distance = np.minimum(np.abs(difference), 100 / kappa)
    return distance / (1 + np.exp(kappa * distance))


def _smooth_ranked(own: Array, g: Array, rival: Array, h: Array, rate: float) -> Array:
    """Integrate a smooth step of the quantile difference exactly, over both sets of jumps."""
    jumps = _join(g, h)
    order = np.argsort(jumps, axis=-1, kind="stable")
    lengths = np.diff(pick(jumps, order), axis=-1, prepend=0.0)
    is_own = order < g.shape[-1]
    passed = np.cumsum(is_own, axis=-1) - is_own
    others = np.minimum(np.arange(jumps.shape[-1]) - passed, h.shape[-1] - 1)
    lead = pick(own, np.minimum(passed, g.shape[-1] - 1)) - pick(rival, others)
    step = np.clip(rate * lead, 0.0, 1.0)
    return (lengths * step * step * (3 - 2 * step)).sum(axis=-1)


def _power_mean(height: Array, widths: Array, power: float) -> Array:
    """Return the L_p norm under a probability measure, which is at most the supremum."""
    height = np.where(widths > 0, height, 1e-3)
    top = height.max(axis=-1, keepdims=True)
    terms = np.exp(np.maximum(power * np.log(height / top), -700.0))
    mean = (widths * terms).sum(axis=-1)
    # With no width at all, both outcomes are the same constant and nobody wins.
    return np.where(mean > 0, top[..., 0] * mean ** (1 / power), 1.0)


def _join(left: Array, right: Array) -> Array:
    lead = np.broadcast_shapes(left.shape[:-1], right.shape[:-1])
    return np.concatenate([np.broadcast_to(x, (*lead, x.shape[-1])) for x in (left, right)], -1)
