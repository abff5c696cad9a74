import itertools
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.proportion import proportions_ztest

import ivsensitivity as ivs
from ivsensitivity._core.design.binned_arms import arm_covariance, arm_masses
from ivsensitivity._core.design.bins import Distinct, make_bins
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.validity.contrasts import local_linear
from ivsensitivity._core.validity.instrument_tests import instrument_tests
from tests.references.robust_programme import FOUR_POINT, counted, fit, monotone_sample

METHODS = ["mourifie_wan", "kitagawa", "mourifie_wan_kernel"]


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


@pytest.mark.slow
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


@pytest.mark.parametrize("method", METHODS[:2])
def test_one_seed_gives_one_result(method):
    table = counted(FOUR_POINT, rows=(500, 300))
    rows = table.loc[table.index.repeat(table.n)].drop(columns="n").sample(frac=1, random_state=0)
    expected = fit(table).test_validity(method, rng=5)
    assert 0.01 < expected.pvalue < 1
    assert tuple(fit(rows).test_validity(method, rng=5)) == pytest.approx(tuple(expected))
    with joblib.parallel_config(backend="threading"):
        assert fit(table).test_validity(method, rng=5, n_jobs=2) == expected


@pytest.mark.parametrize("method", [*METHODS, "exclusion"])
@pytest.mark.parametrize("model", [{}, {"weights": "w"}])
def test_negating_the_outcome_changes_nothing(method, model):
    # An odd number of rows puts the median on a cut, and whole numbers fall on equal bins' edges.
    data = monotone_sample(505, 9, direct=0.6, always=0.0).assign(w=1 + np.arange(505) % 3)
    whole = data.assign(y=data.y.round().clip(-1, 3))
    for rows, bins in ((data, None), (whole, None if "kernel" in method else 2)):
        found = []
        for sign in (1, -1):
            res = fit(rows.assign(y=sign * rows.y), model=model)
            test = (
                res.test_exclusion if method == "exclusion" else partial(res.test_validity, method)
            )
            found.append(tuple(test(bins=bins, reps=99, rng=0)))
        assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize("size", [7, 25, 101, 110])
