"""DynamicIV's estimates against known answers, other packages and hand calculations."""

import itertools

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from statsmodels.discrete.discrete_model import Logit, Probit

import ivsensitivity as ivs
from tests.references.time_models import dynamic_model as model
from tests.references.time_models import lag

simulate = ivs.datasets.simulate_dynamic_iv


@pytest.fixture(scope="module")
def large():
    return model(simulate(60_000, rng=0)).fit()


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    data = simulate(1000, rng=rng)
    weights = rng.uniform(0.5, 2, 1000)[data.unit]
    return data.assign(x=rng.normal(size=4000) + 0.3 * data.z, w=weights, g=data.unit % 80)


@pytest.mark.slow
def test_recovers_the_known_effects_where_static_wald_is_biased(large):
    for path, truth in {(1,): 1, (1, 1): 1.5, (0, 1): 1, (1, 0): 0.5, (1, 0, 1): 1}.items():
        effect = large.effect(path=path, versus=(0,) * len(path))
        assert abs(effect.estimate - truth) < 3 * effect.se < 0.2
    assert large.params["lag0"] == pytest.approx(large.effect().estimate)
    assert large.params["first_stage"] == pytest.approx(0.7, abs=0.005)
    assert_allclose(large.impulse_response().estimate, [1, 0.5, 0], atol=0.06)
    assert large.static_wald(period=3).estimate == pytest.approx(1.25, abs=0.04)
    assert large.effect(period=3).estimate == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_diagnostics_have_their_known_values(large):
    assert_allclose(large.serial_correlation(3).estimate, [0.5, 0.25, 0.125], atol=0.01)
    assert_allclose(large.static_weights(period=4).estimate, [0.5, 0.25], atol=0.015)
    # One period in four has no past.
    assert large.static_weights().estimate[0] == pytest.approx(0.375, abs=0.01)
    assert large.first_stage_check().pvalue > 0.01


def test_static_wald_is_the_weighted_sum_of_additive_effects(data):
    res = model(data.assign(y=2 * data.d - lag(data, "d") + 3 * lag(data, "d", 2))).fit()
    assert res.params["static_wald"] == pytest.approx(2 + res.static_weights(2).estimate @ [-1, 3])


def test_first_stage_check_finds_a_dynamic_first_stage():
    data = simulate(5000, rng=0)
    data["d"] = np.maximum(data.d, lag(data, "z") * (data.unit % 5 == 0))
    res = model(data).fit()
    # A fifth of the half who would be untreated are moved.
    assert_allclose(res.first_stage_check().estimate, [0.1, 0], atol=0.025)
    assert "Past instruments move today's take-up" in res.summary().as_text()


@pytest.fixture(scope="module")
def population():
    """Every sequence of types over three periods, under every instrument path, in exact shares.

    Effects differ by type and interact over time, so only path compliers give the right means.
    """
    rows = []
    paths = itertools.product(itertools.product("acn", repeat=3), np.ndindex(2, 2, 2))
    for unit, (types, z) in enumerate(paths):
        d = [int(kind == "a" or (kind == "c" and on)) for kind, on in zip(types, z, strict=True)]
        count = 100 * (1 + 2 * (z[0] == z[1])) * (1 + 2 * (z[1] == z[2])) * (1 + types.count("c"))
        for t in range(3):
            y = outcome(d[: t + 1]) * (1 + types[: t + 1].count("a")) + 5 * types.count("n") + t
            known = 0.25 + 0.5 * z[t - 1] if t else 0.5
            rows.append((unit, t, y, d[t], z[t], count, known))
    return pd.DataFrame(rows, columns=["unit", "period", "y", "d", "z", "count", "known"])


def outcome(path):
    return sum(path) ** 2 + 0.5 * path[-1] + 0.25 * path[0]


@pytest.mark.parametrize(
    "options", [{}, {"propensity": "known"}, {"adjust": "logit"}, {"adjust": "probit"}]
)
def test_exact_means_of_path_compliers_in_a_population(population, options):
    res = model(population, freq_weights="count", **options).fit()
    for path in np.ndindex(2, 2, 2):
        assert res.complier_mean(path).estimate == pytest.approx(outcome(path) + 2)
    effect = res.effect((1, 1), (0, 1), period=1)
    assert effect.estimate == pytest.approx(outcome((1, 1)) - outcome((0, 1)))
    assert res.effect((1, 1, 1)).compliers == pytest.approx(4 / 54)


@pytest.mark.parametrize(
    ("weights", "later"),
    [
        ("untreated", {(0, 0): 1}),
        ("treated", {(1, 1): 1}),
        ("uniform", dict.fromkeys(np.ndindex(2, 2), 0.25)),
        ({(1,): 1, (0, 1): 0.3, (1, 1): 0.7}, {(0, 1): 0.3, (1, 1): 0.7}),
    ],
)
def test_impulse_response_weights_the_later_paths(population, weights, later):
    res = model(population, freq_weights="count").fit()
    expected = sum(w * (outcome((1, *v)) - outcome((0, *v))) for v, w in later.items())
    assert res.impulse_response(2, weights=weights).estimate[2] == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"groups": "g"}, {"adjust": "probit"}])
