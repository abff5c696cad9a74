"""IVRobustBounds and the tests of an instrument on the stress grid."""

from functools import partial

import ivsensitivity as ivs
from benchmarks.stress import DRAWS, OWN, score_set, score_test
from benchmarks.stress._designs import POPULATION

TRIMMED = ("complier_total", "always_direct")


def truth(stress):
    model = ivs.IVRobustBounds.from_formula("y ~ [d ~ z] + C(x)", stress.population(), **POPULATION)
    res = model.fit(decide="sample", small_sample=False)
    ends = {name: tuple(res.identified_set(name, assume="monotonicity")) for name in TRIMMED}
    return {"late": stress.effects()["late"], **ends}


def procedures(stress, truth, rng):
    formula = "y ~ [d ~ z]" + stress.covariates
    model = ivs.IVRobustBounds.from_formula(formula, stress.draw(rng), **stress.options)
    res = model.fit(rng=rng, **DRAWS)

    def score(target, assume, *ends):
        return score_set(res.conf_set(target, assume=assume, rng=rng, **DRAWS), *ends)

    return {
        "Kitagawa's test": lambda: score_test(res.tests["both"].pvalue),
        "LATE set, robust": partial(score, "late", "robust", truth["late"]),
        "Defiers' share under exclusion": partial(score, "defiers", "exclusion", 0.0),
        **{
            f"{name} under monotonicity{OWN}": partial(score, name, "monotonicity", *truth[name])
            for name in TRIMMED
        },
    }
