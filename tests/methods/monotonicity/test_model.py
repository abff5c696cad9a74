import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ivsensitivity import IVMonotonicity, datasets
from ivsensitivity._core.errors import ClaimError
from ivsensitivity._core.theory.monotonicity import defier_range
from ivsensitivity.datasets import simulate_monotonicity
from tests.references.monotonicity_programme import (
    APPENDIX_C,
    FOUR_POINT,
    Programme,
    fit_table,
    observe,
    random_population,
)


@pytest.fixture(scope="module")
def four():
    return fit_table(FOUR_POINT)


@pytest.fixture(scope="module")
def worked(census):
    return IVMonotonicity.from_formula("worked ~ [morekids ~ samesex]", census).fit()


def test_four_point_table(four):
    assert_allclose(tuple(four.defier_bounds), (0.02, 0.30))
    found = four.identified_set("late", defiers=[[0.05], [0.15]], delta=[0.1, 0.5, 1])
    expected = [[np.nan, 0.352778, 0.311111], [np.nan, 0.107955, 0.090909]]
    assert_allclose(found.lower, expected, atol=1e-6)
    assert_allclose(found.upper[:, 1:], [[0.770833, 0.777778], [0.981818] * 2], atol=1e-6)
    assert four.identified_set("late", defiers=[0, 0.31, 0.9]).is_empty.all()
    region = four.sensitivity_region(grid=[0.01, 0.05, 0.15, 0.3])
    assert list(region) == ["defiers", "delta_min", "delta_max"]
    assert_allclose(region["delta_min"], [np.nan, 0.2, 0.1212, 0.1429], atol=5e-5)
    assert four.sensitivity_region().notna().all(axis=None)


def test_family_size(worked):
    assert_allclose(tuple(worked.defier_bounds), (0, 0.346425), atol=1e-6)
    assert_allclose(worked.frontier(grid=[0.018, 0.05]).values, [0.258123, 0.092924], atol=1e-6)
    assert_allclose(worked.breakdown_point("late <= 0", along="defiers"), 0.009292, atol=1e-6)
    assert_allclose([worked.params["late"], worked.bse["late"]], [-0.137614, 0.029124], atol=1e-6)
    # Where the tube binds, the claim fails once twice the product of the two exceeds the ITT.
    swapped = worked.frontier(grid=[0.092924], axes=("delta", "defiers"))
    assert_allclose(swapped.values, 0.05, atol=1e-6)
    point = worked.breakdown_point(along={"defiers": 1, "delta": 4})
    assert_allclose(8 * point**2, -worked.params["itt"])


@pytest.mark.parametrize("formula", ["worked", "weeks"])
def test_no_defiers_or_no_difference_gives_the_wald_ratio(census, formula):
    formula += " ~ [morekids ~ samesex] + age + boy1st + black"
    results = IVMonotonicity.from_formula(formula, census).fit()
    found = results.identified_set("late", defiers=[0, 0, 0.03, 0.1], delta=[1, 0.2, 0, 0])
    assert_allclose(tuple(found), results.params["late"], rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"smooth": "kernel"}, {"points": 12}])
@pytest.mark.slow
def test_a_valid_instrument_with_a_continuous_outcome_keeps_small_shares(options):
    for seed in range(5):
        data = simulate_monotonicity(1500, defiers=0, outcome="continuous", rng=seed)
        model = IVMonotonicity.from_formula("y ~ [d ~ z]", data)
        results, means = model.fit(**options), data.groupby("z")[["y", "d"]].mean().diff().iloc[1]
        assert_allclose(tuple(results.identified_set("late")), means["y"] / means["d"])
        assert not results.identified_set("late", defiers=[0.001, 0.01]).is_empty.any()
    raw = model.fit(denoise=False, points=60)
    assert raw.identified_set("late").is_empty
    assert "does not mean rejected" in " ".join(str(raw.summary()).split())


def test_a_clear_violation_survives_denoising():
    data = simulate_monotonicity(20_000, defiers=0.15, defier_late=-2, outcome="continuous", rng=0)
    results = IVMonotonicity.from_formula("y ~ [d ~ z]", data).fit()
    assert_allclose(results.defier_bounds.lower, 0.15, atol=0.015)


@pytest.mark.parametrize("covariates", ["", " + inc + age + marr + fsize"])
def test_one_sided_noncompliance(pensions, covariates):
    formula, adjust = "nettfa ~ [p401k ~ e401k]" + covariates, "spline" if covariates else "auto"
    results = IVMonotonicity.from_formula(formula, pensions, adjust=adjust).fit()
    assert tuple(results.defier_bounds) == (0, 0)
    assert_allclose(tuple(results.identified_set("late")), results.params["late"])
    assert results.identified_set("late", defiers=0.001).is_empty
    assert results.breakdown_point(along="defiers") == 1
    assert "no room for defiers" in " ".join(str(results.summary()).split())


