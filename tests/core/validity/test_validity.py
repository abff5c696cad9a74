import itertools

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.proportion import proportions_ztest

import ivsensitivity as ivs
from ivsensitivity._core.design.bins import Distinct, make_bins
from tests.references.robust_programme import FOUR_POINT, counted, fit, monotone_sample

METHODS = ["mourifie_wan", "kitagawa"]


@pytest.mark.parametrize("xi", [0.07, 1.0])
def test_kitagawas_statistic_is_the_greatest_over_every_interval(xi):
    data = monotone_sample(300, 0, direct=1.0).round({"y": 0})
    one, zero = data[data.z == 1], data[data.z == 0]
    weight, best = len(one) / len(data), 0.0
    ends = itertools.combinations_with_replacement(np.unique(data.y), 2)
    for (low, high), d in itertools.product(ends, (0, 1)):
        p, q = ((arm.y.between(low, high) & (arm.d == d)).mean() for arm in (one, zero))
        spread = np.sqrt((1 - weight) * p * (1 - p) + weight * q * (1 - q))
        best = max(best, (q - p if d else p - q) / max(xi, spread))
    expected = np.sqrt(len(one) * len(zero) / len(data)) * best
    assert expected > 0
    assert_allclose(fit(data).test_validity("kitagawa", xi=xi, reps=19, rng=0).statistic, expected)


def test_one_binding_inequality_gives_the_two_sample_test_of_proportions():
    masses = np.array([[[0.4, 0.4], [0.110, 0.090]], [[0.2, 0.2], [0.095, 0.505]]])
    res = fit(counted(masses, rows=(2_000, 2_000)))
    statistic, pvalue = res.test_validity("mourifie_wan", reps=9_999, rng=0)
    expected = proportions_ztest([220, 190], [2_000, 2_000], alternative="larger")
    assert_allclose(statistic, expected[0], rtol=0.02)
    assert_allclose(pvalue, expected[1], atol=0.01)


def test_the_exclusion_statistic_is_inequality_12():
    # Among the treated the greater masses are 0.52 and 0.50, one from each arm.
    masses = np.array([[[0.2, 0.2], [0.52, 0.08]], [[0.1, 0.1], [0.3, 0.5]]])
    statistic, pvalue = fit(counted(masses, rows=(2_000, 2_000))).test_exclusion(reps=9_999, rng=0)
    assert_allclose(statistic, 0.02)
    assert_allclose(pvalue, stats.norm.sf(0.02 / np.sqrt((0.52 * 0.48 + 0.25) / 2_000)), atol=0.01)


def test_defiers_alone_do_not_reject_exclusion():
    res = fit(counted(FOUR_POINT, rows=(10**6, 10**6)))
    assert tuple(res.test_exclusion(rng=0)) == pytest.approx((-0.28, 1.0))
    for method in METHODS:
        found = res.test_validity(method, reps=99, rng=0)
        assert found.rejected
        assert found.pvalue == 0.01
        assert f": rejected at the 5% level ({method}" in str(found)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", [{}, {"weights": "w"}, {"groups": "g"}])
def test_a_direct_effect_is_rejected_and_a_valid_instrument_is_not(method, model):
    for direct in (0.0, 2.0):
        data = monotone_sample(2_000, 1, direct=direct)
        data = data.assign(w=1 + data.index % 3, g=data.index % 80)
        found = fit(data, model=model).test_validity(method, reps=99, rng=0)
        assert found.rejected == (direct > 0)


@pytest.mark.parametrize("adjust", ["cells", "logit"])
def test_covariates_remove_a_violation_that_they_explain(adjust):
    data = monotone_sample(6_000, 2)
    data["x"] = np.random.default_rng(3).random(len(data)) < 0.15 + 0.7 * data.z
    data["y"] += 5 * data.x
    adjusted = fit(data, "y ~ [d ~ z] + x", model={"adjust": adjust})
    assert fit(data).test_validity(reps=99, rng=0).rejected
    assert not adjusted.test_validity(reps=99, rng=0).rejected


@pytest.mark.parametrize("method", METHODS)
def test_every_model_gives_one_answer_whichever_way_the_instrument_runs(method):
    data = monotone_sample(600, 4, direct=1.0)
    expected = fit(data).test_validity(method, rng=0)
    for model in (ivs.IVBreakdown, ivs.IVMonotonicity):
        res = model.from_formula("y ~ [d ~ z]", data).fit()
        assert res.test_validity(method, rng=0) == expected
    turned = fit(data.assign(z=1 - data.z)).test_validity(method, rng=0)
    assert_allclose(turned.statistic, expected.statistic, rtol=0.06)
    assert_allclose(turned.pvalue, expected.pvalue, atol=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_one_seed_gives_one_result(method):
    table = counted(FOUR_POINT, rows=(500, 300))
    rows = table.loc[table.index.repeat(table.n)].drop(columns="n").sample(frac=1, random_state=0)
    expected = fit(table).test_validity(method, rng=5)
    assert 0.01 < expected.pvalue < 1
    assert tuple(fit(rows).test_validity(method, rng=5)) == pytest.approx(tuple(expected))
    with joblib.parallel_config(backend="threading"):
        assert fit(table).test_validity(method, rng=5, n_jobs=2) == expected


def test_default_bins_keep_an_atom_apart_and_edges_may_be_infinite():
    data = monotone_sample(1_000, 7)
    table = fit(data.assign(y=data.y.clip(lower=0)))._design.table
    outcome = Distinct.of(table, table.outcome)
    bins = make_bins(outcome, None)
    assert_array_equal(bins.edges[0], [0, 0])
    assert 5 <= len(bins) <= 11
    given = make_bins(outcome, [-np.inf, 1, np.inf])
    assert_array_equal(given.edges, [[0, 1], [1, data.y.max()]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kitagava"}, "Did you mean 'kitagawa'"),
        ({"method": "mourifie_wan", "xi": 0.3}, "xi needs method='kitagawa'"),
        ({"method": "kitagawa", "xi": 0}, "xi must lie"),
        ({"method": "kitagawa", "bins": 1_000}, "at most 200"),
        ({"bins": 0}, "bins must be from 1"),
        ({"bins": 2.5}, "whole number"),
        ({"bins": "auto"}, "count or a sequence"),
        ({"bins": [1, 0]}, "increasing edges"),
        ({"bins": [0, 1]}, "Widen them"),
        ({"reps": 5}, "too few"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(monotone_sample(1_000, 8)).test_validity(**options)
