import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ivsensitivity as ivs
from tests.references.robust_programme import (
    FOUR_POINT,
    counted,
    definitions,
    fit,
    monotone_sample,
    programme,
    shares_of,
)

MANY = (7 * 10**8, 3 * 10**8)
# Inequality 12 fails: among the treated the greater masses sum to 1.2.
DIRECT = np.array([[[0.1, 0.2], [0.6, 0.1]], [[0.1, 0.1], [0.2, 0.6]]])
ONE_SIDED = np.array([[[0.5, 0.5], [0.0, 0.0]], [[0.3, 0.1], [0.2, 0.4]]])
PERFECT = np.array([[[0.7, 0.3], [0.0, 0.0]], [[0.0, 0.0], [0.2, 0.8]]])
NO_FIRST_STAGE = np.array([[[0.3, 0.3], [0.1, 0.3]], [[0.3, 0.3], [0.2, 0.2]]])


@pytest.fixture(scope="module")
def four_point():
    return fit(counted(FOUR_POINT, rows=MANY), method="sharp")


@pytest.fixture(scope="module")
def hurdle():
    data = ivs.datasets.simulate_double_hurdle(100_000, rng=0)
    return data, fit(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("assume", "defiers"), [("exclusion", 0.02), ("exclusion", 0.1), ("monotonicity", 0.0)]
)
def test_the_twenty_parameters_equal_the_programme(four_point, assume, defiers):
    table, shares = four_point.parameters(assume, defiers=defiers), shares_of(FOUR_POINT, defiers)
    assert len(table) == 20
    assert_allclose(table.lower.iloc[-4:], shares, atol=1e-12)
    for name, weights in definitions(np.arange(4.0), shares, 0.3).items():
        expected = programme(FOUR_POINT, defiers, weights, excluded=assume == "exclusion")
        options = {"treatment": int(name[-1])} if name.startswith("acde") else {}
        target = "acde" if options else name
        found = four_point.identified_set(target, assume=assume, defiers=defiers, **options)
        assert_allclose(tuple(found), expected, atol=1e-7, err_msg=name)
        if name in table.index:
            assert table.intervals[name] == found.intervals


def test_shares_broadcast_and_those_that_do_not_fit_are_empty(four_point):
    found = four_point.identified_set(
        "late", assume="exclusion", defiers=[[0.01, 0.05], [0.3, 0.4]]
    )
    assert_allclose(found.lower, [[np.nan, 0.311111], [0.528571, np.nan]], atol=1e-6)
    assert_allclose(found.upper, [[np.nan, 0.777778], [0.528571, np.nan]], atol=1e-6)
    assert four_point.identified_set("late", assume="monotonicity", defiers=0.05).is_empty
    assert four_point.identified_set("late", assume="both").is_empty


def test_the_robust_bound_is_the_union_of_the_least_relaxations(four_point):
    assert four_point.retained == ("exclusion", "monotonicity")
    found = four_point.identified_set("defiers")
    assert_allclose(found.intervals, [(0, 0), (0.02, 0.30)])
    assert 0.01 not in found
    by_share = four_point.identified_set("complier_total", defiers=[0, 0.05])
    alone = four_point.identified_set("complier_total", assume="monotonicity")
    assert_allclose(by_share.intervals, [[tuple(alone)], [(0.311111, 0.777778)]], atol=1e-6)
    res = fit(counted(DIRECT))
    assert res.retained == ("monotonicity",)
    assert res.parameters("exclusion").lower.isna().all()
    pd.testing.assert_frame_equal(res.parameters(), res.parameters("monotonicity"))
    assert "reject exclusion, whatever the share" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("method", ["analytic", "sharp"])
def test_noise_drops_an_assumption_only_if_the_sample_decides(method):
    data = monotone_sample(500, 0, compliers=0.2)
    res, literal = fit(data, method=method), fit(data, method=method, decide="sample")
    assert (res.retained, literal.retained) == (("both",), ("exclusion", "monotonicity"))
    assert literal.identified_set("late", assume="both").is_empty
    assert literal.identified_set("defiers", assume="exclusion").lower > 0
    assert_allclose(tuple(res.identified_set("late")), res.params["late"])
    near = res.identified_set("late", defiers=[0, 1e-8])
    assert_allclose(tuple(near), res.params["late"], atol=1e-5)
    assert "put down to noise" in " ".join(str(res.summary()).split())