def test_the_gap_version_is_section_two_where_the_data_allow_it(worked):
    results = worked.model.fit(heterogeneity="effect")
    wald, stage = worked.params[["late", "first_stage"]]
    found = results.identified_set("late", defiers=0.05, delta=0.1)
    assert_allclose(tuple(found), wald + np.array([-1, 1]) * 0.05 * 0.1 / stage)
    assert_allclose(results.frontier(grid=[0.02, 0.1]).values, -wald * stage / np.r_[0.02, 0.1])


@pytest.mark.slow
def test_the_gap_version_against_the_linear_programme():
    rng, empty = np.random.default_rng(0), 0
    for _ in range(20):
        masses, support = observe(*random_population(rng, 3)), np.array([0, 1, 4.0])
        share, delta = rng.uniform(*defier_range(masses)), rng.uniform(0, 1)
        results, programme = (
            fit_table(masses, support, heterogeneity="effect"),
            Programme(masses, share),
        )
        gap = programme.effect(support, "compliers") - programme.effect(support, "defiers")
        programme.a_ub = np.array([gap, -gap]) - programme.delta
        for target, group in [("late", "compliers"), ("defier_late", "defiers"), ("ate", None)]:
            found = results.identified_set(target, defiers=share, delta=delta)
            expected = programme.range(programme.effect(support, group), delta)
            assert_allclose(tuple(found), expected, atol=1e-9, rtol=0)
        empty += found.is_empty
        region = results.sensitivity_region(grid=[share]).iloc[0]
        expected = programme.least(programme.delta, 8), np.abs(programme.range(gap, 8)).max()
        assert_allclose(region[["delta_min", "delta_max"]], expected, atol=1e-9)
    assert 0 < empty < 15


@pytest.mark.parametrize("heterogeneity", ["distribution", "all_groups"])
@pytest.mark.slow
def test_distributions_and_quantiles_against_the_linear_programme(heterogeneity):
    results = fit_table(FOUR_POINT, heterogeneity=heterogeneity)
    programme = Programme(FOUR_POINT, 0.1, "all" if heterogeneity == "all_groups" else "defiers")
    levels = np.array([0.13, 0.47, 0.81])
    for g, group in enumerate(["compliers", "defiers", "always_takers", "never_takers"]):
        frame, quantiles = results.cdf_bounds(group, defiers=0.1, delta=0.4), {}
        for d, rows in frame.groupby("treatment"):
            expected = np.array([programme.range(cdf, 0.4) for cdf in programme.cdfs[g, d]])
            assert_allclose(rows[["lower", "upper"]], expected, atol=1e-9)
            found = results.identified_set(
                "cdf", outcome=np.arange(4) + 0.5, treatment=d, group=group, defiers=0.1, delta=0.4
            )
            assert_allclose(tuple(found), expected.T, atol=1e-9)
            quantiles[d] = (expected.T[::-1, :, None] < levels).sum(axis=1)
        if g < 2:
            found = results.identified_set(
                "qte", quantile=levels, group=group, defiers=0.1, delta=0.4
            )
            assert_allclose(tuple(found), quantiles[1] - quantiles[0][::-1])


def test_outcome_bounds_widen_only_what_is_unseen(four):
    wide = fit_table(FOUR_POINT, outcome_bounds=(-1, 5))
    padded = np.pad(FOUR_POINT, [(0, 0), (0, 0), (1, 1)])
    programme = Programme(padded, 0.1)
    expected = programme.range(programme.effect(np.array([-1, 0, 1, 2, 3, 5.0])))
    assert_allclose(tuple(wide.identified_set("ate", defiers=0.1)), expected, atol=1e-9)
    assert_allclose(*(tuple(r.identified_set("late", defiers=0.1)) for r in (wide, four)))


def test_shares_given_delta(four):
    found = four.identified_set("defiers", delta=[0.05, 0.2, 1])
    assert_allclose(tuple(found), [[np.nan, 0.05, 0.02], [np.nan, 0.3, 0.3]], atol=1e-8)
    lower, upper = fit_table(APPENDIX_C).identified_set("defiers", delta=0.45)
    for share in (lower, upper):
        programme = Programme(APPENDIX_C, share)
        assert_allclose(programme.least(programme.delta), 0.45, atol=1e-7)


