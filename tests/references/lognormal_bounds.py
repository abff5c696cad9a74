"""A design with a lognormal outcome whose bounds under c-dependence are known by quadrature."""

import numpy as np
from scipy.special import expit, ndtr, ndtri


def draw(rng, nobs, spread, slope=0.0):
    """log Y is normal, with mean 0.3 z + slope x and standard deviation spread(x)."""
    x = rng.uniform(-2, 2, nobs)
    z = (rng.random(nobs) < expit(0.4 * x)) * 1
    y = np.exp(0.3 * z + slope * x + spread(x) * rng.normal(size=nobs))
    return {"x": x, "z": z, "d": z, "y": y}


def least_itt(c, spread, slope=0.0):
    """Weigh the outcomes on one side of a quantile by p / (p - c), and the rest by p / (p + c)."""
    x = np.linspace(-2, 2, 4001)[1::2]
    total, sigma = 0.0, spread(x)
    for z, sign in ((1, 1), (0, -1)):
        p, mean = expit(sign * 0.4 * x), np.exp(0.3 * z + slope * x + sigma**2 / 2)
        below = ndtr(ndtri((p - sign * c) / (2 * p)) - sigma)
        total += sign * np.mean(mean * p * (below / (p - sign * c) + (1 - below) / (p + sign * c)))
    return total
