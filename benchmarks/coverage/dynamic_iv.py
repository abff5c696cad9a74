"""Bias and coverage of DynamicIV's estimators, and the size of its first-stage check."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import ivsensitivity as ivs
from benchmarks._harness import simulate
from benchmarks.coverage._point_estimates import estimator_rows

UNITS = 1000
SAMPLES = {"Lagged covariate": 400, "50 clusters": 400, "Additive effects": 400}


def _pair(effect):
    return effect.estimate, effect.se, *effect.conf_int()


def _last(by_lag):
    return by_lag.to_frame().to_numpy()[-1, :4]


def _simulator(rng, units=UNITS, **options):
    return ivs.datasets.simulate_dynamic_iv(units, rng=rng, **options)


def _adaptive(rng, link, lagged=0.0):
    """The instrument follows its own past, a covariate, its lag, and the last outcome."""
    z, d, y, x, frames = *np.zeros((4, UNITS)), []
    lasting = rng.random(UNITS)
    for period in range(4):
        before, x = lagged * x, rng.uniform(-1, 1, UNITS)
        z = rng.random(UNITS) < link(0.6 * z + 0.5 * x + before - 0.15 * y - 0.2)
        v = np.where(rng.random(UNITS) < 0.5, lasting, rng.random(UNITS))
        earlier, d = d, 1.0 * (0.15 + 0.7 * z >= v)
        y = d + 0.5 * earlier + x + before + 1 - lasting - v + rng.standard_normal(UNITS)
        columns = {"y": y, "d": d, "z": z, "x": x, "unit": np.arange(UNITS), "period": period}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def _clustered(rng):
    """Each of 50 clusters has its own effect of today's treatment, with mean 1."""
    data = _simulator(rng)
    data["cluster"] = data.unit % 50
    data["y"] += data.d * rng.normal(0, 0.5, 50)[data.cluster]
    return data


def _untidy(rng):
    """A tenth of the rows are lost, and entities have unequal weights."""
    data = _simulator(rng)
    data["w"] = rng.uniform(0.5, 2, UNITS)[data.unit]
    return data[rng.random(len(data)) > 0.1]


MULTIVARIATE = "Multivariate 2SLS, (1, 1)"
# Each estimator and its true value in the simulator's design with four periods.
ESTIMATORS = {
    "lag0": (lambda res: (res.params["lag0"], res.bse["lag0"], *res.conf_int().loc["lag0"]), 1),
    "(1, 1)": (lambda res: _pair(res.effect((1, 1))), 1.5),
    "(0, 1)": (lambda res: _pair(res.effect((0, 1))), 1),
    "(1, 0)": (lambda res: _pair(res.effect((1, 0))), 0.5),
    "(1, 1, 1)": (lambda res: _pair(res.effect((1, 1, 1))), 1.5),
    "(1, 1) in period 2": (lambda res: _pair(res.effect((1, 1), period=2)), 1.5),
    "lag0, Bloom": (lambda res: _pair(res.effect(cov_type="bloom")), 1),
    "(1, 1), Bloom": (lambda res: _pair(res.effect((1, 1), cov_type="bloom")), 1.5),
    "Complier mean, (1, 1)": (lambda res: _pair(res.complier_mean((1, 1))), 1.9),
    "Impulse response, lag 1": (lambda res: _last(res.impulse_response(1)), 0.5),
    "Impulse response, lag 2": (lambda res: _last(res.impulse_response(2)), 0),
    "Impulse response, lag 3": (lambda res: _last(res.impulse_response(3)), 0),
    "Static weight, lag 1": (lambda res: _last(res.static_weights(1)), 0.375),
    "Serial correlation, lag 1": (lambda res: _last(res.serial_correlation(1)), 0.5),
    MULTIVARIATE: (lambda res: _pair(res.multivariate_2sls()), 1.5),
    "static_wald": (lambda res: _pair(res.static_wald()), 1),
}
MAIN = ("lag0", "(1, 1)")
_HISTORY = {"history": "outcome"}
# The sample, the covariates, the model's options, the fit's, and the estimators.
DESIGNS = {
    "Simulator": (
        _simulator,
        "",
        {},
        {},
        tuple(name for name in ESTIMATORS if name != MULTIVARIATE),
    ),
    "Known propensity": (_simulator, "", {"propensity": "propensity"}, {}, MAIN),
    "Logit": (partial(_adaptive, link=expit), " + x", {}, _HISTORY, (*MAIN, "(1, 1), Bloom")),
    "Probit": (partial(_adaptive, link=ndtr), " + x", {"adjust": "probit"}, _HISTORY, MAIN),
    "Lagged covariate": (
        partial(_adaptive, link=expit, lagged=0.8),
        " + x",
        {},
        {"history": ["outcome", "covariates"]},
        MAIN,
    ),
    "50 clusters": (_clustered, "", {"groups": "cluster"}, {}, MAIN),
    "Gaps and weights": (_untidy, "", {"weights": "w"}, {}, MAIN),
    "200 entities": (partial(_simulator, units=200), "", {}, {}, MAIN),
    "Additive effects": (_simulator, "", {}, {}, (MULTIVARIATE,)),
}


def _fit(design, rng):
    sample, covariates, options, fit, _ = DESIGNS[design]
    return ivs.DynamicIV.from_formula(
        "y ~ [d ~ z]" + covariates, sample(rng), entity="unit", time="period", **options
    ).fit(**fit)


def _one(design, rng):
    res, found = _fit(design, rng), []
    for name in DESIGNS[design][-1]:
        try:
            found.append(ESTIMATORS[name][0](res))
        except ivs.DataError:  # a long path that never occurs in this sample
            found.append([np.nan] * 4)
    return found


def _rejects(carry_over, rng):
    data = _simulator(rng)
    pushed = data.groupby("unit").z.shift(fill_value=0) * (rng.random(len(data)) < carry_over)
    data["d"] = np.maximum(data.d, pushed)
    res = ivs.DynamicIV.from_formula("y ~ [d ~ z]", data, entity="unit", time="period").fit()
    return res.first_stage_check().pvalue < 0.05


def run():
    rows = []
    for design, (*_, names) in DESIGNS.items():
        truths = {name: ESTIMATORS[name][1] for name in names}
        rows += estimator_rows(design, partial(_one, design), truths, SAMPLES.get(design, 1000))
    for share in (0.0, 0.1):
        rate = simulate(partial(_rejects, share)).mean()
        rows.append(
            {
                "Share treated by last period's instrument": share,
                "first_stage_check rejects at 5%": f"{rate:.3f}",
            }
        )
    return rows
