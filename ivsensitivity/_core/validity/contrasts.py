"""Weights ``[bin, contrast]`` over an outcome's bins.

Under a valid instrument the compliers' mass is not negative in any bin. So neither is any sum of
it with weights that are not negative, and the tests differ only in which sums they look at.
"""

import numpy as np

from ivsensitivity._core.aliases import Array

# Regressions are not evaluated in this share of either tail, where few rows are near.
_TAIL = 0.025


def runs(size: int) -> Array:
    """Return the indicators of every run of adjacent bins (Kitagawa 2015)."""
    start, stop = np.triu_indices(size + 1, 1)
    position = np.arange(size)[:, None]
    return ((start <= position) & (position < stop)) * 1.0


def default_bandwidth(centres: Array, shares: Array, nobs: float) -> float:
    """Return three robust standard deviations over the fifth root of the sample size.

    That is about three times the rule of thumb for a density. Bias cannot cause a rejection here,
    and in simulations the power was greatest from two to four times that rule.
    """
    spread = np.sqrt(shares @ (centres - shares @ centres) ** 2)
    quartiles = np.interp([0.25, 0.75], np.cumsum(shares) - shares / 2, centres)
    return float(3 * min(spread, np.ptp(quartiles) / 1.349 or spread) * nobs**-0.2)


def local_linear(centres: Array, shares: Array, bandwidth: float) -> Array:
    """Return the weights of a local-linear regression at each bin (Mourifié and Wan 2017).

    Negative weights are set to zero. A regression function that is not positive then has a
    smoothed value that is not positive either, so no bandwidth's bias can cause a rejection.
    """
    reached = np.cumsum(shares)
    inside = (reached > _TAIL + 1e-9) & (reached - shares < 1 - _TAIL - 1e-9)
    distance = (centres[:, None] - centres[inside]) / bandwidth
    kernel = np.exp(-np.minimum(distance**2 / 2, 700))
    first, second = (shares @ (kernel * distance**power) for power in (1, 2))
    # The small constant leaves a bin with no neighbour its own weight.
    weights = np.maximum(kernel * (second + 1e-12 - first * distance), 0)
    return weights / weights.max(axis=0)
