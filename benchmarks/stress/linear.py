"""LinearIV on the stress grid. With one instrument, ``direct`` breaks the claim at the ITT."""

import numpy as np

import ivsensitivity as ivs
from benchmarks.stress import DRAWS, OWN, score_interval, score_limit, score_set

CLAIM = "effect >= 0"
AT = {"direct": 0.02, "r2": 0.02}
VALUES_OF_R2 = np.linspace(0, 0.15, 7)


def truth(stress):
    formula = "y ~ [d ~ z] + " + ("x" if stress.continuous else "C(x)")
    people = stress.population()
    model = ivs.LinearIV.from_formula(formula, people, weights="w", freq_weights="n")
    res = model.fit(small_sample=False)
    return {
        # 2SLS weighs cells by the variance of z, which hardly moves these two.
        "effect": stress.effects()["late"],
        "direct": max(stress.effects()["itt"], 0),
        "r2": res.breakdown_point(CLAIM, along="r2"),
        "frontier": res.frontier(CLAIM, grid=VALUES_OF_R2).values,
        "set": tuple(res.identified_set("effect", **AT)),
    }


def procedures(stress, truth, rng):
    formula = "y ~ [d ~ z]" + stress.covariates
    res = ivs.LinearIV.from_formula(formula, stress.draw(rng), **stress.options).fit()

    def limit(along):
        lower = res.breakdown_conf_int(CLAIM, along=along)[0]
        return score_limit(lower, res.breakdown_point(CLAIM, along=along), truth[along])

    def band():
        found = res.frontier_band(CLAIM, grid=VALUES_OF_R2, rng=rng, **DRAWS)
        return score_limit(found.lower, found.values, truth["frontier"])

    return {
        "2SLS interval": lambda: score_interval(*res.conf_int().loc["effect"], truth["effect"]),
        "Anderson-Rubin set": lambda: score_set(res.conf_set("effect"), truth["effect"]),
        "Relaxed set" + OWN: lambda: score_set(res.conf_set("effect", **AT), *truth["set"]),
        "Limit along direct": lambda: limit("direct"),
        "Limit along r2" + OWN: lambda: limit("r2"),
        "Band" + OWN: band,
    }