def test_one_period_equals_the_wald_ratio(data, options):
    first = data[data.period == 1]
    res = model(first, **options).fit()
    covariance = {"cov_type": "clustered", "clusters": first.g} if "groups" in options else {}
    theirs = IV2SLS.from_formula(
        "y ~ 1 + [d ~ z]", first, weights=first.w if "weights" in options else None
    ).fit(**covariance)
    assert_allclose(res.params[["lag0", "static_wald"]], theirs.params["d"])
    assert_allclose(res.bse[["lag0", "static_wald"]], theirs.std_errors["d"])
    assert res.effect(cov_type="bloom").se == pytest.approx(theirs.std_errors["d"])
    assert "lag0" in res.summary().as_text()


def test_static_wald_equals_linearmodels(data):
    res = model(data, "y ~ [d ~ z] + x", weights="w").fit()
    theirs = IV2SLS.from_formula("y ~ 1 + C(period) + x + [d ~ z]", data, weights=data.w).fit(
        cov_type="clustered", clusters=data.unit
    )
    assert res.params["static_wald"] == pytest.approx(theirs.params["d"])
    assert res.bse["static_wald"] == pytest.approx(theirs.std_errors["d"])


def test_double_difference_by_hand(data):
    wide = data[data.period <= 2].pivot(index="unit", columns="period")

    def mean(path):
        on_path = (wide.d[1] == path[0]) & (wide.d[2] == path[1])
        parts = pd.DataFrame({"top": on_path * wide.y[2], "bottom": on_path})
        top, bottom = np.array([1, -1, -1, 1]) @ parts.groupby([wide.z[1], wide.z[2]]).mean().values
        return top / bottom

    res = model(data).fit()
    assert res.complier_mean((1, 0), period=2).estimate == pytest.approx(mean((1, 0)))
    effect = res.effect(path=(1, 1), versus=(0, 0), period=2)
    assert effect.estimate == pytest.approx(mean((1, 1)) - mean((0, 0)))
    assert_allclose(effect.conf_int(0.1), effect.estimate + effect.se * np.r_[-1.644854, 1.644854])


@pytest.mark.parametrize(("adjust", "reference"), [("logit", Logit), ("probit", Probit)])
def test_estimated_propensity_equals_statsmodels(data, adjust, reference):
    past = [lag(data, column) for column in "zdy"]
    design = np.column_stack([np.eye(4)[data.period - 1], data.x, *past])[data.period > 1, 1:]
    fitted = data.assign(p=0.5)
    fitted.loc[data.period > 1, "p"] = (
        reference(data.z[data.period > 1], design).fit(disp=0).predict()
    )
    known = model(fitted, propensity="p").fit(burn_in=1)
    res = model(data, "y ~ [d ~ z] + x", adjust=adjust).fit(
        lags=1, history=["treatment", "outcome"], burn_in=1
    )
    assert res.effect((1, 1)).estimate == pytest.approx(known.effect((1, 1)).estimate)
    assert res.effect((1, 1), cov_type="bloom").se == pytest.approx(known.effect((1, 1)).se)


@pytest.mark.parametrize("adjust", ["cells", "logit", "probit"])
@pytest.mark.slow
def test_standard_error_is_the_infinitesimal_jackknife_of_the_whole_estimator(data, adjust):
    # A covariate that drives the outcome makes the estimated propensity matter.
    data = data.assign(x=data.x > 0, y=data.y + 8 * (data.x > 0), g=data.unit % 50)

    def effect(weights, **options):
        built = model(data, "y ~ [d ~ z] + x", weights=weights, groups="g", adjust=adjust)
        return built.fit(lags=1, small_sample=False).effect((1, 1), **options)

    base = effect(data.w)
    slopes = [
        (effect(data.w * (1 + 1e-4 * (data.g == g))).estimate - base.estimate) / 1e-4
        for g in range(50)
    ]
    assert base.se == pytest.approx(np.linalg.norm(slopes), rel=0.01)
    # Taking the propensity as known would miss by far more than that tolerance.
    assert effect(data.w, cov_type="bloom").se > 1.05 * base.se


def test_period_effects_change_no_effect(data):
    res, shifted = (model(data.assign(y=data.y + k * data.period**2)).fit() for k in (0, 100))
    assert_allclose(shifted.impulse_response().to_frame(), res.impulse_response().to_frame())


def test_period_dummies_as_covariates_change_nothing():
    data = simulate(1000, persistence=0, rng=0)
    res, dummies = (
        model(data, f"y ~ [d ~ z]{terms}", adjust="logit").fit(lags=0)
        for terms in ("", " + C(period)")
    )
    assert_allclose(dummies.params, res.params)
    assert_allclose(dummies.bse, res.bse)


