"""FuzzyDiD's estimates against known answers, other packages and hand calculations."""

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose, assert_array_equal

import ivsensitivity as ivs
from tests.references.time_models import did_model as model
from tests.references.time_models import draw_did as draw

AT = np.array([0.2, 0.5, 0.8])
simulate = ivs.datasets.simulate_fuzzy_did


@pytest.fixture(scope="module")
def large():
    return simulate(300_000, rng=0)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    data = simulate(4000, panel=True, rng=rng)
    return data.assign(x=rng.normal(size=4000), w=rng.uniform(0.5, 2, 4000), g=data.unit % 80)


@pytest.mark.slow
def test_recovers_the_known_curve_where_local_iv_is_biased(large):
    res = model(large).fit()
    curve = res.mte(at=AT)
    assert list(curve.columns) == ["propensity", "mte"]
    assert_allclose(curve.propensity, 0.2 + 0.6 * AT, atol=0.01)
    assert_allclose(curve.mte, 1.6 - 1.2 * AT, atol=0.15)
    assert_allclose(res.params[["wald_did", "control_function", "ripw"]], 1, atol=0.07)
    assert_allclose(res.mte(AT, method="local_iv").mte, 1.6 - 1.2 * AT + 1.67, atol=0.15)


@pytest.mark.slow
def test_ripw_without_a_control_function_is_biased(large):
    res = model(large).fit(control_degree=0, degree=(1, 2))
    assert res.params["ripw"] == pytest.approx(0.95, abs=0.015)
    assert res.conf_int().loc["ripw", 1] < 1


@pytest.mark.parametrize("degrees", [(1, 2), (2, 3), (3, 3)])
def test_sieve_is_the_ratio_of_differenced_polynomial_slopes(data, degrees):
    res = model(data, weights="w").fit(degree=degrees)
    kept = data[data.z.between(*res.support)]

    def slope(column, degree):
        earlier, later = (
            np.polyfit(rows.z, rows[column], degree, w=rows.w**0.5)
            for _, rows in kept.groupby("post")
        )
        return np.polyval(np.polyder(later - earlier), AT)

    assert res.degree == degrees
    assert_allclose(res.mte(AT).mte, slope("y", degrees[1]) / slope("d", degrees[0]))


def test_spline_is_the_ratio_of_differenced_truncated_power_slopes(data):
    res = model(data).fit(basis="spline", degree=2, trim=0)
    kept = data[data.z.between(*res.support)]
    interior = kept.z[kept.z.between(*res.support, inclusive="neither")]
    knot = np.quantile(interior, 0.5, method="inverted_cdf")
    earlier, later = (
        np.linalg.lstsq(
            np.c_[np.vander(rows.z, 3), np.maximum(rows.z - knot, 0) ** 2],
            rows[["y", "d"]],
            rcond=None,
        )[0]
        for _, rows in kept.groupby("post")
    )
    top, bottom = (np.c_[2 * AT, AT**0, 0 * AT, 2 * np.maximum(AT - knot, 0)] @ (later - earlier)).T
    assert_allclose(res.mte(AT).mte, top / bottom)


def test_cross_validation_finds_a_bent_first_stage():
    bent = draw(lambda z, post, x: 0.1 + post * (0.1 * z + 0.7 * z**2), lambda u: u)
    res = model(bent).fit()
    assert res.degree == (2, 3)
    assert_allclose(res.mte([0.5, 0.8]).propensity, [0.325, 0.628], atol=0.02)


@pytest.mark.parametrize("covariates", ["", " + x"])
@pytest.mark.parametrize(
    ("options", "cluster"),
    [({}, None), ({"weights": "w"}, None), ({"entity": "unit"}, "unit"), ({"groups": "g"}, "g")],
)
@pytest.mark.slow
def test_wald_did_equals_linearmodels(data, covariates, options, cluster):
    res = model(data, "y ~ [d ~ z]" + covariates, **options).fit()
    covariance = {"cov_type": "clustered", "clusters": data[cluster]} if cluster else {}
    theirs = IV2SLS.from_formula(
        "y ~ 1 + z + post + [d ~ z:post]" + covariates,
        data,
        weights=data.w if "weights" in options else None,
    ).fit(**covariance)
    assert res.params["wald_did"] == pytest.approx(theirs.params["d"], rel=1e-9)
    assert res.bse["wald_did"] == pytest.approx(theirs.std_errors["d"], rel=1e-9)
    assert res.nobs == theirs.nobs


