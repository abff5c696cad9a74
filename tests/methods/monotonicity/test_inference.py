import pickle

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal

from ivsensitivity import IVMonotonicity
from ivsensitivity._methods.monotonicity.kinks import Directional, Smoothed
from ivsensitivity.datasets import simulate_monotonicity
from tests.references.monotonicity_programme import FOUR_POINT, fit_table


def fit(data, formula="y ~ [d ~ z]", groups=None, **options):
    return IVMonotonicity.from_formula(formula, data, groups=groups).fit(**options)


@pytest.fixture(scope="module")
def worked(census):
    return fit(census, "worked ~ [morekids ~ samesex]")


def test_the_directional_derivative_of_a_maximum():
    errors = np.vstack([np.zeros((1, 2)), np.random.default_rng(0).normal(size=(200, 2))])
    first, second = errors[:, :1], errors[:, 1:]
    assert_allclose(Directional(2, 2).maximum(first, second + 1), 1 + np.maximum(first, second))
    assert_allclose(Directional(2, 2).maximum(first, second + 4), 4 + second)
    assert_allclose(Directional(2, 2).maximum(first + 4, second), 4 + first)


def test_smoothing_is_the_papers_and_errs_on_the_safe_side():
    first, second = np.random.default_rng(1).normal(size=(2, 100, 3))
    gap = first - second
    root = np.sqrt(gap**2 + 0.25 * ((gap[1:] - gap[0]) ** 2).mean(axis=0))
    assert_allclose(Smoothed(0.5, 2).maximum(first, second), (first + second + gap**2 / root) / 2)
    assert_allclose(
        Smoothed(0.5, 2).largest(np.stack([first, second], -1)), (first + second + root) / 2
    )
    assert np.all(Smoothed(0.5, 2).running_max(first) <= np.maximum.accumulate(first, axis=-1))


def test_without_defiers_the_set_is_the_usual_interval(worked):
    found = worked.conf_set("late", reps=9999, rng=0)
    assert_allclose(tuple(found), worked.conf_int().loc["late"], atol=0.1 * worked.bse["late"])


@pytest.mark.slow
def test_breakdown_limits_match_the_normal_approximation(worked):
    # The claim fails once the share, or twice the share times delta, exceeds the ITT.
    limit, error = -worked.params["itt"] - 1.645 * worked.bse["itt"], 0.08 * worked.bse["itt"]
    claim, draws = "late <= 0", {"reps": 4999, "rng": 0}
    lower, upper = worked.breakdown_conf_int(claim, along="defiers", **draws)
    assert_allclose([lower, upper], [limit, 1], atol=error)
    # The default claim took its sign from the data.
    lower, _ = worked.breakdown_conf_int(along="defiers", **draws)
    assert_allclose(lower, -worked.params["itt"] - 1.96 * worked.bse["itt"], atol=error)
    lower, _ = worked.breakdown_conf_int(claim, along="delta", defiers=0.05, **draws)
    assert_allclose(0.1 * lower, limit, atol=error)
    band = worked.frontier_band(claim, grid=[0.03, 0.05, 0.1], joint=False, **draws)
    assert_allclose(2 * band.grid * band.lower, limit, atol=error)
    swapped = worked.frontier_band(claim, grid=[0.05, 0.1], axes=("delta", "defiers"), **draws)
    assert_allclose(2 * swapped.grid * swapped.lower, limit, atol=3 * error)


def test_the_greatest_share_has_a_binomial_limit(worked, census):
    taken = census.loc[census["samesex"] == 0, "morekids"]
    found = worked.conf_set("defiers", reps=4999, rng=0)
    assert_allclose(tuple(found), (0, taken.mean() + 1.645 * taken.sem()), atol=0.08 * taken.sem())


