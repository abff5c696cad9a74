"""Confidence sets, limits and bands, and the small-sample correction."""

from functools import partial

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import ivsensitivity as ivs
from tests.references.linear_dense import ONE, TWO, jackknife_se


@pytest.mark.parametrize(("formula", "names"), [(ONE, ["z1"]), (TWO, ["z1", "z2"])])
@pytest.mark.parametrize("groups", [None, "firm"])
def test_the_ends_are_where_the_robust_anderson_rubin_test_just_rejects(
    firms, formula, names, groups
):
    res = ivs.LinearIV.from_formula(formula, firms, groups=groups).fit(small_sample=False)
    config = {"cov_type": "cluster", "cov_kwds": {"groups": firms.firm, "use_correction": False}}
    for end in res.conf_set("effect"):
        data = firms.assign(left=firms.y - end * firms.d)
        ols = smf.ols(f"left ~ {' + '.join(names)} + x1 + x2", data).fit(
            **config if groups else {"cov_type": "HC0"}
        )
        slopes, variance = ols.params[names], ols.cov_params().loc[names, names]
        assert slopes @ np.linalg.solve(variance, slopes) == pytest.approx(
            stats.chi2.ppf(0.95, len(names))
        )


def test_a_direct_effect_gives_the_union_of_anderson_rubin_sets(firms):
    def found(shift, **at):
        data = firms.assign(y=firms.y + shift * firms.z1)
        return ivs.LinearIV.from_formula(ONE, data).fit().conf_set("effect", **at)

    assert tuple(found(0, direct=0.1)) == pytest.approx((found(-0.1).lower, found(0.1).upper))


def test_limits_along_direct_are_those_of_the_reduced_form(card):
    res = card.fit()
    estimate, se = res.params["reduced_form"], res.bse["reduced_form"]
    for claim, level in (("effect >= 0", 0.95), (None, 0.975), ("effect != 0", 0.975)):
        limit = res.breakdown_conf_int(claim, along="direct")
        assert limit == pytest.approx((estimate - stats.norm.ppf(level) * se, np.inf))


@pytest.mark.parametrize("formula", [ONE, TWO])
def test_the_robustness_value_is_where_the_confidence_set_reaches_zero(firms, formula):
    res = ivs.LinearIV.from_formula(formula, firms).fit()
    assert res.conf_set("effect", r2=res.robustness_value()).lower == pytest.approx(0, abs=1e-8)
    extreme = res.robustness_value(null=0.2, extreme=True)
    assert res.conf_set("effect", r2_instrument=extreme, r2_outcome=1).lower == pytest.approx(0.2)


@pytest.mark.slow
def test_the_standard_error_allows_for_noise_in_the_omitted_variables_reach():
    """With a large R2 and a rare instrument, that noise is most of the error."""
    rng, at = np.random.default_rng(0), {"r2": 0.6}

    def fit(nobs):
        z, e = rng.random(nobs) < 0.1, rng.exponential(size=nobs)
        return ivs.LinearIV(e, z * 1, z * 1).fit(small_sample=False)

    spread = np.std([fit(2000).identified_set("effect", **at).upper for _ in range(100)])
    res = fit(32_000)
    se = 4 * (res.conf_set("effect", **at).upper - res.identified_set("effect", **at).upper) / 1.96
    assert se == pytest.approx(spread, rel=0.25)
    assert se > 1.8 * 4 * res.bse["effect"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["analytic", "sharp"])
