"""Identified sets, breakdown points and calibration, against their definitions."""

import numpy as np
import pandas as pd
import pytest

import ivsensitivity as ivs
from tests.references.linear_dense import ONE, TWO, in_set, partial_r2, residual, two_stage

pytestmark = pytest.mark.filterwarnings("ignore::ivsensitivity.SensitivityWarning")


def confounded(rng, count, nobs=120):
    """Draw a sample with a real omitted variable and direct effects, and measure them."""
    x, hidden = rng.normal(size=(nobs, 2)), rng.normal(size=nobs)
    z = rng.normal(size=(nobs, count)) @ rng.normal(size=(count, count)) + x[:, :1]
    z += np.outer(hidden, rng.normal(0, 0.3, count))
    d = z @ rng.normal(0, 0.5, count) + hidden * rng.normal() + rng.normal(size=nobs)
    effect, direct = rng.normal(), rng.uniform(0, 0.2)
    error = residual(rng.normal(size=nobs), z, x, hidden)
    return x, z, d, hidden, error, effect, direct


def strengths(y, d, z, x, hidden, effect):
    return partial_r2(hidden, z, x), partial_r2(y - effect * d, hidden, z, x)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_truth_lies_inside(count):
    rng = np.random.default_rng(count)
    for _ in range(15):
        x, z, d, hidden, error, effect, direct = confounded(rng, count)
        y = effect * d + z @ rng.uniform(-direct, direct, count) + hidden * rng.normal() + error
        first, second = strengths(y, d, z, x, hidden, effect)
        model, at = ivs.LinearIV(y, d, z, x), {"r2_instrument": first, "r2_outcome": second}
        wide, sharp = (
            model.fit(m).identified_set("effect", direct=direct, **at)
            for m in ("analytic", "sharp")
        )
        assert effect in wide and effect in sharp
        assert wide.lower <= sharp.lower + 1e-9 and sharp.upper <= wide.upper + 1e-9


def test_with_one_instrument_the_truth_attains_an_end():
    rng = np.random.default_rng(0)
    for _ in range(20):
        x, z, d, hidden, error, effect, direct = confounded(rng, 1)
        push = rng.choice([-1, 1])
        same_way = np.sign(residual(hidden, x) @ z[:, 0])
        y = effect * d + push * (direct * z[:, 0] + same_way * hidden) + error
        first, second = strengths(y, d, z, x, hidden, effect)
        res = ivs.LinearIV(y, d, z, x).fit()
        found = res.identified_set("effect", direct=direct, r2_instrument=first, r2_outcome=second)
        assert np.abs(np.ravel(found.intervals) - effect).min() < 1e-7


@pytest.mark.slow
def test_sets_of_every_shape_equal_the_definition():
    rng, trials, shapes = np.random.default_rng(1), np.tan(np.linspace(-1.57, 1.57, 301)), set()
    for _ in range(60):
        count = rng.integers(1, 4)
        x, z, d, hidden, error, effect, direct = confounded(rng, count)
        y, (first, second) = 3 * effect * d + hidden + error, rng.uniform(0, 0.8, 2)
        sign, scale = rng.integers(-1, 2, count), rng.uniform(0, 2, count)
        res = ivs.LinearIV(y, d, z, x).fit(direct_sign=sign, direct_scale=scale)
        found = res.identified_set("effect", direct=direct, r2_instrument=first, r2_outcome=second)
        box = -scale * (sign <= 0), scale * (sign >= 0)
        expected = in_set(trials, y, d, z, x, direct, first, second, *box)
        np.testing.assert_array_equal(found.contains(trials), expected)
        shapes.add((len(found.intervals), np.isfinite(found.lower)))
    assert shapes == {(1, True), (1, False), (2, False)}


def test_sharp_sets_ask_each_instrument_to_fit(firms):
    res = ivs.LinearIV.from_formula(TWO, firms).fit(
        "sharp", direct_sign={"z1": 1}, direct_scale={"z2": 2}
    )
    design = np.column_stack([firms[["z1", "z2", "x1", "x2"]], np.ones(len(firms))])
    (reduced, first), trials = (
        np.linalg.lstsq(design, firms[["y", "d"]], rcond=None)[0][:2].T,
        np.linspace(-1, 2, 601),
    )
    needed = reduced - np.outer(trials, first)
    for direct in (0.001, 0.1, 0.3):
        fits = (needed[:, 0] >= 0) & (needed[:, 0] <= direct) & (np.abs(needed[:, 1]) <= 2 * direct)
        found = res.identified_set("effect", direct=direct)
        np.testing.assert_array_equal(found.contains(trials), fits)
    assert fits.any()


def test_nothing_relaxed_gives_the_estimate(firms):
    res = ivs.LinearIV.from_formula(TWO, firms).fit()
    assert tuple(res.identified_set("late")) == (res.params["effect"],) * 2


@pytest.mark.parametrize("method", ["analytic", "sharp"])
@pytest.mark.parametrize(
    "along", ["direct", "r2", {"direct": 1, "r2_instrument": 2, "r2_outcome": 1}], ids=str
)
def test_a_claim_breaks_where_the_set_first_leaves_it(firms, method, along):
    res = ivs.LinearIV.from_formula(TWO, firms).fit(method)
    point = res.breakdown_point("0.1 <= effect <= 1.2", along=along)
    rates = {along: 1} if isinstance(along, str) else along
    near = point * np.array([0.9999, 1.0001])
    lower, upper = res.identified_set("effect", **{k: rate * near for k, rate in rates.items()})
    assert ((lower >= 0.1) & (upper <= 1.2)).tolist() == [True, False]


