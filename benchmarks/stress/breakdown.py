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
    late = stress.effects()["late"]
    # On most designs no share of defiers can change the sign, so that claim could never be missed.
    claims = {"c": CLAIM, "defiers": f"late >= {0.8 * late}"}
    return {
        "late": late,
        "claims": claims,
        **{along: res.breakdown_point(claim, along=along) for along, claim in claims.items()},
        "frontier": res.frontier(CLAIM, grid=VALUES_OF_C).values,
        "set": tuple(res.identified_set("late", **AT)),
    }


def procedures(stress, truth, rng):
    formula = "y ~ [d ~ z]" + stress.covariates
    res = ivs.IVBreakdown.from_formula(formula, stress.draw(rng), **stress.options).fit()

    def limit(along):
        claim = truth["claims"][along]
        lower = res.breakdown_conf_int(claim, along=along, rng=rng, **DRAWS)[0]
        return score_limit(lower, res.breakdown_point(claim, along=along), truth[along])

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
