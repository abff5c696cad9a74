"""IVMonotonicity on the stress grid.

No share of defiers overturns the sign in most designs, so the claim is that the LATE is at least
three quarters of its true value.
"""

import numpy as np

import ivsensitivity as ivs
from benchmarks.stress import DRAWS, OWN, Score, score_interval, score_limit, score_set
from benchmarks.stress._designs import POPULATION

AT = {"defiers": 0.05, "delta": 0.5}
SHARES = np.array([0.04, 0.08, 0.12])


def truth(stress):
    model = ivs.IVMonotonicity.from_formula("y ~ [d ~ z] + C(x)", stress.population(), **POPULATION)
    res = model.fit(**({} if stress.outcome in ("binary", "rare") else {"points": 400}))
    late = stress.effects()["late"]
    claim = f"late >= {0.75 * late}"
    return {
        "late": late,
        "claim": claim,
        "defiers": (0, min(stress.always, 1 - stress.always - stress.compliers)),
        "set": tuple(res.identified_set("late", **AT)),
        "point": res.breakdown_point(claim, along="defiers"),
        "frontier": res.frontier(claim, grid=SHARES).values,
    }


def procedures(stress, truth, rng):
    formula = "y ~ [d ~ z]" + stress.covariates
    res = ivs.IVMonotonicity.from_formula(formula, stress.draw(rng), **stress.options).fit()
    claim = truth["claim"]

    def limit():
        lower = np.nan_to_num(res.breakdown_conf_int(claim, along="defiers", rng=rng, **DRAWS)[0])
        point = np.nan_to_num(res.breakdown_point(claim, along="defiers"))
        return score_limit(lower, point, truth["point"])

    def band():
        found = res.frontier_band(claim, grid=SHARES, rng=rng, **DRAWS)
        lower = np.nan_to_num(found.lower)
        score = score_limit(lower, np.fmax(found.values, lower), truth["frontier"])
        outer = all(found.defier_bounds.contains(end) for end in truth["defiers"])
        return Score((score.covers[0] and outer,), score.width, score.detects)

    def shares():
        score = score_set(res.conf_set("defiers", rng=rng, **DRAWS), *truth["defiers"])
        return Score(score.covers, score.width)

    return {
        "LATE interval": lambda: score_interval(*res.conf_int().loc["late"], truth["late"]),
        "Set for the defiers' share": shares,
        "LATE set" + OWN: lambda: score_set(
            res.conf_set("late", rng=rng, **AT, **DRAWS), *truth["set"]
        ),
        "Limit along defiers" + OWN: limit,
        "Joint band" + OWN: band,
    }