@pytest.mark.filterwarnings("ignore:The sample fits only from")
def test_sets_are_nested_and_bands_lie_outside(firms, method):
    res = ivs.LinearIV.from_formula(TWO, firms, groups="region").fit(method)
    at = {"direct": np.linspace(0, 0.3, 5), "r2": np.linspace(0, 0.2, 4)[:, None]}
    found, inner = res.conf_set("effect", **at), res.identified_set("effect", **at)
    for axis in (0, 1):
        assert np.all(np.diff(found.lower, axis=axis) < 0) and np.all(
            np.diff(found.upper, axis=axis) > 0
        )
    assert not np.any(found.lower >= inner.lower) and not np.any(found.upper <= inner.upper)
    band = res.bounds_band(grid=at["direct"], rng=0)
    assert np.all(band.band_lower <= found.lower[0] + 1e-9)
    frontier = res.frontier_band("effect >= 0", grid=6, rng=0)
    assert 0 < frontier.lower[0] <= res.breakdown_conf_int("effect >= 0", along="direct")[0] + 1e-9
    assert frontier.lower[0] < 0.9 * frontier.values[0]


def test_a_band_is_a_little_wider_than_a_pointwise_limit(firms):
    res = ivs.LinearIV.from_formula(ONE, firms).fit()
    band = res.frontier_band("effect >= 0", grid=8, reps=4999, rng=0, upper=True)
    for side in (band.values[0] - band.lower[0], band.upper[0] - band.values[0]):
        assert 1.85 < side / res.bse["reduced_form"] < 2.2


def test_instruments_that_disagree_do_not_shorten_a_relaxed_set(firms):
    res = ivs.LinearIV.from_formula(TWO, firms.assign(y=firms.y + firms.z2)).fit()
    with pytest.warns(ivs.SensitivityWarning, match="instruments disagree"):
        assert res.conf_set("effect").is_empty
    lower, upper = res.conf_set("effect", direct=0.001)
    assert upper - lower > 3 * res.bse["effect"] and lower < res.params["effect"] < upper
    assert "instruments disagree" in " ".join(str(res.summary()).split())


