"""Coverage of TreatmentBreakdown's other 95% procedures, and with covariates and clusters."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import ivsensitivity as ivs
from benchmarks._harness import simulate
from benchmarks._treatment_truth import NOISE, frontier, lower_bounds, quantiles, root

CLAIM, C, T, REPS = "benefit >= 0.5", 0.1, 0.5, 199
GRID, HEIGHTS = np.linspace(0, 0.28, 15), np.linspace(0, 0.75, 15)


class Population:
    """Supplement C's outcomes in equally likely strata, each with its propensity and effect."""

    def __init__(self, propensities, shifts):
        self.strata = list(zip(propensities, shifts, strict=True))
        self.ate, (self.least_ate, ranked, free) = np.mean(shifts), self.bounds(C)
        self.least_benefit = (1 - T) * ranked + T * free
        self.frontier = frontier(GRID, 0.5, self.bounds)
        self.breakdown = root(lambda c: self.bounds(c)[0], 0.299)

    def bounds(self, c):
        return np.mean([lower_bounds(c, p, shift) for p, shift in self.strata], axis=0)


def common(res, truth, rng):
    """A set is scored at the lower end of the identified set, where it covers least."""
    options = {"reps": REPS, "rng": rng, "progress": False}
    low, high = res.conf_int().loc["ate"]
    band = res.frontier_band(CLAIM, grid=GRID, **options)
    return {
        "conf_int, ate": low <= truth.ate <= high,
        "conf_set, ate": truth.least_ate in res.conf_set("ate", c=C, **options),
        "conf_set, benefit": truth.least_benefit in res.conf_set("benefit", c=C, t=T, **options),
        "breakdown_conf_int, ate >= 0": (
            res.breakdown_conf_int("ate >= 0", along="c", **options)[0] <= truth.breakdown
        ),
        "frontier_band": np.all(band.lower <= truth.frontier),
    }


def supplement(nobs, rng):
    data = ivs.datasets.simulate_treatment(nobs, rng=rng)
    return ivs.TreatmentBreakdown.from_formula("y ~ [d]", data).fit()


def plain(truth, extra, rng):
    res, options = supplement(500, rng), {"reps": REPS, "rng": rng, "progress": False}
    joint = res.frontier_band(f"{CLAIM} & ate >= 0.5", grid=GRID, **options)
    swapped = res.frontier_band(CLAIM, axes=("t", "c"), grid=HEIGHTS, **options)
    equal = res.frontier_band(CLAIM, grid=GRID, band="equal_width", **options)
    smooth = res.smoothed_band(CLAIM, grid=GRID, **options)
    return common(res, truth, rng) | {
        "conf_set, att": extra["att"] in res.conf_set("att", c=C, **options),
        "conf_set, qte": extra["qte"] in res.conf_set("qte", c=C, **options),
        "breakdown_conf_int, benefit along c": (
            res.breakdown_conf_int(CLAIM, along="c", **options)[0] <= extra["swapped"][0]
        ),
        "breakdown_conf_int, benefit along t": (
            res.breakdown_conf_int(CLAIM, along="t", **options)[0] <= truth.frontier[0]
        ),
        "frontier_band, and ate >= 0.5": np.all(joint.lower <= extra["joint"]),
        "frontier_band, c against t": np.all(swapped.lower <= extra["swapped"]),
        "frontier_band, equal_width": np.all(equal.lower <= truth.frontier),
        "smoothed_band": np.all(smooth.lower <= truth.frontier),
    }


def plain_truths(truth):
    ate = np.array([lower_bounds(c)[0] for c in GRID])
    return {
        "att": (0.5 - quantiles(C)[1].mean()) / 0.5,
        "qte": np.subtract(*quantiles(C, ranks=0.5)),
        "joint": truth.frontier * (ate >= 0.5),
        "swapped": [root(lambda c, t=t: lower_bounds(c) @ [0, 1 - t, t] - 0.5) for t in HEIGHTS],
    }


def chosen_epsilon(truth, rng):
    res, options = supplement(500, rng), {"grid": GRID, "reps": 99, "rng": rng, "progress": False}
    table = res.choose_epsilon(CLAIM, ratios=[1, 2, 4], samples=30, **options)
    band = res.frontier_band(CLAIM, epsilon=table["epsilon"][table["chosen"]].item(), **options)
    return {"frontier_band, chosen epsilon": np.all(band.lower <= truth.frontier)}


def clustered(truth, rng):
    """Treatment and half of the noise's variance are shared within 200 clusters of five."""
    group = np.repeat(np.arange(200), 5)
    cell = rng.integers(len(truth.strata), size=200)[group]
    p, shift = np.transpose(truth.strata)[:, cell]
    d = rng.random(200)[group] < p
    noise = NOISE.ppf(ndtr((rng.normal(size=200)[group] + rng.normal(size=1000)) / 2**0.5))
    y = cell + np.where(d, shift + 1.1 * noise, noise)
    res = ivs.TreatmentBreakdown(y, d, cell, groups=group, adjust="cells").fit()
    return common(res, truth, rng)


def continuous(truth, rng):
    x = rng.uniform(-1, 1, 800)
    d = rng.random(800) < expit(0.8 * x)
    data = pd.DataFrame({"y": x + d + (1 + 0.1 * d) * NOISE.ppf(rng.random(800)), "d": d, "x": x})
    res = ivs.TreatmentBreakdown.from_formula("y ~ [d] + x", data).fit()
    return common(res, truth, rng)


def binary(rng):
    x = rng.uniform(-1, 1, 800)
    d = rng.random(800) < expit(0.8 * x)
    res = ivs.TreatmentBreakdown(rng.random(800) < expit(x + d - 0.5), d, x).fit()
    x = (np.arange(1000) + 0.5) / 500 - 1
    p, treated, control = expit(0.8 * x), expit(x + 0.5), expit(x - 0.5)
    least = np.maximum(treated * p / (p + C), (treated * p - C) / (p - C))
    most = np.minimum(control * (1 - p) / (1 - p - C), (control * (1 - p) + C) / (1 - p + C))
    low, high = res.conf_int().loc["ate"]
    return {
        "conf_int, ate": low <= np.mean(treated - control) <= high,
        "conf_set, ate": np.mean(least - most) in res.conf_set("ate", c=C, reps=REPS, rng=rng),
    }


def scores(one_sample, rng):
    return list(one_sample(rng).values())


def run():
    simple = Population([0.5], [1.0])
    cells = Population([0.35, 0.5, 0.65], [0.8, 1.0, 1.2])
    logit = Population(expit(0.8 * ((np.arange(20) + 0.5) / 10 - 1)), np.ones(20))
    designs = [
        ("Supplement C, N = 500", partial(plain, simple, plain_truths(simple)), 250),
        ("Supplement C, N = 500", partial(chosen_epsilon, simple), 100),
        ("3 cells, 200 clusters of 5", partial(clustered, cells), 250),
        ("Continuous covariate, N = 800", partial(continuous, logit), 200),
        ("The same, binary outcome", binary, 250),
    ]
    rows = []
    for design, one_sample, samples in designs:
        found = simulate(partial(scores, one_sample), samples)
        names = one_sample(np.random.default_rng(0))
        rows += [
            {"Design": design, "Procedure": name, "Samples": len(found), "Coverage": covered}
            for name, covered in zip(names, found.mean(axis=0), strict=True)
        ]
    return rows
