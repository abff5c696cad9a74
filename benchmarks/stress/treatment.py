"""TreatmentBreakdown on the stress grid. The grid's instrument is the treatment here."""

from dataclasses import replace
from functools import cache

import numpy as np

import ivsensitivity as ivs
from benchmarks._treatment_truth import benefit_bounds, frontier
from benchmarks.stress import DRAWS, OWN, score_interval, score_limit, score_set
from benchmarks.stress._designs import POPULATION

C, T, SHARE = 0.02, 0.5, 0.25
VALUES_OF_C = np.linspace(0, 0.12, 4)


def _designs(stress):
    """The design for the ATE, and one for benefit, to which a continuous outcome is harder."""
    stress = replace(stress, always=0, compliers=1)
    return stress, replace(stress, outcome="bounded") if stress.outcome == "binary" else stress


def truth(stress):
    stress, hard = _designs(stress)
    model = ivs.TreatmentBreakdown.from_formula("y ~ [d] + C(x)", stress.population(), **POPULATION)
    res = model.fit(small_sample=False)

    def least(c):
        if hard.outcome == "rare":
            return res.identified_set("benefit", c=c, t=[0, 1]).lower
        cells = stress.cell(np.arange(stress.cells))[0]
        return np.mean([benefit_bounds(c, p, stress.effect) for p in cells], axis=0)

    return {
        "ate": stress.effects()["ate"],
        "set": tuple(res.identified_set("ate", c=C)),
        "c": res.breakdown_point("ate >= 0", along="c"),
        "benefit": least(C) @ [1 - T, T],
        "frontier": frontier(VALUES_OF_C, SHARE, least),
    }


def procedures(stress, truth, rng):
    plain, hard = _designs(stress)

    @cache
    def fit(design):
        formula = "y ~ [d]" + design.covariates
        return ivs.TreatmentBreakdown.from_formula(
            formula, design.draw(rng), **design.options
        ).fit()

    res, own = fit(plain), OWN * (hard.outcome == "rare")
    fit(hard)

    def limit():
        lower = res.breakdown_conf_int("ate >= 0", along="c", rng=rng, **DRAWS)[0]
        return score_limit(lower, res.breakdown_point("ate >= 0", along="c"), truth["c"])

    def band():
        found = fit(hard).frontier_band(f"benefit >= {SHARE}", grid=VALUES_OF_C, rng=rng, **DRAWS)
        return score_limit(found.lower, found.values, truth["frontier"])

    return {
        "ATE interval": lambda: score_interval(*res.conf_int().loc["ate"], truth["ate"]),
        "ATE set" + OWN: lambda: score_set(
            res.conf_set("ate", c=C, rng=rng, **DRAWS), *truth["set"]
        ),
        "Limit along c" + OWN: limit,
        "Benefit set" + own: lambda: score_set(
            fit(hard).conf_set("benefit", c=C, t=T, rng=rng, **DRAWS), truth["benefit"]
        ),
        "Benefit band" + own: band,
    }