@pytest.mark.parametrize(
    "claim",
    ["late >= 0.3", "0.2 <= late <= 0.9", "defier_late >= -1", "qte(0.45) >= 0", "ate > -0.6"],
)
@pytest.mark.slow
def test_the_frontier_separates_where_a_claim_holds(four, claim):
    def holds(defiers, delta):
        target, options = claim.split()[-3], {}
        if target.startswith("qte"):
            target, options = "qte", {"quantile": 0.45}
        lower, upper = four.identified_set(target, defiers=defiers, delta=delta, **options)
        if claim.startswith("0.2"):
            return (lower >= 0.2) & (upper <= 0.9)
        return lower >= float(claim.split()[-1])

    frontier = four.frontier(claim, grid=12)
    frame = frontier.to_frame().dropna()
    assert_allclose(frame["defiers"].iloc[[0, -1]], [0.02, 0.3])
    deltas = np.linspace(0.0013, 0.9993, 300)
    for share, point, least, _ in frame.to_numpy():
        expected = (least <= deltas) & (deltas < point)
        assert np.array_equal(holds(share, deltas), expected)
        assert np.array_equal(frontier.contains(share, deltas), expected)
    if "qte" not in claim:
        inner = frame[frame["delta"] > frame["delta_min"]]
        assert frontier.contains(inner["defiers"], inner["delta"]).all()
    shares = np.linspace(0.0201, 0.2999, 400)
    assert_allclose(frontier.area, holds(shares[:, None], deltas).mean() * 0.28, atol=0.005)
    allowed = ~four.identified_set("late", defiers=shares, delta=0.6).is_empty
    failing = shares[allowed & ~holds(shares, 0.6)]
    point = four.breakdown_point(claim, along="defiers", delta=0.6)
    expected = 1 if not failing.size else 0 if failing[0] == shares[allowed][0] else failing[0]
    assert_allclose(point, expected, atol=0.001)
    least = four.falsification_point(along="defiers", delta=0.6)
    assert_allclose(least, shares[allowed][0], atol=0.001)


def test_a_claim_that_fails_at_the_first_share_allowed_breaks_down_at_zero():
    # Compliers and defiers both gain from treatment, and the sample needs some defiers.
    data = datasets.simulate_double_hurdle(20_000, rng=0)
    results, claim = IVMonotonicity.from_formula("y ~ [d ~ z]", data).fit(), "late <= 0"
    assert results.falsification_point(along="defiers") == results.defier_bounds.lower > 0.03
    assert results.breakdown_point(claim, along="defiers") == 0
    assert results.breakdown_conf_int(claim, along="defiers", reps=39, rng=0)[0] == 0
    assert results.breakdown_points(claim)["status"].tolist() == ["vacuous"]


def test_a_refuted_path_has_no_breakdown_point(four):
    assert np.isnan(four.breakdown_point(along="delta", defiers=0.01))
    assert np.isnan(four.breakdown_point(along="defiers", delta=0.05))
    assert not four.frontier().contains(0.01, 1)


def test_a_refuted_model_is_explained():
    results = fit_table(np.array([[[0.1, 0.1], [0.0, 0.8]], [[0.1, 0.0], [0.9, 0.0]]]))
    assert results.defier_bounds.is_empty and results.conf_set("defiers", rng=0).is_empty
    assert np.isnan(results.frontier().values).all() and results.frontier().area == 0
    assert "Every set is empty" in str(results.summary())
    assert results.frontier_band(reps=39, rng=0).plot().get_legend()


def test_covariates_reweight_the_arms_and_caps_are_nested():
    rng = np.random.default_rng(1)
    tables = [observe(*random_population(rng, 3, 4.0)) for _ in range(2)]
    z, d, y = np.indices((2, 2, 3)).reshape(3, -1)
    parts = [
        pd.DataFrame({"y": y, "d": d, "z": z, "x": x, "w": table.ravel() * np.array(arms)[z]})
        for x, (table, arms) in enumerate(zip(tables, [(0.1, 0.2), (0.5, 0.2)], strict=True))
    ]
    data = pd.concat(parts).assign(n=10**5)
    model = IVMonotonicity.from_formula("y ~ [d ~ z] + x", data, weights="w", freq_weights="n")
    programme = Programme(0.3 * tables[0] + 0.7 * tables[1], 0.15)
    expected = programme.range(programme.effect(np.arange(3.0), "compliers"), 0.3)
    assert_allclose(tuple(model.fit().identified_set("late", defiers=0.15, delta=0.3)), expected)
    capped = model.fit(by_cell=True, denoise=False)
    assert_allclose(tuple(capped.defier_bounds), np.max(defier_range(np.array(tables)), axis=1))
    lower, upper = capped.identified_set(
        "late", defiers=capped.defier_bounds.lower + np.r_[0, 0.05, 0.5]
    )
    assert np.all(np.diff(lower) < 0) and np.all(np.diff(upper) > 0)
    point = capped.breakdown_point(f"late >= {lower[1]}", along="defiers")
    assert_allclose(point, capped.defier_bounds.lower + 0.05, atol=1e-6)


