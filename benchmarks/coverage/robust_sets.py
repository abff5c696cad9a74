"""Coverage of IVRobustBounds' 95% confidence sets."""

from dataclasses import replace
from functools import partial

from benchmarks._harness import simulate
from benchmarks.coverage._robust_designs import DoubleHurdle, Types

REPS = 499
# Each true effect is an end of its trimming bounds, the hardest place to cover.
RANKED = Types((0.4, 0.3, 0, 0.3), direct=0.5, ranked=True)
TRIMMED = ("always_direct", "never_direct", "complier_total")
VALID = Types((0.3, 0.4, 0, 0.3), ((0, 0), (0, 1), (0, 0), (0, 0.5)))
# The groups barely overlap, so the true share of defiers is the least that fits.
APART = Types((0.25, 0.3, 0.2, 0.25), ((0, 0), (-3, 3), (3, -3), (0, 0)))
APART_TRUTH = {"late": 6, "defier_late": -6, "defiers": 0.2, "always_takers": 0.25}
HURDLE_TRUTH = {"late": 4.925, "defier_late": 1.231, "defiers": 0.1707}
SAMPLINGS = ("weights", "clusters", "cells", "logit")
DIRECT, ZERO = dict.fromkeys(TRIMMED, 0.5), dict.fromkeys(TRIMMED, 0.0)
WEAK = replace(RANKED, shares=(0.5, 0.06, 0, 0.44))
DISCRETE = replace(RANKED, direct=0.0, outcome="discrete")
# Name, design, rows, assume, the share of defiers given, and the true values.
CASES = [
    ("Ranked", RANKED, 400, "monotonicity", None, DIRECT),
    ("Ranked", RANKED, 2000, "monotonicity", None, DIRECT),
    ("Ranked, five values", DISCRETE, 1000, "monotonicity", None, ZERO),
    ("Ranked, 6% compliers", WEAK, 1000, "monotonicity", None, DIRECT),
    *(
        (f"Ranked, {name}", replace(RANKED, sampling=name), 1000, "monotonicity", None, DIRECT)
        for name in SAMPLINGS
    ),
    ("Valid", VALID, 1000, "both", None, {"late": 1, "compliers": 0.4}),
    ("Valid", VALID, 1000, "robust", None, {"late": 1}),
    ("Valid", VALID, 1000, "exclusion", None, {"defiers": 0}),
    ("Apart", APART, 1000, "exclusion", None, APART_TRUTH),
    ("Apart, share given", APART, 1000, "exclusion", 0.2, {"late": 6, "defier_late": -6}),
    ("Apart, clusters", replace(APART, sampling="clusters"), 1000, "exclusion", 0.2, {"late": 6}),
    ("No always-takers", replace(APART, shares=(0.4, 0.4, 0.2, 0)), 1000, "exclusion", None,
     {"defiers": 0.2}),
    ("Section 4.1", DoubleHurdle(), 2000, "exclusion", None, HURDLE_TRUTH),
]  # fmt: skip


def covered(design, nobs, assume, defiers, truth, rng):
    res = design.model(nobs, rng).fit(reps=199, rng=rng, progress=False)
    options = {"assume": assume, "defiers": defiers, "reps": REPS, "rng": rng, "progress": False}
    return [value in res.conf_set(target, **options) for target, value in truth.items()]


def run():
    rows = []
    for name, design, nobs, assume, defiers, truth in CASES:
        slow = getattr(design, "sampling", "") != "simple" or len(truth) > 3
        found = simulate(
            partial(covered, design, nobs, assume, defiers, truth), 500 if slow else 1000
        )
        rates = dict(zip(truth, found.mean(axis=0), strict=True))
        rows.append(
            {
                "Design": name,
                "Rows": f"{nobs:,}",
                "Samples": f"{len(found):,}",
                "assume": assume,
                "Coverage": ", ".join(f"{target} {rate:.3f}" for target, rate in rates.items()),
                "At least 0.93": "met" if min(rates.values()) >= 0.93 else "MISSED",
            }
        )
    return rows