def test_the_tests_that_decide_are_the_public_ones():
    data = monotone_sample(500, 1, direct=0.7)
    for method in ("kitagawa", "mourifie_wan"):
        res = fit(data, test=method, bins=6, rng=3, reps=199)
        assert res.tests["both"] == res.test_validity(method, rng=3, reps=199)
        assert res.tests["exclusion"] == res.test_exclusion(rng=3, reps=199)


@pytest.mark.slow
def test_section_4_1_gets_both_signs_right_while_the_wald_ratio_does_not(hurdle):
    data, res = hurdle
    assert_allclose(res.params["late"], -1.69, atol=0.3)
    shares = data.type.value_counts(normalize=True)
    assert_allclose(shares[["defier", "complier"]], [0.1708, 0.0756], atol=0.003)
    sharp = fit(data, method="sharp")
    for name, truth in (("late", 4.9253), ("defier_late", 1.2317)):
        outer, inner = (r.identified_set(name, assume="exclusion") for r in (res, sharp))
        assert 0 < outer.lower <= inner.lower + 1e-9
        assert inner.lower < truth < inner.upper <= outer.upper + 1e-9


@pytest.mark.parametrize("sign", [1, -1])
def test_the_parts_of_the_itt(sign):
    data = monotone_sample(20_000, 2, direct=0.5)
    res = fit(data.assign(z=sign * data.z))
    parts, truth = res.itt_decomposition(), sign * np.array([0.5, 0.5, 1.5])
    assert parts.index[2] == ("compliers" if sign > 0 else "defiers")
    assert_allclose(parts.share, [0.3, 0.3, 0.4], atol=0.015)
    assert np.all((parts.effect_lower < truth) & (truth < parts.effect_upper))
    # The movers' part is greatest where the other two are least.
    assert_allclose(parts.part_lower.iloc[:2].sum() + parts.part_upper.iloc[2], res.params["itt"])
    assert_allclose(parts.part_upper.iloc[:2].sum() + parts.part_lower.iloc[2], res.params["itt"])


@pytest.mark.parametrize("assume", ["exclusion", "monotonicity"])
def test_turning_the_instrument_swaps_compliers_and_defiers_only(four_point, assume):
    turned = fit(counted(FOUR_POINT[::-1], rows=MANY[::-1]), method="sharp")
    pairs = [
        ("late", "defier_late"),
        ("defiers", "compliers"),
        ("always_takers",) * 2,
        ("ate",) * 2,
    ]
    for ours, theirs in pairs:
        expected = four_point.identified_set(ours, assume=assume)
        assert_allclose(tuple(turned.identified_set(theirs, assume=assume)), tuple(expected))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("masses", "expected"),
    [
        (ONE_SIDED, {"late": (0, 0), "defiers": (0, 0), "never_takers": (0.4, 0.4)}),
        (PERFECT, {"late": (0.5, 0.5), "ate": (0.5, 0.5), "compliers": (1, 1)}),
        (NO_FIRST_STAGE, {"defiers": (0, 0.4), "always_direct": (-0.25, 0)}),
    ],
)
def test_limiting_designs(masses, expected):
    res = fit(counted(masses))
    for name, ends in expected.items():
        found, wide = res.identified_set(name), res.conf_set(name, rng=0)
        assert_allclose(tuple(found), ends, atol=1e-9)
        assert wide.lower - 1e-9 <= ends[0] <= ends[1] <= wide.upper + 1e-9
    assert ("late" in res.params) == (masses is not NO_FIRST_STAGE)
    assert "nan" not in str(res.summary())
    assert res.plot_bounds(conf=True, grid=3, rng=0).has_data()