@pytest.mark.parametrize("cutoff", [None, 0.3])
def test_time_corrected_wald_by_hand(data, cutoff):
    exposed = data.z > (cutoff or data.z.quantile(0.5, interpolation="lower"))
    controls = data[~exposed].groupby(["post", "d"]).y.mean()
    earlier, later = (rows for _, rows in data[exposed].groupby("post"))
    moved = earlier.y + earlier.d.map(controls[1] - controls[0])
    expected = (later.y.mean() - moved.mean()) / (later.d.mean() - earlier.d.mean())
    assert model(data).fit(cutoff=cutoff).params["tc_wald"] == pytest.approx(expected)


@pytest.mark.parametrize("exposure", [np.round, lambda u: u, lambda u: np.round(4 * u) / 4])
@pytest.mark.slow
def test_curve_with_a_covariate_that_moves_take_up_and_gains(exposure):
    sample = draw(lambda z, post, x: 0.25 + 0.15 * x + 0.5 * z * post, exposure, 60_000)
    res = model(sample, "y ~ [d ~ z] + x").fit()
    assert_allclose(res.mte(AT).mte, 1.5 - AT, atol=0.12)
    assert_allclose(res.params[["control_function", "ripw"]], 1, atol=0.04)
    assert "at mean covariates" in res.summary().as_text()


def test_binary_exposure_gives_the_averages_and_explains_the_missing_curve():
    res = model(simulate(50_000, exposure="binary", rng=0)).fit()
    assert_allclose(res.params[["wald_did", "control_function", "ripw"]], 1, atol=0.1)
    for method in (res.mte, res.mte_band, res.plot_mte):
        with pytest.raises(ivs.DataError, match=r"exposure is binary.*wald_did, tc_wald"):
            method()
    assert "The MTE curve is not identified" in res.summary().as_text()


def test_flat_first_stage_is_named():
    with pytest.warns(ivs.WeakInstrumentWarning, match="weak or flat"):
        res = model(draw(lambda z, post, x: 0.2 + 0.3 * post, lambda u: u)).fit()
    assert list(res.params.index) == ["wald_did", "tc_wald"]
    with pytest.raises(ivs.DataError, match="first stage is flat"):
        res.mte()
    assert "Not available: the first stage is flat" in res.summary().as_text()


def test_zero_first_stage_is_an_error(data):
    with pytest.raises(ivs.DataError, match="first stage is zero"):
        model(data.assign(d=data.unit % 2)).fit()


def test_sharp_design_gives_difference_in_differences():
    sample = draw(lambda z, post, x: z * post, np.round, 2000)
    means = sample.groupby(["z", "post"]).y.mean().to_numpy()
    assert_allclose(model(sample).fit().params, means @ [1, -1, -1, 1])


def test_exposure_that_lowers_take_up_mirrors_the_curve(data):
    res, mirrored = (model(data.assign(z=sign * data.z)).fit(trim=0) for sign in (1, -1))
    assert_allclose(mirrored.mte(-AT), res.mte(AT))
    assert_allclose(mirrored.params.drop("tc_wald"), res.params.drop("tc_wald"))


def test_units_of_exposure_and_outcome_do_not_matter(data):
    res = model(data, "y ~ [d ~ z] + x").fit()
    scaled = model(data, "I(1e6 * y + 1e9) ~ [d ~ I(1e-4 * z + 5)] + I(1e7 * x)").fit()
    assert_allclose(scaled.params, 1e6 * res.params, rtol=1e-6)
    assert_allclose(scaled.bse, 1e6 * res.bse, rtol=1e-6)
    assert_allclose(scaled.mte(1e-4 * AT + 5).mte, 1e6 * res.mte(AT).mte, rtol=1e-6)


def test_group_dummies_leave_the_wald_ratio_and_say_why_the_curve_is_gone(data):
    coarse = data.assign(z=np.round(5 * data.z))
    coarse["district"] = coarse.z.astype(str)
    res = model(coarse, "y ~ [d ~ z] + C(district)").fit()
    assert res.params["wald_did"] == pytest.approx(model(coarse).fit().params["wald_did"])
    with pytest.raises(ivs.DataError, match="Leave out dummies"):
        res.mte()


