"""IVBreakdown on the stress grid."""

import numpy as np

import ivsensitivity as ivs
from benchmarks.stress import DRAWS, OWN, score_interval, score_limit, score_set
from benchmarks.stress._designs import POPULATION

CLAIM = "late >= 0"
AT = {"c": 0.02, "defiers": 0.02}
VALUES_OF_C = np.linspace(0, 0.15, 7)


def truth(stress):
    model = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + C(x)", stress.population(), **POPULATION)
    res = model.fit()
    return {
        "late": stress.effects()["late"],
        "c": res.breakdown_point(CLAIM, along="c"),
        "defiers": res.breakdown_point(CLAIM, along="defiers"),
        "frontier": res.frontier(CLAIM, grid=VALUES_OF_C).values,
        "set": tuple(res.identified_set("late", **AT)),
    }


def procedures(stress, truth, rng):
    formula = "y ~ [d ~ z]" + stress.covariates
    res = ivs.IVBreakdown.from_formula(formula, stress.draw(rng), **stress.options).fit()

    def limit(along):
        lower = res.breakdown_conf_int(CLAIM, along=along, rng=rng, **DRAWS)[0]
        return score_limit(lower, res.breakdown_point(CLAIM, along=along), truth[along])

    def band():
        found = res.frontier_band(CLAIM, grid=VALUES_OF_C, rng=rng, **DRAWS)
        return score_limit(found.lower, found.values, truth["frontier"])

    return {
        "LATE interval": lambda: score_interval(*res.conf_int().loc["late"], truth["late"]),
        "LATE set" + OWN: lambda: score_set(
            res.conf_set("late", rng=rng, **AT, **DRAWS), *truth["set"]
        ),
        "Limit along c" + OWN: lambda: limit("c"),
        "Limit along defiers" + OWN: lambda: limit("defiers"),
        "Band" + OWN: band,
    }