def test_quantile_bins_are_symmetric(size):
    values = np.arange(float(size)) ** 2
    outcome = Distinct(values, np.full(size, 1 / size), np.arange(size), size)
    for count in (4, 5, 6):
        found, mirrored = (make_bins(y, None, count).index for y in (outcome, outcome.negated()))
        assert_array_equal(found, mirrored.max() - mirrored[::-1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ivsensitivity.WeakInstrumentWarning")
def test_a_rare_arm_does_not_reject_a_valid_instrument():
    def rejected(seed):
        rng = np.random.default_rng(seed)
        z, rank = rng.random(1_000) < 0.95, rng.random(1_000)
        d = (rank < 0.2 + 0.2 * z) * 1
        data = {"y": d + rng.normal(size=1_000), "d": d, "z": z * 1, "x": np.arange(1_000) % 2}
        res = fit(data, "y ~ [d ~ z] + x", model={"adjust": "cells"}, small_sample=False)
        return res.test_validity(reps=99, rng=seed).rejected

    assert sum(map(rejected, range(25))) <= 3


def test_with_few_clusters_one_inequality_gives_the_t_test_of_cluster_means():
    treated_failures = np.array([[14, 30, 22, 36, 18], [8, 20, 10, 22, 15]])
    rows = [
        (y, d, z, 5 * z + g, n)
        for (z, g), k in np.ndenumerate(treated_failures)
        for y, d, n in (
            (0, 1, k),
            (1, 1, 50 * (1 + 6 * z) - k),
            (0, 0, 225 - 150 * z),
            (1, 0, 225 - 150 * z),
        )
    ]
    data = pd.DataFrame(rows, columns=["y", "d", "z", "g", "n"])
    statistic, pvalue = fit(data, model={"groups": "g"}).test_validity(
        "mourifie_wan", reps=9_999, rng=0
    )
    welch = stats.ttest_ind(*treated_failures, equal_var=False).statistic
    # Leaving out one of ten clusters inflates each arm's variance by (9 / 10) / (4 / 5).
    assert_allclose(statistic, welch / np.sqrt(1.125), rtol=1e-6)
    assert_allclose(pvalue, stats.t.sf(statistic, 9), atol=0.01)


def test_the_kernels_weights_are_those_of_a_local_linear_regression():
    rng = np.random.default_rng(0)
    centres, shares, response = np.sort(rng.random(9)), rng.dirichlet(np.full(9, 20)), rng.random(9)
    weights = local_linear(centres, shares, 0.15) * shares[:, None]
    assert weights.min() >= 0
    unclipped = np.flatnonzero(weights.min(axis=0) > 0)
    assert unclipped.size
    for k in unclipped:
        kernel = stats.norm.pdf(centres, centres[k], 0.15) * shares
        expected = np.polyfit(centres - centres[k], response, 1, w=np.sqrt(kernel))[1]
        assert_allclose(np.average(response, weights=weights[:, k]), expected)


@pytest.mark.parametrize("bandwidth", [1e-6, 0.3, 3, 1e6])
def test_no_bandwidth_rejects_a_population_that_is_valid(bandwidth):
    # The compliers are all at the top, where a line through their density turns negative below.
    stayers, compliers = np.full(20, 0.02), np.r_[np.zeros(17), 0.05, 0.05, 0.1]
    masses = np.array([[stayers + compliers, stayers], [stayers, stayers + compliers]])
    res = fit(counted(masses, rows=(10**8, 10**8)))
    assert res.test_validity("mourifie_wan_kernel", bandwidth=bandwidth, reps=99, rng=0).pvalue == 1


def dosed(shares, direct=0.0):
    """Fit IVBreakdown to exact counts, from the shares of those with doses (D(0), D(1))."""
    rows = [
        (y, doses[z], z, round(20_000 * share * (0.5 + (2 * y - 1) * direct * z)))
        for (doses, share), z, y in itertools.product(shares.items(), (0, 1), (0, 1))
    ]
    data = pd.DataFrame(rows, columns=["y", "d", "z", "n"])
    return ivs.IVBreakdown.from_formula("y ~ [d ~ z]", data, freq_weights="n").fit()


def test_an_ordered_treatment_has_suns_inequalities():
    def rejected(res):
        return [res.test_validity(m, reps=99, rng=0).rejected for m in ("dose", *METHODS)]

    valid = {(8, 8): 0.2, (10, 12): 0.3, (12, 12): 0.2, (16, 16): 0.3}
    assert rejected(dosed(valid)) == [False] * 4
    assert rejected(dosed({doses[::-1]: share for doses, share in valid.items()})) == [False] * 4
    assert rejected(dosed(valid, direct=0.1)) == [False, True, True, True]
    # Those who fall from 12 to 10 leave no trace at the lowest or the highest dose.
    crossing = dosed({(8, 10): 0.3, (12, 10): 0.03, (12, 12): 0.37, (16, 16): 0.3})
    assert rejected(crossing) == [True] * 4
    expected = proportions_ztest([14_000, 13_400], [20_000] * 2)[0]
    assert_allclose(crossing.test_validity("dose", reps=99, rng=0).statistic, expected, rtol=1e-3)


@pytest.mark.parametrize(("digits", "middle"), [(0, "mourifie_wan"), (6, "mourifie_wan_kernel")])
def test_the_audits_tests_suit_the_outcome_and_are_the_public_ones(digits, middle):
    res = fit(monotone_sample(600, 10, direct=0.5).round({"y": digits}))
    run = Bootstrap.of(alpha=0.05, reps=99, rng=1, n_jobs=None, progress=False)
    found = instrument_tests(res._design, run)
    assert list(found) == ["kitagawa", middle, "exclusion"]
    assert found[middle] == res.test_validity(middle, reps=99, rng=1)


@pytest.mark.parametrize("adjust", ["cells", "logit", "spline"])
def test_the_masses_covariance_is_that_of_their_dense_influence(adjust):
    data = monotone_sample(900, 6).assign(x=np.arange(900) % 12, g=np.arange(900) % 61)
    adjustment = fit(
        data, "y ~ [d ~ z] + x", model={"adjust": adjust, "groups": "g"}
    )._design.adjustment
    label = np.digitize(adjustment.table.outcome, [0, 1])
    means, influence = zip(*(adjustment.arm_mean(np.eye(3)[label], z) for z in (0, 1)), strict=True)
    assert_allclose(arm_masses(adjustment, label, 3), means, atol=1e-8)
    expected = adjustment.table.units.covariance(np.hstack(influence))
    assert_allclose(arm_covariance(adjustment, label, 3).reshape(6, 6), expected, atol=1e-10)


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
        ({"method": "mourifie_wan_kernel", "bins": 5}, "bins needs method='kitagawa' or"),
        ({"bandwidth": 0.3}, "bandwidth needs method='mourifie_wan_kernel'"),
        ({"method": "mourifie_wan_kernel", "bandwidth": -1}, "bandwidth must lie"),
        ({"method": "dose"}, "needs an ordered treatment"),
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
