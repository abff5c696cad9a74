"""IVBreakdown with a continuous covariate, and with a weak instrument."""

from functools import partial

import numpy as np

import ivsensitivity as ivs
from benchmarks import _breakdown_designs as designs
from benchmarks._harness import simulate

AT = {"c": 0.03, "defiers": 0.02}
NEAR = {"c": 0.002, "defiers": 0.002}


def with_covariate(binary, bend, truth, rng):
    data = designs.draw_continuous(1500, rng, binary, bend)
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x", data).fit(outcome_bounds=(0, 1))
    band = res.frontier_band("late >= 0.1", grid=np.linspace(0, 0.1, 8), reps=499, rng=rng)
    found = res.conf_set("late", reps=499, rng=rng, **AT)
    ends = designs.covers_ends(found, truth.identified_set("late", **AT))
    return [designs.covers_frontier(band, truth), *ends]


def weak(population, truth, rng):
    data = designs.draw(population, 1000, rng)
    try:
        res = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", data, freq_weights="n").fit()
    except ivs.DataError:  # a first stage of exactly zero counts as a miss
        return [0] * 5
    lower, upper = res.conf_int().loc["late"]
    return [
        res.tvalues["first_stage"] ** 2,
        lower <= 0.2 <= upper,
        res.conf_set("late", reps=499, rng=rng).contains(0.2),
        *designs.covers_ends(res.conf_set("late", reps=499, rng=rng, **NEAR), truth),
    ]


def run():
    rows = []
    for name, binary, bend in [
        ("Binary", True, 0),
        ("Continuous", False, 0),
        ("Binary, with a square left out of its model", True, 1.5),
    ]:
        truth = designs.exact(designs.continuous_population(binary, bend), outcome_bounds=(0, 1))
        hits = simulate(partial(with_covariate, binary, bend, truth), 400)
        rates = hits.mean(axis=0)
        rows.append(
            {"Outcome": name, "Samples": len(hits), "Band": rates[0], "LATE set": rates[1:].min()}
        )
    for compliers in (0.02, 0.1):
        population = designs.weak(compliers)
        truth = designs.exact(population).identified_set("late", **NEAR)
        hits = simulate(partial(weak, population, truth), 1000)
        rates = hits.mean(axis=0)
        rows.append(
            {
                "Compliers": compliers,
                "Samples": len(hits),
                "Median F": np.median(hits[:, 0]),
                "`conf_int`": rates[1],
                "`conf_set`": rates[2],
                "`conf_set`, relaxed": rates[3:].min(),
            }
        )
    return rows
