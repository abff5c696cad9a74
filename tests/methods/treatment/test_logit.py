"""TreatmentBreakdown's first step for continuous covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.discrete.discrete_model import Logit
from statsmodels.regression.linear_model import OLS
from statsmodels.regression.quantile_regression import QuantReg

import ivsensitivity as ivs
from ivsensitivity._methods.treatment import regressions


def simulate(size, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, size)
    d = 1 * (rng.random(size) < expit(0.8 * x))
    y = x + d + rng.normal(size=size)
    return pd.DataFrame({"y": y, "d": d, "x": x, "high": y > 0.5, "g": 1 * (x > 0)})


def model(formula, data, **options):
    return ivs.TreatmentBreakdown.from_formula(formula, data, **options)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.IterationLimitWarning")
@pytest.mark.slow
def test_appendix_b_written_with_statsmodels():
    data, c = simulate(301), 0.12
    w = np.column_stack([np.ones(len(data)), data["x"]])
    p = Logit(data["d"], w).fit(disp=0).predict()[:, None]
    regression = QuantReg(data["y"].to_numpy(), np.column_stack([w, data["d"]]))
    gamma = np.array([regression.fit((k + 0.5) / 10, p_tol=1e-9).params for k in range(10)]).T
    ranks = (np.arange(4000) + 0.5) / 4000
    room = c * np.minimum(ranks, 1 - ranks)
    treated, control = (
        np.take_along_axis(np.sort(w @ gamma[:2] + d * gamma[2]), (10 * level).astype(int), 1)
        for d, level in [(1, ranks - room / p), (0, ranks + room / (1 - p))]
    )
    res = model("y ~ [d] + x", data).fit(n_quantiles=10)
    assert_allclose(
        res.by_cell("ate", c=c).loc[data["x"], "lower"], (treated - control).mean(axis=1), atol=2e-3
    )
    assert res.identified_set("ate", c=c).lower == pytest.approx(
        (treated - control).mean(), abs=1e-4
    )
    benefit = res.identified_set("benefit", c=c, threshold=0.5).lower
    assert benefit == pytest.approx((treated - control > 0.5).mean(), abs=1e-3)


def test_a_saturated_logit_is_the_cells():
    data = simulate(600)
    cells = model("high ~ [d] + g", data).fit()
    logit = model("high ~ [d] + g", data, adjust="logit").fit(interact=True)
    assert_allclose([logit.params, logit.bse], [cells.params, cells.bse], atol=1e-7)
    assert_allclose(logit.conditional(1).bse, cells.conditional(1).bse, atol=1e-7)
    for target in ("ate", "att", "benefit"):
        found, expected = (r.identified_set(target, c=[0.1, 0.5, 1], t=0.5) for r in (logit, cells))
        assert_allclose(tuple(found), tuple(expected), atol=1e-7)


@pytest.mark.slow
def test_saturated_quantile_regressions_come_near_the_cells():
    data = simulate(600)
    cells = model("y ~ [d] + g", data).fit(outcome_bounds=(-9, 9))
    logit = model("y ~ [d] + g", data, adjust="logit").fit(interact=True, outcome_bounds=(-9, 9))
    assert_allclose(logit.bse, cells.bse, rtol=0.05)
    for target in ("ate", "att", "benefit", "qte"):
        found, expected = (r.identified_set(target, c=[0.1, 1], t=0.5) for r in (logit, cells))
        assert_allclose(tuple(found), tuple(expected), atol=0.03)


@pytest.mark.slow
def test_the_sets_hold_the_truth_under_confounding():
    """The chance of treatment moves by 0.1 with the sign of the noise."""
    rng = np.random.default_rng(1)
    x, noise = rng.uniform(-1, 1, 4000), rng.normal(size=4000)
    d = rng.random(4000) < expit(0.5 * x) + 0.1 * np.sign(noise)
    res = ivs.TreatmentBreakdown(x + 0.5 * d + noise, d, x).fit(n_quantiles=20)
    for target in ("ate", "att", "qte"):
        assert 0.5 not in res.conf_set(target, reps=39, rng=0)
        assert 0.5 in res.identified_set(target, c=0.15)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.slow
def test_the_draws_have_the_spread_of_the_standard_errors(clustered):
    """Effects vary with x, which clusters share, so the representatives must keep its noise."""
    data = simulate(1500).sort_values("x")
    groups = np.arange(1500) // 15 if clustered else None
    res = model("I(y + 3 * d * x) ~ [d] + x", data, groups=groups).fit(
        n_quantiles=10, interact=True
    )
    for target in ("ate", "att"):
        low, high = res.conf_set(target, reps=599, rng=0)
        assert high - low == pytest.approx(2 * 1.96 * res.bse[target], rel=0.12)


def test_ties_at_an_atom_are_not_gains():
    data = simulate(400).assign(y=lambda frame: np.maximum(frame["y"] - frame["x"], 0))
    res = model("y ~ [d] + x", data).fit(n_quantiles=20)
    positive = (data.loc[data["d"] == 1, "y"] > 0).mean()
    assert res.identified_set("benefit").lower == pytest.approx(positive, abs=0.06)


@pytest.mark.slow
def test_the_summary_flags_an_outcome_model_that_reweighting_contradicts():
    """Few are treated where the effect is large, so an additive regression misses it."""
    rng = np.random.default_rng(2)
    g = rng.integers(2, size=3000)
    d = rng.random(3000) < np.where(g, 0.1, 0.5)
    saturated = ivs.TreatmentBreakdown(3 * g * d + rng.normal(size=3000), d, g, adjust="logit")
    for interact in (False, True):
        text = " ".join(str(saturated.fit(n_quantiles=20, interact=interact).summary()).split())
        assert ("far apart" in text) != interact


def test_weights_clusters_pickle_and_bad_options():
    data = simulate(200).assign(n=np.tile([1, 2], 100))
    rows = data.loc[data.index.repeat(data["n"])]
    counted = model("y ~ [d] + x", data, freq_weights="n").fit(n_quantiles=20)
    copied = pickle.loads(pickle.dumps(model("y ~ [d] + x", rows).fit(n_quantiles=20)))
    assert_allclose([counted.params, counted.bse], [copied.params, copied.bse], atol=1e-6)
    assert "20 quantiles, additive" in str(copied.summary())
    weighted = model("high ~ [d] + x", data, weights="n").fit()
    clustered = model("high ~ [d] + x", rows, groups=rows.index).fit()
    assert_allclose([weighted.params, weighted.bse], [clustered.params, clustered.bse])
    with pytest.raises(ValueError, match="gets a logit"):
        weighted.model.fit(n_quantiles=20)
    with pytest.raises(ValueError, match="n_quantiles must be from 10"):
        counted.model.fit(n_quantiles=5)


def with_levels(size, levels):
    data = simulate(size)
    site = np.arange(size) % levels
    return data.assign(site=site, y=data["y"] + 3 * np.sin(site))


@pytest.mark.slow
def test_many_levels_shift_the_distribution_as_fixed_effects_do():
    data = with_levels(10_000, 400)
    res = model("y ~ [d] + x + C(site)", data).fit(n_quantiles=10)
    within = data[["y", "d", "x"]] - data.groupby("site")[["y", "d", "x"]].transform("mean")
    reference = OLS(within["y"], within[["d", "x"]]).fit(cov_type="HC0")
    assert res.params["ate"] == pytest.approx(reference.params["d"], abs=1e-6)
    assert res.bse["ate"] == pytest.approx(reference.bse["d"] * (25 / 24) ** 0.5, rel=1e-3)
    low, high = res.conf_set("ate", reps=199, rng=0)
    assert high - low == pytest.approx(2 * 1.96 * res.bse["ate"], rel=0.2)
    assert 0.2 < res.conf_set("benefit", t=1, reps=59, rng=0).lower < 0.383  # Makarov's bound


@pytest.mark.slow
def test_a_small_design_keeps_its_dummies_in_the_quantile_regressions():
    res = model("y ~ [d] + x + C(site)", with_levels(700, 35)).fit(n_quantiles=10)
    assert "shift for each level" not in str(res.summary())
    assert res.params["ate"] == pytest.approx(1, abs=3 * res.bse["ate"])


def test_splines_remove_the_bias_of_a_curve():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 1500)
    d = rng.random(1500) < expit(0.6 * x**2 - 0.8)
    y = x**2 + rng.normal(size=1500)
    with pytest.warns(ivs.SensitivityWarning, match="misses a curve"):
        linear = ivs.TreatmentBreakdown(y, d, x).fit(n_quantiles=10)
    spline = ivs.TreatmentBreakdown(y, d, x, adjust="spline").fit(n_quantiles=10)
    assert abs(spline.tvalues["ate"]) < 3 < 8 < linear.tvalues["ate"]


@pytest.mark.slow
def test_a_search_finds_the_exact_root_in_a_few_passes(monkeypatch):
    res, passes = model("high ~ [d] + x", simulate(6000)).fit(), []
    blocks = regressions._FittedBlocks.blocks
    monkeypatch.setattr(
        regressions._FittedBlocks, "blocks", lambda self: passes.append(self.size) or blocks(self)
    )
    point = res.breakdown_point("ate >= 0.1", along="c")
    assert 1 <= passes.count(6000) <= 4
    assert res.identified_set("ate", c=point).lower == pytest.approx(0.1, abs=1e-8)
    limit = res.breakdown_conf_int("ate >= 0.1", along="c", reps=399, rng=0)[0]
    at_limit = res.conf_set("ate", c=limit, reps=399, rng=0)
    assert at_limit.lower == pytest.approx(0.1, abs=0.3 * res.bse["ate"])


def test_limits_warn_where_few_values_undo_a_quantile():
    data = simulate(300).assign(y=lambda frame: frame["y"].round())
    with pytest.warns(ivs.SmallSampleWarning, match="need a continuous one"):
        model("y ~ [d] + x", data).fit(n_quantiles=10).conf_set("ate", reps=19, rng=0)
    with pytest.warns(ivs.SmallSampleWarning, match="Use the target cdf"):
        model("y ~ [d]", data).fit().conf_set("qte", reps=19, rng=0)
