"""Limits for the share who benefit: the inequalities behind them, and the cases that need them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import ivsensitivity as ivs
from ivsensitivity._methods.treatment.thresholds import (
    Contest,
    Discounted,
    ThresholdCdfs,
    Thresholds,
)
from tests.references.treatment_programme import comonotone, extreme_masses

DRAWS = {"reps": 59, "rng": 0}


def fit(seed, effect, cells=1, nobs=1000, treated=0.5):
    rng = np.random.default_rng(seed)
    d, x = rng.random(nobs) < treated, rng.integers(cells, size=nobs)
    y = effect * d + rng.normal(size=nobs)
    return ivs.TreatmentBreakdown(y, d, x if cells > 1 else None, adjust="cells").fit()


def state(masses, p):
    return ThresholdCdfs(np.cumsum(masses, axis=-1)[None], np.array([[p]]), np.ones((1, 1)))


def on_integers(size):
    cuts, pooled = np.append(np.arange(size - 1.0), np.inf), np.arange(1, size + 1) / size
    contest = Contest(0.0, False, 1e-9)
    return Thresholds(contest, None, np.zeros(size, int), contest.cuts(cuts), pooled, 200.0)


def test_with_a_threshold_at_every_value_the_bounds_equal_the_programme():
    rng, y = np.random.default_rng(0), np.arange(4.0)
    for _ in range(5):
        masses, p, c = rng.dirichlet(np.ones(4), 2), rng.uniform(0.3, 0.7), rng.uniform(0, 0.1)
        masses = np.array([np.sort(masses[0])[::-1], masses[1]])
        control = extreme_masses(y, (1 - p) * masses[0], c, False)
        treated = extreme_masses(y, p * masses[1], c, True)
        ranked = np.tril(comonotone(control, treated), -1).sum()
        free = np.max(np.cumsum(control - treated))
        at = state(masses, p)
        found = Discounted(on_integers(4), at, at, c, 0.0, 3.0).bounds
        assert_allclose(found, [ranked, free], atol=1e-7)


def test_the_excess_is_a_ceiling_on_the_error_where_nothing_is_clear():
    """Whatever the errors, a bound rises by no more than its excess at the same errors."""
    rng, thresholds = np.random.default_rng(1), on_integers(6)
    for _ in range(200):
        masses = np.full((2, 6), 1 / 6) + rng.normal(0, 0.01, (2, 6))
        noisy = masses + rng.normal(0, 0.03, (2, 6))
        truth, sample = (state(m / m.sum(axis=1, keepdims=True), 0.5) for m in (masses, noisy))
        exact = Discounted(thresholds, truth, truth, 0.02, 0.0, 1e6)
        estimate = Discounted(thresholds, sample, sample, 0.02, 0.0, 1e6)
        assert np.all(estimate.bounds - exact.bounds <= exact.excess(sample, 1.0)[0] + 1e-12)


@pytest.mark.slow
def test_noise_alone_gives_no_positive_limit():
    """The estimates say that the claim holds, although nobody benefits."""
    claim, fits = "benefit >= 0.25", [fit(seed, 0, cells=10) for seed in range(20)]
    assert np.mean([res.breakdown_point(claim, along="t") > 0 for res in fits]) > 0.8
    assert sum(res.breakdown_conf_int(claim, along="t", **DRAWS)[0] > 0 for res in fits) <= 2


@pytest.mark.slow
def test_limits_in_small_cells_lie_below_makarovs_bound_and_above_zero():
    truth, fits = 2 * ndtr(0.25) - 1, [fit(seed, 0.5, cells=25) for seed in range(20)]
    assert np.mean([res.identified_set("benefit", t=1).lower for res in fits]) > truth + 0.1
    limits = np.array([res.conf_set("benefit", t=1, **DRAWS).lower for res in fits])
    assert np.sum(limits > truth) <= 3
    assert limits.mean() > 0.4 * truth


def test_limits_close_in_on_the_bounds_in_a_large_sample():
    """With normal outcomes 0.5 apart, all gain under equal ranks, and Makarov's bound is 0.197."""
    res = fit(0, 0.5, nobs=40_000)
    assert_allclose(res.conf_set("benefit", t=[0, 1], **DRAWS).lower, [0.98, 0.19], atol=0.025)
    # Nobody gains more than 1 under equal ranks, and at most 1 - 0.197 do under any.
    found = res.conf_set("benefit", t=[0, 1], threshold=1, **DRAWS).upper
    assert_allclose(found, [0.02, 0.81], atol=0.025)


