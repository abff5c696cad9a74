"""FuzzyDiD's curve at chosen covariates, its logit, local IV, and covariates with many levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.discrete.discrete_model import Logit

import ivsensitivity as ivs
from tests.references.time_models import did_model as model
from tests.references.time_models import draw_did as draw

AT = np.array([0.3, 0.7])
LEVELS = "y ~ [d ~ z] + x + C(g)"


def take_up(z, post, x):
    return 0.25 + 0.15 * x + 0.5 * z * post


@pytest.fixture(scope="module")
def data():
    """Level b gains one more than the others."""
    data = draw(take_up, nobs=6000)
    data["g"] = np.array(["a", "b", "c"])[data.index % 3]
    return data.assign(y=data.y + data.d * (data.g == "b"))


@pytest.mark.parametrize("exposure", [np.round, lambda u: u])
@pytest.mark.slow
def test_curve_at_chosen_covariates_is_the_true_one(exposure):
    res = model(draw(take_up, exposure, 60_000), "y ~ [d ~ z] + x").fit(
        degree=1 if exposure is np.round else (1, 2)
    )
    for x in (-0.6, 0.6):
        p, found = take_up(AT, 1, x), res.mte(AT, covariates={"x": x})
        assert_allclose(found.propensity, p, atol=0.015)
        assert_allclose(found.mte, 2 - 2 * p + x, atol=0.12)


def test_curve_at_chosen_covariates_by_hand(data):
    res = model(data, LEVELS).fit(degree=(1, 2))
    rows = data[data.z.between(*res.support)]
    x, z, later = np.c_[rows.x, rows.g == "b", rows.g == "c"], rows.z.to_numpy(), rows.post == 1

    def by_period(design, values):
        return [np.linalg.lstsq(design[k], values[k], rcond=None)[0] for k in (~later, later)]

    first = np.c_[z, z**0, x]
    before, after = by_period(first, rows.d)
    second = np.c_[z, z**2, x * (first @ after)[:, None], z**0, x, (x @ after[2:]) ** 2]
    earlier, final = by_period(second, rows.y)
    for given, point in [
        ({"x": 0.5, "g": "b"}, [0.5, 1, 0]),
        ({"C(g)": "c"}, [rows.x[later].mean(), 0, 1]),
        ({}, x[later].mean(axis=0)),
    ]:
        for method, outcome, stage in [
            ("did", final - earlier, after - before),
            ("local_iv", final, after),
        ]:
            slope = outcome[0] + 2 * outcome[1] * AT + outcome[2:5] @ point * after[0]
            assert_allclose(res.mte(AT, covariates=given, method=method).mte, slope / stage[0])


def test_a_column_sets_every_term_that_reads_it(data):
    data = data.assign(square=data.x**2, shifted=np.log(data.x + 2))
    res, plain = (
        model(data, f"y ~ [d ~ z] + {terms}").fit(degree=(1, 2))
        for terms in ("I(x**2) + np.log(x + 2)", "square + shifted")
    )
    expected = plain.mte(AT, covariates={"square": 0.25, "shifted": np.log(2.5)})
    assert_allclose(res.mte(AT, covariates={"x": 0.5}), expected)


def test_band_and_plot_follow_the_covariates(data):
    res, given = model(data, LEVELS).fit(), {"x": 0.0, "g": "b"}
    band = res.mte_band(AT, covariates=given, reps=199, rng=0)
    assert_allclose(band.mte, res.mte(AT, covariates=given).mte)
    assert np.all((band.uniform_lower < 2.5 - AT) & (band.uniform_upper > 2.5 - AT))
    ax = res.plot_mte(AT, covariates=given)
    assert_allclose(ax.lines[0].get_ydata(), band.mte)
    assert ax.get_ylabel().endswith("at x = 0.0, g = b")


@pytest.mark.parametrize(
    ("terms", "given", "message"),
    [
        ("x", {"xx": 1}, "Did you mean 'x'"),
        ("C(g)", {"g": "d"}, "has no level 'd'"),
        ("x", {"x": [0, 1]}, "must be one number"),
        ("x", {"x": np.nan}, "must be finite"),
        ("x", [0.5], "must map names to values"),
        ("center(x)", {"x": 0.5}, r"under the key 'center\(x\)'"),
        ("x + twice", {"x": 0.5}, "another covariate is tied"),
    ],
)
def test_bad_covariate_values(data, terms, given, message):
    res = model(data.assign(twice=2 * data.x), f"y ~ [d ~ z] + {terms}").fit(degree=(1, 2))
    with pytest.raises((TypeError, ValueError), match=message):
        res.mte(covariates=given)


def test_covariates_outside_the_sample_warn(data):
    with pytest.warns(ivs.OverlapWarning, match="x = 3 is outside the sample's range"):
        model(data, LEVELS).fit(degree=(1, 2)).mte(AT, covariates={"x": 3})


@pytest.mark.parametrize("degree", [None, (1, 2)])
def test_logit_propensity_equals_statsmodels_and_finds_the_curve(degree):
    data = draw(lambda z, post, x: expit(-2 + x + 4 * z * post), nobs=10_000)
    res = model(data, "y ~ [d ~ z] + x", adjust="logit").fit(degree=degree)
    later = data[(data.post == 1) & data.z.between(*res.support)]
    theirs = Logit.from_formula("d ~ z + x", later).fit(disp=0)
    found = res.mte(AT, covariates={"x": 0.5})
    assert_allclose(found.propensity, theirs.predict(pd.DataFrame({"z": AT, "x": 0.5})))
    assert_allclose(found.mte, 2.5 - 2 * found.propensity, atol=0.1)
    assert res.params["ripw"] == pytest.approx(1, abs=0.1)
    with pytest.raises(ValueError, match="default adjust='auto'"):
        res.mte(method="local_iv")


@pytest.mark.parametrize("always", [0, 0.2])
def test_logit_equals_the_linear_model_when_both_are_saturated(always):
    data = draw(lambda z, post, x: always + post * (0.1 + 0.5 * z), np.round, 4000)
    linear, logit = (model(data, adjust=adjust).fit() for adjust in ("auto", "logit"))
    assert_allclose(logit.params, linear.params, rtol=1e-6)
    assert_allclose(logit.bse, linear.bse, rtol=1e-5)


def test_a_level_with_one_exposure_and_period_is_left_out(data):
    lone = data.assign(g=data.g.where(data.index > 0, "lone"))
    with pytest.warns(ivs.OverlapWarning, match=r"Left out 1 of 4 levels of C\(g\)"):
        res = model(lone, LEVELS).fit()
    rest = model(data.iloc[1:], LEVELS).fit()
    assert res.nobs == rest.nobs
    assert_allclose(res.params, rest.params)
    assert_allclose(res.mte(AT), rest.mte(AT))


@pytest.mark.parametrize("tied", [{"z": 0.5}, {"post": 1}, {"d": 0}])
def test_a_level_without_variation_stays_only_in_the_wald_ratios(data, tied):
    extra = data.iloc[:40].assign(g="tied", **tied)
    options = {"degree": (1, 2), "trim": 0}
    with pytest.warns(ivs.OverlapWarning, match=r"1 of 4 levels of C\(g\) .* from the curve"):
        res = model(pd.concat([data, extra]), LEVELS).fit(**options)
    rest, selection = model(data, LEVELS).fit(**options), ["control_function", "ripw"]
    assert_allclose(res.mte(AT), rest.mte(AT))
    assert_allclose(res.bse[selection], rest.bse[selection])
    assert res.params["wald_did"] != pytest.approx(rest.params["wald_did"])
    with pytest.raises(ivs.DataError, match=r"says nothing about C\(g\)"):
        res.mte(covariates={"g": "tied"})


@pytest.mark.parametrize("exposure", [np.round, lambda u: u])
@pytest.mark.slow
def test_sparse_levels_equal_dense_dummies(exposure, monkeypatch):
    data, found = draw(take_up, exposure, 4000).assign(g=np.arange(4000) % 12), []
    for most in (1000, 10):
        monkeypatch.setattr("ivsensitivity._core.design.terms.MANY_LEVELS", most)
        res = model(data, LEVELS).fit()
        band = res.mte_band(AT, covariates={"g": 3}, reps=99, rng=0)
        found.append([*res.params, *res.bse, *res.mte(AT).mte, *band.mte])
    assert_allclose(*found, rtol=1e-5)


def test_many_levels_warn_of_bias_and_still_give_a_curve(monkeypatch):
    monkeypatch.setattr("ivsensitivity._core.design.terms.MANY_LEVELS", 30)
    with pytest.warns(ivs.SmallSampleWarning, match="201 columns are many for 20,000"):
        res = model(draw(take_up).assign(g=np.arange(20_000) % 200), LEVELS).fit(degree=(1, 2))
    assert_allclose(res.mte(AT).mte, 1.5 - AT, atol=0.25)
