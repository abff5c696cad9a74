"""FuzzyDiD with few clusters, and what its summary says against the baseline."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ivsensitivity as ivs
from tests.references.time_models import did_model as model
from tests.references.time_models import draw_did as draw

pytestmark = pytest.mark.filterwarnings("ignore::ivsensitivity.WeakInstrumentWarning")


def text(res):
    return " ".join(res.summary().as_text().split())


@pytest.fixture(scope="module")
def districts():
    """Twelve districts, each with its own exposure and its own shock in the later period."""
    data = draw(lambda z, post, x: 0.2 + 0.6 * z * post, lambda u: np.floor(12 * u) / 11, 12_000)
    data["g"] = np.round(11 * data.z).astype(int)
    return data.assign(y=data.y + data.post * np.random.default_rng(0).normal(0, 0.1, 12)[data.g])


@pytest.mark.slow
def test_standard_errors_are_the_jackknifes(districts):
    res = model(districts, groups="g").fit(trim=0)
    # The jackknife of the reduced form at the estimate, over the whole sample's first stage.
    design = np.c_[districts.z * districts.post, districts.z, districts.post, np.ones(12_000)]
    columns = np.c_[districts.y - res.params["wald_did"] * districts.d, districts.d]
    slopes = [
        np.linalg.lstsq(design[districts.g != g], columns[districts.g != g], rcond=None)[0][0]
        for g in range(-1, 12)
    ]
    assert res.bse["wald_did"] == pytest.approx(np.linalg.norm(slopes, axis=0)[0] / slopes[0][1])
    squares = (np.arange(12) - 5.5) ** 2
    assert res.df.iloc[0] == pytest.approx(squares.sum() ** 2 / np.sum(squares**2) - 1, rel=0.1)
    assert_allclose(res.conf_int()[1], res.params + stats.t.ppf(0.975, res.df) * res.bse)
    assert "Effective clusters" in text(res)


@pytest.mark.slow
def test_the_correction_changes_no_estimate_and_widens_every_interval(districts):
    built = model(districts, groups="g")
    with pytest.warns(ivs.SmallSampleWarning, match="only 12 clusters"):
        plain = built.fit(small_sample=False)
    res = built.fit()
    assert_allclose(res.params, plain.params)
    assert_allclose(res.mte(), plain.mte())
    assert (res.bse > plain.bse).all()
    wide, narrow = (fit.mte_band([0.2, 0.5], reps=199, rng=0) for fit in (res, plain))
    assert np.all(wide.upper - wide.lower > 1.2 * (narrow.upper - narrow.lower))


def test_dummies_for_the_clusters_leave_the_jackknife_as_it_was(districts):
    balanced = districts.groupby(["g", "post"]).head(400)
    res, dummies = (model(balanced, f"y ~ [d ~ z]{x}", groups="g").fit() for x in ("", " + C(g)"))
    assert dummies.bse["wald_did"] == pytest.approx(res.bse["wald_did"], rel=1e-5)


def test_covariates_that_use_up_the_clusters_warn(districts):
    with pytest.warns(ivs.SmallSampleWarning, match="constant within the 12 clusters"):
        model(districts, "y ~ [d ~ z] + C(g // 2)", groups="g").fit()


def test_one_exposed_cluster_is_an_error_with_a_way_out(districts):
    built = model(districts.assign(z=1 * (districts.g == 11)), groups="g")
    with pytest.raises(ivs.DataError, match="Without one cluster the exposure z is constant"):
        built.fit()
    with pytest.warns(ivs.SmallSampleWarning):
        assert "wald_did" in built.fit(small_sample=False).params


def test_few_exposed_rows_warn_and_can_be_corrected():
    built = model(draw(lambda z, post, x: 0.1 + 0.8 * z * post, lambda u: 1 * (u < 0.03), 1000))
    with pytest.warns(ivs.SmallSampleWarning, match="small_sample=True"):
        plain = built.fit()
    res = built.fit(small_sample=True)
    assert res.df.iloc[0] < 60
    assert res.bse["wald_did"] > plain.bse["wald_did"]


@pytest.mark.parametrize("sign", [1, -1])
def test_summary_reports_a_cell_in_which_exposure_lowers_take_up(sign):
    def summary(slope):
        data = draw(lambda z, post, x: 0.4 + np.where(x > 0.5, slope, 0.5) * z * post, nobs=8000)
        return text(model(data.assign(z=sign * data.z), "y ~ [d ~ z] + I(x > 0.5)").fit())

    assert "contradict monotonicity. Where I(x > 0.5) = True" in summary(-0.4)
    assert "contradict" not in summary(0)


@pytest.mark.slow
def test_summary_doubts_what_the_data_reject(districts):
    res = model(districts).fit()
    assert "not significant" not in text(res)
    assert "Do not rely on tc_wald" in text(res)
    none = model(districts.assign(y=districts.y - res.params["wald_did"] * districts.d)).fit()
    assert "wald_did is not significantly different from 0" in text(none)


def test_summary_rejects_a_control_function_of_too_low_a_degree():
    built = model(draw(lambda z, post, x: 0.1 + 0.8 * z * post, nobs=8000))
    assert "reject a control function of degree 0" in text(built.fit(control_degree=0))
    assert "reject a control function" not in text(built.fit(control_degree=1))
