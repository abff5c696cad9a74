"""A whole audit with its summary, against one linearmodels fit of the same formula."""

import warnings
from functools import partial

import ivsensitivity as ivs
from benchmarks._harness import linearmodels_fit, ratio_row, side_by_side

CELLS = " ~ 1 + [morekids ~ samesex] + age + boy1st + black"
PENSIONS = "nettfa ~ 1 + [p401k ~ e401k] + inc + age + marr + fsize"
COLLEGE = "lwage ~ 1 + [degree ~ nearc4] + age + black + south + smsa"


def audit(formula, data):
    with warnings.catch_warnings(action="ignore", category=ivs.WeakInstrumentWarning):
        return ivs.audit(formula, data, progress=False).summary()


def run():
    census, college = ivs.datasets.load_family_size(), ivs.datasets.load_college()
    rows = []
    for task, formula, data, target in [
        ("Census, 60 cells, `worked`", "worked" + CELLS, census, 10),
        ("Census, 60 cells, `weeks`", "weeks" + CELLS, census, None),
        ("401(k), logit", PENSIONS, ivs.datasets.load_401k(), None),
        ("Card, logit", COLLEGE, college.assign(degree=1 * (college.educ >= 16)), None),
    ]:
        calls = (partial(call, formula, data) for call in (audit, linearmodels_fit))
        ours, theirs = side_by_side(*calls, repeat=3)
        rows.append(ratio_row(task, ours, "one linearmodels fit", theirs, at_most=target))
    return rows
