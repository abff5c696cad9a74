"""The one-pass bound where the outcome's location and spread vary with a continuous covariate."""

from functools import partial

import numpy as np
from scipy.special import expit, ndtr, ndtri

import ivsensitivity as ivs
from benchmarks._harness import simulate

C = 0.1
# The standard deviation of log Y, and the slope of its mean, in x.
DESIGNS = {
    "0.5": (np.polynomial.Polynomial([0.5]), 0),
    "1.2": (np.polynomial.Polynomial([1.2]), 0),
    "0.2 + 0.5 abs(x)": (lambda x: 0.2 + 0.5 * np.abs(x), 0),
    "0.1 + 0.4 x^2": (np.polynomial.Polynomial([0.1, 0, 0.4]), 0),
    "0.2 + 0.4 (x + 2)": (np.polynomial.Polynomial([1, 0.4]), 0),
    "0.2, with mean x": (np.polynomial.Polynomial([0.2]), 1),
}


def fit(rng, nobs, spread, slope, adjust="logit"):
    x = rng.uniform(-2, 2, nobs)
    z = (rng.random(nobs) < expit(0.4 * x)) * 1
    y = np.exp(0.3 * z + slope * x + spread(x) * rng.normal(size=nobs))
    data = {"x": x, "z": z, "d": z, "y": y}
    return ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x", data, adjust=adjust).fit()


def true_end(c, spread, slope):
    """The ITT's lower end by quadrature; its upper end for a negative c."""
    x = np.linspace(-2, 2, 4001)[1::2]
    total, sigma = 0.0, spread(x)
    for z, sign in ((1, 1), (0, -1)):
        p, mean = expit(sign * 0.4 * x), np.exp(0.3 * z + slope * x + sigma**2 / 2)
        below = ndtr(ndtri((p - sign * c) / (2 * p)) - sigma)
        total += sign * np.mean(mean * p * (below / (p - sign * c) + (1 - below) / (p + sign * c)))
    return total


def learners():
    from sklearn.linear_model import LogisticRegression
    from sklearn.tree import DecisionTreeRegressor

    return ivs.CrossFit(
        propensity=LogisticRegression(), outcome=DecisionTreeRegressor(min_samples_leaf=80)
    )


def covers(design, adjust, rng):
    found = fit(rng, 2000, *design, adjust).conf_set("itt", c=C, reps=499, rng=rng)
    return [found.lower <= true_end(C, *design), true_end(-C, *design) <= found.upper]


def fall(design, nobs, rng):
    return -np.diff(fit(rng, nobs, *design).identified_set("itt", c=[0, C]).lower)


def run():
    rows = []
    for name, design in DESIGNS.items():
        truth = true_end(0, *design) - true_end(C, *design)
        hits = [simulate(partial(covers, design, how), 300) for how in ("logit", learners())]
        rows.append(
            {
                "Spread of log Y": name,
                "True fall": truth,
                "Estimate, N = 200,000": fall(design, 200_000, np.random.default_rng(0)).item(),
                "Mean estimate, N = 2,000": simulate(partial(fall, design, 2000), 100).mean(),
                "Samples": len(hits[0]),
                "Set, logit": hits[0].mean(axis=0).min(),
                "Set, `CrossFit`": hits[1].mean(axis=0).min(),
            }
        )
    return rows
