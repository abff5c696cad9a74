"""TreatmentBreakdown with cells: population values, hand calculations and the interface."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ivsensitivity as ivs
from tests.references.treatment_programme import extreme

TARGETS = [
    ("ate", {}),
    ("att", {}),
    ("qte", {"quantile": 0.3}),
    ("benefit", {"threshold": 0.5}),
    ("dte", {}),
    ("mean", {"treatment": 0}),
    ("quantile", {}),
    ("cdf", {"outcome": 1}),
]


def fit(data, formula="y ~ [d] + x", **options):
    return ivs.TreatmentBreakdown.from_formula(formula, data, **options).fit()


@pytest.fixture(scope="module")
def population():
    """Supplement C's design, with each arm cut into 20,000 slices of equal mass."""
    noise = stats.truncnorm(-4, 4).ppf((np.arange(20_000) + 0.5) / 20_000)
    return ivs.TreatmentBreakdown(
        np.append(noise, 1 + 1.1 * noise), np.repeat([0, 1], 20_000)
    ).fit()


@pytest.fixture(scope="module")
def data():
    """Cells of very different sizes, and an outcome with ties."""
    rng = np.random.default_rng(0)
    x = rng.choice(3, 900, p=[0.08, 0.22, 0.7])
    d = 1 * (rng.random(900) < 0.3 + 0.1 * x)
    y = (x + d * (1 + x / 2) + rng.normal(size=900)).round(1)
    return pd.DataFrame({"y": y, "d": d, "x": x, "w": rng.integers(2, size=900)})


@pytest.fixture(scope="module")
def res(data):
    return fit(data)


def test_population_bounds(population):
    c = [0, 0.1, 0.2]
    assert_allclose(population.identified_set("ate", c=c).lower, [1, 0.6620, 0.3048], atol=1e-4)
    benefit = population.identified_set("benefit", c=c, t=[[0], [1]]).lower
    assert_allclose(benefit, [[1, 1, 0.9062], [0.3678, 0.2184, 0.1213]], atol=2e-4)
    assert population.breakdown_point("ate >= 0", along="c") == pytest.approx(0.27667, abs=2e-5)


@pytest.mark.parametrize(
    ("share", "expected"),
    [(0.25, [1, 0.9595, 0.8360]), (0.5, [0.7908, 0.6397, 0.5175]), (0.75, [0.3954, 0.3198, 0.199])],
)
def test_population_frontiers(population, share, expected):
    frontier = population.frontier(f"benefit >= {share}", grid=[0, 0.1, 0.2])
    assert_allclose(frontier.values, expected, atol=2e-4)


def test_joint_and_two_sided_claims_take_the_lower_frontier(population):
    grid = [0, 0.1, 0.2]
    joint = population.frontier("benefit >= 0.5 & ate >= 0.5", grid=grid)
    assert_allclose(joint.values, [0.7908, 0.6397, 0], atol=2e-4)
    # The design is symmetric about an effect of one, so both sides break together.
    point = population.breakdown_point("0 <= ate <= 2", along="c")
    assert point == pytest.approx(0.27667, abs=2e-5)
    assert population.frontier("ate >= 0").area == pytest.approx(point)
    assert_allclose(population.frontier("dte <= 0.5", grid=grid).values[1], 0.6397, atol=2e-4)


def test_trade_off(population, data):
    found = population.trade_off("benefit >= 0.5", between=(0.2, 0.1))
    assert_allclose(found, [0.1, 0.2, 0.6397, 0.5175, -0.1222, -1.222], atol=2e-3)
    res = fit(data, "y ~ [d] + x + w")
    default = res.trade_off("benefit >= 0.6")
    assert_allclose(default[["c_low", "c_high"]], np.sort(res.calibrate()["c"]))
    assert_allclose(res.trade_off("benefit >= 0.6", between=["x", "w"]), default)


@pytest.mark.parametrize("c", [0, 0.15, 0.45, 1])
@pytest.mark.parametrize("known", [None, (-9, 12)])
def test_ate_from_rows_equals_the_linear_programme(data, c, known):
    res = ivs.TreatmentBreakdown.from_formula("y ~ [d] + x", data).fit(outcome_bounds=known)
    expected = []
    for _, cell in data.groupby("x"):
        ends = np.zeros(2)
        for d, arm in cell.groupby("d"):
            mass = arm["y"].value_counts() / len(cell)
            values = np.append(mass.index, known or [])
            mass = np.append(mass, np.zeros(len(known or [])))
            sides = [False, True] if d else [True, False]
            ends += (2 * d - 1) * np.array([extreme(values, mass, c, upper) for upper in sides])
        expected.append(ends)
    shares = data["x"].value_counts(normalize=True).sort_index()
    assert_allclose(tuple(res.identified_set("ate", c=c)), shares @ np.array(expected), atol=1e-7)
    assert_allclose(res.by_cell("ate", c=c)[["lower", "upper"]], expected, atol=1e-7)


def test_a_binary_outcome_can_take_a_value_that_an_arm_never_shows():
    counts = pd.DataFrame({"y": ["yes", "yes", "no"], "d": [1, 0, 0], "n": [40, 15, 45]})
    res = fit(counts, "y ~ [d]", freq_weights="n")
    assert_allclose(tuple(res.identified_set("ate", c=1)), [0.4 - 0.55, 1 - 0.15])
    assert_allclose(tuple(res.identified_set("benefit", t=1)), [0.75, 0.75])
    assert_allclose(tuple(res.identified_set("benefit", c=1, t=1)), [0, 0.85], atol=1e-12)


