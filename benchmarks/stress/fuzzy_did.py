"""FuzzyDiD on the stress grid.

Each row is seen in one period. Take-up is stable without exposure, and the gain from treatment is
the same at every resistance, so all four averages and the whole curve have one true value. The
averages use the grid's binary instrument as the exposure. The curve needs more values, so its
sample spreads each arm's exposure over half of the unit interval, by cluster if there are any.
"""

import numpy as np
from scipy.special import ndtr, ndtri

import ivsensitivity as ivs
from benchmarks.stress import DRAWS, Score, score_interval

AVERAGES = ("wald_did", "tc_wald", "control_function", "ripw")


def truth(stress):
    noise = ndtri((np.arange(200_000) + 0.5) / 200_000)
    return float(np.mean(stress.transform(noise + stress.effect) - stress.transform(noise)))


def _fit(stress, rng, continuous):
    rows = stress.rows(rng)
    g, z = rows["g"], rows["z"]
    post = rng.integers(2, size=len(g))
    if continuous:
        z = (z + rng.random(g[-1] + 1)[g]) / 2
    v, noise = (np.choose(post, [stress.noise(g, rng) for _ in range(2)]) for _ in range(2))
    d = ndtr(v) < (0.1 + 0.8 * z * post if continuous else 0.2 + 0.5 * z * post)
    y = stress.transform(stress.effect * d + noise)
    if stress.outcome in ("bounded", "lognormal"):
        y = y + 0.3 * (z + post + ndtr(v))
    data = rows | {"y": y, "d": d, "z": z, "post": post}
    formula = "y ~ [d ~ z]" + stress.covariates
    return ivs.FuzzyDiD.from_formula(formula, data, time="post", **stress.options).fit()


def procedures(stress, truth, rng):
    limits = _fit(stress, rng, continuous=False).conf_int()

    def average(name):
        if name not in limits.index:
            raise ivs.DataError(f"{name} is not identified in this sample.")
        return score_interval(*limits.loc[name], truth)

    def band():
        res = _fit(stress, rng, continuous=True)
        found = res.mte_band(np.linspace(*res.support, 11)[1:-1], rng=rng, **DRAWS)
        lower, upper = found.uniform_lower, found.uniform_upper
        covers = bool(np.all((lower <= truth) & (truth <= upper)))
        return Score((covers,), np.median(upper - lower), bool(np.any((lower > 0) | (upper < 0))))

    return {name: lambda name=name: average(name) for name in AVERAGES} | {"Uniform band": band}
