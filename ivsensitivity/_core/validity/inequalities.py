"""Tests that differences between two arms are not positive, from estimates and their draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ivsensitivity._core.aliases import Array

ROUNDING = 1e-10
# Numbers held at once, where each draw has many contrasts.
_BLOCK = 200_000


def p_value(statistic: float, draws: Array) -> float:
    """Return the share of draws at least as large as the statistic, counting the sample as one."""
    return float((1 + np.sum(draws >= statistic - ROUNDING)) / (1 + len(draws)))


def in_blocks(function: Callable[[Array], Array], draws: Array, width: int) -> Array:
    """Apply a function that makes ``width`` numbers of each draw, to a few draws at a time."""
    blocks = np.array_split(draws, min(len(draws), 1 + len(draws) * width // _BLOCK))
    return np.concatenate([function(block) for block in blocks])


@dataclass(frozen=True)
class Gaps:
    """Weighted sums, over classes of rows, of arm 0's masses less arm 1's.

    Attributes
    ----------
    weights : ndarray
        The weights ``[class, gap]``, signed so that no gap is positive under a valid instrument.
    estimate : ndarray
        The gaps.
    errors : ndarray
        Draws ``[draw, class]`` of the error in the difference between the arms.
    spread : ndarray
        The standard deviation of each gap's error.
    se : ndarray
        The same, but no less than if both arms had the pooled masses. An interval that the
        smaller arm happens to miss would otherwise look free of noise.
    sizes : ndarray
        The arms' effective numbers of rows.
    """

    weights: Array
    estimate: Array
    errors: Array
    spread: Array
    se: Array
    sizes: Array

    @classmethod
    def of(
        cls, weights: Array, masses: Array, covariance: Array, errors: Array, sizes: Array
    ) -> "Gaps":
        """Compare ``masses[z, class]``, whose difference has the given covariance and errors."""
        pooled = sizes @ masses / sizes.sum()
        own = np.maximum(np.sum(weights * (covariance @ weights), axis=0), 0)
        null = (pooled @ weights**2 - (pooled @ weights) ** 2) * (1 / sizes).sum()
        se = np.sqrt(np.maximum(np.maximum(own, null), ROUNDING**2))
        return cls(weights, (masses[0] - masses[1]) @ weights, errors, np.sqrt(own), se, sizes)

    def turned(self) -> "Gaps":
        """Return the gaps with the arms swapped."""
        return replace(self, estimate=-self.estimate, errors=-self.errors)

    @property
    def slack(self) -> float:
        """Standard errors from binding at which an inequality is set aside (Andrews-Soares)."""
        return float(np.sqrt(np.log(max(self.sizes.sum(), 3.0))))

    @property
    def ratio(self) -> Array:
        """Each gap over its standard error."""
        return self.estimate / self.se

    def greatest_errors(self, kept: Array, scale: Array) -> Array:
        """Draw the greatest error among the gaps kept, each as noisy as ``se``, over ``scale``."""
        factor = (self.se / np.maximum(self.spread, 1e-4 * self.se) / scale)[kept]
        weights = self.weights[:, kept] * factor
        return in_blocks(lambda block: (block @ weights).max(axis=1), self.errors, len(factor))

    def excess(self) -> tuple[Array, Array]:
        """Return the sum of the positive gaps in each half, and a bound on its error from above.

        That sum is the greatest over any set of gaps. The sets that may bind hold every clearly
        positive gap, no clearly negative one, and any of the rest.
        """
        errors = self.errors @ self.weights
        tied = np.maximum(errors, 0) * self.se / np.maximum(self.spread, 1e-4 * self.se)
        errors = np.where(np.abs(self.ratio) <= self.slack, tied, errors * (self.ratio > 0))
        total = np.maximum(self.estimate, 0).reshape(2, -1).sum(axis=-1)
        return total, errors.reshape(len(errors), 2, -1).sum(axis=-1)


def intersection_test(gaps: Gaps) -> tuple[float, float]:
    """Test that no gap is positive, by Chernozhukov, Lee and Rosen's (2013) intersection bounds.

    The statistic is the greatest t ratio. Its critical value counts only the gaps that their
    adaptive inequality selection keeps.
    """
    live = gaps.se > ROUNDING
    statistic = float(gaps.ratio[live].max()) if live.any() else 0.0
    if statistic <= ROUNDING:
        return statistic, 1.0
    level = 1 - 0.1 / gaps.slack**2
    wide = max(float(np.quantile(gaps.greatest_errors(live, gaps.se), level)), 0.0)
    draws = gaps.greatest_errors(live & (gaps.ratio >= -2 * wide), gaps.se)
    return statistic, p_value(statistic, draws)


def weighted_test(gaps: Gaps, xi: float) -> tuple[float, float]:
    """Test that no gap is positive, by Kitagawa's (2015) statistic with the floor ``xi``.

    As in Sun (2023), the critical value counts only the gaps that may be zero.
    """
    scale = np.maximum(gaps.se, xi * np.sqrt((1 / gaps.sizes).sum()))
    statistic = float((gaps.estimate / scale).max())
    if statistic <= ROUNDING:
        return 0.0, 1.0
    return statistic, p_value(statistic, gaps.greatest_errors(gaps.ratio >= -gaps.slack, scale))


def excess_test(gaps: Gaps, limit: Array, limit_errors: Array) -> tuple[float, float]:
    """Test that neither half's excess passes its ``limit``, given that one does in the sample."""
    excess, errors = gaps.excess()
    overshoot, errors = excess - limit, errors - limit_errors
    statistic = float(overshoot.max())
    near = overshoot >= -gaps.slack * errors.std(axis=0)
    return statistic, p_value(statistic, errors[:, near].max(axis=1))
