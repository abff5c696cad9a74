"""Clusters, fixed effects and other packages' keywords."""

import inspect
import threading

import numpy as np
import pytest

import ivsensitivity as ivs
from ivsensitivity._core.errors import held_warnings, warn
from ivsensitivity._core.input.reading import evaluate_formula, read_arrays
from ivsensitivity._core.input.sample import Kinds
from tests.references.subjects import CLEAN, Subject, assert_same_rows, read

LINEAR = Kinds("linear", "linear")


def test_two_way_clusters_are_refused_where_they_are_not_offered(model, data):
    if model.name == "LinearIV":
        with pytest.raises(ivs.DataError, match="one or two ways"):
            model.fit(data, groups=["g", "w", "x"])
        return
    for groups in (["g", "w"], "g + w", data[["g", "w"]], [data.g, data.w], [data.g, "w"]):
        with pytest.raises(ivs.DataError, match=r"groups lists g, w.*LinearIV offers two-way"):
            model.fit(data, groups=groups)


def test_clusters_as_a_list_of_one_or_an_interaction(data):
    assert_same_rows(read(data, groups=["g"]), read(data, groups="g"))
    assert_same_rows(read(data, groups="g:w"), read(data, groups=10 * data.g + data.w))


def test_a_regressions_sample(data):
    holed = data.assign(g=data.g.mask(data.index == 3))
    found = read(
        holed,
        "y ~ [w ~ z + C(x):C(t)] + u + u:z",
        kinds=LINEAR,
        absorb=["g", "x:t"],
        groups=["g", "t"],
    )
    kept = data.drop(3)
    assert found.instruments.terms == (("z",), ("C(x)", "C(t)"))
    np.testing.assert_equal(found.treatment, kept.w)
    np.testing.assert_equal(found.covariates.factors["u"], kept.u)
    np.testing.assert_equal(found.absorb["x:t"], 2 * (kept.x - 1) + kept.t)
    np.testing.assert_equal([found.groups, found.second_groups], [kept.g, kept.t])
    arrays = read_arrays(
        kept.y, kept.w, kept[["z", "t"]], None, kinds=LINEAR, absorb=kept[["g", "x"]]
    )
    assert arrays.info.instrument == "z + t" and list(arrays.absorb) == ["g", "x"]


def test_a_control_in_the_block_is_not_sent_out_of_the_covariates(data):
    for kinds in (Kinds(), LINEAR):
        with pytest.raises(ivs.FormulaError, match="leave it out of the block"):
            read(data, "y ~ [d ~ z + x] + x", kinds=kinds)


def test_a_discontinuity_design_is_sent_to_the_linear_model(data):
    for formula in ("y ~ [d ~ z] + u + u:z", "y ~ [d ~ I(u > 0)] + u"):
        assert read(data, formula, kinds=LINEAR).nobs == len(data)
        with pytest.raises(ivs.FormulaError, match=r"(term 'u:z'|covariate u are).*LinearIV"):
            read(data, formula)
    with pytest.raises(ivs.FormulaError, match="'d' is also a covariate, in the term 'd:u'"):
        read(data, "y ~ [d ~ z] + d:u", kinds=LINEAR)


def test_one_reading_serves_several_models(data):
    coded = data.assign(d=12 + 4 * data.d)
    both = evaluate_formula(CLEAN, coded, {}, kinds=LINEAR, absorb="w")
    assert both.sample(LINEAR).info == read(coded, kinds=LINEAR, absorb="w").info
    expected = read(coded, CLEAN + " + C(w)")
    assert_same_rows(both.sample(Kinds()), expected)
    assert both.sample(Kinds()).info == expected.info


@pytest.mark.parametrize(
    ("keyword", "ours"),
    [("cluster", "groups="), ("se", "groups="), ("seed", "rng="), ("pweight", "weights=")],
)
def test_other_packages_keywords_for_a_model(model, data, keyword, ours):
    res = model.fit(data)
    for call in (
        lambda **k: model.fit(data, **k),
        lambda **k: type(res.model)(data.y, data.d, data.z, **k),
        res.model.fit,
    ):
        with pytest.raises(TypeError, match=f"Unknown option '{keyword}'.*{ours}"):
            call(**{keyword: 1})


def test_other_packages_keywords_for_results(data):
    res = Subject("IVBreakdown").fit(data)
    for keyword, ours in {
        "seed": "rng=",
        "B": "reps=",
        "n_boot": "reps=",
        "level": "alpha=",
    }.items():
        for method in (res.frontier_band, res.breakdown_conf_int, res.summary):
            with pytest.raises((TypeError, ValueError), match=ours):
                method(**{keyword: 1})
        with pytest.raises(TypeError, match=ours):
            ivs.audit(CLEAN, data, **{keyword: 1})
    with pytest.raises(ValueError, match="groups="):
        res.conf_set("late", cluster="g")
    with pytest.raises(TypeError, match="Did you mean 'alpha'"):
        res.conf_int(alhpa=0.1)
    with pytest.raises(TypeError, match="rng="):
        ivs.datasets.simulate_treatment(10, seed=1)
    assert list(inspect.signature(res.conf_int).parameters) == ["alpha"]


def test_held_warnings_belong_to_one_thread():
    with pytest.warns(ivs.SensitivityWarning) as caught, held_warnings() as held:
        warn("mine")
        thread = threading.Thread(target=warn, args=["another's"])
        thread.start()
        thread.join()
    assert [str(w.message) for w in caught] == ["another's"]
    assert held == [("mine", ivs.SensitivityWarning)]
