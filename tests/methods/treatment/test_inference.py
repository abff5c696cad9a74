"""TreatmentBreakdown's bootstrap, its choice of epsilon and its smoothed bands."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ivsensitivity as ivs
from ivsensitivity._core.inference import epsilon
from ivsensitivity._core.inference.epsilon import Experiment, simulate_steps
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._methods.treatment.smoothed_population import SmoothedPopulation

CLAIM, GRID = "benefit >= 0.5", [0, 0.1, 0.2]


@pytest.fixture(scope="module")
def data():
    return ivs.datasets.simulate_treatment(500, rng=0)


@pytest.fixture(scope="module")
def res(data):
    return ivs.TreatmentBreakdown.from_formula("y ~ [d]", data).fit()


@pytest.mark.parametrize("clustered", [False, True])
def test_the_confidence_set_at_zero_is_the_normal_interval(data, clustered):
    rows = data.loc[data.index.repeat(4)] if clustered else data
    res = ivs.TreatmentBreakdown(
        rows["y"], rows["d"], groups=rows.index if clustered else None
    ).fit()
    arms = data.groupby("d")["y"]
    error = np.sqrt((arms.var(ddof=0) / arms.size()).sum())
    assert res.bse["ate"] == pytest.approx(error)
    found = np.array([*res.conf_set("ate", reps=1999, rng=0)])
    assert_allclose((found - res.params["ate"]) / error, [-1.96, 1.96], atol=0.15)


def test_the_band_at_one_point_is_fiellers_interval():
    """With a binary outcome, benefit at t = 0 and t = 1 is the same difference in means."""
    counts = pd.DataFrame({"y": [0, 1, 0, 1], "d": [0, 0, 1, 1], "n": [7000, 3000, 3000, 7000]})
    res = ivs.TreatmentBreakdown.from_formula("y ~ [d]", counts, freq_weights="n").fit()
    limit = 0.4 - 1.645 * np.sqrt(2 * 0.21 / 10_000)
    for share, expected in [(limit - 0.001, 1), (limit + 0.001, 0)]:
        band = res.frontier_band(f"benefit >= {share}", grid=[0], reps=4999, rng=0)
        assert (band.values[0], band.lower[0]) == (1, expected)


@pytest.mark.slow
def test_the_band_covers_a_frontier_with_unequal_noise_at_its_ends():
    grid, truth = GRID, [1, 0.9595, 0.8360]
    covered = []
    for seed in range(40):
        data = ivs.datasets.simulate_treatment(500, rng=seed)
        res = ivs.TreatmentBreakdown(data["y"], data["d"]).fit()
        band = res.frontier_band("benefit >= 0.25", grid=grid, reps=99, rng=seed)
        covered.append([np.all(band.lower <= truth), band.lower[1]])
    coverage, height = np.mean(covered, axis=0)
    assert coverage >= 0.85  # three standard errors below 0.95
    assert height > 0.8


@pytest.mark.slow
def test_one_seed_gives_one_band(res):
    one = res.frontier_band(CLAIM, reps=299, rng=1)
    two = pickle.loads(pickle.dumps(res.frontier_band(CLAIM, reps=299, rng=1, n_jobs=2)))
    assert_array_equal(one.lower, two.lower)
    assert 0 < one.lower_area < one.area


@pytest.mark.parametrize("ratio", [0.5, 10])
def test_draws_that_empty_an_arm_or_leave_the_simplex_stay_finite(data, ratio):
    cell = np.zeros(500)
    cell[[data["d"].idxmax(), data["d"].idxmin()]] = 1
    res = ivs.TreatmentBreakdown(data["y"], data["d"], cell, adjust="cells").fit()
    options = {"epsilon": ratio / 500**0.5, "reps": 99, "rng": 0}
    band = res.frontier_band(CLAIM, grid=GRID, **options)
    assert 0.1 < band.lower[0] < 0.7908  # the population's frontier
    for target in ("ate", "att", "qte", "benefit"):
        outer, inner = res.conf_set(target, c=0.1, **options), res.identified_set(target, c=0.1)
        assert -5 < outer.lower <= inner.lower <= inner.upper <= outer.upper < 5


def test_a_set_that_rests_on_the_samples_extremes_warns(res):
    with pytest.warns(ivs.OverlapWarning, match="outcome_bounds"):
        own = res.conf_set("ate", c=0.7, reps=99, rng=0)
    known = res.model.fit(outcome_bounds=(-4, 5.4)).conf_set("ate", c=0.7, reps=99, rng=0)
    assert known.lower < own.lower


@pytest.mark.slow
def test_the_step_with_coverage_nearest_to_nominal_is_chosen():
    def sample(generator):
        error = generator.normal()
        return lambda run: SimpleNamespace(lower=error - run.step, lower_area=-run.step)

    experiment = Experiment(sample, np.zeros(1))
    bootstrap = Bootstrap.of(alpha=0.05, reps=99, rng=0, n_jobs=None, progress=False)
    coverage, _, best = simulate_steps(experiment, bootstrap, np.array([0, 1, 1.645, 4]), 2000)
    assert_allclose(coverage, [0.5, 0.841, 0.95, 1], atol=0.03)
    assert best == 2


def test_the_smoothed_population_adds_logistic_noise(data, res):
    population = SmoothedPopulation(res.model._design, None)
    arm = data.loc[data["d"] == 1, "y"]
    bandwidth = 0.868 * arm.std(ddof=0) * len(arm) ** (-1 / 3) / 2
    table = population.whole().table
    mass, y = table.mass[table.treatment == 1], table.outcome[table.treatment == 1]
    added = np.average((y - arm.mean()) ** 2, weights=mass) - arm.var(ddof=0)
    assert added == pytest.approx(bandwidth**2 * np.pi**2 / 3, rel=0.02)
    drawn = population.sample(np.random.default_rng(0)).table
    assert drawn.nobs == len(np.unique(drawn.outcome)) == 500


def test_a_smoothed_sample_keeps_clusters_and_a_discrete_outcome(data):
    model = ivs.TreatmentBreakdown(data["y"].round(), data["d"], groups=data.index // 10)
    drawn = SmoothedPopulation(model._design, None).sample(np.random.default_rng(0)).table
    assert len(drawn.units.copies) == 50
    assert set(drawn.outcome) <= set(data["y"].round())


@pytest.mark.slow
def test_auto_takes_the_row_that_choose_epsilon_marks(res, monkeypatch):
    monkeypatch.setattr(epsilon, "SAMPLES", 4)
    options = {"grid": GRID, "reps": 39, "rng": 3}
    table = res.choose_epsilon(CLAIM, samples=4, **options)
    assert list(table.index) == [0.5, 1, 1.5, 2, 4, 6, 8, 10]
    chosen = table["epsilon"][table["chosen"]].item()
    auto = res.frontier_band(CLAIM, epsilon="auto", **options)
    assert auto.epsilon == pytest.approx(chosen)
    assert_allclose(auto.lower, res.frontier_band(CLAIM, epsilon=chosen, **options).lower)


def test_auto_is_refused_where_it_cannot_be_honoured(data, res):
    logit = ivs.TreatmentBreakdown(data["y"] > 0, data["d"], np.arange(500.0)).fit()
    for call, message in [
        (lambda: logit.frontier_band(CLAIM, epsilon="auto"), "adjust='cells'"),
        (lambda: res.conf_set("ate", epsilon="auto"), "must be a number"),
        (lambda: res.choose_epsilon(CLAIM, ratios=[1, 0]), "Each of ratios"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_smoothing_lowers_the_band_and_warns(res):
    options = {"grid": GRID, "reps": 99, "rng": 0}
    with pytest.warns(ivs.SensitivityWarning, match="frontier_band is valid"):
        sharp, soft = (res.smoothed_band(CLAIM, kappa=kappa, **options) for kappa in (1e7, 5))
    assert_allclose(soft.values, res.frontier(CLAIM, grid=GRID).values)
    assert_allclose(sharp.lower[:2], [0.7908, 0.6397], atol=0.12)  # the population's frontier
    assert soft.lower_area < 0.9 * sharp.lower_area
    with pytest.raises(ValueError, match="benefit or dte"):
        res.smoothed_band("ate >= 0")


@pytest.mark.slow
def test_merging_outcomes_keeps_the_spread_of_a_long_tailed_mean():
    rng = np.random.default_rng(0)
    d = rng.integers(2, size=12_000)
    res = ivs.TreatmentBreakdown(np.exp(d + rng.normal(size=12_000)), d).fit()
    low, high = res.conf_set("ate", reps=1999, rng=0)
    assert high - low == pytest.approx(2 * 1.96 * res.bse["ate"], rel=0.08)


def test_few_clusters_get_a_t_distribution_in_errors_and_sets():
    """With equal clusters the jackknife is near the two-sample t test on their means."""
    rng, village = np.random.default_rng(0), np.arange(600) // 50
    y = rng.normal(size=12)[village] + rng.normal(size=600)
    model = ivs.TreatmentBreakdown(y, village % 2, groups=village)
    means, res = y.reshape(6, 2, 50).mean(axis=2), model.fit()
    error = np.sqrt(means.var(axis=0, ddof=1).sum() / 6)
    assert res.bse["ate"] == pytest.approx(error, rel=0.06)
    low, high = res.conf_set("ate", reps=1999, rng=0)
    assert high - low == pytest.approx(np.ptp(res.conf_int().loc["ate"]), rel=0.1)
    with pytest.warns(ivs.SmallSampleWarning, match="only 12 clusters"):
        assert model.fit(small_sample=False).bse["ate"] == pytest.approx(error * (5 / 6) ** 0.5)


def test_a_large_c_on_a_rare_outcome_warns():
    counts = {"y": [0, 1, 0, 1], "d": [0, 0, 1, 1], "n": [493, 7, 460, 40]}
    res = ivs.TreatmentBreakdown.from_formula("y ~ [d]", counts, freq_weights="n").fit()
    res.conf_set("ate", c=0.05, reps=99, rng=0)
    with pytest.warns(ivs.SmallSampleWarning, match="only 7 cases"):
        res.breakdown_conf_int("ate >= 0", along="c", reps=99, rng=0)
