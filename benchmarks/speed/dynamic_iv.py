"""DynamicIV on a million unit-periods against one linearmodels fit, and its growth."""

import warnings
from functools import partial

import numpy as np

import ivsensitivity as ivs
from benchmarks._harness import linearmodels_fit, ratio_row, side_by_side


def _panel(units):
    data = ivs.datasets.simulate_dynamic_iv(units, periods=10, rng=0)
    return data.assign(x=np.random.default_rng(1).normal(size=len(data)))


def _analysis(data, covariates=""):
    formula = "y ~ [d ~ z]" + covariates
    model = ivs.DynamicIV.from_formula(formula, data, entity="unit", time="period")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.OverlapWarning)  # a few of 500 levels lack overlap
        return model.fit().effect((1, 1), (0, 0))


def run():
    large, small = _panel(100_000), _panel(10_000)
    shuffled = large.sample(frac=1, random_state=0)
    levels = _panel(5000).assign(g=lambda data: data.unit % 500)
    cells, mixed, logit, tenth, dummies, without, plain, adjusted = side_by_side(
        partial(_analysis, large),
        partial(_analysis, shuffled),
        partial(_analysis, large, " + x"),
        partial(_analysis, small),
        partial(_analysis, levels, " + x + C(g)"),
        partial(_analysis, levels, " + x"),
        partial(linearmodels_fit, "y ~ 1 + [d ~ z]", large),
        partial(linearmodels_fit, "y ~ 1 + x + [d ~ z]", large),
        repeat=3,
    )
    task, yardstick = "Fit and one path effect, 1,000,000 rows", "one linearmodels fit"
    return [
        ratio_row(task, cells, yardstick, plain, at_most=3),
        ratio_row("The same, rows shuffled", mixed, yardstick, plain, at_most=3),
        ratio_row("The same, logit on a covariate", logit, yardstick, adjusted, at_most=3),
        ratio_row(task, cells, "100,000 rows", tenth, at_most=12),
        ratio_row("Logit with 500 levels, 50,000 rows", dummies, "without the levels", without),
    ]
