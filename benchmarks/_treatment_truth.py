"""Population bounds of the treatment designs, from the paper's formulas and scipy alone."""

import numpy as np
from scipy import optimize, special, stats

_RANKS = (np.arange(20_000) + 0.5) / 20_000
NOISE = stats.truncnorm(-4, 4)
_NOISE_GRID = np.linspace(-4, 4, 8_001)
_NOISE_CDF = NOISE.cdf(_NOISE_GRID)


def quantiles(c, p=0.5, shift=1.0, ranks=_RANKS):
    """Equation 5: the least quantiles of Y(1) and the greatest of Y(0), for c below p and 1 - p.

    The controls' outcome is the noise, the treated's is shift + 1.1 * noise, and p is the
    propensity. The defaults are the paper's simulation design.
    """
    room = np.minimum(ranks, 1 - ranks)
    treated = shift + 1.1 * np.interp(ranks - c / p * room, _NOISE_CDF, _NOISE_GRID)
    return treated, np.interp(ranks + c / (1 - p) * room, _NOISE_CDF, _NOISE_GRID)


def lower_bounds(c, p=0.5, shift=1.0):
    """The lower bounds on the ATE, and on benefit at t = 0 and at t = 1."""
    treated, control = quantiles(c, p, shift)
    free = np.max((np.searchsorted(control, treated) + 0.5) / len(_RANKS) - _RANKS)
    return np.array([(treated - control).mean(), (treated > control).mean(), max(free, 0.0)])


def benefit_bounds(c, p, effect, spread=1.0, ranks=_RANKS[2::5]):
    """The lower bounds on benefit at t = 0 and t = 1, for normal outcomes and any c.

    They hold for any rising function of those outcomes too.
    """
    low = np.maximum(ranks * (p - c) / p, 1 - (1 - ranks) * min(p + c, 1) / p)
    high = np.minimum(ranks * min(1 - p + c, 1) / (1 - p), 1 - (1 - ranks) * (1 - p - c) / (1 - p))
    treated = effect + spread * special.ndtri(low.clip(0, 1)) - 1e-9
    control = special.ndtri(high.clip(0, 1))
    free = np.max(np.searchsorted(control, treated) / len(ranks) - ranks, initial=0)
    return np.array([np.mean(treated > control), free])


def frontier(grid, share, bounds=lower_bounds):
    """The frontier of benefit >= share."""
    ranked, free = np.transpose([bounds(c) for c in grid])[-2:]
    return np.clip((ranked - share) / np.maximum(ranked - free, 1e-12), 0, 1)


def root(margin, limit=0.499):
    return optimize.brentq(margin, 0, limit)