def test_dte_is_the_complement_of_benefit():
    res, at = fit(0, 1.0), {"c": 0.02, "t": 0.3, "threshold": 0.2, **DRAWS}
    benefit, dte = res.conf_set("benefit", **at), res.conf_set("dte", **at)
    assert_allclose([1 - dte.upper, 1 - dte.lower], tuple(benefit))
    one, other = (
        res.breakdown_conf_int(claim, along="c", **DRAWS)[0]
        for claim in ("benefit >= 0.6", "dte <= 0.4")
    )
    assert one == pytest.approx(other)
    assert 0.1 < one < 0.27


def test_a_tie_is_no_benefit_at_either_end():
    """Of a binary outcome 0.2 to 0.4 benefit, and 0.2 do under equal ranks."""
    counts = {"y": [0, 1, 0, 1], "d": [0, 0, 1, 1], "n": [80_000, 20_000, 60_000, 40_000]}
    res = ivs.TreatmentBreakdown.from_formula("y ~ [d]", counts, freq_weights="n").fit()
    found = res.conf_set("benefit", t=[0, 1], **DRAWS)
    assert_allclose(tuple(found), [[0.195, 0.195], [0.21, 0.405]], atol=0.01)


def test_a_joint_claim_stops_where_either_part_does():
    res, options = fit(0, 1.0), {"grid": [0, 0.1, 0.2], **DRAWS}
    alone = res.frontier_band("benefit >= 0.25", **options).lower
    joint = res.frontier_band("benefit >= 0.25 & ate >= 0.3", **options).lower
    assert_allclose(joint[:2], alone[:2], atol=0.04)
    assert joint[2] == 0 < alone[2]
    assert res.breakdown_conf_int("benefit >= 0", along="c", **DRAWS)[0] == 1


def test_a_band_on_the_bounds_is_nested_and_not_vacuous():
    band = fit(0, 1.0).bounds_band("benefit", grid=[0, 0.05, 0.1], t=0.5, **DRAWS)
    assert np.all(np.diff(band["band_lower"]) < 0)
    assert np.all(band["lower"] - band["band_lower"] < 0.15)


def test_what_has_no_guarantee_warns_or_refuses():
    res, options = fit(0, 1.0), {"grid": [0, 0.1], **DRAWS}
    with pytest.warns(ivs.SensitivityWarning, match="min_area"):
        res.frontier_band("benefit >= 0.5", band="min_area", **options)
    res.frontier_band("ate >= 0", band="min_area", **options)
    with pytest.raises(ValueError, match="no upper band"):
        res.frontier_band("benefit >= 0.5", upper=True, **options)


def test_one_cluster_to_an_arm_of_a_cell_warns():
    village = np.arange(1600) // 40
    y = np.random.default_rng(0).normal(size=1600)
    model = ivs.TreatmentBreakdown(y, village % 2, village // 2, groups=village, adjust="cells")
    res = model.fit()
    res.conf_set("ate", **DRAWS)
    with pytest.warns(ivs.SmallSampleWarning, match="fewer than 3 clusters"):
        res.conf_set("benefit", **DRAWS)
    with pytest.warns(ivs.SmallSampleWarning, match="fewer than 3 clusters"):
        res.conf_set("ate", c=0.1, **DRAWS)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.slow
def test_a_cell_has_the_limits_of_a_fit_to_its_rows(clustered):
    rng = np.random.default_rng(0)
    d, x, g = rng.integers(2, size=4000), np.arange(4000) % 2, np.arange(4000) // 100
    y, found = d * (1 - x / 2) + rng.normal(size=4000), []
    for rows, exog in [(slice(None), x), (x == 1, None)]:
        groups = g[rows] if clustered else None
        res = ivs.TreatmentBreakdown(y[rows], d[rows], exog, groups=groups).fit()
        res = res if exog is None else res.conditional(1)
        found.append(res.conf_set("benefit", t=1, reps=399, rng=0).lower)
    assert found[0] == pytest.approx(found[1], abs=0.01)
