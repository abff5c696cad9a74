"""Means, distributional effects, the table by cell, reversed cells and few clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.proportion import proportion_confint

import ivsensitivity as ivs
from tests.references.monotonicity_programme import (
    FOUR_POINT,
    GROUPS,
    Programme,
    distance,
    fit_table,
    observe,
    random_population,
)

SUPPORT = np.array([-1.0, 0.5, 2.0, 7.0])
DRAWS = {"reps": 199, "rng": 0}


@pytest.mark.parametrize(("defiers", "delta"), [(0.05, 0.5), (0.15, 0.2)])
def test_means_and_distributional_effects_are_the_programme_s(defiers, delta):
    res, programme = fit_table(FOUR_POINT, SUPPORT), Programme(FOUR_POINT, defiers)
    pair = {"defiers": defiers, "delta": delta}
    for g, d in [(0, 0), (0, 1), (1, 1), (2, 1), (3, 0)]:
        found = res.identified_set("mean", treatment=d, group=GROUPS[g], **pair)
        assert_allclose(tuple(found), programme.range(SUPPORT @ programme.laws[g, d], delta))
    lower, upper = res.identified_set("cdf_effect", outcome=SUPPORT + 0.1, **pair)
    expected = [programme.range(gap, delta) for gap in programme.cdfs[0, 1] - programme.cdfs[0, 0]]
    assert_allclose(np.c_[lower, upper], expected, atol=1e-9)


def test_true_means_and_distributional_effects_lie_inside():
    rng = np.random.default_rng(0)
    for _ in range(8):
        shares, laws = random_population(rng, 4)
        res = fit_table(observe(shares, laws), SUPPORT)
        pair = {"defiers": shares[1], "delta": distance(laws) + 1e-9}
        for group, law in [("compliers", laws[0]), ("everyone", np.tensordot(shares, laws, 1))]:
            assert law[0] @ SUPPORT in res.identified_set("mean", treatment=0, group=group, **pair)
            found = res.identified_set("cdf_effect", outcome=0.5, group=group, **pair)
            assert np.sum(law[1, :2] - law[0, :2]) in found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The sample fits only from")
def test_the_new_targets_serve_claims_and_confidence_sets():
    res = fit_table(FOUR_POINT, SUPPORT, nobs=20_000)
    for claim, target, options, end, level in [
        ("mean(1) >= 1.85", "mean", {"treatment": 1}, 0, 1.85),
        ("cdf_effect(0.5) <= -0.2", "cdf_effect", {"outcome": 0.5}, 1, -0.2),
    ]:
        point = res.breakdown_point(claim, along="defiers")
        inner = res.identified_set(target, defiers=point, **options)
        assert tuple(inner)[end] == pytest.approx(level)
        assert 0 < res.breakdown_conf_int(claim, along="defiers", **DRAWS)[0] < point
        outer = res.conf_set(target, defiers=point, **options, **DRAWS)
        assert 0 < outer.upper - inner.upper < 0.4 and 0 < inner.lower - outer.lower < 0.4
    with pytest.raises(ValueError, match="never seen with treatment=0"):
        res.identified_set("mean", treatment=0, group="always_takers")


def two_cells(first, second, nobs=(30_000, 10_000)):
    x, z, d, j = np.indices((2, 2, 2, 4)).reshape(4, -1)
    n = np.round(np.array([first, second]).ravel() * np.array(nobs)[x] / 2).astype(int)
    data = pd.DataFrame({"x": x, "z": z, "d": d, "y": SUPPORT[j], "n": n})
    return ivs.IVMonotonicity.from_formula("y ~ [d ~ z] + x", data, freq_weights="n")


@pytest.mark.slow
def test_each_cell_s_set_is_the_programme_s_over_the_shares_under_the_cap():
    tables = FOUR_POINT, FOUR_POINT[..., ::-1]
    frame = two_cells(*tables).fit(denoise=False).by_cell("late", defiers=0.1, delta=0.5)
    assert frame.nobs.tolist() == [30_000, 10_000] and frame.index.name == "x"
    assert_allclose(frame[["defiers_min", "defiers_max"]], [[0.02, 0.3]] * 2)
    for masses, row in zip(tables, frame.itertuples(), strict=True):
        programmes = [Programme(masses, share) for share in np.linspace(0.02, 0.1, 9)]
        ends = [each.range(each.effect(SUPPORT, "compliers"), 0.5) for each in programmes]
        assert_allclose([row.lower, row.upper], [np.nanmin(ends), np.nanmax(ends)], atol=1e-6)


def test_a_reversed_cell_sets_where_claims_are_first_judged():
    """Every effect is negative, and the Wald ratio is positive only through 7.5% defiers."""
    rng = np.random.default_rng(1)
    x, z, u = (rng.random(20_000) < 0.25) * 1, rng.integers(2, size=20_000), rng.random(20_000)
    d = ((u < 0.2) | ((u < 0.5) & (z != x))) * 1
    y = np.round(rng.normal(size=20_000) + d * np.where(x, -0.9, -0.05))
    res = ivs.IVMonotonicity(y, d, z, pd.DataFrame({"x": x})).fit()
    assert res.params["late"] > 0
    assert res.breakdown_point("late >= 0", along="defiers") == 0
    assert res.breakdown_conf_int("late >= 0", along="defiers", **DRAWS)[0] == 0
    assert res.falsification_point(along="defiers") == pytest.approx(0.075, abs=0.012)
    assert "contradict monotonicity" in " ".join(str(res.summary()).split())


def test_few_clusters_widen_sets_to_the_t_interval_and_move_no_estimate():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(12), 100)
    d = (rng.random(1200) < 0.1 + 0.8 * (g < 4)) * 1
    y = rng.random(1200) < 0.3 + 0.2 * d + rng.uniform(-0.1, 0.1, 12)[g]
    model = ivs.IVMonotonicity(y, d, g < 4, groups=g)
    res = model.fit()
    with pytest.warns(ivs.SmallSampleWarning, match="12 clusters"):
        plain = model.fit(small_sample=False)
    assert res.params.equals(plain.params)
    wide, narrow = (np.ptp(tuple(r.conf_set("late", reps=3999, rng=0))) for r in (res, plain))
    assert wide == pytest.approx(np.ptp(res.conf_int().loc["late"].to_numpy()), rel=0.1)
    assert wide > 1.2 * narrow


@pytest.mark.parametrize("covariate", ["C(x > 0)", "x"])
def test_a_large_table_s_draws_give_the_wald_interval(covariate):
    rng = np.random.default_rng(0)
    x, z, u = rng.normal(size=4000), rng.integers(2, size=4000), rng.random(4000)
    data = {"x": x, "z": z, "d": u < 0.1 + 0.8 * z}
    data["y"] = 3 * x + data["d"] + rng.normal(size=4000)
    res = ivs.IVMonotonicity.from_formula(f"y ~ [d ~ z] + {covariate}", data).fit(points=10)
    width = np.ptp(tuple(res.conf_set("late", reps=2999, rng=0)))
    assert width == pytest.approx(2 * 1.96 * res.bse["late"], rel=0.1)


def test_a_limit_on_the_ate_warns_unless_the_outcome_s_range_is_given():
    model = ivs.IVMonotonicity.from_formula(
        "y ~ [d ~ z]", ivs.datasets.simulate_monotonicity(500, outcome="continuous", rng=0)
    )
    with pytest.warns(ivs.SensitivityWarning, match="outcome_bounds"):
        model.fit().conf_set("ate", **DRAWS)
    model.fit(outcome_bounds=(-9, 9)).conf_set("ate", **DRAWS)


def test_the_greatest_share_of_defiers_gets_wilson_s_limit():
    # Ten of 200 controls are treated, and half of the assigned are not.
    z = np.arange(400) >= 200
    d = np.where(z, np.arange(400) % 2, np.arange(400) < 10)
    res = ivs.IVMonotonicity(np.arange(400) // 2 % 2, d, z).fit()
    expected = proportion_confint(10, 200, alpha=0.1, method="wilson")[1]
    assert res.conf_set("defiers", reps=3999, rng=0).upper == pytest.approx(expected, abs=0.003)
