"""Bias of FuzzyDiD's curve, and coverage of its bands, at 9 exposures from 0.1 to 0.9."""

from functools import partial

import numpy as np

import ivsensitivity as ivs
from benchmarks._harness import simulate
from benchmarks.coverage import _did_designs as designs

NOBS, REPS = 4000, 199
AT = np.linspace(0.1, 0.9, 9)
_draw = partial(designs.draw, nobs=NOBS)
_covariate = partial(_draw, take_up=designs.covariate_take_up, gain=designs.covariate_gain)
LINE = 1.6 - 1.2 * AT


def _panel(rng):
    return ivs.datasets.simulate_fuzzy_did(NOBS, panel=True, rng=rng)


# The sample, the covariates, the model's options, the fit's, and the true curve.
DESIGNS = {
    "Continuous": (_draw, "", {}, {}, LINE),
    "Spline": (_draw, "", {}, {"basis": "spline"}, LINE),
    "Degrees (1, 2) given": (_draw, "", {}, {"degree": (1, 2)}, LINE),
    "Panel": (_panel, "", {"entity": "unit"}, {}, LINE),
    "Covariate": (_covariate, " + x", {}, {}, 1.5 - AT),
    "Binary, covariate": (partial(_covariate, binary=True), " + x", {}, {}, 1.5 - AT),
    "100 clusters": (partial(_draw, districts=100), "", {"groups": "district"}, {}, LINE),
    "20 clusters": (partial(_draw, districts=20), "", {"groups": "district"}, {}, LINE),
    "At x = 0.5": (_covariate, " + x", {}, {}, 1.6 - AT),
    "Binary, at x = 0.5": (partial(_covariate, binary=True), " + x", {}, {}, 1.6 - AT),
    "Logit, at x = 0.5": (
        partial(_draw, take_up=designs.logit_take_up),
        " + x",
        {"adjust": "logit"},
        {},
        2 - 2 * designs.logit_take_up(AT, 1, 0.5),
    ),
    # Against its own limit, which adds the exposure's lasting slope over the first stage's.
    "Local IV": (_draw, "", {}, {}, LINE + 1 / 0.6),
    "Bent take-up and effect": (
        partial(_draw, take_up=designs.bent_take_up, gain=designs.bent_gain),
        "",
        {},
        {},
        designs.bent_gain(designs.bent_take_up(AT, 1, 0), 0),
    ),
}


def _one(design, rng):
    sample, covariates, options, fit, truth = DESIGNS[design]
    model = ivs.FuzzyDiD.from_formula(
        "y ~ [d ~ z]" + covariates, sample(rng), time="post", **options
    )
    covariates = {"x": 0.5} if "x = 0.5" in design else None
    method = "local_iv" if design == "Local IV" else "did"
    band = model.fit(**fit).mte_band(AT, covariates=covariates, method=method, reps=REPS, rng=rng)
    # A point outside the sample's common support has no estimate, and is not scored.
    absent = np.where(np.isnan(band.mte), np.nan, 0)
    return [
        band.mte - truth,
        absent + ((band.lower <= truth) & (truth <= band.upper)),
        ~((band.uniform_lower > truth) | (truth > band.uniform_upper)),
        band.upper - band.lower,
    ]


def run():
    rows = []
    for design in DESIGNS:
        error, pointwise, uniform, width = simulate(partial(_one, design), 400).swapaxes(0, 1)
        bias = np.nanmedian(error, axis=0)[::4]
        rows.append(
            {
                "Design": design,
                "Median bias at 0.1, 0.5, 0.9": ", ".join(f"{value:.3f}" for value in bias),
                "Pointwise, mean": f"{np.nanmean(pointwise):.3f}",
                "Pointwise, worst": f"{np.nanmean(pointwise, axis=0).min():.3f}",
                "Uniform": f"{uniform.all(axis=1).mean():.3f}",
                "Median width": f"{np.nanmedian(width):.2f}",
            }
        )
    return rows
