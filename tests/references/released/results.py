"""Fits of every model, and the questions asked of each. Nothing here depends on a bootstrap."""

from functools import partial

import numpy as np
import pandas as pd

import ivsensitivity as ivs

PENSIONS = "nettfa ~ [p401k ~ e401k]"
COLLEGE = "lwage ~ [I(educ >= 16) ~ nearc4]"
CENSUS = "worked ~ [morekids ~ samesex]"


def pensions_fit(name, formula=PENSIONS, fit=None, **options):
    data = ivs.datasets.load_401k().assign(town=np.arange(9275) % 300)
    return getattr(ivs, name).from_formula(formula, data, **options).fit(**fit or {})


def census_fit(name, formula=CENSUS, **fit):
    return getattr(ivs, name).from_formula(formula, ivs.datasets.load_family_size()).fit(**fit)


def college_fit(name, formula=COLLEGE, **fit):
    return getattr(ivs, name).from_formula(formula, ivs.datasets.load_college()).fit(**fit)


def audit():
    return ivs.audit(CENSUS, ivs.datasets.load_family_size(), reps=39)


def fuzzy(formula="y ~ [d ~ z]", **fit):
    draw, size = np.random.RandomState(0), 4000  # its stream is the same in every numpy
    z, x, u, post = draw.rand(size), draw.randn(size), draw.rand(size), np.arange(size) % 2
    d = post * (u < 0.1 + 0.8 * z)
    y = z + 0.3 * x + 0.5 * post + d * (1.6 - 1.2 * u) + 0.3 * draw.randn(size)
    data = pd.DataFrame({"y": y, "d": d, "z": z, "high": (z > 0.5) * 1, "x": x, "post": post})
    return ivs.FuzzyDiD.from_formula(formula, data, time="post").fit(**fit)


def dynamic(formula="y ~ [d ~ z]", **fit):
    draw, shape = np.random.RandomState(0), (1500, 4)
    x, z = draw.randn(*shape), (draw.rand(*shape) < 0.5) * 1
    d = z * (draw.rand(shape[0], 1) < 0.7)
    y = d + 0.5 * np.pad(d, [(0, 0), (1, 0)])[:, :-1] + 0.3 * x + draw.randn(*shape)
    unit, period = np.indices(shape)
    columns = {"y": y, "d": d, "z": z, "x": x, "unit": unit, "period": period + 1}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return ivs.DynamicIV.from_formula(formula, data, entity="unit", time="period").fit(**fit)


BASELINE = ["params", "bse", "pvalues", "nobs", "conf_int()"]
BREAKDOWN = [
    *(
        f"identified_set({target!r}, c=[0, 0.002, 0.05], defiers={defiers})"
        for target in ("late", "ate", "itt", "complier_itt", "first_stage", "compliers")
        for defiers in (0, 0.004)
    ),
    "identified_set('late', c_treatment=0.01, c_outcome=0.002)",
    "breakdown_point(along='c')",
    "breakdown_point(along='defiers')",
    "breakdown_point('-0.01 < first_stage <= 0.9', along={'c': 1, 'defiers': 2})",
    "frontier(grid=[0, 0.001, 0.003]).values",
    "potential_probabilities(c=0.01)[['lower', 'upper']]",
    "calibrate()[['c', 'q50', 'q75', 'q90']]",
]
BINARY = ["falsification_frontier(grid=[0, 0.01]).values", "by_cell('late', c=0.01).lower"]
MONOTONICITY = [
    "defier_bounds",
    *(
        f"identified_set({target!r}, defiers=[0, 0.02, 0.05], delta=0.3)"
        for target in ("late", "defier_late", "ate")
    ),
    "breakdown_point(along='defiers')",
    "breakdown_point(along='delta', defiers=0.05)",
    "frontier(grid=[0.02, 0.05, 0.1]).values",
    "sensitivity_region(grid=[0.02, 0.05, 0.1])",
]
DISTRIBUTIONS = ["identified_set('qte', quantile=0.4, defiers=0.03, delta=0.2)"]
ROBUST = [
    *(
        f"parameters({assume!r})[['lower', 'upper']]"
        for assume in ("both", "exclusion", "monotonicity", "robust")
    ),
    "identified_set('late', assume='exclusion', defiers=[0.05, 0.1])",
    "identified_set('acde', treatment=1)",
    "itt_decomposition()",
]
TREATMENT = [
    *(f"identified_set({target!r}, c=[0, 0.05, 0.2])" for target in ("ate", "att", "qte", "mean")),
    "identified_set('benefit', c=[0, 0.05], t=0.5)",
    "identified_set('cdf', outcome=6, c=0.05)",
    "breakdown_point(along='c')",
    "frontier('benefit >= 0.25', grid=[0, 0.02, 0.05]).values",
    "calibrate()[['c', 'q50', 'q75', 'q90']]",
]
CURVE = ["mte(at=[0.3, 0.5, 0.7])[['propensity', 'mte']]"]
PATHS = [
    "effect(path=(1, 1), versus=(0, 0)).estimate",
    "effect(path=(1, 0), period=3).conf_int()",
    "impulse_response(2).conf_int()",
]

