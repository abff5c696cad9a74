"""DynamicIV with few clusters, and what its summary says against the baseline."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ivsensitivity as ivs
from tests.references.time_models import dynamic_model as model


def text(res):
    return " ".join(res.summary().as_text().split())


@pytest.fixture(scope="module")
def data():
    data = ivs.datasets.simulate_dynamic_iv(1200, periods=3, rng=0)
    return data.assign(g=data.unit % 12)


@pytest.mark.slow
def test_few_clusters_get_the_jackknife_and_a_t_distribution(data):
    data = data.assign(g=(data.unit // 10) ** 2 // 1500)  # ten unequal clusters
    res = model(data, groups="g").fit()
    left_out = [model(data[data.g != g]).fit(lags=1).params["lag0"] for g in range(10)]
    jackknife = np.sqrt(0.9 * np.sum((np.array(left_out) - res.params["lag0"]) ** 2))
    assert res.bse["lag0"] == pytest.approx(jackknife, rel=0.03)
    sizes = data.g.value_counts().to_numpy(dtype=float)
    df = np.sum(sizes**2) ** 2 / np.sum(sizes**4) - 1
    assert res.df.iloc[0] == pytest.approx(df, rel=0.1)
    for effect in (res.effect((1, 1)), res.static_wald(), res.multivariate_2sls()):
        half = (effect.conf_int()[1] - effect.estimate) / effect.bse
        assert half == pytest.approx(stats.t.ppf(0.975, df), rel=0.15)
    response = res.impulse_response(1)
    assert_allclose(response.conf_int().loc[0], res.conf_int().loc["lag0"])
    assert_allclose(response.bse[0], res.bse["lag0"])
    assert "Effective clusters" in text(res)
    assert "jackknife, t with" in text(res)


def test_the_correction_can_be_turned_off_and_changes_no_estimate(data):
    built = model(data, groups="g")
    with pytest.warns(ivs.SmallSampleWarning, match="only 12 clusters"):
        plain = built.fit(small_sample=False)
    assert_allclose(plain.params, built.fit().params)
    assert_allclose(plain.conf_int()[1], plain.params + 1.959964 * plain.bse)


def test_one_assigned_cluster_is_an_error(data):
    with pytest.raises(ivs.DataError, match="single cluster"):
        model(data.assign(z=1 * (data.g == 0), d=1 * (data.g == 0)), groups="g").fit(lags=0)


def test_a_path_that_one_cluster_takes_warns(data):
    paths = np.array([[0, 0, 0]] * 4 + [[1, 1, 1]] * 4 + [[1, 0, 0]] * 3 + [[0, 1, 1]])
    z = paths[data.g, data.period - 1]
    res = model(data.assign(z=z, d=z, p=0.5), groups="g", propensity="p").fit()
    for call in (lambda: res.effect((1, 1)), lambda: res.first_stage_check(1)):
        with pytest.warns(ivs.SmallSampleWarning, match=r"path \(0, 1\) rests on only 1.0 cluster"):
            call()


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.slow
def test_summary_reports_a_reversed_period_or_cell(data, turned):
    data = data.assign(x=data.unit % 4 == 0, z=1 - data.z if turned else data.z)
    assert "contradict" not in text(model(data, "y ~ [d ~ z] + x").fit())
    for reversed_rows, where, share in [
        (data.period == 2, "the period is 2", 0.7 / 3),
        (data.x, "x = True", 0.7 / 4),
    ]:
        said = text(model(data.assign(d=data.d ^ reversed_rows), "y ~ [d ~ z] + x").fit())
        assert f"contradict monotonicity. Where {where}" in said
        percent = pd.Series([said]).str.extract(r"defiers at about (\d+)%").astype(float)
        assert percent.iloc[0, 0] == pytest.approx(100 * share, abs=3)


def test_summary_says_when_the_baseline_is_not_significant(data):
    res = model(data).fit()
    assert "not significant" not in text(res)
    none = model(data.assign(y=data.y - res.params["lag0"] * data.d)).fit()
    assert "lag0 is not significantly different from 0" in text(none)
