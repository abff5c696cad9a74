"""How TreatmentBreakdown's time grows with the rows, from the formula to a limit and a band."""

from functools import partial

import numpy as np
from scipy.special import expit

import ivsensitivity as ivs
from benchmarks._harness import peak_megabytes, ratio_row, side_by_side

DRAWS = {"reps": 199, "rng": 0, "progress": False}
# Each design's formula, and its smaller sample.
DESIGNS = {
    "No covariates": ("y ~ [d]", 100_000),
    "Three continuous covariates": ("y ~ [d] + x1 + x2 + x3", 10_000),
    "A continuous covariate, and a level for every 50 rows": ("y ~ [d] + x1 + C(g)", 10_000),
}


def simulate(nobs):
    rng = np.random.default_rng(0)
    x, g = rng.uniform(-1, 1, (3, nobs)), rng.integers(nobs // 50, size=nobs)
    d = rng.random(nobs) < expit(0.5 * x[0])
    y = x.sum(axis=0) + np.sin(g) + d + rng.normal(size=nobs)
    return {"y": y, "d": d, "g": g, "x1": x[0], "x2": x[1], "x3": x[2]}


def analyse(formula, data):
    res = ivs.TreatmentBreakdown.from_formula(formula, data).fit()
    res.breakdown_conf_int("ate >= 0", along="c", **DRAWS)
    res.frontier_band("benefit >= 0.5", grid=np.linspace(0, 0.2, 10), **DRAWS)


def run():
    rows = []
    for name, (formula, nobs) in DESIGNS.items():
        few, many = (partial(analyse, formula, simulate(n)) for n in (nobs, 10 * nobs))
        small, large = side_by_side(few, many, repeat=1)
        task = f"{name}, N = {10 * nobs:,}"
        rows.append(ratio_row(task, large, f"N = {nobs:,}", small, at_most=12))
    return [*rows, {"Task": task, "Peak megabytes": peak_megabytes(many)}]
