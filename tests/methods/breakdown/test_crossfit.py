"""A first step of cross-fitted learners."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import ivsensitivity as ivs
from tests.references import doubleml_iivm, lognormal_bounds

approx = pytest.approx
PENSIONS = "nettfa ~ [p401k ~ e401k] + " + " + ".join(doubleml_iivm.COVARIATES)
FORMULA = "y ~ [d ~ z] + x"


def linear(**options):
    return ivs.CrossFit(
        **{"propensity": LogisticRegression(), "outcome": LinearRegression()} | options
    )


def spread(x):
    return 0.3 + 0.1 * x


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(lognormal_bounds.draw(rng, 600, spread))
    return frame.assign(d=frame.z * rng.integers(1, 4, 600), g=np.arange(600) // 6)


@pytest.mark.slow
def test_the_baseline_is_doublemls(pensions):
    adjust = ivs.CrossFit(**doubleml_iivm.learners())
    with pytest.warns(ivs.SmallSampleWarning, match="extreme values of nettfa"):
        res = ivs.IVBreakdown.from_formula(PENSIONS, pensions, adjust=adjust).fit()
    assert {"late": res.params["late"], "bse": res.bse["late"]} == approx(doubleml_iivm.STORED)
    assert tuple(res.identified_set("late")) == approx([res.params["late"]] * 2)
    assert "cross-fitted" in res.summary().as_text()


@pytest.mark.slow
def test_a_forest_finds_the_curve_in_income(pensions):
    options = {"n_estimators": 15, "min_samples_leaf": 25}
    forests = {"propensity": RandomForestClassifier, "outcome": RandomForestRegressor}
    adjust = ivs.CrossFit(**{name: kind(**options) for name, kind in forests.items()}, folds=3)
    res = ivs.IVBreakdown.from_formula(PENSIONS, pensions, adjust=adjust).fit()
    assert 10 < res.params["late"] < 14
    assert res.breakdown_point(along="defiers") == 1


class Shifted(RegressorMixin, BaseEstimator):
    """The true propensity, with its log odds moved."""

    def __init__(self, by=0.0):
        self.by = by

    def fit(self, features, target):
        return self

    def predict(self, features):
        return 1 / (1 + np.exp(-0.4 * features[:, 0] - self.by))


@pytest.mark.slow
def test_an_error_in_the_propensity_hardly_moves_the_bound():
    rows = lognormal_bounds.draw(np.random.default_rng(0), 40_000, spread)
    truth = lognormal_bounds.least_itt(0, spread) - lognormal_bounds.least_itt(0.15, spread)
    for by in (0, 0.6):
        res = ivs.IVBreakdown.from_formula(
            FORMULA, rows, adjust=linear(propensity=Shifted(by))
        ).fit()
        assert -np.diff(res.identified_set("itt", c=[0, 0.15]).lower) == approx(truth, rel=0.03)


def test_folds_keep_clusters_whole(data):
    seen = []

    class Spy(DummyRegressor):
        def fit(self, features, target):
            self.clusters_ = set(features[:, 0])
            return super().fit(features, target)

        def predict(self, features):
            seen.append(self.clusters_ & set(features[:, 0]))
            return super().predict(features)

    for groups, leaks in [("g", False), (None, True)]:
        ivs.IVBreakdown.from_formula(
            "y ~ [d ~ z] + g", data, groups=groups, adjust=linear(outcome=Spy())
        )
        assert any(seen) == leaks


@pytest.mark.slow
def test_every_question_runs_with_doses_weights_and_clusters(data):
    weights = np.random.default_rng(1).uniform(0.5, 2, len(data))
    options = {"weights": weights, "groups": "g", "trim": 0.05}
    res, logit = (
        ivs.IVBreakdown.from_formula(FORMULA, data, adjust=how, **options).fit()
        for how in (linear(), "logit")
    )
    res = pickle.loads(pickle.dumps(res))
    at = {"c": 0.05, "defiers": 0.1, "direct": 0.02}
    found, expected = (tuple(r.conf_set("late", rng=0, **at)) for r in (res, logit))
    assert found == approx(expected, abs=res.bse["late"])
    assert res.dose_weights().weight.sum() == approx(1)
    assert len(res.by_cell("late", **at)) == len(data)
    assert list(res.calibrate().index) == ["x"]
    assert res.test_validity("kitagawa", reps=99, rng=0).pvalue > 0.01


def test_counts_are_split_among_the_folds():
    x, z, d, y = np.indices((3, 2, 2, 2)).reshape(4, -1)
    table = {"x": x, "z": z, "d": d, "y": y, "n": 300 * (1 + 3 * (z == d) + (y == d) + x * z)}
    res, cells = (
        ivs.IVBreakdown.from_formula(
            "y ~ [d ~ z] + C(x)", table, freq_weights="n", adjust=how
        ).fit()
        for how in (linear(), "cells")
    )
    assert res.nobs == cells.nobs
    assert res.params["late"] == approx(cells.params["late"], abs=0.1 * cells.bse["late"])
    assert res.bse["late"] == approx(cells.bse["late"], rel=0.02)


def test_the_seed_decides_the_folds(data):
    first, again, other = (
        ivs.IVBreakdown.from_formula(FORMULA, data, adjust=linear(folds=2, rng=rng))
        .fit()
        .params["late"]
        for rng in (1, 1, np.random.default_rng(1))
    )
    assert first == again != other


@pytest.mark.parametrize(
    ("learners", "formula", "options", "message"),
    [
        ({"folds": 1}, FORMULA, {}, "folds"),
        ({"outcome": LinearRegression}, FORMULA, {}, "must be a scikit-learn estimator"),
        ({"outcome": LogisticRegression()}, FORMULA, {}, "Pass a regressor"),
        ({"outcome": KNeighborsRegressor()}, FORMULA, {"weights": "y"}, "sample_weight"),
        ({}, "y ~ [d ~ z]", {}, "needs covariates"),
        ({}, FORMULA, {"groups": np.arange(600) % 4}, "more than the 4 clusters"),
    ],
)
def test_errors(data, learners, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ivs.IVBreakdown.from_formula(formula, data, adjust=linear(**learners), **options)