def test_instrument_that_lowers_take_up(data):
    res, turned = model(data).fit(), model(data.assign(z=1 - data.z)).fit()
    assert_allclose(turned.impulse_response().to_frame(), res.impulse_response().to_frame())
    assert "lowers take-up" in turned.summary().as_text()


def test_perfect_compliance(data):
    res = model(data.assign(d=data.z, y=data.z + 0.5 * lag(data, "z"))).fit()
    effect = res.effect((1, 1), period=2)
    assert_allclose([effect.estimate, effect.compliers, effect.se], [1.5, 1, 0], atol=1e-9)
    assert "Impulse response" in res.summary().as_text()


def test_lags_rise_until_the_past_stops_predicting_the_instrument():
    rng = np.random.default_rng(0)
    data = simulate(5000, periods=5, persistence=0, rng=rng)
    for period in (3, 4, 5):
        now = data.period == period
        data.loc[now, "z"] = 1 * (rng.random(5000) < 0.2 + 0.6 * lag(data, "z", 2)[now])
    data = data.assign(d=data.z, y=data.z + lag(data, "z", 2) + rng.normal(0, 0.1, len(data)))
    res = model(data).fit()
    assert res.lags == 2
    assert res.params["lag0"] == pytest.approx(1, abs=0.01)
    with pytest.warns(ivs.SensitivityWarning, match="still predict it"):
        assert model(data).fit(lags=1).params["lag0"] > 1.2


@pytest.mark.slow
def test_burn_in_removes_the_bias_of_a_panel_that_starts_late():
    late = model(simulate(30_000, periods=3, rng=0).query("period > 1"))
    assert late.fit().params["lag0"] == pytest.approx(1.125, abs=0.04)
    assert "burn_in=1" in late.fit().summary().as_text()
    assert late.fit(burn_in=1).params["lag0"] == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_event_study_plot(large):
    response = large.impulse_response()
    assert_allclose(response.plot().lines[0].get_xydata(), np.c_[[0, 1, 2], response.estimate])
    assert "lag 2" in response.summary().as_text()


@pytest.mark.parametrize("period", [None, 3])
def test_multivariate_2sls_equals_linearmodels(data, period):
    res = model(data, "y ~ [d ~ z] + x", weights="w").fit()
    rows = data.assign(d1=lag(data, "d"), z1=lag(data, "z"))
    rows = rows[rows.period == period] if period else rows[rows.period > 1]
    formula = "y ~ 1 + x + [d + d1 ~ z + z1]" + " + C(period)" * (period is None)
    theirs = IV2SLS.from_formula(formula, rows, weights=rows.w).fit(
        cov_type="clustered", clusters=rows.unit
    )
    names = ["d1", "d"]
    for path, versus in [((1, 1), (0, 0)), ((1, 0), (0, 0)), ((0, 1), (1, 0))]:
        found, step = res.multivariate_2sls(path, versus, period=period), np.subtract(path, versus)
        assert found.estimate == pytest.approx(step @ theirs.params[names])
        assert found.bse**2 == pytest.approx(step @ theirs.cov.loc[names, names] @ step)
        assert found.nobs == theirs.nobs


def test_multivariate_2sls_misses_the_path_compliers_effect(population):
    res = model(population, freq_weights="count").fit()
    truth = outcome((1, 0)) - outcome((0, 0))
    assert res.effect((1, 0), period=1).estimate == pytest.approx(truth)
    assert abs(res.multivariate_2sls((1, 0), period=1).estimate - truth) > 0.5


@pytest.mark.parametrize("adjust", ["cells", "logit"])
def test_lagged_covariates_equal_a_precomputed_lag(data, adjust):
    data = data.assign(x=1 * (data.x > 0))
    data["x1"] = lag(data, "x")
    options = {"lags": 1, "burn_in": 1}
    res = model(data, "y ~ [d ~ z] + x", adjust=adjust).fit(history="covariates", **options)
    found, expected, without = (
        fit.effect((1, 1))
        for fit in (
            res,
            model(data, "y ~ [d ~ z] + x + x1", adjust=adjust).fit(**options),
            model(data, "y ~ [d ~ z] + x", adjust=adjust).fit(**options),
        )
    )
    assert_allclose([found.estimate, found.se], [expected.estimate, expected.se])
    assert found.estimate != pytest.approx(without.estimate)


def test_lagged_covariates_remove_a_bias():
    rng = np.random.default_rng(0)
    data = simulate(5000, periods=3, rng=rng).assign(x=rng.normal(size=15_000))
    z = 1 * (rng.logistic(size=len(data)) < lag(data, "x"))
    data = data.assign(z=z, d=z, y=z + lag(data, "x") + rng.normal(0, 0.1, len(data)))
    built = model(data, "y ~ [d ~ z] + x")
    assert built.fit(history="covariates").params["lag0"] == pytest.approx(1, abs=0.05)
    assert built.fit().params["lag0"] > 1.4
