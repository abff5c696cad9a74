"""Ordered treatments, direct effects, and the tails in which defiers can lie."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

import ivsensitivity as ivs
from tests.references import ordered_programme as oracle

approx = pytest.approx
CARD = "lwage ~ [educ ~ nearc4]"
LONG_TAIL = (
    [
        [[0.20, 0.25, 0.15, 0.10], [0.02, 0.12, 0.04, 0.12]],
        [[0.05, 0.10, 0.12, 0.03], [0.14, 0.10, 0.26, 0.20]],
    ],
    [0, 1],
    [0, 1, 2, 10],
)
THREE_DOSES = (
    [[[20, 12, 8], [8, 14, 10], [4, 8, 16]], [[11, 6, 4], [7, 12, 12], [6, 14, 28]]],
    [0, 1, 2],
    [0, 1, 5],
)


@pytest.fixture(scope="module")
def card(college):
    return ivs.IVBreakdown.from_formula(CARD, college).fit()


@pytest.mark.parametrize(
    ("table", "at", "closed", "exact"),
    [  # from a separate prototype of both
        (LONG_TAIL, (0, 0.05, 0), (0, 1.8), (0, 1.4)),
        (LONG_TAIL, (0, 0.15, 0), (-0.166667, 2.769231), (-0.166667, 2.666667)),
        (LONG_TAIL, (0.02, 0.05, 0.1), (-0.716817, 2.592006), (-0.651822, 2.488611)),
        (THREE_DOSES, (0, 0, 0.1), (0.974359, 1.487179), (0.974359, 1.487179)),
        (THREE_DOSES, (0, 0.15, 0), (-0.444444, 2.277778), (-0.370370, 2.277778)),
        (THREE_DOSES, (0.02, 0.05, 0.1), (-0.043207, 2.535937), (-0.040832, 2.200584)),
    ],
)
def test_reference_sets(table, at, closed, exact):
    people, at = oracle.from_counts(*table), dict(zip(("c", "defiers", "direct"), at, strict=True))
    found = oracle.model_of(people).fit().identified_set("late", **at)
    assert tuple(found) == approx(closed, abs=1e-6)
    assert oracle.programme(people, **at) == approx(exact, abs=1e-6)


def test_reference_breakdown_points(card, pensions):
    savings = ivs.IVBreakdown.from_formula("nettfa ~ [p401k ~ e401k]", pensions).fit()
    for res, expected in [
        (card, [0.188063, 0.096160, 0.096586, 0.155907]),
        (savings, [26.7712, 0.193400, 1, 18.8583]),
    ]:
        points = res.breakdown_points("late >= 0").breakdown[["c", "defiers", "direct"]]
        assert [res.params["late"], *points] == approx(expected, rel=5e-6)
    assert "There can be none" in savings.summary().as_csv()


def populations(count):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        doses = np.cumsum(rng.choice([0.5, 1, 3], 2 + seed % 3)) - 2 if seed % 3 else [0, 1]
        outcomes = np.sort(rng.choice([-1, 0, 0.5, 2, 9], 3 - seed % 2, replace=False))
        yield rng, oracle.draw_population(rng, doses, outcomes, cells=1 + (seed % 4 == 3))


@pytest.mark.slow
def test_the_programme_lies_inside_the_closed_form():
    for rng, people in populations(12):
        res = oracle.model_of(people).fit()
        at = {k: v * rng.uniform(1, 2) for k, v in oracle.true_relaxation(people).items()}
        for target in ("late", rng.choice(["complier_itt", "itt", "first_stage"])):
            (least, most), found = (
                oracle.programme(people, target, **at),
                res.identified_set(target, **at),
            )
            assert found.lower - 1e-7 <= least <= most <= found.upper + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("adjust", ["cells", "logit"])
def test_the_truth_is_inside_with_all_three_failures(adjust):
    for _, people in populations(12):
        res, at = oracle.model_of(people, adjust=adjust).fit(), oracle.true_relaxation(people)
        assert min(at["defiers"], at["direct"]) > 0
        separate = {"c_treatment": at["c"], "c_outcome": at["c"], **at}
        del separate["c"]
        for target, truth in oracle.true_values(people).items():
            for lower, upper in (res.identified_set(target, **v) for v in (at, separate)):
                assert lower - 1e-7 <= truth <= upper + 1e-7


@pytest.mark.slow
def test_sets_are_nested_and_inside_those_from_the_whole_range():
    defiers, narrower = np.array([0, 0.02, 0.1, 0.4, 1]), 0
    for _, people in populations(8):
        res, doses, width = oracle.model_of(people).fit(), np.unique(people.d), np.ptp(people.y)
        itt, first = (res.identified_set(target, c=0.03) for target in ("itt", "first_stage"))
        steps = [np.diff(doses).min(), np.ptp(doses)]
        changes = [itt.lower - width * defiers, itt.upper + width * defiers]
        moved = [
            np.clip(end + step * defiers, 1e-12, steps[1])
            for end, step in zip(first, steps, strict=True)
        ]
        ratios = [change / dose for change in changes for dose in moved]
        lower, upper = res.identified_set("late", c=0.03, defiers=defiers)
        assert (np.min(ratios, axis=0) <= lower + 1e-9).all()
        assert (upper <= np.max(ratios, axis=0) + 1e-9).all()
        assert max(np.diff(lower).max(), -np.diff(upper).min()) <= 1e-9
        narrower += lower[-1] > np.min(ratios, axis=0)[-1] + 1e-6
    assert narrower > 4


def test_a_breakdown_point_is_where_the_set_meets_the_threshold(card):
    along = {"c": 1, "defiers": 2, "direct": 0.5}
    for sign, threshold in [(">=", 0.1), (">=", -0.05), ("<=", 0.3)]:
        point = card.breakdown_point(f"late {sign} {threshold}", along=along)
        found = card.identified_set("late", **{name: point * rate for name, rate in along.items()})
        assert (found.lower if sign == ">=" else found.upper) == approx(threshold)


def test_with_nothing_relaxed_it_is_2sls(card, college):
    theirs = IV2SLS.from_formula("lwage ~ 1 + [educ ~ nearc4]", college).fit()
    assert card.params["late"] == approx(theirs.params["educ"])
    assert card.bse["late"] == approx(theirs.std_errors["educ"])
    assert tuple(card.identified_set("late")) == approx([theirs.params["educ"]] * 2)
    linear = ivs.LinearIV.from_formula(CARD, college).fit()
    for claim in ("late >= 0", "late >= 0.1"):
        expected = linear.breakdown_point(claim, along="direct")
        assert card.breakdown_point(claim, along="direct") == approx(expected)


def test_units_of_the_dose_and_outcome_carry_through(card, college):
    months = college.assign(educ=12 * college.educ - 7, lwage=-100 * college.lwage)
    res = ivs.IVBreakdown.from_formula(CARD, months).fit()
    found = res.identified_set("late", c=0.02, defiers=0.03, direct=1)
    expected = card.identified_set("late", c=0.02, defiers=0.03, direct=0.01)
    assert [*found] == approx(-100 / 12 * np.array([*expected])[::-1])


def test_a_continuous_dose_gets_the_anderson_rubin_set():
    rng = np.random.default_rng(0)
    z, u = rng.integers(2, size=800), rng.normal(size=800)
    d = u + 0.6 * z * rng.random(800) + 0.3 * z
    res = ivs.IVBreakdown(2 * d + u + rng.normal(size=800), d, z).fit()
    _, first, itt = res.params
    (a, b), (_, c) = res.cov_params().to_numpy()[1:, 1:] * 1.96**2
    roots = np.sort(np.roots([first**2 - a, 2 * (b - first * itt), itt**2 - c]))
    assert [*res.conf_set("late", reps=1999, rng=0)] == approx(roots, abs=0.25 * res.bse["late"])
    assert len(res.dose_weights()) == 20


def test_dose_weights_by_hand(card, college):
    frame = card.dose_weights().set_index("to")
    reached = pd.DataFrame({years: college.educ >= years for years in frame.index})
    arms = reached.groupby(college.nearc4)
    shift = arms.mean().diff().loc[1]
    assert frame["shift"].tolist() == approx(shift.tolist())
    assert frame.weight.tolist() == approx((shift / shift.sum()).tolist())
    variance = (arms.var(ddof=0) / arms.count()).sum()
    assert frame.std_err.tolist() == approx(np.sqrt(variance).tolist())
    bars = card.plot_dose_weights().patches
    assert [bar.get_height() * bar.get_width() for bar in bars] == approx(frame.weight.tolist())


def test_cells_equal_separate_fits(college):
    at = {"c": 0.02, "defiers": 0.05, "direct": 0.01}
    ends = college.lwage.min(), college.lwage.max()
    data = college.assign(educ=college.educ.clip(9, 17))
    frame = ivs.IVBreakdown.from_formula(f"{CARD} + south", data).fit().by_cell("late", **at)
    alone = ivs.IVBreakdown.from_formula(CARD, data[data.south == 1]).fit(outcome_bounds=ends)
    assert frame.loc[1, ["lower", "upper"]].tolist() == approx(
        [*alone.identified_set("late", **at)]
    )
    means = alone.potential_probabilities().lower
    assert means["E[D(1)]"] == approx(data.query("south == 1 and nearc4 == 1").educ.mean())


@pytest.mark.slow
def test_one_figure_shows_all_three(card):
    ax = card.plot_frontiers("late >= 0", grid=5, direct=[0, 0.1])
    assert ax.get_legend_handles_labels()[1] == ["direct = 0", "direct = 0.1"]
    for line, direct in zip(ax.lines, [0, 0.1], strict=True):
        expected = card.breakdown_point("late >= 0", along="defiers", direct=direct)
        assert line.get_ydata()[0] == approx(expected)


def test_the_summary_gives_direct_as_a_share_of_the_itt(card):
    share = 1 - 0.1 / card.params["late"]
    assert f"{100 * share:.1f}% of the ITT" in card.summary("late >= 0.1").as_csv()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.identified_set("ate"), "'ate' needs a binary treatment"),
        (lambda res: res.breakdown_point("compliers >= 0", along="c"), "needs a binary treatment"),
        (lambda res: res.identified_set("late", direct=-1), "direct must lie"),
        (lambda res: res.falsification_frontier(), "binary treatment"),
        (lambda res: res.plot_frontiers(["late > 0", "itt > 0"], direct=[0, 1]), "one claim"),
        (lambda res: res.plot_frontiers(direct=[]), "1 to 12 values"),
    ],
)
def test_errors(card, call, message):
    with pytest.raises(ValueError, match=message):
        call(card)


@pytest.mark.parametrize("method", ["published", "sharp"])
def test_other_methods_need_a_binary_treatment(college, method):
    with pytest.raises(ValueError, match="needs a binary treatment"):
        ivs.IVBreakdown.from_formula("I(lwage > 6) ~ [educ ~ nearc4]", college).fit(method)