def test_estimates_and_errors_equal_the_textbook_formulas(data, res):
    arms = data.groupby(["x", "d"])["y"]
    mean, count = arms.mean().unstack(), arms.size().unstack()
    effect, noise = mean[1] - mean[0], (arms.var(ddof=0).unstack() / count).sum(axis=1)
    for name, sizes in [("ate", count.sum(axis=1)), ("att", count[1])]:
        share = sizes / sizes.sum()
        variance = share**2 @ noise + share @ (effect - share @ effect) ** 2 / sizes.sum()
        assert res.params[name] == pytest.approx(share @ effect)
        assert res.bse[name] == pytest.approx(variance**0.5)
        assert_allclose(tuple(res.identified_set(name)), share @ effect)


@pytest.mark.parametrize(("target", "options"), TARGETS)
def test_a_cell_equals_a_fit_to_its_rows(data, res, target, options):
    alone, given = fit(data[data["x"] == 1], "y ~ [d]"), res.conditional(1)
    options = {"c": 0.1, "t": 0.3, **options}
    expected = tuple(alone.identified_set(target, **options))
    assert_allclose(tuple(given.identified_set(target, **options)), expected)
    assert_allclose(res.by_cell(target, **options).loc[1, ["lower", "upper"]], expected)
    assert_allclose([given.params, given.bse], [alone.params, alone.bse])


@pytest.mark.parametrize(("target", "options"), TARGETS)
def test_sets_are_nested_and_weights_act_as_copies(data, res, target, options):
    options = {"c": np.linspace(0, 1, 11), "t": [[0], [0.5], [1]], **options}
    lower, upper = res.identified_set(target, **options)
    for axis in (0, 1):
        assert np.diff(lower, axis=axis).max() <= 1e-12 >= -np.diff(upper, axis=axis).min()
    counts = data.groupby(["y", "d", "x"]).size().reset_index(name="n")
    for kind in ("weights", "freq_weights"):
        other = fit(counts, adjust="cells", **{kind: "n"})
        assert_allclose(tuple(other.identified_set(target, **options)), (lower, upper), atol=1e-10)
    assert_allclose(other.bse, res.bse)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_the_outcomes_units_do_not_matter(data, res, scale, shift):
    moved = fit(data.assign(y=data["y"] * scale + shift))
    for claim, same in [("ate > 0", "ate > 0"), (f"benefit({scale}) > 0.6", "benefit(1) > 0.6")]:
        point = res.breakdown_point(same, along="c")
        assert moved.breakdown_point(claim, along="c") == pytest.approx(point, abs=1e-7)


def test_summary_plots_and_pickle(data):
    res = pickle.loads(pickle.dumps(fit(data.rename(columns={"x": "a<b"}), "y ~ [d] + Q('a<b')")))
    summary = res.summary("benefit >= 0.8")
    point = res.breakdown_point("benefit >= 0.8", along="t")
    assert f"up to {100 * point:.3g}% of the population" in " ".join(summary.as_text().split())
    assert "a<b" not in summary.as_html()
    assert "is not established" in str(res.summary("ate <= 0"))
    assert "cell 2: Q('a<b') = 2" in str(res.conditional(2).summary())
    lines = res.plot_frontiers(["benefit >= 0.5", "ate >= 1"], grid=[0, 0.1]).lines
    assert_allclose(lines[0].get_ydata(), res.frontier("benefit >= 0.5", grid=[0, 0.1]).values)
    assert len(lines) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.identified_set("late"), "Did you mean 'ate'"),
        (lambda res: res.identified_set("qte", quantile=1), "strictly between 0 and 1"),
        (lambda res: res.frontier("qte > 0", quantile=[0.1, 0.2]), "must be a number"),
        (lambda res: res.identified_set("mean", treatment=2), "must be 0 or 1"),
        (lambda res: res.identified_set("cdf"), "needs outcome="),
        (lambda res: res.identified_set("ate", threshold=1), "Unknown option 'threshold'"),
        (lambda res: res.by_cell("ate", c=[0, 0.1]), "single numbers"),
        (lambda res: res.conditional(3), "from 0 to 2"),
        (lambda res: res.trade_off("benefit > 0.5"), "no pair of calibration values"),
        (lambda res: res.trade_off("benefit > 0.5", between=["x", "z"]), "Unknown covariate"),
        (lambda res: res.trade_off("benefit > 0.5", between=[0.1, 0.1]), "two that differ"),
        (lambda res: res.plot_frontiers("ate > 0"), "must be a list"),
        (lambda res: res.model.fit(outcome_bounds=(0, 1)), "must hold every value"),
        (lambda res: res.model.fit(outcome_bounds=(0, np.inf)), "two finite numbers"),
        (lambda res: res.model.fit(n_quantiles=50), "this model uses cells"),
    ],
)
def test_bad_options(res, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(res)


def test_a_formula_with_an_instrument_is_refused(data):
    with pytest.raises(ivs.FormulaError, match=r"\[d\]"):
        fit(data, "y ~ [d ~ w]")


@pytest.mark.parametrize(("target", "option"), [("qte", "quantile"), ("benefit", "threshold")])
def test_the_first_option_broadcasts(data, target, option):
    res, places, cs = fit(data), [0.7, 0.2, 0.4], [0.05, 0.0]
    for method, draws in [(res.identified_set, {}), (res.conf_set, {"reps": 39, "rng": 0})]:
        found = method(target, c=np.array(cs)[:, None], **{option: places}, **draws)
        single = [[tuple(method(target, c=c, **{option: p}, **draws)) for p in places] for c in cs]
        assert_allclose(np.stack(tuple(found), axis=-1), single, atol=1e-12)
