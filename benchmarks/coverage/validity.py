"""Size and power of the tests of an instrument, under each way of sampling."""

from functools import partial

import numpy as np
from scipy.special import ndtr

import ivsensitivity as ivs
from benchmarks._harness import simulate
from benchmarks.stress._designs import Stress

DRAWS = {"reps": 199, "progress": False}
METHODS = ("kitagawa", "mourifie_wan", "mourifie_wan_kernel")
ORDERED_METHODS = ("kitagawa", "mourifie_wan_kernel", "dose")
SAMPLINGS = (
    Stress("Simple"),
    Stress("N = 200", 200),
    Stress("5% instrument", 2000, assigned=0.05),
    Stress("95% instrument, a covariate", 2000, assigned=0.95, cells=2),
    Stress("5% instrument, weights", 2000, assigned=0.05, weight_sigma=0.5),
    Stress("Weights, sigma 1", weight_sigma=1),
    Stress("Weights, sigma 2", weight_sigma=2),
    Stress("Logit", cells=50),
    Stress("100 cells of 20", 2000, cells=100),
    Stress("500 pairs of rows", clusters=1000, paired=True),
    Stress("10 clusters", clusters=10),
    Stress("30 unequal clusters", 1200, clusters=30, size_sigma=1),
    Stress("60 clusters", 1200, clusters=60),
    Stress("30 pairs of clusters", 2400, clusters=60, paired=True),
    Stress("4 of 40 clusters assigned", 1600, assigned=0.1, clusters=40),
)


def binary(stress, direct, rng):
    """A fifth comply, and lie far from the rest: the inequalities bind for everyone else."""
    rows, formula = stress.rows(rng), "y ~ [d ~ z]" + stress.covariates
    options = {"adjust": "cells", **stress.options}
    if stress.assigned > 0.9:  # the grid's cells would push this propensity past one
        rows["z"] = (rng.random(stress.nobs) < stress.assigned) * 1
    if stress.name == "Logit":
        formula, options = "y ~ [d ~ z] + x", {"adjust": "logit"}
    if stress.clusters == stress.nobs:  # one row to a cluster, and no groups
        rows = {key: values[::2] for key, values in rows.items()}
        options = {"adjust": "cells"}
    kind = np.searchsorted([0.4, 0.6], ndtr(stress.noise(rows["g"], rng)))
    y = 6 * (kind == 1) + stress.noise(rows["g"], rng) + direct * rows["z"]
    data = rows | {"y": y + 0.5 * rows["x"] / (rows["x"].max() + 1), "d": (kind <= rows["z"]) * 1}
    res = ivs.IVRobustBounds.from_formula(formula, data, **options).fit()
    return [res.test_validity(method, rng=rng, **DRAWS).rejected for method in METHODS]


def ordered(stress, direct, defiers, rng):
    """Five doses. Most of those at the middle one move up, and ``defiers`` leave the top."""
    rows = stress.rows(rng)
    dose, luck = np.floor(5 * ndtr(stress.noise(rows["g"], rng))), rng.random(len(rows["z"]))
    moves = (dose == 2) * (luck < 0.8) * 1 - (dose == 4) * (luck < 5 * defiers)
    d = dose + rows["z"] * moves
    if np.isclose(*(d[rows["z"] == z].mean() for z in (0, 1))):  # IVBreakdown would refuse it
        return ordered(stress, direct, defiers, rng)
    data = rows | {"d": d, "y": 0.3 * d + stress.noise(rows["g"], rng) + direct * rows["z"]}
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", data, **stress.options).fit()
    return [res.test_validity(method, rng=rng, **DRAWS).rejected for method in ORDERED_METHODS]


def cells(methods, *rates):
    return {name: " / ".join(f"{r[k]:.2f}" for r in rates) for k, name in enumerate(methods)}


def run():
    for stress in SAMPLINGS:
        size = simulate(partial(binary, stress, 0.0), 400).mean(axis=0)
        power = simulate(partial(binary, stress, 1.0), 100).mean(axis=0)
        named = {"Binary treatment": stress.name, "Rows": f"{stress.nobs:,}"}
        yield named | cells(METHODS, size, power)
    for stress in (SAMPLINGS[k] for k in (0, 4, 10)):
        size = simulate(partial(ordered, stress, 0.0, 0.0), 400).mean(axis=0)
        power = [simulate(partial(ordered, stress, *v), 100).mean(0) for v in ((1, 0), (0, 0.1))]
        named = {"Ordered treatment": stress.name, "Rows": f"{stress.nobs:,}"}
        yield named | cells(ORDERED_METHODS, size, *power)