def test_support_is_common_to_both_periods(data):
    res = model(data[(data.post == 1) | (data.z < 0.7)]).fit(trim=0)
    assert 0.69 < res.support[1] < 0.7
    with pytest.warns(ivs.OverlapWarning, match="1 point"):
        assert res.mte(AT).mte.isna().tolist() == [False, False, True]
    with pytest.raises(ValueError, match="common support"):
        res.mte(0.9)
    assert_allclose(model(data).fit(trim=0.2).support, [0.2, 0.8], atol=0.03)


@pytest.mark.slow
def test_pointwise_band_matches_refitting_on_resampled_entities(data):
    band = model(data, entity="unit").fit(degree=(1, 2), trim=0).mte_band(AT, rng=0)
    z, changes = data.z.to_numpy()[::2], np.diff(data[["y", "d"]].to_numpy(), axis=0)[::2]
    draws = [
        np.polyval(np.polyder(np.polyfit(z[rows], changes[rows, 0], 2)), AT)
        / np.polyfit(z[rows], changes[rows, 1], 1)[0]
        for rows in np.random.default_rng(0).integers(len(z), size=(1000, len(z)))
    ]
    assert_allclose(band.upper - band.lower, 2 * 1.96 * np.std(draws, axis=0), rtol=0.1)


def test_bands_are_nested_seeded_and_cover_the_truth(data):
    res = model(data).fit()
    band = res.mte_band(reps=299, rng=0)
    ends = band.to_frame()[["uniform_lower", "lower", "mte", "upper", "uniform_upper"]]
    assert (np.diff(ends, axis=1) >= 0).all()
    truth = 1.6 - 1.2 * band.exposure
    assert np.all((band.uniform_lower < truth) & (truth < band.uniform_upper))
    with parallel_config(backend="threading"):
        assert_array_equal(res.mte_band(reps=299, rng=0, n_jobs=2).to_frame(), band.to_frame())
    assert not np.array_equal(res.mte_band(reps=299, rng=1).lower, band.lower)


def test_plots_draw_the_curve(data):
    res = model(data).fit()
    assert_allclose(res.plot_mte(AT).lines[0].get_xydata(), res.mte(AT))
    ax = res.mte_band(AT, reps=99, rng=0).plot(against="exposure")
    assert_allclose(ax.lines[0].get_xdata(), AT)
    assert "95% uniform band" in [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    "periods",
    [
        (1990, 2000),
        ("pre", "post"),
        ("Before", "after"),
        (False, True),
        ("9", "10"),
        tuple(pd.to_datetime(["2001-01-01", "2003-06-01"])),
    ],
)
def test_period_labels(data, periods):
    labelled = data.assign(post=data.post.map(dict(enumerate(periods))))
    assert_allclose(model(labelled).fit().params, model(data).fit().params)


def test_entities_seen_once_are_left_out_with_a_warning(data):
    with pytest.warns(ivs.SensitivityWarning, match="Left out 1 entities"):
        res = model(data.iloc[1:], entity="unit").fit()
    assert_allclose(res.params, model(data.iloc[2:], entity="unit").fit().params)
    assert res.nobs == len(data) - 2


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.assign(post=f.unit % 3), {}, "time must take two values"),
        (lambda f: f.assign(post=f.post.map({0: "A", 1: "B"})), {}, "no evident order"),
        (lambda f: f.assign(z=f.z * f.post), {}, "recorded in both periods"),
        (lambda f: f.assign(z=f.z + f.post), {"entity": "unit"}, "changes within entity 0"),
        (lambda f: f.assign(unit=f.unit // 2), {"entity": "unit"}, "duplicate unit-period"),
        (lambda f: f.assign(unit=f.index), {"entity": "unit"}, "No entity is seen in both"),
        (lambda f: f, {"adjust": "cells"}, "no adjust='cells'"),
    ],
)
def test_bad_designs(data, change, options, message):
    with pytest.raises(ValueError, match=message):
        model(change(data), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "splines"}, "Did you mean 'spline'"),
        ({"knots": 2}, "needs basis='spline'"),
        ({"degree": 0}, "degree must be from 1"),
        ({"degree": (1, 2, 3)}, "or a pair"),
        ({"degree": 4}, "has 4 values"),
        ({"basis": "spline", "knots": 3}, "too few distinct values"),
        ({"trim": 0.5}, "trim must lie"),
        ({"cutoff": 3}, "leaves a group empty"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(ValueError, match=message):
        model(data.assign(z=np.round(3 * data.z))).fit(**options)
