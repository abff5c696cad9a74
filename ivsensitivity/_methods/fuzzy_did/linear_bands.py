"""Two-sided bootstrap bands for a smooth function of asymptotically linear estimates."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.bands import upper_quantile
from ivsensitivity._core.inference.resampling import Bootstrap, TableSampler

# With more units than this, a draw's own standard error adds cost and changes nothing.
_STUDENTISED_UNITS = 5_000


@dataclass(frozen=True)
class _AbsoluteT:
    """The absolute t statistics of draws; ``gradient`` is scaled to unit variance."""

    totals: Array
    gradient: Array
    size: int

    def __call__(self, shares: Array) -> Array:
        counts = shares * self.size
        deviation = counts @ self.totals @ self.gradient.T
        if len(self.totals) > _STUDENTISED_UNITS:
            return np.abs(deviation)
        variance = counts @ (self.totals @ self.gradient.T) ** 2 - deviation**2 / self.size
        return np.abs(deviation) / np.sqrt(np.maximum(variance, 1e-12))


def linear_widths(
    totals: Array, copies: Array, gradient: Array, bootstrap: Bootstrap
) -> tuple[Array, Array]:
    """Return the half-widths of a pointwise and of a uniform band.

    ``totals[u]`` is the influence of one copy of unit ``u`` on the estimates, and ``gradient`` has
    a row per point of the function. Units are resampled and nothing is refitted, so no draw can
    fail. Each draw has its own standard error, which widens a band that rests on a few clusters.
    """
    bootstrap.check_size(len(gradient))
    size = int(copies.sum())
    totals = totals - copies @ totals / size
    covariance = (totals.T * copies) @ totals
    se = np.sqrt(np.maximum(np.sum(gradient @ covariance * gradient, axis=1), 0))
    statistic = _AbsoluteT(totals, gradient / np.where(se > 0, se, np.inf)[:, None], size)
    sampler = TableSampler(sparse.csr_array(sparse.eye_array(len(copies)) / size), copies)
    draws, level = bootstrap.draws(sampler, statistic), 1 - bootstrap.alpha
    return se * upper_quantile(draws, level), se * upper_quantile(draws.max(axis=1), level)
