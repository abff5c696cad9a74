"""Speed of the validity tests and of IVRobustBounds, against one linearmodels fit."""

from functools import partial

import ivsensitivity as ivs
from benchmarks._harness import linearmodels_fit, ratio_row, side_by_side

CELLS = " + age + boy1st + black"
PENSIONS = "nettfa ~ [p401k ~ e401k] + inc + I(inc**2) + age + marr + fsize"


def fitted(formula, data):
    return ivs.IVRobustBounds.from_formula(formula, data).fit(progress=False)


def validity(method, formula, data):
    return fitted(formula, data).test_validity(method, reps=999, rng=0, progress=False)


def summary(formula, data):
    return fitted(formula, data).summary()


def confidence(formula, data):
    return fitted(formula, data).conf_set("late", assume="exclusion", rng=0, progress=False)


def rows(name, formula, data, tasks):
    yardstick = partial(linearmodels_fit, formula.replace("~", "~ 1 +", 1), data)
    calls = [partial(call, formula, data) for _, call, _ in tasks]
    *times, base = side_by_side(*calls, yardstick, repeat=2)
    return [
        ratio_row(f"{name}: {task}", seconds, "linearmodels", base, at_most=target)
        for (task, _, target), seconds in zip(tasks, times, strict=True)
    ]


def run():
    census = ivs.datasets.load_family_size()
    tests = [(name, partial(validity, name), 5) for name in ("mourifie_wan", "kitagawa")]
    smooth = [(name, partial(validity, name), None) for name in ("mourifie_wan_kernel", "kitagawa")]
    others = [("summary", summary, None), ("conf_set under exclusion", confidence, None)]
    return [
        *rows("weeks", "weeks ~ [morekids ~ samesex]", census, tests),
        *rows("weeks, 60 cells", "weeks ~ [morekids ~ samesex]" + CELLS, census, tests),
        *rows("worked, 60 cells", "worked ~ [morekids ~ samesex]" + CELLS, census, others),
        *rows("401(k), logit", PENSIONS, ivs.datasets.load_401k(), [*smooth, *others]),
    ]