def test_an_instrument_that_lowers_take_up_is_turned(four):
    turned = fit_table(FOUR_POINT[::-1])
    assert_allclose(*(tuple(r.identified_set("late", defiers=0.1)) for r in (turned, four)))
    assert "turned round" in " ".join(str(turned.summary()).split())


def test_perfect_compliance():
    results = fit_table(np.array([[[0.7, 0.3], [0, 0]], [[0, 0], [0.4, 0.6]]]))
    assert_allclose(tuple(results.identified_set("ate")), 0.3)
    assert 0.3 in results.conf_set("late", reps=99, rng=0)
    assert results.frontier_band(reps=99, rng=0).lower.tolist() == [1]


@pytest.mark.slow
def test_summary_plots_and_pickling(worked, four):
    text = " ".join(str(worked.summary()).split())
    assert "up to 0.929% defiers in the population" in text and "up to 0.09292" in text
    assert "at least 0.02000 defiers" in " ".join(str(four.summary("late >= 0.3")).split())
    frontier = pickle.loads(pickle.dumps(four.frontier("late >= 0.3")))
    lines = {line.get_label(): line for line in frontier.plot().lines}
    assert_allclose(
        lines["Breakdown frontier"].get_ydata(),
        np.maximum(frontier.values, frontier.to_frame()["delta_min"]),
    )
    ax = pickle.loads(pickle.dumps(four)).plot_cdf("always_takers", defiers=0.3 - 0.2)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Treated"]
    assert four.plot_bounds("late").get_xlim() == pytest.approx((0, 0.3))
    assert four.plot_bounds("defiers", "delta").get_xlim() == (0, 1)
    assert (
        four.frontier(axes=("delta", "defiers"), grid=5).plot().get_ylabel() == "Share of defiers"
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r: r.model.fit(heterogeneity="efect"), ValueError, "Did you mean 'effect'"),
        (lambda r: r.model.fit(by_cell="yes"), TypeError, "True or False"),
        (lambda r: r.model.fit(outcome_bounds=(0, 2)), ValueError, "from 0.0 to 3.0"),
        (lambda r: r.model.fit(outcome_bounds=5), ValueError, "two finite"),
        (lambda r: r.model.fit(smooth="kernel"), ValueError, "nothing to smooth"),
        (lambda r: r.identified_set("late", delta=1.5), ValueError, r"delta must lie in \[0, 1\]"),
        (lambda r: r.identified_set("late", c=0.1), ValueError, "Unknown option 'c'"),
        (lambda r: r.identified_set("defiers", defiers=0.1), ValueError, "delta alone"),
        (lambda r: r.identified_set("qte", quantile=1), ValueError, "strictly between"),
        (lambda r: r.identified_set("cdf"), ValueError, "needs outcome="),
        (lambda r: r.identified_set("cdf", outcome=1, treatment=2), ValueError, "0 or 1"),
        (lambda r: r.identified_set("qte", group="never_takers"), ValueError, "never seen"),
        (lambda r: r.model.fit(heterogeneity="effect").cdf_bounds(), ValueError, "average effects"),
        (lambda r: r.frontier("defiers <= 0.1"), ClaimError, "defier_bounds"),
        (lambda r: r.frontier("qte >= 0", quantile=[0.2, 0.5]), ValueError, "single value"),
        (lambda r: r.plot_bounds("qte", quantile=[0.2, 0.5]), ValueError, "single value"),
        (lambda r: r.plot_cdf(), ValueError, "refutes"),
        (lambda r: r.conf_set("late", epsilon=0.1), ValueError, "takes method and eta"),
        (lambda r: r.conf_set("late", method="smooth"), ValueError, "'smoothed'"),
        (lambda r: r.frontier_band(eta=-1), ValueError, "eta"),
    ],
)
def test_bad_options(four, call, error, message):
    with pytest.raises(error, match=message):
        call(four)


def test_options_that_the_data_cannot_support(pensions):
    model = IVMonotonicity.from_formula("nettfa ~ [p401k ~ e401k] + inc", pensions, adjust="spline")
    with pytest.raises(ValueError, match="needs covariate cells"):
        model.fit(by_cell=True)
    with pytest.raises(ValueError, match="smooth='grid'"):
        model.fit(smooth="none")
