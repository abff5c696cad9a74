"""Tests that one distribution lies below another, from estimates and their bootstrap draws.

Masses are indexed ``[arm, part, bin]`` and draws ``[draw, arm, part, bin]``. Each arm sums to one.
"""

from dataclasses import dataclass, replace

import numpy as np

from ivsensitivity._core.aliases import Array

_ROUNDING = 1e-10
# Numbers held at once while searching intervals.
_BLOCK = 50_000


def p_value(statistic: float, draws: Array) -> float:
    """Return the share of draws at least as large as the statistic, counting the sample as one."""
    return float((1 + np.sum(draws >= statistic - _ROUNDING)) / (1 + len(draws)))


def arm_sizes(masses: Array, draws: Array, counts: Array) -> Array:
    """Return the sizes of simple random samples that would be as noisy, at most ``counts``."""
    noise = ((draws - masses) ** 2).mean(axis=0).sum(axis=(-2, -1))
    spread = (masses * (1 - masses)).sum(axis=(-2, -1))
    known = (noise > _ROUNDING**2) & (spread > _ROUNDING)
    return np.where(known, np.minimum(spread / np.where(known, noise, 1.0), counts), counts)


@dataclass(frozen=True)
class Gaps:
    """Differences ``[part, bin]`` between the arms: arm ``1 - part`` less arm ``part``.

    Attributes
    ----------
    estimate, errors : ndarray
        The differences, and each draw's departure from them.
    spread : ndarray
        The standard deviation of the errors.
    se : ndarray
        The same, but no less than if both arms had the pooled mass. A bin that the smaller arm
        happens to miss would otherwise look free of noise.
    nobs : float
        The effective sample size.
    """

    estimate: Array
    errors: Array
    spread: Array
    se: Array
    nobs: float

    @classmethod
    def of(cls, masses: Array, draws: Array, sizes: Array) -> "Gaps":
        """Compare the arms, whose effective sizes are given."""
        estimate = _gap(masses)
        errors = _gap(draws) - estimate
        spread = np.sqrt((errors**2).mean(axis=0))
        pooled = np.tensordot(sizes / sizes.sum(), masses, 1)
        null = np.sqrt(np.maximum(pooled * (1 - pooled), 0) * (1 / sizes).sum())
        se = np.maximum(np.maximum(spread, null), _ROUNDING)
        return cls(estimate, errors, spread, se, float(sizes.sum()))

    def turned(self) -> "Gaps":
        """Return the differences with the arms swapped."""
        return replace(self, estimate=-self.estimate, errors=-self.errors)

    @property
    def slack(self) -> float:
        """Standard errors from binding at which an inequality is set aside (Andrews-Soares)."""
        return float(np.sqrt(np.log(max(self.nobs, 3.0))))

    @property
    def excess(self) -> Array:
        """The sum of the positive differences in each part."""
        return np.maximum(self.estimate, 0).sum(axis=-1)

    def excess_errors(self) -> Array:
        """Bound the error ``[draw, part]`` of `excess` from above.

        The excess is the greatest sum over any set of bins. The sets that may bind hold every
        clearly positive bin, no clearly negative one, and any of the rest.
        """
        ratio = self.estimate / self.se
        unclear = np.abs(ratio) <= self.slack
        return np.where(unclear, np.maximum(self.errors, 0), self.errors * (ratio > 0)).sum(axis=-1)


def _gap(masses: Array) -> Array:
    return np.stack([masses[..., 1 - k, k, :] - masses[..., k, k, :] for k in (0, 1)], axis=-2)


def bin_test(gaps: Gaps) -> tuple[float, float]:
    """Test that no difference is positive, by Chernozhukov, Lee and Rosen's intersection bounds.

    The statistic is the greatest t ratio. Its critical value counts only the bins that their
    adaptive inequality selection keeps.
    """
    live = gaps.se > _ROUNDING
    if not live.any():
        return 0.0, 1.0
    ratio = (gaps.estimate / gaps.se)[live]
    errors = (gaps.errors / np.maximum(gaps.spread, _ROUNDING))[:, live]
    statistic = float(ratio.max())
    if statistic <= _ROUNDING:
        return statistic, 1.0
    level = 1 - 0.1 / np.log(max(gaps.nobs, 3.0))
    wide = max(float(np.quantile(errors.max(axis=1), level)), 0.0)
    return statistic, p_value(statistic, errors[:, ratio >= -2 * wide].max(axis=1))