def test_covariates_reweight_the_arms():
    # Two equal cells, in which 20% and 80% are assigned.
    cells = [FOUR_POINT, FOUR_POINT[..., ::-1]]
    rows = [(8_000, 2_000), (2_000, 8_000)]
    data = pd.concat(counted(cells[x], rows=rows[x]).assign(x=x) for x in (0, 1))
    pooled = fit(counted(np.mean(cells, axis=0), rows=(10_000, 10_000)), decide="sample")
    for adjust in ("cells", "logit"):
        res = fit(data, "y ~ [d ~ z] + x", model={"adjust": adjust}, decide="sample")
        for assume in ("exclusion", "monotonicity"):
            found, expected = (r.parameters(assume)[["lower", "upper"]] for r in (res, pooled))
            assert_allclose(found, expected, atol=1e-6)


def test_weights_and_counts_equal_repeated_rows():
    data = monotone_sample(400, 3).assign(k=1 + np.arange(400) % 3)
    options = {"decide": "sample", "bins": 5, "outcome_bounds": (-5, 7)}
    repeated = fit(data.loc[data.index.repeat(data.k)], **options)
    for option in ("weights", "freq_weights"):
        res = fit(data, model={option: "k"}, **options)
        assert_allclose(res.parameters().upper, repeated.parameters().upper, atol=1e-10)
    found, expected = (r.conf_set("ate", assume="monotonicity", rng=0) for r in (res, repeated))
    assert_allclose(tuple(found), tuple(expected))


def test_outcome_bounds_widen_only_what_is_unobserved():
    narrow, wide = (fit(counted(ONE_SIDED), outcome_bounds=ends) for ends in (None, (-1, 1)))
    assert_allclose(tuple(narrow.identified_set("ate")), [-0.1, 0.3])
    assert_allclose(tuple(wide.identified_set("ate")), [-0.5, 0.3])
    assert_allclose(tuple(wide.identified_set("late")), 0, atol=1e-12)


def test_the_census(census):
    res = fit(census, "worked ~ [morekids ~ samesex] + age + boy1st + black")
    assert res.retained == ("both",)
    assert_allclose(tuple(res.identified_set("late")), -0.131365, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ivsensitivity.WeakInstrumentWarning")
def test_continuous_covariates(pensions, college):
    for data, formula in [
        (pensions, "nettfa ~ [p401k ~ e401k] + inc + age + marr + fsize"),
        (college, "lwage ~ [I(educ >= 16) ~ nearc4] + age + black + south + smsa"),
    ]:
        res = fit(data, formula, model={"adjust": "spline"}, reps=49)
        assert_allclose(tuple(res.identified_set("late", assume="both")), res.params["late"])
        assert res.params["late"] in res.conf_set(
            "complier_total", assume="monotonicity", reps=49, rng=0
        )


@pytest.mark.slow
def test_the_summary_says_what_is_left(hurdle):
    def text(claim):
        return " ".join(str(hurdle[1].summary(claim)).split())

    assert "The tests reject exclusion and monotonicity together" in text(None)
    assert "the Wald ratio is defier_late" in text(None)
    assert "imply it under exclusion alone, but do not" in text("late > 0 & defier_late > 0")
    assert "imply it under monotonicity alone, but do not" in text("always_direct != 0")
    assert "sets do not imply it" in text("acde(1) > 0")


@pytest.mark.slow
def test_names_stay_text_and_results_pickle():
    name = "a<b>&c_1%$x$"
    res = fit(monotone_sample(300, 4).rename(columns={"y": name}), f'Q("{name}") ~ [d ~ z]')
    copy = pickle.loads(pickle.dumps(res))
    assert str(copy.summary()) == str(res.summary())
    assert "a&lt;b&gt;&amp;c" in res.summary().as_html()
    assert r"\&c\_1\%" in res.summary().as_latex()
    assert r"\$x\$" in res.plot_densities().get_xlabel()


def test_the_plots_show_the_sets_and_the_violation(four_point):
    _, (left, right) = plt.subplots(1, 2)
    assert four_point.plot_bounds("late", grid=[0.45, 0.55], ax=left) is left
    assert_allclose(left.lines[0].get_xydata(), [[0.45, 0.311111], [0.55, 0.090909]], atol=1e-6)
    assert_allclose(left.lines[-1].get_ydata(), four_point.params["late"])
    four_point.plot_densities(ax=right)
    (violation,) = (patch for patch in right.patches if "Violation" in patch.get_label())
    values, _, baseline = violation.get_data()
    assert_allclose((values - baseline)[::2], [0, 0.02, 0, 0], atol=1e-12)
    refuted = fit(counted(DIRECT)).plot_bounds("defier_late")
    assert "Refuted in the sample" in refuted.get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.identified_set("lates"), "Did you mean 'late'"),
        (lambda res: res.identified_set("late", assume="exclusions"), "Did you mean 'exclusion'"),
        (lambda res: res.identified_set("late", defier=0.1), "Did you mean 'defiers'"),
        (lambda res: res.identified_set("late", treatment=1), "Unknown option 'treatment'"),
        (lambda res: res.identified_set("late", defiers=-0.1), r"lie in \[0, 1\]"),
        (lambda res: res.identified_set("acde", treatment=2), "must be 0 or 1"),
        (lambda res: res.parameters(defiers=[0.1, 0.2]), "single number"),
        (lambda res: res.conf_set("late", epsilon=0.1), "Unknown option 'epsilon'"),
        (lambda res: res.conf_set("late", defiers=np.zeros(5_000)), "the limit is"),
        (lambda res: res.plot_bounds("late", along="c"), "Unknown along"),
        (lambda res: res.plot_bounds("late", reps=99), "Unknown option 'reps'"),
        (lambda res: res.plot_bounds("late", conf=True, assume="both"), "Unknown option 'assume'"),
        (lambda res: res.summary("itt > 0"), "Unknown target"),
        (lambda res: res.model.fit("sharpest"), "Did you mean 'sharp'"),
        (lambda res: res.model.fit(decide="tests"), "Did you mean 'test'"),
        (lambda res: res.model.fit(outcome_bounds=(0, 1)), "must hold every value"),
    ],
)
def test_bad_input_is_named(four_point, call, message):
    with pytest.raises(ValueError, match=message):
        call(four_point)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ivsensitivity.WeakInstrumentWarning")
