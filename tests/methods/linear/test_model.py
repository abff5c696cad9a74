"""Specifications as users write them, their units, bad input, and what is printed."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

import ivsensitivity as ivs
from tests.references.linear_dense import ONE, TWO


def fit(formula, data, **options):
    return ivs.LinearIV.from_formula(formula, data, **options).fit()


def answers(res, effect=1.0, direct=1.0):
    """One number of each kind, in units that the factors undo."""
    at = {"direct": 0.05 * direct, "r2": 0.03}
    ends = [res.params["effect"], res.bse["effect"], *res.identified_set("effect", **at)]
    ends += res.conf_set("effect", **at)
    limit = res.breakdown_conf_int(along="direct")[0] / direct
    return [*np.divide(ends, effect), limit, res.effective_f, res.breakdown_point(along="r2")]


def same(found, expected, rel=1e-7):
    assert answers(found) == pytest.approx(answers(expected), rel=rel)


def words(res, *claim):
    return " ".join(str(res.summary(*claim)).split())


@pytest.mark.parametrize(("y", "d", "z"), [(1e9, 1e-6, 1e4), (1e-12, 1e5, 1e-7)])
@pytest.mark.slow
def test_units_do_not_matter(firms, y, d, z):
    scaled = firms.assign(
        y=y * (firms.y + 1e4),
        d=d * firms.d,
        z1=z * firms.z1,
        z2=z * firms.z2,
        x1=1e-20 * firms.x1,
        x2=1e15 * (firms.x2 + 1e3),
    )
    found, expected = (
        fit(TWO, data, absorb=["region", "year"], groups=["firm", "year"])
        for data in (scaled, firms)
    )
    assert answers(found, y / d, y / z) == pytest.approx(answers(expected), rel=1e-7)
    assert found.calibrate().r2.tolist() == pytest.approx(expected.calibrate().r2.tolist())
    bands = [res.frontier_band(grid=3, reps=99, rng=0).lower for res in (found, expected)]
    assert bands[0] * z / y == pytest.approx(bands[1], rel=1e-5)


def test_nearly_collinear_controls_keep_their_span(firms):
    data = firms.assign(
        t=2005 + firms.year % 11, c=firms.year % 11 - 5, close=firms.x1 + 1e-5 * firms.x2
    )
    quartic = "y ~ [d ~ z1] + x1 + {1} + {0} + I({0}**2) + I({0}**3) + I({0}**4)"
    res = fit(quartic.format("t", "close"), data)
    assert not res.notes
    same(res, fit(quartic.format("c", "x2"), data))


def test_collinear_terms_are_left_out_with_a_note(firms):
    data = firms.assign(
        both=firms.x1 - firms.x2, fixed=np.sin(firms.firm), twice=2 * firms.z1, one=1
    )
    res = fit("y ~ [d ~ z1 + twice] + x1 + x2 + both + fixed + one", data, absorb="firm")
    assert res.notes == ("Left out as collinear with other terms: both, fixed, one, twice.",)
    same(res, fit(ONE, data, absorb="firm"))


def test_absorbing_equals_dummies(firms):
    data = firms.assign(a=firms.year % 7, b=firms.firm % 5)
    dummies = fit(f"{TWO} + C(a) + C(b)", data, weights="w")
    same(fit(TWO, data, absorb=["a", "b"], weights="w"), dummies)
    same(fit(TWO, data, absorb="a:b"), fit(f"{TWO} + C(a) * C(b)", data))


def test_degrees_of_freedom_count_connected_effects(firms):
    data = firms.assign(a=firms.firm % 6).assign(b=lambda f: f.year % 3 + 3 * (f.a > 2))
    models = (
        ivs.LinearIV.from_formula(ONE, data, absorb=["a", "b"]),
        ivs.LinearIV.from_formula(ONE + " + C(a) + C(b)", data),
    )
    same(*(model.fit(cov_type="unadjusted") for model in models), rel=1e-9)


def test_many_levels_are_absorbed_without_a_matrix_of_dummies(firms):
    fit(ONE, firms)
    tracemalloc.start()
    res = fit(ONE + " + C(firm)", firms)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(firms) * 240 * 8 / 3
    assert "C(firm) (240 levels)" in words(res)
    same(res, fit(ONE, firms, absorb="firm"))


def test_singletons_leave_in_turn(firms):
    # The first is alone in its firm; once it has gone, the second is alone in its year.
    extra = firms[:2].assign(firm=[999, 0], year=999)
    res = fit(ONE, pd.concat([firms, extra]), absorb=["firm", "year"], groups="firm")
    assert res.nobs == len(firms) and "2 singleton rows" in res.notes[0]
    same(res, fit(ONE, firms, absorb=["firm", "year"], groups="firm"))


def test_interacted_instruments_keep_a_reference_level(firms):
    data = firms.assign(q=firms.firm % 3, t=firms.year % 2).assign(
        d=lambda f: f.d + 2 * f.q * (1 + f.t)
    )
    res = fit("y ~ [d ~ C(q):C(t)] + C(t)", data)
    names = ["C(q)[1]:C(t)[0]", "C(q)[1]:C(t)[1]", "C(q)[2]:C(t)[0]", "C(q)[2]:C(t)[1]"]
    assert res.by_instrument().index.tolist() == names and not res.notes
    dummies = {f"{q}{t}": (data.q == q) * (data.t == t) * 1.0 for q in (1, 2) for t in (0, 1)}
    same(res, ivs.LinearIV(data.y, data.d, pd.DataFrame(dummies), data.t).fit())


@pytest.mark.parametrize(
    "options", [{}, {"absorb": "year"}, {"groups": "firm", "weights": "w"}], ids=str
)
@pytest.mark.parametrize("small_sample", ["auto", True])
def test_frequency_weights_equal_repeated_rows(firms, options, small_sample):
    data = firms.assign(n=1 + firms.index % 3)
    counted = ivs.LinearIV.from_formula(TWO, data, freq_weights="n", **options)
    repeated = ivs.LinearIV.from_formula(TWO, data.loc[data.index.repeat(data.n)], **options)
    same(counted.fit(small_sample=small_sample), repeated.fit(small_sample=small_sample))


def test_perfect_compliance_is_ols(firms):
    res = fit(ONE, firms.assign(d=firms.z1))
    assert res.effective_f == np.inf and "infinite" in words(res)
    assert tuple(res.conf_set("effect")) == pytest.approx(res.conf_int().loc["ols"].tolist())
    assert np.isfinite(res.calibrate().to_numpy()).all()


@pytest.mark.filterwarnings("ignore::ivsensitivity.SmallSampleWarning")
def test_an_outcome_without_noise(firms):
    res = fit(TWO, firms.assign(y=2 * firms.d + firms.x1))
    assert tuple(res.conf_set("effect")) == pytest.approx((2, 2))
    assert res.breakdown_conf_int(along="direct")[0] > 0.5


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ [d + x1 ~ z1 + z2]", {}, ivs.FormulaError, "treatment"),
        (
            "y ~ [d ~ region] + x1",
            {"absorb": "firm"},
            ivs.DataError,
            "absorb the instrument 'region'",
        ),
        ("y ~ [d ~ z1 + I(x1 - x2)] + x1 + x2", {}, ivs.DataError, r"instrument 'I\(x1 - x2\)'"),
        ("y ~ [region ~ z1] + C(firm)", {}, ivs.DataError, "absorb the treatment 'region'"),
        ("region ~ [d ~ z1] + C(firm)", {}, ivs.DataError, "absorb the outcome 'region'"),
        (ONE, {"absorb": "u"}, ivs.DataError, "No rows are left: each is alone"),
        (ONE + " + C(u):x1", {}, ivs.DataError, r"Drop or coarsen 'C\(u\):x1'"),
    ],
)
def test_a_bad_specification_names_its_cause(firms, formula, options, error, message):
    with pytest.raises(error, match=message):
        fit(formula, firms, **options)


def test_too_few_rows_and_a_zero_first_stage(firms):
    with pytest.raises(ivs.DataError, match="5 observations are too few"):
        fit(ONE, firms[:5])
    with pytest.raises(ivs.DataError, match="first stage is zero"):
        ivs.LinearIV(np.arange(40), [0, 1] * 20, [0, 0, 1, 1] * 10).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit(cov_type="clustered"), "groups="),
        (lambda m: m.fit("published"), "Unknown method"),
        (lambda m: m.fit(direct_sign=2), "1, -1, or 0"),
        (lambda m: m.fit(direct_scale={"nearc": 1}), "Did you mean 'nearc4'"),
        (lambda m: m.fit(direct_scale=[1, 2]), "2 values for 1 instruments"),
        (lambda m: m.fit().identified_set("effect", r2=0.1, r2_outcome=0.1), "cannot be combined"),
        (lambda m: m.fit().identified_set("effect", direct=-1), "at least 0"),
        (lambda m: m.fit().local_to_zero(sd=-1), "at least 0"),
        (lambda m: m.fit().calibrate(k=0), "k must"),
        (lambda m: m.fit().calibrate(together=["blak"]), "Did you mean 'black'"),
        (lambda m: m.fit().falsification_frontier(), "several instruments"),
        (lambda m: m.fit().plot_contours("0 <= effect <= 1"), "one inequality"),
    ],
)
def test_a_bad_option_says_what_to_do(card, call, message):
    with pytest.raises(ValueError, match=message):
        call(card)


def test_the_summary_in_words(card):
    text = words(card.fit())
    assert "95% Anderson-Rubin set is" in text and "critical value 23.1" in text
    assert "moves lwage directly by up to 0.04207" in text and "all of the reduced form" in text
    assert "as strong as black, the strongest control" in text
    assert "is not established" in words(card.fit(), "late >= 0.2")


def test_results_pickle_and_sit_in_tables(card, firms):
    res, other = card.fit(), fit(TWO, firms)
    assert words(pickle.loads(pickle.dumps(res))) == words(res)
    assert pickle.loads(pickle.dumps(res.frontier())).contains(r2=0.01, direct=0.01)
    assert "0.1315" in summary_col([res, other]).as_text()
    found = ivs.compare([res, other], "late >= 0").to_frame()
    assert found.loc["breakdown in direct"].iloc[0] == pytest.approx(0.042068, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("conf", [False, True])
def test_contours_mark_the_benchmarks(card, conf):
    res = card.fit()
    ax = res.plot_contours(conf=conf, k=2)
    (mark,) = (line for line in ax.lines if line.get_label() == "2 times black")
    expected = res.calibrate(k=2).loc["black", ["r2_instrument", "r2_outcome"]]
    assert mark.get_xydata()[0] == pytest.approx(expected.to_numpy())
    first, second = ax.collections[-1].get_paths()[0].vertices[::5].T
    sets = res.conf_set if conf else res.identified_set
    assert sets("effect", r2_instrument=first, r2_outcome=second).lower == pytest.approx(
        0, abs=0.003
    )


def test_a_running_variable_is_no_yardstick(firms):
    res = fit("y ~ [d ~ I(z1 > 0)] + z1 + x1", firms.assign(d=firms.d + 2 * (firms.z1 > 0)))
    assert res.calibrate().r2_instrument["z1"] == 1
    assert "Not used as a yardstick: z1" in words(res) and "as strong as x1" in words(res)


def test_a_size_for_each_instrument_points_to_direct_scale(card):
    with pytest.raises(TypeError, match="direct_scale"):
        card.fit().identified_set("effect", direct={"nearc4": 0.01})
    found = card.fit(direct_scale={"nearc4": 0.01}).identified_set("effect", direct=1)
    assert tuple(found) == pytest.approx((0.100244, 0.162764), abs=1e-6)
