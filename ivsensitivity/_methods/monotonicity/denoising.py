"""Remove violations of monotonicity that sampling noise explains.

Without defiers, the arm Z = d has at least the other arm's mass at every outcome. Where compliers
are rare, as in the tails of a continuous outcome, noise alone reverses that in nearly every
sample. The raw masses then refute every small share of defiers.
"""

import numpy as np
from scipy import optimize, special

from ivsensitivity._core.aliases import Array

# A violation counts as real if it is significant at this level over the number of masses.
_LEVEL = 0.01


def denoise(masses: Array, covariance: Array, support: Array, cells: int = 1) -> Array:
    """Return masses ``[z, d, j]`` that need no defiers, where the data do not clearly need some.

    Each treatment is handled alone, and left as it is if the violation on some interval of
    outcomes is significant. Every (z, d) keeps its total and its mean, so the first stage and the
    Wald ratio do not move. ``covariance`` is that of the flattened masses, and ``cells`` is the
    number of tables that are being tested.
    """
    size, result = len(support), masses.copy()
    critical = -special.ndtri(_LEVEL / (cells * size))
    blocks = covariance.reshape(2, 2, size, 2, 2, size)
    for d in (0, 1):
        net = masses[d, d] - masses[1 - d, d]
        if net.min() >= 0:
            continue
        both = blocks[:, d, :, :, d]
        spread = both[0, :, 0] + both[1, :, 1] - both[0, :, 1] - both[1, :, 0]
        sums = np.pad(net.cumsum(), (1, 0))
        spread = np.pad(spread.cumsum(axis=0).cumsum(axis=1), (1, 0))
        variance = np.diag(spread)[:, None] + np.diag(spread) - 2 * spread
        shortfall = np.triu(sums[:, None] - sums)
        if np.any(shortfall > critical * np.sqrt(np.maximum(variance, 0)) + 1e-14):
            continue
        mended = _nearest_increasing(sums[1:-1], sums[-1], np.diff(support))
        if mended is not None:
            result[d, d] = masses[1 - d, d] + np.diff(mended, prepend=0, append=sums[-1])
    return result


def _nearest_increasing(sums: Array, total: float, gaps: Array) -> Array | None:
    """Project onto the sequences that rise from 0 to ``total`` and have the same integral."""
    integral = sums @ gaps
    if not 0 < integral < total * gaps.sum():
        return None
    rising = optimize.isotonic_regression(sums, weights=gaps).x

    def excess(shift: float) -> float:
        return np.clip(rising + shift, 0, total) @ gaps - integral

    shift = optimize.brentq(excess, -rising[-1] - total, 2 * total - rising[0], xtol=1e-17)
    return np.clip(rising + shift, 0, total)
