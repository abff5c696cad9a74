"""Widths of one-sided uniform confidence bands, from bootstrap deviations ``[draw, point]``."""

import numpy as np
from scipy.special import ndtr, ndtri

from ivsensitivity._core.aliases import Array

BANDS = ("studentized", "equal_width", "min_area")


def covered_draws(reps: int, level: Array | float) -> Array:
    """Return how many draws a limit must cover, with the +1 correction."""
    return np.minimum(np.ceil(np.multiply(level, reps + 1) - 1e-9), reps).astype(int)


def upper_quantile(draws: Array, level: Array | float) -> Array:
    """Return a quantile over the first axis. ``level`` may differ between the other positions."""
    position = np.broadcast_to(covered_draws(len(draws), level) - 1, draws.shape[1:])
    return np.take_along_axis(np.sort(draws, axis=0), position[None], axis=0)[0]


def never_narrowing(deviations: Array) -> Array:
    """Remove a negative mean from the deviations of something that is to be bounded below.

    A step above one exaggerates the bootstrap's estimate of bias. That is safe where it widens a
    confidence set, but with many small cells it would narrow the set too much.
    """
    return deviations - np.minimum(deviations.mean(axis=0), 0)


def sup_t_widths(deviations: Array, shape: Array, alpha: float) -> Array:
    """Return the least multiple of ``shape`` that covers 1 - alpha of the draws at every point."""
    return shape * max(float(upper_quantile((deviations / shape).max(axis=1), 1 - alpha)), 0.0)


def pointwise_alpha(deviations: Array, alpha: float) -> float:
    """Return the alpha at which one-sided limits, one for each point, all hold with 1 - alpha.

    Only the ranks of the draws count, so a point with heavy tails does not widen the others.
    """
    from scipy.stats import rankdata

    flat = deviations.reshape(len(deviations), -1)
    ranks = rankdata(np.nan_to_num(flat, nan=-np.inf), axis=0)
    critical = upper_quantile(ndtri(ranks.max(axis=1) / (len(flat) + 1)), 1 - alpha)
    return float(np.clip(ndtr(-critical), alpha / flat.shape[1], alpha / 2))


def _peeled(deviations: Array, spacing: Array, alpha: float) -> Array:
    """Give up, one at a time, the draw whose loss shrinks the envelope's area most.

    A draw that the envelope touches is covered only because the envelope was fitted to it, and a
    fresh draw like it would not be. So all but one of those count as given up too. The widths
    are infinite if there are too few draws for that.
    """
    kept = np.maximum(deviations, 0)
    columns = np.arange(kept.shape[1])
    spare = len(kept) - int(covered_draws(len(kept), 1 - alpha))
    # Only a draw that is among the highest at some point can ever be on the envelope.
    kept = kept[np.unique(np.argpartition(kept, -spare - 1, axis=0)[-spare - 1 :])]
    widths = np.full(len(columns), np.inf)
    for dropped in range(spare + 1):
        top = kept.argmax(axis=0)
        highest = kept[top, columns]
        if dropped + len(np.unique(top[highest > 0])) <= spare + 1:
            widths = highest
        kept[top, columns] = 0
        gain = np.bincount(top, spacing * (highest - kept.max(axis=0)) + 1e-12 * highest)
        kept[top, columns] = highest
        kept[gain.argmax()] = 0
    return widths


def band_widths(deviations: Array, alpha: float, band: str, grid: Array) -> Array:
    """Return widths that, at all points at once, cover a share 1 - alpha of the draws.

    "min_area" is Masten and Poirier's: it minimises the right Riemann sum of the widths. That is
    a search over which draws to leave uncovered, and this takes the best of three candidates.
    """
    equal = np.ones(deviations.shape[1])
    if band == "equal_width":
        return sup_t_widths(deviations, equal, alpha)
    spread = deviations.std(axis=0)
    # The floor stops rounding error at a point without noise from setting the critical value.
    studentized = sup_t_widths(deviations, np.maximum(spread, 1e-6 * spread.max() + 1e-300), alpha)
    if band == "studentized":
        return studentized
    spacing = np.diff(grid, prepend=grid[0])
    candidates = [
        studentized,
        sup_t_widths(deviations, equal, alpha),
        _peeled(deviations, spacing, alpha),
    ]
    finite = (widths for widths in candidates if np.isfinite(widths).all())
    return min(finite, key=lambda widths: float(spacing @ widths))
