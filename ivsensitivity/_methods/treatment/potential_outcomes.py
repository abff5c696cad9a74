"""Bounds on the mean, cdf and quantiles of a potential outcome under c-dependence.

Masten and Poirier, equations 4 to 8, for every c in [0, 1]. Throughout, ``c`` has shape
(draws, points), where the draw axis may have length one, and so has each bound.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.theory.dependence import lower_probability, upper_probability
from ivsensitivity._methods.treatment.distributions import (
    ArmCdf,
    CellBlock,
    count_below,
    pick,
    slopes,
)

# Rounding must not move a quantile off an atom whose cdf equals the level exactly.
_LEVEL_SLACK = 1e-11


def cell_mean(arm: ArmCdf, c: Array, *, upper: bool) -> Array:
    """Bound the potential outcome's mean in each cell: (draws, cells, points).

    The extreme distribution thins the mass on one side of a pivot and thickens it on the
    other, so a running sum gives the bound at any number of values of c.
    """
    flat, steep = slopes(arm.propensity, c)
    tail = (1 - flat) / np.where(steep > flat, steep - flat, 1.0)
    widths = np.diff(arm.values, axis=-1)
    shape = np.broadcast_shapes(arm.values.shape, arm.cdf.shape)
    shortfall = np.zeros(shape)
    np.cumsum(arm.cdf[..., :-1] * widths, axis=-1, out=shortfall[..., 1:])
    # Once the latent propensity can be zero, the unseen mass sits at the end of the support.
    unseen = steep > 1e100
    above, below = (steep, flat) if upper else (flat, steep)

    def pivot_at(level: Array) -> Array:
        found = count_below(arm.cdf, level, inclusive=not upper).clip(max=shape[-1] - 1)
        return np.where(unseen, (shape[-1] - 1) * upper, found)

    level, share = 1 - tail if upper else tail, arm.unit_share
    level = level if share is None else level * (1 - share[..., None])
    pivot = pivot_at(level)
    value, short = pick(arm.values, pivot), pick(shortfall, pivot)
    excess = (arm.values[..., -1:] - value) - (shortfall[..., -1:] - short)
    bound = value + above * excess - below * short
    if share is None:
        return bound
    # Any pivot gives a valid bound, but the best one for the same rows gives too narrow a one.
    # Without a row above the pivot it is the one just found; without any other, a higher one.
    rise = pick(arm.values, pivot_at(level + share[..., None])) - value
    bound += pick(arm.cdf, pivot) * rise * (1 - below)
    return bound.clip(arm.values[..., :1], arm.values[..., -1:])


def mean_bound(blocks: Iterable[CellBlock], treatment: int, c: Array, *, upper: bool) -> Array:
    """Bound the mean of one potential outcome."""
    parts = [b.total(cell_mean(b.arm(treatment), c, upper=upper)) for b in blocks]
    return np.sum(parts, axis=0)


def ate_bound(blocks: Iterable[CellBlock], c: Array, *, upper: bool) -> Array:
    """Bound the average treatment effect."""
    parts = [
        b.total(cell_mean(b.treated, c, upper=upper) - cell_mean(b.control, c, upper=not upper))
        for b in blocks
    ]
    return np.sum(parts, axis=0)


def att_bound(blocks: Iterable[CellBlock], c: Array, *, upper: bool) -> Array:
    """Bound the effect on the treated, which is (E[Y] - E[Y(0)]) / P(D = 1)."""
    gain, treated = np.zeros(()), np.zeros(())
    none = np.zeros((1, 1))
    for block in blocks:
        observed = sum(
            arm.propensity[..., None] * cell_mean(arm, none, upper=True)
            for arm in (block.control, block.treated)
        )
        gain = gain + block.total(observed - cell_mean(block.control, c, upper=not upper))
        treated = treated + block.total(block.treated.propensity[..., None])
    return gain / np.maximum(treated, 1e-12)


def _cdf_at(arm: ArmCdf, count: Array, c: Array, upper: bool) -> Array:
    """Bound the chance of the first ``count`` atoms in each cell."""
    p = np.maximum(arm.propensity, 1e-12)[..., None]
    joint = p * pick(arm.cdf, np.maximum(count - 1, 0))
    bound = (upper_probability if upper else lower_probability)(joint, p, c[:, None, :])
    return np.where(count == 0, 0.0, np.where(count == arm.cdf.shape[-1], 1.0, bound))


def cdf_bound(
    blocks: Iterable[CellBlock], treatment: int, value: Array, c: Array, *, upper: bool
) -> Array:
    """Bound P(Y(treatment) <= value), where ``value`` is shaped like ``c``."""
    parts = []
    for block in blocks:
        arm = block.arm(treatment)
        count = count_below(arm.values, value[:, None, :], inclusive=True)
        parts.append(block.total(_cdf_at(arm, count, c, upper)))
    return np.sum(parts, axis=0)


def quantile_bound(
    blocks: Sequence[CellBlock], treatment: int, level: Array, c: Array, *, upper: bool
) -> Array:
    """Bound the least y with P(Y(treatment) <= y) >= level, which is shaped like ``c``.

    Bisects the opposite bound on the cdf. Each step moves an end of the bracket onto an
    atom, so the search stops at the exact answer.
    """
    arms = [block.arm(treatment) for block in blocks]
    low = np.full((1, 1), min(arm.values[..., 0].min() for arm in arms))
    high = np.full((1, 1), max(arm.values[..., -1].max() for arm in arms))
    while True:
        middle = low + (high - low) / 2
        middle = np.where(middle < high, middle, low)
        cdf, before, after = np.zeros(()), low, high
        for block, arm in zip(blocks, arms, strict=True):
            count = count_below(arm.values, middle[:, None, :], inclusive=True)
            cdf = cdf + block.total(_cdf_at(arm, count, c, not upper))
            size = arm.values.shape[-1]
            left = np.where(count > 0, pick(arm.values, np.maximum(count - 1, 0)), -np.inf)
            right = np.where(count < size, pick(arm.values, np.minimum(count, size - 1)), np.inf)
            before = np.maximum(before, left.max(axis=-2))
            after = np.minimum(after, right.min(axis=-2))
        reached = cdf >= level * (1 - _LEVEL_SLACK)
        low, high = np.where(reached, low, after), np.where(reached, before, high)
        if (low >= high).all():
            return high


def qte_bound(blocks: Sequence[CellBlock], level: Array, c: Array, *, upper: bool) -> Array:
    """Bound the difference between the two potential outcomes' quantiles."""
    treated = quantile_bound(blocks, 1, level, c, upper=upper)
    return treated - quantile_bound(blocks, 0, level, c, upper=not upper)
