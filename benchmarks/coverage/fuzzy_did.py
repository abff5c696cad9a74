"""Bias and coverage of FuzzyDiD's four average effects, at the defaults."""

from functools import partial

import numpy as np
import pandas as pd

import ivsensitivity as ivs
from benchmarks.coverage._did_designs import covariate_gain, covariate_take_up, draw, logit_take_up
from benchmarks.coverage._point_estimates import estimator_rows

NOBS = 4000
NAMES = ("wald_did", "tc_wald", "control_function", "ripw")


def _stable(z, post, x):
    return 0.2 + 0.6 * z * post


def _weighted(rng):
    """Keep a third of the rows with a low outcome, and weight them up."""
    data = draw(rng, 6000)
    data["w"] = np.where(data.y < 1, 3.0, 1.0)
    return data[rng.random(len(data)) < 1 / data.w]


def _simulator(rng, **options):
    return ivs.datasets.simulate_fuzzy_did(NOBS, rng=rng, **options)


ONES = dict.fromkeys(("wald_did", "control_function", "ripw"), 1)
# tc_wald is judged against its own target, the mean of 2 - 2v over the exposed who switch.
DESIGNS = {
    "Continuous": (_simulator, "", {}, {**ONES, "tc_wald": 0.68 / 0.55}),
    "Binary": (partial(_simulator, exposure="binary"), "", {}, {**ONES, "tc_wald": 0.77 / 0.7}),
    "Binary, stable controls": (
        partial(draw, nobs=NOBS, take_up=_stable, binary=True),
        "",
        {},
        dict.fromkeys(NAMES, 1),
    ),
    "Panel": (partial(_simulator, panel=True), "", {"entity": "unit"}, ONES),
    "Covariate": (
        partial(draw, nobs=NOBS, take_up=covariate_take_up, gain=covariate_gain),
        " + x",
        {},
        ONES,
    ),
    "Weights": (_weighted, "", {"weights": "w"}, ONES),
    "100 clusters": (partial(draw, nobs=NOBS, districts=100), "", {"groups": "district"}, ONES),
    "20 clusters": (partial(draw, nobs=NOBS, districts=20), "", {"groups": "district"}, ONES),
    # Take-up at the two ends of the exposure is symmetric about a half, so the compliers gain 1.
    "Logit": (
        partial(draw, nobs=NOBS, take_up=logit_take_up),
        " + x",
        {"adjust": "logit"},
        {"control_function": 1, "ripw": 1},
    ),
}

SAMPLES = {"100 clusters": 400, "20 clusters": 400, "Logit": 400}


def _one(design, rng):
    sample, covariates, options, truths = DESIGNS[design]
    formula = "y ~ [d ~ z]" + covariates
    res = ivs.FuzzyDiD.from_formula(formula, sample(rng), time="post", **options).fit()
    return pd.concat([res.params, res.bse, res.conf_int()], axis=1).reindex(truths).to_numpy()


def run():
    return [
        row
        for design, (*_, truths) in DESIGNS.items()
        for row in estimator_rows(design, partial(_one, design), truths, SAMPLES.get(design, 1000))
    ]
