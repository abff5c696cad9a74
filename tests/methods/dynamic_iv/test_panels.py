"""DynamicIV on untidy panels, and its errors."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ivsensitivity as ivs
from tests.references.time_models import dynamic_model as model
from tests.references.time_models import lag

simulate = ivs.datasets.simulate_dynamic_iv


@pytest.fixture(scope="module")
def data():
    return simulate(1000, rng=2)


@pytest.fixture(scope="module")
def res(data):
    return model(data).fit()


@pytest.mark.parametrize(
    "labels",
    [
        [1990, 1995, 2000, 2005],
        ["8", "9", "10", "11"],
        pd.date_range("2020-01-01", periods=4, freq="MS"),
        pd.period_range("2020Q3", periods=4, freq="Q"),
        [datetime.date(year, 1, 1) for year in range(2019, 2023)],
        pd.Categorical(list("dcba"), list("dcba"), ordered=True),
    ],
)
def test_period_labels(data, res, labels):
    labelled = data.assign(
        period=pd.Series(labels).iloc[data.period - 1].array, unit="u" + data.unit.astype(str)
    )
    found = model(labelled.sample(frac=1, random_state=0)).fit()
    effect, expected = found.effect((1, 1), period=labels[2]), res.effect((1, 1), period=3)
    assert_allclose([effect.estimate, effect.se], [expected.estimate, expected.se])


def test_entity_and_time_may_be_index_levels(data, res):
    assert_allclose(model(data.set_index(["unit", "period"])).fit().params, res.params)


def test_no_window_crosses_a_gap(data):
    gapped = data[(data.period != 2) | (data.unit >= 100)]
    known = model(gapped, propensity="propensity").fit()
    assert (known.nobs, known.effect((1, 1)).nobs) == (3900, 2800)
    # An estimated propensity also needs the period before the window.
    estimated = model(gapped).fit()
    assert (estimated.nobs, estimated.effect((1, 1)).nobs) == (3800, 2700)
    assert "100 observations follow a gap" in estimated.summary().as_text()
    blank = data.assign(y=data.y.where(data.index.isin(gapped.index)))
    assert_allclose(model(blank).fit().params, estimated.params)


def test_a_period_that_every_entity_lacks_is_a_gap(data):
    with pytest.warns(ivs.SensitivityWarning, match="from 2 to 4, count as gaps"):
        res = model(data[data.period != 3]).fit()
    assert res.effect((1, 1)).nobs == 1000
    with pytest.raises(ivs.DataError, match="No entity has 3 consecutive"):
        res.effect((1, 1, 1))


def test_cells_with_one_instrument_value_are_left_out(data):
    fixed = data.assign(x=data.unit < 200, z=data.z.where(data.unit >= 200, 0))
    with pytest.warns(ivs.OverlapWarning, match="left out 20.00%"):
        res = model(fixed, "y ~ [d ~ z] + x").fit()
    rest = model(data[data.unit >= 200]).fit()
    with pytest.warns(ivs.OverlapWarning, match="At lag 1"):
        assert res.effect((1, 1)).estimate == pytest.approx(rest.effect((1, 1)).estimate)
    assert res.nobs == 3200
    assert "20.00%" in res.summary().as_text()


def test_continuous_covariate_takes_logit_and_is_refused_by_cells(data):
    data = data.assign(x=np.random.default_rng(0).normal(size=len(data)))
    assert "logit on period" in model(data, "y ~ [d ~ z] + x").fit().summary().as_text()
    with pytest.raises(ivs.DataError, match="adjust='logit'"):
        model(data, "y ~ [d ~ z] + x", adjust="cells").fit()


def test_poor_overlap_warns(data):
    chance = np.where(data.unit < 50, np.abs(data.z - 0.001), data.propensity)
    with pytest.warns(ivs.OverlapWarning, match=r"poor: for 5\.0%"):
        model(data, propensity=chance).fit()


def test_the_search_for_lags_stops_where_the_data_end():
    # The instrument is drawn twice and then repeats itself, so two lags leave nothing random.
    data = simulate(1000, persistence=0, rng=0)
    z = data.z.where(data.period < 3, lag(data, "z", 2))
    with pytest.warns(ivs.SensitivityWarning, match="still predict it"):
        assert model(data.assign(z=z, d=z)).fit(burn_in=2).lags == 1


def test_separation_is_named(data):
    data = data.assign(x=data.z + np.random.default_rng(0).uniform(0, 0.5, len(data)))
    with pytest.raises(ivs.DataError, match="separation"):
        model(data, "y ~ [d ~ z] + x").fit()


def test_instrument_path_that_never_occurs(data):
    absorbing = data.assign(z=data.groupby("unit").z.cummax())
    with pytest.warns(ivs.OverlapWarning):
        res = model(absorbing.assign(d=absorbing.z)).fit()
    with pytest.raises(ivs.DataError, match=r"instrument path \(1, 0\) never occurs"):
        res.effect((1, 1))
    assert "Lag 1 is not shown" in res.summary().as_text()


def test_treatment_path_that_never_occurs(data):
    res = model(data.assign(d=data.groupby("unit").d.cummax())).fit()
    with pytest.raises(ivs.DataError, match=r"treatment path \(1, 0\) never occurs"):
        res.effect((1, 0))


def test_long_paths_warn_of_rare_paths_and_weak_first_stages():
    # The rarest path of four periods has probability 1/128.
    res = model(simulate(600, rng=0)).fit()
    with pytest.warns(ivs.SensitivityWarning) as caught:
        res.impulse_response(3)
    assert {item.category for item in caught} == {ivs.SmallSampleWarning, ivs.WeakInstrumentWarning}
    assert {item.filename for item in caught} == {__file__}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: pd.concat([f, f.iloc[[5]]]), {}, "entity 1 appears more than once in period 2"),
        (lambda f: f.assign(period="p" + f.period.astype(str)), {}, "no evident order"),
        (lambda f: f[f.unit == 0].assign(z=[0, 1, 0, 1], d=[0, 1, 0, 1]), {}, "two entities"),
        (lambda f: f.assign(z=f.period % 2), {}, "predict the instrument perfectly"),
        (lambda f: f.assign(d=f.period % 2), {}, "first stage.* is zero"),
        (lambda f: f, {"groups": "period"}, "groups changes within entity 0"),
        (lambda f: f, {"freq_weights": "period"}, "copies of a whole entity"),
        (lambda f: f, {"propensity": "y"}, "from 0 to 1"),
        (lambda f: f.assign(p=lag(f, "z")), {"propensity": "p"}, "probability 0"),
        (lambda f: f, {"propensity": "propensity", "adjust": "logit"}, "nothing for adjust"),
        (lambda f: f, {"adjust": "probits"}, "Did you mean 'probit'"),
    ],
)
def test_bad_panels(data, change, options, message):
    with pytest.raises(ValueError, match=message):
        model(change(data), **options).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.effect((1,) * 5), "needs 5 periods, but the panel has only 4"),
        (lambda res: res.effect((1, 1), period=1), "ending in period 1"),
        (lambda res: res.effect((1, 1), (0,)), "same length"),
        (lambda res: res.effect((0, 0)), "different paths"),
        (lambda res: res.effect((1, 2)), "zeros and ones"),
        (lambda res: res.effect(period=9), "Unknown period 9"),
        (lambda res: res.effect(cov_type="blom"), "Did you mean 'bloom'"),
        (lambda res: res.impulse_response(4), "longer than the panel"),
        (lambda res: res.serial_correlation(4), "longer than the panel"),
        (lambda res: res.impulse_response(weights={(0,): 0.5}), "sum to 0.5"),
        (lambda res: res.multivariate_2sls((1,) * 5), "longer than the panel"),
        (lambda res: res.model.fit(history="covariates"), "needs covariates"),
        (lambda res: res.model.fit(small_sample="yes"), "small_sample must be"),
        (lambda res: res.model.fit(lags=4), "longer than the panel"),
        (lambda res: res.model.fit(history="outcomes"), "Did you mean 'outcome'"),
    ],
)
def test_bad_requests(res, call, message):
    with pytest.raises(ValueError, match=message):
        call(res)


@pytest.mark.slow
def test_sparse_levels_equal_dense_dummies(monkeypatch):
    data = simulate(2000, periods=3, rng=0)
    data = data.assign(g=data.unit % 40, x=np.random.default_rng(0).normal(size=len(data)))
    found = []
    for most in (1000, 10):
        monkeypatch.setattr("ivsensitivity._core.design.terms.MANY_LEVELS", most)
        res = model(data, "y ~ [d ~ z] + x + C(g)").fit(lags=1, history="covariates")
        found.append([*res.params, *res.bse, res.effect((1, 1)).se])
    assert_allclose(*found, rtol=1e-6)


def test_a_level_that_loses_overlap_inside_a_window_costs_only_its_own_windows():
    data = simulate(1000, periods=2, rng=0)
    data = data.assign(g=np.where(data.unit < 10, 2, data.unit % 2))
    data.loc[(data.g == 2) & (data.period == 2), "z"] = 0
    with pytest.warns(ivs.OverlapWarning):
        res = model(data, "y ~ [d ~ z] + C(g)", adjust="logit").fit()
    with pytest.warns(ivs.OverlapWarning, match="At lag 1, left out 1.00%"):
        found = res.effect((1, 1))
    rest = model(data[data.g < 2], "y ~ [d ~ z] + C(g)", adjust="logit").fit().effect((1, 1))
    assert_allclose([found.estimate, found.se], [rest.estimate, rest.se], rtol=1e-5)


@pytest.mark.parametrize("base", [2 * 10**16, 10**20])
def test_long_identifiers_and_periods_stay_exact(data, res, base):
    long = {name: [base + value for value in data[name].tolist()] for name in ("unit", "period")}
    found = model(data.assign(**long)).fit().effect((1, 1), period=base + 3)
    expected = res.effect((1, 1), period=3)
    assert_allclose([found.estimate, found.se], [expected.estimate, expected.se])