def test_the_robust_bound_of_a_tiny_sample_is_never_empty():
    rng = np.random.default_rng(0)
    z = np.arange(10) % 2
    for _ in range(60):
        d = np.append([0, 1], rng.integers(2, size=8))
        y = rng.normal(size=4)[2 * z + d]  # one value to a cell makes the bounds points
        res = ivs.IVRobustBounds(y, d, z).fit(decide="sample", small_sample=False)
        assert res.parameters().lower.notna().all()


def test_unequal_bins_keep_their_widths_and_noise_is_not_marked():
    data = monotone_sample(500, 0, compliers=0.2)
    edges = [data.y.min(), 0, 0.5, 2, data.y.max()]
    values, drawn, _ = fit(data, bins=edges).plot_densities().patches[0].get_data()
    assert_allclose(drawn, edges)
    treated = data.y[(data.z == 1) & (data.d == 1)]
    assert_allclose(values * np.diff(edges), np.histogram(treated, edges)[0] / data.z.sum())
    res = fit(data)
    assert fit(data, decide="sample").retained != res.retained
    assert res.plot_densities().get_legend_handles_labels()[1] == ["Arm z = 1", "Arm z = 0"]


@pytest.mark.slow
def test_the_wald_ratio_is_in_view(hurdle):
    res = hurdle[1]
    assert res.plot_bounds("late", grid=3).get_ylim()[0] < res.params["late"] < 0


@pytest.mark.slow
def test_dummies_with_many_levels_agree_with_cells():
    data = monotone_sample(6_000, 5, direct=0.3).assign(x=np.arange(6_000) % 60)
    found = []
    for adjust in ("cells", "logit"):
        res = fit(data, "y ~ [d ~ z] + C(x)", model={"adjust": adjust}, reps=99)
        ends = res.conf_set("complier_total", assume="monotonicity", reps=99, rng=0)
        found.append([*ends, res.tests["both"].statistic])
    assert_allclose(*found, rtol=1e-4)
