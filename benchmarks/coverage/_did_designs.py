"""Variations on the fuzzy difference-in-differences design of the package's simulator."""

import numpy as np
import pandas as pd
from scipy.special import expit


def linear_take_up(z, post, x):
    return 0.1 + 0.1 * post + 0.6 * z * post


def linear_gain(v, x):
    return 2 - 2 * v


def draw(rng, nobs, *, take_up=linear_take_up, gain=linear_gain, binary=False, districts=None):
    """Draw cross-sections. Districts share an exposure, and a shock in each period."""
    z, v = rng.random((2, nobs))
    post, x = rng.integers(2, size=nobs), rng.uniform(-1, 1, nobs)
    noise, district = rng.standard_normal(nobs), np.arange(nobs)
    if districts:
        district = district % districts
        z = z[district]
        noise += 0.2 * rng.standard_normal((districts, 2))[district, post]
    if binary:
        z = np.round(z)
    d = (take_up(z, post, x) >= v).astype(int)
    y = z + 0.5 * post + 0.5 * x + 1.5 * (v - 0.5) + d * gain(v, x) + noise
    return pd.DataFrame({"y": y, "d": d, "z": z, "post": post, "x": x, "district": district})


def covariate_take_up(z, post, x):
    return 0.25 + 0.15 * x + 0.5 * z * post


def covariate_gain(v, x):
    return 2 - 2 * v + 0.5 * x


def logit_take_up(z, post, x):
    return expit(-1.5 + 0.7 * x + 3 * z * post)


def bent_take_up(z, post, x):
    return 0.1 + 0.1 * post + (0.3 * z + 0.3 * z**2) * post


def bent_gain(v, x):
    """A quadratic marginal effect whose mean is 1."""
    return 3 * (1 - v) ** 2