def test_few_clusters_get_the_jackknife(firms):
    data = firms.assign(g=np.minimum(firms.year // 5, 11))
    model = ivs.LinearIV.from_formula(ONE, data, groups="g")
    res, x = model.fit(), data[["x1", "x2"]].to_numpy()
    for name, left, right in (
        ("reduced_form", "y", "z1"),
        ("first_stage", "d", "z1"),
        ("ols", "y", "d"),
    ):
        expected = jackknife_se(data[left].to_numpy(), data[right].to_numpy(), x, data.g.to_numpy())
        assert res.bse[name] == pytest.approx(expected)
    lower, upper = res.conf_int().loc["effect"]
    assert (upper - lower) / 2 / res.bse["effect"] > stats.t.ppf(0.975, 11)
    assert "jackknife" in str(res.summary())
    with pytest.warns(ivs.SmallSampleWarning, match="only 12 clusters"):
        assert model.fit(small_sample=False).bse["effect"] < res.bse["effect"]


def test_an_effect_for_each_pair_does_not_halve_the_variance(firms):
    """Clustering by pair is right, and so is the usual factor n / (n - k)."""
    data = firms.assign(pair=np.arange(len(firms)) // 2)
    model = ivs.LinearIV.from_formula(ONE, data, absorb="pair")
    by_pair = ivs.LinearIV.from_formula(ONE, data, absorb="pair", groups="pair").fit()
    assert model.fit().bse["effect"] == pytest.approx(by_pair.bse["effect"], rel=0.01)
    assert model.fit(small_sample=False).bse["effect"] == pytest.approx(
        by_pair.bse["effect"] / 2**0.5
    )
    assert by_pair.pvalues["effect"] == 2 * stats.norm.sf(
        by_pair.tvalues["effect"]
    )  # nested: no correction


def test_paired_clusters_get_the_errors_of_clustering_by_pair(firms):
    data = firms.assign(z=firms.firm % 2).assign(d=lambda f: f.d + 2 * f.z)
    fits = [
        ivs.LinearIV.from_formula("y ~ [d ~ z] + C(region)", data, groups=groups).fit()
        for groups in ("firm", "region")
    ]
    assert fits[0].bse["effect"] == pytest.approx(fits[1].bse["effect"], rel=0.1)


def test_milder_leverage_warns_and_corrects_only_the_sets(firms):
    model = ivs.LinearIV.from_formula(ONE, firms, absorb=np.arange(len(firms)) // 5)
    with pytest.warns(ivs.SmallSampleWarning, match="fit 20% of the noise"):
        res = model.fit()
    plain = model.fit(small_sample=False)
    assert res.bse.equals(plain.bse)
    widths = [np.ptp(tuple(fit.conf_set("effect"))) for fit in (res, plain)]
    assert widths[0] / widths[1] == pytest.approx(1.25**0.5, rel=0.01)


def test_one_cluster_in_an_arm_is_refused(firms):
    data = firms.assign(z=firms.year == 0).assign(d=lambda f: f.d + 3 * f.z)
    with pytest.raises(ivs.DataError, match="single cluster"):
        ivs.LinearIV.from_formula("y ~ [d ~ z]", data, groups="year").fit()


@pytest.mark.filterwarnings("ignore::ivsensitivity.SmallSampleWarning")
def test_more_instruments_than_clusters_say_what_is_lost(firms):
    data = firms.assign(g=firms.firm % 6, k=firms.year % 8).assign(d=lambda f: f.d + f.k)
    res = ivs.LinearIV.from_formula("y ~ [d ~ C(k)]", data, groups="g").fit()
    assert np.isnan(res.j_stat)
    with pytest.warns(ivs.WeakInstrumentWarning, match="valid only if they are strong"):
        assert res.params["effect"] in res.conf_set("effect")
    assert "too few clusters" in str(res.summary())


def test_a_dummy_for_one_row_does_not_reject_every_effect(firms):
    data = firms.assign(alone=np.arange(len(firms)) == 0)
    res = ivs.LinearIV.from_formula("y ~ [d ~ z1 + alone] + x1 + x2", data).fit()
    assert res.params["effect"] in res.conf_set("effect")


def test_many_instruments_warn_of_bias_even_when_f_is_above_ten():
    rng = np.random.default_rng(0)
    z, v = rng.normal(size=(4000, 40)), rng.normal(size=4000)
    d = z.sum(axis=1) * (14 / 4000) ** 0.5 + v
    with pytest.warns(ivs.WeakInstrumentWarning, match="40 instruments bias 2SLS"):
        assert ivs.LinearIV(v + rng.normal(0, 0.3, 4000), d, z).fit().effective_f > 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ivsensitivity.SensitivityWarning")
def test_sets_cover_with_many_weak_instruments_where_the_interval_does_not():
    rng, covered = np.random.default_rng(0), []
    for _ in range(30):
        z, (v, e) = rng.normal(size=(400, 15)), rng.normal(size=(2, 400))
        d = 0.05 * z.sum(axis=1) + v
        res = ivs.LinearIV(d + (v + 0.3 * e) * np.abs(z[:, 0]) + 0.02 * z.sum(axis=1), d, z).fit()
        covered.append([1 in res.conf_set("effect", direct=0.02), res.conf_int()[0]["effect"] < 1])
    assert np.sum(covered, axis=0)[0] >= 26 > 15 > np.sum(covered, axis=0)[1]


def test_a_failed_search_widens_the_set_and_says_so(card, monkeypatch):
    from scipy.optimize import elementwise

    res = card.fit()
    lower, upper = res.conf_set("effect")
    monkeypatch.setattr(elementwise, "find_root", partial(elementwise.find_root, maxiter=1))
    with pytest.warns(ivs.SensitivityWarning, match="did not converge"):
        found = res.conf_set("effect")
    assert lower - 0.02 < found.lower < lower and upper < found.upper < upper + 0.02


def test_skewness_earns_no_discount_on_the_error():
    """In the delta method the two errors offset each other, and the limit then covers 0.92."""
    rng = np.random.default_rng(0)
    z = np.arange(20_000) % 2
    y = rng.exponential(1 + z)
    res = ivs.LinearIV(y, z, z).fit(small_sample=False)
    found, inner = res.conf_set("effect", r2=0.2), res.identified_set("effect", r2=0.2)
    assert inner.lower - found.lower > 1.96 * res.bse["effect"]
