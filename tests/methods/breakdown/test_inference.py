"""Frontiers, bands and confidence sets, through IVBreakdown."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import ivsensitivity as ivs
from ivsensitivity._core.inference import epsilon
from ivsensitivity._methods.breakdown.parameters import ORIGIN
from tests.references import breakdown_programme as oracle

approx = pytest.approx


@pytest.fixture(scope="module")
def res():
    return oracle.table_model(oracle.APPENDIX_C, 4000).fit()


def test_frontier_by_hand(res):
    c = np.linspace(0, 0.15, 3001)
    itt = np.maximum(0.3 / (0.6 + c), 1 - 0.3 / (0.6 - c))
    itt -= np.minimum(0.1 / (0.4 - c), 1 - 0.3 / (0.4 + c))
    frontier = res.frontier("late >= 0", grid=c[::100], axes=("c", "direct"))
    assert frontier.values == approx(itt[::100], abs=1e-9)
    assert frontier.area == approx(np.mean((itt[1:] + itt[:-1]) / 2) * 0.15, rel=1e-5)
    assert frontier.contains(c=0, direct=0.25)
    assert frontier.contains([0.05, 0.05, 0.2], [0.1, 0.2, 0]).tolist() == [True, False, False]


def test_default_grid_ends_a_little_past_the_frontier(res):
    frontier = res.frontier()
    assert 0.15 < frontier.grid[-1] < 0.2
    assert frontier.values[-1] == 0
    assert not res.frontier("late >= 0.9").contains(0, 0)


def test_swapped_axes_give_the_inverse(res):
    forward = res.frontier("late >= 0.1", grid=[0.04, 0.06])
    back = res.frontier("late >= 0.1", grid=forward.values[::-1], axes=("defiers", "c"))
    assert back.values == approx([0.06, 0.04])


def test_frontier_of_the_separate_parameters(res):
    frontier = res.frontier("late >= 0.3", grid=[0, 0.05], axes=("c_treatment", "c_outcome"))
    found = res.identified_set("late", c_treatment=frontier.grid, c_outcome=frontier.values)
    assert found.lower == approx([0.3, 0.3])


@pytest.mark.parametrize("step", [None, 4000**-0.5])
@pytest.mark.parametrize("along", ["defiers", "direct"])
@pytest.mark.parametrize(("claim", "level"), [("late >= 0", 0.95), (None, 0.975)])
@pytest.mark.slow
def test_limit_is_the_normal_one_for_the_itt(step, along, claim, level):
    res = oracle.table_model([700, 400, 400, 500, 300, 300, 600, 800]).fit()
    lower, upper = res.breakdown_conf_int(claim, along=along, reps=20_000, rng=0, epsilon=step)
    assert (0.1 - lower) / res.bse["itt"] == approx(norm.ppf(level), rel=0.04)
    assert upper == 1


def test_clusters_are_resampled_whole():
    data = ivs.datasets.simulate_breakdown(500, rng=0)
    copies = data.loc[data.index.repeat(9)].reset_index()
    fits = [
        ivs.IVBreakdown.from_formula("y ~ [d ~ z]", data).fit(),
        ivs.IVBreakdown.from_formula("y ~ [d ~ z]", copies, groups="index").fit(),
    ]
    widths = [np.ptp([*res.conf_set("itt", reps=4000, rng=0)]) for res in fits]
    assert widths[1] == approx(widths[0], rel=0.06)


@pytest.mark.parametrize("band", ["studentized", "equal_width", "min_area"])
@pytest.mark.slow
def test_bands_allow_for_error_and_repeat_with_the_seed(res, band):
    found = res.frontier_band(band=band, rng=1)
    inner = (found.lower > 0) & (found.values < 1)
    assert inner.sum() > 10
    assert (found.values - found.lower)[inner].min() > res.bse["itt"]
    assert (np.diff(found.lower) <= 0).all()
    assert 0 < found.lower_area < found.area
    assert (found.lower == res.frontier_band(band=band, rng=np.random.default_rng(1)).lower).all()
    assert (found.lower != res.frontier_band(band=band, rng=2).lower).any()
    between = (found.grid[3] + found.grid[4]) / 2
    assert found.lower_at([between, 0.9]).tolist() == [found.lower[4], 0]


def test_band_shapes(res):
    grid = np.linspace(0, 0.1, 30)
    bands = {
        band: res.frontier_band(grid=grid, axes=("c", "direct"), band=band, rng=0)
        for band in ("studentized", "equal_width", "min_area")
    }
    assert np.ptp(bands["equal_width"].values - bands["equal_width"].lower) < 1e-6
    assert bands["min_area"].lower_area == max(band.lower_area for band in bands.values())


@pytest.mark.slow
def test_conf_set_moves_from_two_sided_to_one_sided(res):
    error = res.bse["itt"]
    for direct, level in [(0, 0.975), (0.1, 0.95)]:
        found = res.conf_set("complier_itt", direct=direct, reps=20_000, rng=0)
        assert (0.25 - direct - found.lower) / error == approx(norm.ppf(level), rel=0.03)
        assert (found.upper - 0.25 - direct) / error == approx(norm.ppf(level), rel=0.03)


@pytest.mark.slow
def test_with_a_weak_instrument_the_set_is_anderson_and_rubins(college):
    formula = "lwage ~ [I(educ >= 16) ~ nearc4] + age + black + south + smsa"
    with pytest.warns(ivs.WeakInstrumentWarning) as caught:
        res = ivs.IVBreakdown.from_formula(formula, college).fit()
    assert caught[0].filename == __file__
    _, first, itt = res.params
    (a, b), (_, d) = res.cov_params().to_numpy()[1:, 1:] * norm.ppf(0.975) ** 2
    roots = np.sort(np.roots([first**2 - a, 2 * (b - first * itt), itt**2 - d]))
    width = np.ptp(college.lwage)
    left, right = res.conf_set("late", reps=50_000, rng=0).intervals
    assert (left[0], right[1]) == approx((-width, width))
    assert 1 / np.array([left[1], right[0]]) == approx(1 / roots, abs=0.25)


def test_conf_set_holds_the_identified_set(res):
    at = {"c": np.array([[0], [0.1], [0.5]]), "defiers": [0, 0.7]}
    for target in oracle.TARGETS:
        found, wide = res.identified_set(target, **at), res.conf_set(target, reps=99, rng=0, **at)
        assert wide.lower.shape == (3, 2)
        assert (wide.lower <= found.lower + 1e-9).all()
        assert (found.upper <= wide.upper + 1e-9).all()


@pytest.mark.parametrize("method", ["analytic", "published", "sharp"])
@pytest.mark.slow
def test_draws_that_empty_a_cell_or_leave_the_simplex_give_numbers(method):
    data = ivs.datasets.simulate_breakdown(400, rng=0)
    tiny = pd.DataFrame({"y": [0, 1], "d": [0, 1], "z": [0, 1], "x": 2})
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + C(x)", pd.concat([data, tiny])).fit(method)
    options = {"epsilon": 0.5, "reps": 99, "rng": 0}
    assert np.isfinite(res.frontier_band(grid=5, **options).lower).all()
    for target in ("late", "ate"):
        assert np.isfinite([*res.conf_set(target, c=0.1, defiers=0.1, **options)]).all()


@pytest.mark.slow
def test_draws_of_a_continuous_outcome_keep_its_variance(pensions):
    res = ivs.IVBreakdown.from_formula("nettfa ~ [p401k ~ e401k] + marr", pensions).fit()
    found = res.conf_set("itt", reps=3000, rng=0)
    assert (found.upper - found.lower) / 2 == approx(1.96 * res.bse["itt"], rel=0.05)


def test_progress_bar_is_silent_on_short_runs(res, capsys):
    res.frontier_band(reps=99, rng=0)
    assert capsys.readouterr().err == ""
    res.frontier_band(reps=99, rng=0, progress=True)
    assert "0%" in capsys.readouterr().err


@pytest.mark.slow
def test_plots(res):
    ax = res.plot_bounds("late", along="direct")
    x, lower = ax.lines[0].get_data()
    assert lower == approx((0.25 - x) / 0.5)
    data = ivs.datasets.simulate_breakdown(rng=0)
    data["x"] = np.random.default_rng(1).random(len(data)) < 0.3 + 0.3 * data.z
    band = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x", data).fit().frontier_band(rng=0)
    labels = band.plot().get_legend_handles_labels()[1]
    assert "Breakdown frontier" in labels
    assert any(label.startswith("95%") for label in labels)
    assert any(label.startswith("Leaving out x") for label in labels)
    assert res.falsification_frontier().plot().lines[0].get_ydata()[0] == approx(1 / 24)


@pytest.mark.slow
def test_a_two_sided_claim_is_no_more_certain_than_its_parts(census):
    res = ivs.IVBreakdown.from_formula("worked ~ [morekids ~ samesex]", census).fit()
    claims, grid = ["late <= 0", "late >= -0.31", "-0.31 <= late <= 0"], [0, 0.002, 0.003, 0.004]
    points = [res.breakdown_point(claim, along="c") for claim in claims]
    assert points[1] == pytest.approx(points[0], rel=0.1)  # nearly tied, so their errors cancel
    limits = [res.breakdown_conf_int(claim, along="c", rng=0)[0] for claim in claims]
    assert 0.8 * min(limits[:2]) < limits[2] <= min(limits[:2]) + 1e-5
    bands = [res.frontier_band(claim, grid=grid, rng=0).lower for claim in claims]
    assert (bands[2] <= np.minimum(*bands[:2]) + 1e-5).all()


def test_either_sign_is_a_two_sided_test(census):
    res = ivs.IVBreakdown.from_formula("worked ~ [morekids ~ samesex]", census).fit()
    for distance, significant in [(1.8, False), (2.15, True)]:
        claim = f"itt != {res.params['itt'] + distance * res.bse['itt']}"
        limit = res.breakdown_conf_int(claim, along="c", reps=4999, rng=0)[0]
        assert (limit > 0) == significant


@pytest.mark.slow
@pytest.mark.parametrize("adjust", ["cells", "logit"])
def test_limits_allow_for_the_optimism_of_small_cells(adjust):
    # Both arms' rates are one half, so every cell is near its kink and noise flatters it most.
    rng, c = np.random.default_rng(0), 0.05
    z, x = np.arange(60_000) % 2, np.arange(60_000) // 40
    data = {"z": z, "d": z, "x": x, "y": rng.random(60_000) < 0.45 + 0.1 * z}
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + C(x)", data, adjust=adjust).fit()
    fall = 2 * 0.55 * c / (0.5 + c)
    assert res.params["itt"] - res.identified_set("itt", c=c).lower < fall - 3 * res.bse["itt"]
    margin = res.params["itt"] - res.conf_set("itt", c=c, reps=99, rng=0).lower - fall
    assert 1.2 * res.bse["itt"] < margin < 4.5 * res.bse["itt"]


def test_a_limit_that_rests_on_the_samples_range_warns():
    rng = np.random.default_rng(0)
    z = rng.random(2000) < 0.2
    d = rng.random(2000) < 0.2 + 0.6 * z
    model = ivs.IVBreakdown(rng.normal(d), d, z)
    options = {"reps": 39, "rng": 0}
    for target, c in [("ate", 0), ("itt", 0.25)]:
        with pytest.warns(ivs.SensitivityWarning, match="outcome_bounds"):
            model.fit().conf_set(target, c=c, **options)
        model.fit(outcome_bounds=(-9, 9)).conf_set(target, c=c, **options)
    model.fit().conf_set("late", c=0.1, defiers=0.1, **options)


def test_a_reversed_cell_leaves_no_share_of_defiers_to_support_a_claim():
    rng = np.random.default_rng(1)
    x, z, u = rng.random(5000) < 0.25, rng.integers(0, 2, 5000), rng.random(5000)
    d = (u < 0.2) | ((u < 0.5) & (z != x))
    res = ivs.IVBreakdown(rng.normal(d * np.where(x, -2, -0.05)), d, z, x).fit()
    assert res.params["late"] > 0
    assert res.breakdown_point("late >= 0", along="defiers") == 0
    assert res.falsification_point(along="defiers") == approx(0.25 * 0.3, abs=0.02)


@pytest.mark.slow
def test_epsilon_can_be_chosen(res, monkeypatch):
    monkeypatch.setattr(epsilon, "SAMPLES", 4)
    options = {"grid": [0, 0.05], "axes": ("c", "direct"), "reps": 39, "rng": 0}
    band = res.frontier_band(epsilon="auto", **options)
    assert np.isclose(band.epsilon * res.nobs**0.5, epsilon.STEPS).any()
    assert band.lower == approx(res.frontier_band(epsilon=band.epsilon, **options).lower)


@pytest.mark.slow
def test_the_simulated_samples_vary_as_the_estimate_does(res):
    rng, at = np.random.default_rng(0), res._fit.relaxation(ORIGIN)
    states = (res._fit.source.resampled(rng).estimate for _ in range(200))
    itts = [res._fit.rule.end(state, "itt", at, False).item() for state in states]
    assert np.std(itts) == approx(res.bse["itt"], rel=0.2)


@pytest.mark.parametrize("adjust", ["cells", "logit"])
def test_a_long_tail_widens_relaxed_limits(adjust):
    z, noise = np.arange(400) % 2, norm.ppf((np.arange(400) // 2 + 0.5) / 200)
    ratios = []
    for y in (noise, np.exp(1.5 * noise)):
        res = ivs.IVBreakdown(y, z, z, adjust=adjust).fit(small_sample=False)
        found = res.conf_set("itt", c=[0, 1e-6], reps=399, rng=0)
        widths = found.upper - found.lower
        ratios.append(widths[1] / widths[0])
    assert ratios[0] == approx(1, abs=0.01)
    assert ratios[1] > 1.15
