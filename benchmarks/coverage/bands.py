"""The bands that the stress grid leaves out: on the bounds, two-sided, and at a chosen step."""

from functools import partial

import numpy as np

import ivsensitivity as ivs
from benchmarks._harness import simulate
from benchmarks.stress import DRAWS
from benchmarks.stress._designs import GRID, POPULATION
from ivsensitivity._core.inference.epsilon import STEPS

DESIGNS = (
    "Easy: binary outcome",
    "N = 200",
    "Lognormal outcome",
    "30 unequal clusters",
    "A continuous covariate",
)
VALUES = np.linspace(0, 0.1, 6)
# Each model's target, and the parameter on the horizontal axis.
MODELS = {ivs.IVBreakdown: ("late", "c"), ivs.LinearIV: ("effect", "r2")}


def population(model, stress):
    if model is ivs.IVBreakdown:
        return model.from_formula("y ~ [d ~ z] + C(x)", stress.population(), **POPULATION).fit()
    formula = "y ~ [d ~ z] + " + ("x" if stress.continuous else "C(x)")
    found = model.from_formula(formula, stress.population(), weights="w", freq_weights="n")
    return found.fit(small_sample=False)


def fit(model, stress, rng):
    formula = "y ~ [d ~ z]" + stress.covariates
    return model.from_formula(formula, stress.draw(rng), **stress.options).fit()


def holds(lower, truth, upper=np.inf):
    return bool(np.all((lower <= truth + 1e-9) & (truth - 1e-9 <= upper)))


def one_sample(model, stress, ends, frontier, rng):
    res, (target, along) = fit(model, stress, rng), MODELS[model]
    sets = res.bounds_band(target, along, grid=VALUES, rng=rng, **DRAWS)
    band = res.frontier_band(
        f"{target} >= 0", axes=(along, "direct"), grid=VALUES, upper=True, rng=rng, **DRAWS
    )
    return [
        holds(sets.band_lower.to_numpy(), ends, sets.band_upper.to_numpy()),
        holds(band.lower, frontier, band.upper),
        holds(frontier, band.upper),
    ]


def at_each_step(stress, frontier, rng):
    res, seed = fit(ivs.IVBreakdown, stress, rng), rng.integers(2**63)
    band = partial(res.frontier_band, "late >= 0", grid=VALUES, rng=seed, **DRAWS)
    return [holds(band(epsilon=step / res.nobs**0.5).lower, frontier) for step in STEPS]


def run():
    designs = [stress for stress in GRID if stress.name in DESIGNS]
    for model, (target, along) in MODELS.items():
        for stress in designs:
            truth = population(model, stress)
            ends = np.array([*truth.identified_set(target, **{along: VALUES})])
            frontier = truth.frontier(f"{target} >= 0", axes=(along, "direct"), grid=VALUES).values
            hits = simulate(partial(one_sample, model, stress, ends, frontier), 400)
            names = "`bounds_band`", "Two-sided frontier band", "Its upper side"
            row = {"Model": f"`{model.__name__}`", "Design": stress.name, "Samples": len(hits)}
            yield row | dict(zip(names, hits.mean(axis=0), strict=True))
    for stress in designs[:2]:
        frontier = population(ivs.IVBreakdown, stress).frontier("late >= 0", grid=VALUES).values
        hits = simulate(partial(at_each_step, stress, frontier), 400)
        rates = {f"{step:g}": rate for step, rate in zip(STEPS, hits.mean(axis=0), strict=True)}
        row = {"Design": stress.name, "Samples": len(hits)}
        yield row | rates | {"All at once": hits.all(axis=1).mean()}