_breakdown, _monotonicity = "IVBreakdown", "IVMonotonicity"
_robust, _treatment, _sample = "IVRobustBounds", "TreatmentBreakdown", {"decide": "sample"}
_cells, _logit = f"{PENSIONS} + marr + male", f"{PENSIONS} + inc + age"
_survey = {"weights": "fsize", "groups": "town"}
CASES = {
    "breakdown": {
        "census": (partial(census_fit, _breakdown, f"{CENSUS} + black"), BREAKDOWN + BINARY),
        "published": (partial(census_fit, _breakdown, method="published"), BREAKDOWN + BINARY),
        "sharp": (partial(census_fit, _breakdown, method="sharp"), BREAKDOWN + BINARY),
        "college": (partial(college_fit, _breakdown), BREAKDOWN),
        "survey": (partial(pensions_fit, _breakdown, _cells, **_survey), BREAKDOWN),
        "logit": (partial(pensions_fit, _breakdown, _logit), BREAKDOWN),
    },
    "monotonicity": {
        "census": (partial(census_fit, _monotonicity), MONOTONICITY),
        "effect": (partial(census_fit, _monotonicity, heterogeneity="effect"), MONOTONICITY),
        "by cell": (
            partial(census_fit, _monotonicity, f"{CENSUS} + boy1st", by_cell=True),
            MONOTONICITY,
        ),
        "college": (partial(college_fit, _monotonicity), MONOTONICITY + DISTRIBUTIONS),
        "logit": (partial(college_fit, _monotonicity, f"{COLLEGE} + age + exper"), MONOTONICITY),
    },
    "robust": {
        "census": (partial(census_fit, _robust, **_sample), ROBUST),
        "college": (partial(college_fit, _robust, **_sample), ROBUST),
        "published": (partial(college_fit, _robust, method="published", **_sample), ROBUST),
        "survey": (partial(pensions_fit, _robust, _cells, _sample, **_survey), ROBUST),
        "logit": (partial(pensions_fit, _robust, _logit, _sample), ROBUST),
    },
    "treatment": {
        "college": (partial(college_fit, _treatment, "lwage ~ [nearc4] + black"), TREATMENT),
        "survey": (
            partial(pensions_fit, _treatment, "nettfa ~ [e401k] + marr", **_survey),
            TREATMENT,
        ),
        "logit": (partial(college_fit, _treatment, "lwage ~ [nearc4] + age + exper"), TREATMENT),
    },
    "fuzzy_did": {
        "continuous": (fuzzy, CURVE),
        "covariate": (partial(fuzzy, "y ~ [d ~ z] + x", degree=2), CURVE),
        "binary": (partial(fuzzy, "y ~ [d ~ high] + x"), []),
    },
    "dynamic_iv": {
        "plain": (dynamic, PATHS),
        "covariate": (partial(dynamic, "y ~ [d ~ z] + x", lags=2), PATHS),
    },
}


def run_case(model, case):
    """Return the answer to each question as a flat list of numbers."""
    fit, questions = CASES[model][case]
    res, found = fit(), {}
    for question in [*BASELINE, *questions]:
        answer = eval(f"res.{question}", {"res": res})
        answer = tuple(answer) if isinstance(answer, ivs.IdentifiedSet) else answer
        numbers = np.asarray(answer, dtype=float).ravel()
        found[f"{case}: {question}"] = [float(f"{value:.11g}") for value in numbers]
    return found