def test_a_sign_breaks_with_the_first_stage_if_that_goes_first(firms):
    res = ivs.LinearIV.from_formula(ONE, firms.assign(y=firms.y + 5 * firms.z1)).fit()
    share = partial_r2(firms.d, firms.z1, firms[["x1", "x2"]])
    odds = share / (1 - share)
    assert res.breakdown_point(along="r2") == pytest.approx(
        (np.sqrt(odds**2 + 4 * odds) - odds) / 2
    )


def test_a_direct_effect_of_the_harmless_sign_never_breaks_a_claim(card):
    assert card.fit(direct_sign=-1).breakdown_point(along="direct") == np.inf
    assert card.fit(direct_sign=1).breakdown_point(along="direct") == pytest.approx(
        0.042068, abs=1e-6
    )
    assert "of any size of the sign given" in " ".join(
        str(card.fit(direct_sign=-1).summary()).split()
    )


def test_an_effect_of_exactly_zero_takes_no_sign_from_rounding():
    cells = np.indices((2, 2, 2)).reshape(3, -1)
    data = dict(zip("zdy", cells, strict=True), n=[200, 200, 50, 50, 100, 100, 150, 150])
    res = ivs.LinearIV.from_formula("y ~ [d ~ z]", data, freq_weights="n").fit()
    assert res.params[["effect", "reduced_form", "ols"]].tolist() == [0, 0, 0]
    assert res.breakdown_point(along="direct") == 0
    assert "not significant" in str(res.summary())


def test_a_benchmark_is_the_strength_of_the_best_combination(firms):
    res = ivs.LinearIV.from_formula("y ~ [d ~ z1] + x1 + x2 + w", firms).fit()
    found = res.calibrate(k=2, together={"both": ["x1", "w"]}).loc["both"]
    group = firms[["x1", "w"]]
    first = partial_r2(firms.z1, group, firms.x2)
    angles = np.linspace(0, np.pi, 4001)
    pair = firms[["y", "d"]].to_numpy()
    left, before = (residual(pair, firms.z1, firms.x2, *extra) for extra in ([group], []))
    blends = np.array([np.cos(angles), np.sin(angles)])
    second = np.max(
        1
        - np.sum(left.T @ left @ blends * blends, 0)
        / np.sum(before.T @ before @ blends * blends, 0)
    )
    overlap = 2 * first**2 / ((1 - 2 * first) * (1 - first))
    outcome = (np.sqrt(2) + np.sqrt(overlap)) ** 2 / (1 - overlap) * second / (1 - second)
    assert found.r2_instrument == pytest.approx(2 * first / (1 - first))
    assert found.r2_outcome == pytest.approx(min(outcome, 1), rel=1e-5)
    assert tuple(res.identified_set("effect", r2=found.r2)) == pytest.approx(
        (found.lower, found.upper)
    )


def test_with_several_instruments_a_benchmark_explains_their_best_combination(firms):
    found = ivs.LinearIV.from_formula(TWO, firms).fit().calibrate()
    share = partial_r2(firms.x1, firms[["z1", "z2"]], firms.x2)
    assert found.r2_instrument["x1"] == pytest.approx(share / (1 - share))


def test_local_to_zero_moves_the_estimate_as_a_direct_effect_would(firms):
    def fit(data):
        return ivs.LinearIV.from_formula(TWO, data, weights="w").fit()

    res, without = fit(firms), fit(firms.assign(y=firms.y - 0.1 * firms.z2))
    assert res.local_to_zero(mean={"z2": 0.1}).effect == pytest.approx(without.params["effect"])
    shift = res.params["effect"] - without.params["effect"]
    assert res.local_to_zero(sd=[0, 0.1]).se == pytest.approx(np.hypot(res.bse["effect"], shift))


@pytest.mark.filterwarnings("error")
def test_a_direct_effect_is_measured_where_there_is_no_first_stage(firms):
    res = ivs.LinearIV.from_formula(ONE, firms, groups="firm").fit()
    never = firms.assign(d=0, y=0.2 * firms.z1 + firms.e)
    found = res.calibrate_direct(never).loc["z1"]
    assert found.direct == pytest.approx(
        two_stage(never.y, never.z1, never.z1, never[["x1", "x2"]])
    )
    assert found.lower < 0.2 < found.upper and found.first_stage == 0
    assert found.share == pytest.approx(found.direct / res.params["reduced_form"])
    with pytest.warns(ivs.SensitivityWarning, match="z1 moves d in these rows too"):
        same = res.calibrate_direct(firms)
    assert same.se["z1"] == pytest.approx(res.bse["reduced_form"])
    with pytest.raises(TypeError, match=r"data\[mask\]"):
        res.calibrate_direct(pd.Series([True, False]))


@pytest.mark.filterwarnings("error")
def test_the_adaptive_set_names_the_instruments_that_it_leaves_out(firms):
    res = ivs.LinearIV.from_formula("y ~ [d ~ z1 + z2 + x2] + x1", firms).fit()
    with pytest.warns(ivs.WeakInstrumentWarning, match="leaves out x2"):
        assert tuple(res.falsification_adaptive_set()) == tuple(
            sorted(res.by_instrument().effect[:2])
        )
    assert res.by_instrument().effect["x2"] in res.falsification_adaptive_set(min_f=0)
