"""The static two-stage least-squares estimate on a panel, and what it mixes in."""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.regression import Estimate, TwoStage, demean, two_stage


def static_wald(
    outcome: Array,
    treatment: Array,
    instrument: Array,
    covariates: Array,
    periods: Array,
    weights: Array,
) -> TwoStage | None:
    """Instrument today's treatment by today's instrument, with period effects."""
    y, d, z, x = (demean(v, periods, weights) for v in (outcome, treatment, instrument, covariates))
    return two_stage(y, d, z, x, weights)


def within_correlation(
    current: Array, earlier: Array, periods: Array, weights: Array
) -> Estimate | None:
    """Return the correlation within periods of two variables, or None if one is constant."""
    a, b = (demean(v, periods, weights) * (weights > 0) for v in (current, earlier))
    spread_a, spread_b = weights @ a**2, weights @ b**2
    if min(spread_a, spread_b) <= 1e-14 * weights.sum():
        return None
    scale = np.sqrt(spread_a * spread_b)
    value = weights @ (a * b) / scale
    return Estimate(value, a * b / scale - value * (a**2 / spread_a + b**2 / spread_b) / 2)