@pytest.mark.parametrize("method", ["directional", "smoothed"])
@pytest.mark.slow
def test_confidence_sets_surround_the_estimates_and_shrink_to_them(method):
    for nobs, closeness in [(4000, 0.9), (10**10, 0.002)]:
        results, draws = fit_table(FOUR_POINT, nobs=nobs), {"reps": 99, "rng": 0, "method": method}
        band = results.frontier_band("late >= 0.3", grid=[0.05, 0.1, 0.2], **draws)
        frame = band.to_frame()
        gaps = frame[["delta", "delta_min", "outer_max"]].to_numpy()
        gaps = gaps - frame[["lower", "outer_min", "delta_max"]].to_numpy()
        # A limit that does not pass the least delta allowed is reported as zero.
        assert np.all((frame["lower"] > frame["delta_min"]) | (frame["lower"] == 0))
        gaps[:, 0] = frame["delta"] - np.maximum(frame["lower"], frame["delta_min"])
        assert np.all((gaps >= 0) & (gaps < closeness)) and gaps[:, 1:].all()
        assert band.defier_bounds.lower < 0.02 and band.defier_bounds.upper > 0.3
        for target in ("late", "defier_late", "ate", "qte", "defiers"):
            pair = {"delta": 0.4} | ({} if target == "defiers" else {"defiers": 0.1})
            inner, outer = (
                results.identified_set(target, **pair),
                results.conf_set(target, **pair, **draws),
            )
            assert outer.lower <= inner.lower and inner.upper <= outer.upper
            if nobs > 4000:
                assert_allclose(tuple(outer), tuple(inner), atol=0.005)


def test_only_a_clear_refutation_empties_a_confidence_set():
    pairs = {"defiers": [0, 0.05, 0.31, 0.1], "delta": [1, 0.15, 1, 1], "reps": 399, "rng": 0}
    assert not fit_table(FOUR_POINT, nobs=600).conf_set("late", **pairs).is_empty.any()
    large = fit_table(FOUR_POINT, nobs=10**6)
    assert large.conf_set("late", **pairs).is_empty.tolist() == [True, True, True, False]
    assert 0 not in large.conf_set("defiers", reps=99, rng=0)
    assert np.isnan(large.breakdown_conf_int(along="delta", reps=99, rng=0)[0])
    found = large.conf_set("defiers", delta=[0.05, 0.2], reps=99, rng=0)
    assert found.is_empty[0] and 0.04 < found.lower[1] < 0.05


@pytest.mark.slow
def test_noise_does_not_reject_monotonicity():
    samples = (simulate_monotonicity(defiers=0, outcome="continuous", rng=k) for k in range(20))
    assert sum(0 in fit(data).conf_set("defiers", reps=99, rng=0) for data in samples) >= 18


@pytest.mark.slow
def test_quantile_intervals_match_the_normal_approximation():
    data = simulate_monotonicity(40_000, defiers=0, outcome="continuous", rng=0)
    results = fit(data.query("group == 'complier'"))
    lower, upper = results.conf_set("qte", reps=999, rng=0)
    # Each median has this standard error, and the interval adds the two margins.
    error = 0.5 * np.sqrt(np.pi / 2 / (results.nobs / 2))
    assert lower < 0.3 < upper
    assert_allclose(upper - lower, 4 * 1.96 * error, rtol=0.15)


def test_clusters_are_resampled_whole():
    data = simulate_monotonicity(1500, rng=0).reset_index()
    copied = data.loc[data.index.repeat(4)]
    plain, clustered = fit(data), fit(copied, groups="index")
    sets = [tuple(r.conf_set("late", defiers=0.02, reps=1499, rng=0)) for r in (plain, clustered)]
    assert_allclose(*sets, atol=0.25 * plain.bse["late"])


@pytest.mark.parametrize(
    "options", [{"by_cell": True}, {"heterogeneity": "all_groups"}, {"heterogeneity": "effect"}]
)
def test_bands_for_the_other_versions(options):
    data = simulate_monotonicity(6000, rng=0).assign(x=np.arange(6000) % 2)
    results = fit(data, "y ~ [d ~ z] + x", **options)
    band = results.frontier_band("late >= 0.1 & ate >= -0.5", grid=[0.02, 0.1], reps=99, rng=0)
    assert band.lower[0] > 0 and band.lower[1] < band.values[1]


@pytest.mark.slow
def test_one_seed_gives_one_band():
    results = fit(simulate_monotonicity(5000, outcome="continuous", rng=0))
    band = results.frontier_band(grid=8, reps=99, rng=3)
    with parallel_config(backend="threading"):
        again = results.frontier_band(grid=8, reps=99, rng=3, n_jobs=2)
    assert_array_equal(band.to_frame(), pickle.loads(pickle.dumps(again)).to_frame())
    assert band.lower_at(band.grid[2]) == band.lower[2] and band.lower_at(0.9) == 0
    assert band.lower_at(band.grid[1:3].mean()) == band.lower[1:3].min()
    assert 0 < band.lower_area < band.area
    assert "smoothed" in str(band.summary())
    legend = [text.get_text() for text in band.plot().get_legend().get_texts()]
    assert "95% limits on what the data allow" in legend
