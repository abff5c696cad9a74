"""Coverage of IVRobustBounds' 95% confidence sets."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.stats import norm

import ivsensitivity as ivs
from benchmarks._harness import simulate
from benchmarks.coverage._robust_designs import DoubleHurdle, Types

DRAWS = {"reps": 199, "progress": False}
# Each true effect is an end of its trimming bounds, the hardest place to cover.
RANKED = Types((0.4, 0.3, 0, 0.3), direct=0.5, ranked=True)
TRIMMED = ("always_direct", "never_direct", "complier_total")
DIRECT, ZERO = dict.fromkeys(TRIMMED, 0.5), dict.fromkeys(TRIMMED, 0.0)
SKEWED = replace(RANKED, direct=0.0, outcome="lognormal")
# Treated compliers in the ranked design are a normal, cut to these ends and moved by 0.5.
LOW, HIGH = norm.ppf([0.3, 0.6])
COMPLIERS = {
    "mean": 0.5 + (norm.pdf(LOW) - norm.pdf(HIGH)) / 0.3,
    "quantile": 0.5 + norm.ppf(0.45),
    "cdf": (0.5 - 0.3) / 0.3,  # at 0.5
}
# The groups barely overlap, so the true share of defiers is the least that fits.
APART = Types((0.25, 0.3, 0.2, 0.25), ((0, 0), (-3, 3), (3, -3), (0, 0)))
VALID = Types((0.3, 0.4, 0, 0.3), ((0, 0), (0, 1), (0, 0), (0, 0.5)))
MONOTONE, EXCLUDED = {"assume": "monotonicity"}, {"assume": "exclusion"}
GIVEN = EXCLUDED | {"defiers": 0.2}
# Name, design, rows, the options of conf_set, and the true values.
CASES = [
    ("Ranked", RANKED, 400, MONOTONE, DIRECT),
    ("Ranked", RANKED, 2000, MONOTONE, DIRECT),
    ("Ranked, five values", replace(RANKED, direct=0.0, outcome="discrete"), 1000, MONOTONE, ZERO),
    ("Ranked, 6% compliers", replace(RANKED, shares=(0.5, 0.06, 0, 0.44)), 1000, MONOTONE, DIRECT),
    ("Ranked, lognormal", SKEWED, 1000, MONOTONE, ZERO),
    ("Ranked, lognormal, 5% instrument", replace(SKEWED, assigned=0.05), 1000, MONOTONE, ZERO),
    *(
        (f"Ranked, {name}", replace(RANKED, sampling=name), 1000, MONOTONE, DIRECT)
        for name in ("weights", "clusters", "cells", "logit")
    ),
    ("Ranked, treated compliers", RANKED, 1000, MONOTONE, COMPLIERS),
    ("Valid", VALID, 1000, {"assume": "both"}, {"late": 1, "compliers": 0.4}),
    ("Valid", VALID, 1000, {"assume": "robust"}, {"late": 1}),
    ("Valid", VALID, 1000, EXCLUDED, {"defiers": 0}),
    ("Apart", APART, 1000, EXCLUDED,
     {"late": 6, "defier_late": -6, "defiers": 0.2, "always_takers": 0.25}),
    ("Apart, share given", APART, 1000, GIVEN,
     {"late": 6, "defier_late": -6, "mean": 3, "quantile": 3}),
    ("Apart, clusters", replace(APART, sampling="clusters"), 1000, GIVEN, {"late": 6}),
    ("No always-takers", replace(APART, shares=(0.4, 0.4, 0.2, 0)), 1000, EXCLUDED,
     {"defiers": 0.2}),
    ("Section 4.1", DoubleHurdle(), 2000, EXCLUDED,
     {"late": 4.925, "defier_late": 1.231, "defiers": 0.1707}),
]  # fmt: skip


def one_sample(design, nobs, options, truth, rng):
    """Return, for each target, whether its set covers, its width, and whether anything warned."""
    found = []
    with warnings.catch_warnings(record=True) as at_fit:
        warnings.simplefilter("always", ivs.SmallSampleWarning)
        res = design.model(nobs, rng).fit(test="mourifie_wan", rng=rng, **DRAWS)
    for target, value in truth.items():
        own = {"outcome": 0.5} if target == "cdf" else {}
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", ivs.SmallSampleWarning)
            ends = res.conf_set(target, rng=rng, **options, **own, **DRAWS)
        found.append([value in ends, ends.upper - ends.lower, bool(at_fit or said)])
    return found


def run():
    rows = []
    for name, design, nobs, options, truth in CASES:
        found = simulate(partial(one_sample, design, nobs, options, truth), 400)
        rows += [
            {
                "Design": name,
                "Rows": f"{nobs:,}",
                "assume": options["assume"],
                "Target": target,
                "Coverage": f"{covers.mean():.3f}",
                "Width": float(np.nanmedian(width)),
                "Warns": f"{warns.mean():.2f}",
                "Samples": len(found),
            }
            for target, (covers, width, warns) in zip(truth, found.transpose(1, 2, 0), strict=True)
        ]
    return rows