def excess_test(gaps: Gaps, limit: Array, limit_errors: Array) -> tuple[float, float]:
    """Test that no part's excess passes its ``limit``, given that one does in the sample."""
    overshoot = gaps.excess - limit
    statistic = float(overshoot.max())
    errors = gaps.excess_errors() - limit_errors
    near = overshoot >= -gaps.slack * errors.std(axis=0)
    return statistic, p_value(statistic, errors[:, near].max(axis=1))


class PooledSampler:
    """Draw both arms, at their own sizes, from the pooled sample: every inequality then binds."""

    def __init__(self, masses: Array, counts: Array) -> None:
        self._counts, self.width = counts.astype(np.int64), masses.size
        self._pooled = np.tensordot(counts, masses, 1) / counts.sum()
        self.centre = np.stack([self._pooled] * 2)[None]

    def draw(self, generator: np.random.Generator, size: int, step: float) -> Array:
        """Return masses ``[draw, arm, part, bin]``; only the ordinary bootstrap is offered."""
        chances = self._pooled.ravel() / self._pooled.sum()
        drawn = generator.multinomial(self._counts, chances, (size, 2)) / self._counts[:, None]
        return drawn.reshape(size, 2, *self._pooled.shape)


def _over_runs(masses: Array) -> Array:
    """Sum ``[draw, ..., bin]`` over every run of adjacent bins, giving ``[run, draw, ...]``."""
    running = np.cumsum(np.moveaxis(masses, -1, 0), axis=0)
    running = np.concatenate([np.zeros((1, *running.shape[1:])), running])
    start, stop = np.triu_indices(len(running), 1)
    return running[stop] - running[start]


def _interval_scale(masses: Array, sizes: Array, floor: float) -> Array:
    """Return Kitagawa's trimmed standard error of each run's difference."""
    arms = (_over_runs(masses[:, arm]) for arm in (0, 1))
    weights = sizes[::-1] / sizes.sum()
    variance = sum(w * inside * (1 - inside) for w, inside in zip(weights, arms, strict=True))
    return np.sqrt(np.maximum(variance, floor**2) * (1 / sizes).sum())


def _extreme_runs(masses: Array, scale: Array) -> Array:
    """Return the greatest scaled difference ``[draw, 2]``, as given and with the arms swapped."""
    ratio = _over_runs(_gap(masses)) / scale
    extremes = np.stack([ratio.max(axis=0), -ratio.min(axis=0)], axis=1)
    return np.maximum(extremes.max(axis=-1), 0)


def interval_test(
    masses: Array, draws: Array, sizes: Array, floor: float, *, pooled: bool
) -> list[tuple[float, float]]:
    """Kitagawa's variance-weighted Kolmogorov-Smirnov test over all runs of adjacent bins.

    If ``pooled``, both arms of each draw come from the pooled sample, and the draw is treated just
    as the sample is. Otherwise the draws are recentred on the sample. Returns the statistic and
    the p-value for the arms as given, then swapped.
    """
    scale = _interval_scale(masses[None], sizes, floor)
    statistics = _extreme_runs(masses[None], scale)[0]
    blocks = np.array_split(draws, min(len(draws), 1 + len(draws) * scale.size // _BLOCK))
    if pooled:
        null = [_extreme_runs(block, _interval_scale(block, sizes, floor)) for block in blocks]
    else:
        null = [_extreme_runs(block - masses, scale) for block in blocks]
    pairs = zip(statistics.tolist(), np.concatenate(null).T, strict=True)
    return [(statistic, p_value(statistic, drawn)) for statistic, drawn in pairs]
