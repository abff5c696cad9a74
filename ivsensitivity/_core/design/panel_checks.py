"""The checks for a reversed first stage and a skewed outcome, in the two models that use time."""

from collections.abc import Iterable

import numpy as np
from scipy.special import stdtr

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import indicators
from ivsensitivity._core.design.few_rows import warn_if_skewed
from ivsensitivity._core.design.regression import demean
from ivsensitivity._core.design.reversals import Partition, worst_reversal
from ivsensitivity._core.design.table import Units

_LEAST_UNITS = 2.5  # in effect, behind a group's slope


def _slopes(
    group: Array, period: Array, z: Array, d: Array, weight: Array, units: Units
) -> tuple[Array, Array, Array]:
    """Return each group's share, first stage and one-sided p-value; NaN with too few units."""
    periods, size = int(period.max()) + 1, int(group.max()) + 1
    slot, sign = periods * group + period, np.array([-1.0, 1.0])[-periods:]
    plain = units.copies @ units.matrix
    mass, slots = plain * weight, periods * size
    z, d = demean(z, slot, mass), demean(d, slot, mass)
    spread = np.bincount(slot, mass * z**2, slots)
    varies = spread > 1e-12 * np.bincount(slot, mass, slots)
    lever = weight * z / np.where(varies, spread, np.inf)[slot]
    slope = np.bincount(slot, plain * lever * d, slots)
    leverage = units.matrix @ indicators(slot, slots, lever * z)
    inflation = leverage.copy()
    inflation.data = 1 / np.maximum(1 - leverage.data, 1e-9)
    moves = (units.matrix @ indicators(slot, slots, lever * (d - slope[slot] * z))) * inflation
    moves = moves @ indicators(np.arange(slots) // periods, size, np.tile(sign, size))
    # In a small group take-up may not vary at all, so the pooled variance is a floor.
    squares = np.bincount(slot, lever**2 * (units.copies @ units.matrix.power(2)), slots)
    pooled = squares * np.bincount(slot, mass * d**2, slots)
    pooled = pooled / np.maximum(np.bincount(slot, mass, slots), 1e-300)
    variance = np.maximum(units.copies @ moves.power(2), pooled.reshape(size, -1).sum(axis=1))
    concentration = np.where(varies, units.copies @ leverage.power(2), np.inf)
    effective = 1 / concentration.reshape(size, -1).max(axis=1)
    df = np.where(effective >= _LEAST_UNITS, effective - 1, np.nan)
    gap = slope.reshape(size, -1) @ sign
    pvalue = stdtr(df, gap / np.sqrt(np.maximum(variance, 1e-20)))
    return np.bincount(group, plain * (weight > 0), size), gap, pvalue


def reversal_caution(
    parts: Iterable[Partition], z: Array, d: Array, weight: Array, units: Units, post: Array | None
) -> str:
    """Say if some group of rows has a significantly negative first stage.

    That is the slope of ``d`` on ``z`` or, with ``post``, the slope's change between two periods.
    ``z`` has a range of one, and is signed so that the whole sample's first stage is positive.
    """
    period = np.zeros(len(z), dtype=np.intp) if post is None else post.astype(np.intp)
    tested = [(p.describe, *_slopes(p.group, period, z, d, weight, units)) for p in parts]
    found = worst_reversal(tested)
    return "" if found is None else found.sentence


def check_skewness(outcome: Array, lever: Array, mass: Array, copies: Array, name: str) -> None:
    """Warn if ``sum(mass * lever * outcome)``, a contrast of two arms, is far from normal."""
    shares = np.maximum(np.array([-lever, lever]), 0) * (mass / copies)
    if np.ptp(outcome) > 0:
        shares = (shares / (shares @ copies)[:, None]).T
        warn_if_skewed(shares, copies, outcome, mass, name, outcome)
