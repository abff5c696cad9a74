"""The correction for few clusters, against refits and textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import ivsensitivity as ivs
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.clusters import with_small_sample
from ivsensitivity._core.design.design import build_design
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.inference.resampling import Bootstrap, TableSampler
from ivsensitivity._core.input.reading import caller_namespace, read_formula

thin_cells = pytest.mark.filterwarnings("ignore:.*thin cells")


def sample(data, tail="", **options):
    return read_formula("y ~ [d ~ z]" + tail, data, caller_namespace(0), **options)


def corrected(data, tail="", small_sample="auto", adjust="auto", **options):
    return with_small_sample(build_design(sample(data, tail, **options), adjust), small_sample)


def villages(assigned, sizes, seed=0):
    """A trial by cluster. The ITT is 0.5."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(assigned)), sizes)
    z, u = np.asarray(assigned)[g] * 1, rng.random(len(g))
    d = (u < 0.2 + 0.5 * z) * 1
    y = d + 0.5 * rng.normal(size=len(assigned))[g] + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "d": d, "z": z, "g": g, "pair": g // 2, "x": rng.random(len(g))})


def itt(data):
    return np.diff(data.groupby("z").y.mean())[0]


def test_the_variance_is_that_of_refitting_without_each_cluster():
    data = villages(np.arange(12) < 5, np.arange(12) ** 2 + 8)
    changes = np.array([itt(data[data.g != g]) - itt(data) for g in range(12)])
    baseline = Baseline.of(corrected(data, groups="g"))
    assert baseline.covariance[1, 1] == pytest.approx(11 / 12 * changes @ changes)
    shares = data.groupby(["z", "g"]).size().div(data.groupby("z").size())
    assert baseline.df == pytest.approx((shares**2).sum() ** 2 / (shares**4).sum() - 1)


@pytest.mark.parametrize("pairs", [10, 80])
def test_paired_clusters_give_the_paired_t_test(pairs):
    data = villages(np.arange(2 * pairs) % 2, 12)
    means = data.groupby("g").y.mean().to_numpy()
    expected = stats.ttest_rel(means[1::2], means[::2])
    design = corrected(data, " + C(pair)", groups="g")
    baseline = Baseline.of(design)
    assert baseline.itt / baseline.covariance[1, 1] ** 0.5 == pytest.approx(expected.statistic)
    assert baseline.df == pytest.approx(expected.df)
    assert f"{pairs} blocks" in dict(design.table.units.facts())["Small-sample correction"]


def test_pairs_are_found_under_a_logit():
    data = villages(np.arange(40) % 2, 30)
    means = data.groupby("g").y.mean().to_numpy()
    design = corrected(data, " + C(pair) + x", adjust="logit", groups="g")
    se = Baseline.of(design).covariance[1, 1] ** 0.5
    assert se == pytest.approx(stats.sem(means[1::2] - means[::2]), rel=0.1)


@thin_cells
def test_paired_rows_get_the_paired_variance_when_asked():
    data = villages(np.arange(400) % 2, 1)
    design = corrected(data, " + C(pair)", True, "cells")
    paired = stats.sem(data.y.to_numpy()[1::2] - data.y.to_numpy()[::2])
    assert Baseline.of(design).covariance[1, 1] ** 0.5 == pytest.approx(paired, rel=0.01)


def test_many_small_blocks_are_corrected_without_doubling_the_variance():
    data = villages(np.arange(800) % 2, 10).assign(block=lambda t: t.g // 4)
    design = corrected(data, " + C(block)", groups="g")
    truth = 4 * data.groupby(["z", "g"]).y.mean().groupby("z").var().mean() / 800
    assert 1 < Baseline.of(design).covariance[1, 1] / truth < 1.5


def test_many_clusters_and_rows_are_left_alone():
    data = villages(np.arange(120) % 2, 5)
    for options in ({}, {"groups": "g"}):
        plain = Baseline.of(build_design(sample(data, **options)))
        auto = Baseline.of(corrected(data, **options))
        assert np.array_equal(plain.covariance, auto.covariance) and auto.df == np.inf


def test_false_corrects_nothing_and_warns():
    data = villages(np.arange(12) % 2, 20)
    with pytest.warns(ivs.SmallSampleWarning, match="only 12 clusters"):
        design = corrected(data, small_sample=False, groups="g")
    residual = data.y - data.groupby("z").y.transform("mean")
    expected = ((residual.groupby(data.g).sum() / 120) ** 2).sum()
    assert Baseline.of(design).covariance[1, 1] == pytest.approx(expected)


def test_one_cluster_in_an_arm_is_refused():
    with pytest.raises(ivs.DataError, match="instrument z occurs in a single cluster"):
        corrected(villages(np.arange(40) < 1, 20), groups="g")


@pytest.mark.parametrize("value", ["yes", None, 1])
def test_the_option_is_checked(value):
    with pytest.raises(ValueError, match="small_sample must be"):
        corrected(villages(np.arange(100) % 2, 1), small_sample=value)


def test_draws_have_the_t_interval_s_quantile():
    design = corrected(villages(np.arange(20) < 5, 20), groups="g")
    table, baseline = design.table, Baseline.of(design)
    signed = (table.outcome * (2.0 * table.instrument - 1))[:, None]
    sampler = TableSampler(table.units, lambda mass: design.adjustment.reweight(mass) @ signed)
    errors = Bootstrap(0.05, 5000, [0], step=2).deviations(sampler, np.asarray)
    expected = stats.t.ppf(0.975, baseline.df) * baseline.covariance[1, 1] ** 0.5
    assert np.quantile(np.abs(errors), 0.95) == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize("small_sample", [False, True])
def test_sparse_and_merged_forms_give_the_same_covariance(small_sample):
    rng = np.random.default_rng(0)
    units = corrected(villages(np.arange(80) % 2, 2), "", small_sample, groups="g").table.units
    entry, values, coefficients = np.arange(160) % 7, rng.normal(size=(7, 3)), rng.random((3, 3))
    influence = values[entry]
    expected = units.covariance(influence)
    assert units.merged(entry, 7).covariance(values) == pytest.approx(expected)
    assert units.variances(sparse.csr_array(influence)) == pytest.approx(np.diag(expected))
    parts = sparse.csr_array(influence), sparse.csr_array(influence**2), coefficients
    whole = units.covariance(influence + influence**2 @ coefficients)
    assert units.covariance_of_parts(*parts) == pytest.approx(whole)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ivsensitivity.SmallSampleWarning")
@pytest.mark.parametrize(
    ("assigned", "spread", "tail"),
    [
        (np.arange(30) % 2, 0, " + C(pair)"),
        (np.arange(40) < 4, 0, ""),
        (np.arange(30) < 15, 1, ""),
    ],
)
def test_intervals_cover_with_paired_lopsided_and_unequal_clusters(assigned, spread, tail):
    hits = []
    for seed in range(150):
        sizes = np.random.default_rng([seed, 1]).lognormal(2.5, spread, len(assigned))
        data = villages(assigned, 2 + sizes.astype(int), seed)
        found = Baseline.of(corrected(data, tail, groups="g"))
        error = abs(found.itt - 0.5) / found.covariance[1, 1] ** 0.5
        hits.append(error < stats.t.ppf(0.975, found.df))
    assert np.mean(hits) > 0.9


def test_a_small_arm_or_uneven_weights_warn_and_true_is_the_way_out():
    lopsided = villages(np.arange(500) < 12, 1).assign(w=1.0)
    uneven = villages(np.arange(2000) % 2, 1).assign(w=np.where(np.arange(2000) < 6, 25.0, 1.0))
    for data, message in [(lopsided, "only 12 observations"), (uneven, "weights are so uneven")]:
        data = data.assign(y=data.x)
        with pytest.warns(ivs.SmallSampleWarning, match=message):
            corrected(data, weights="w")
        assert corrected(data, small_sample=True, weights="w").table.units.df < 20


def test_a_rare_or_skewed_outcome_warns_only_in_a_small_arm():
    outcomes = {"rarer value of y": np.arange(1000) % 20 == 0}
    outcomes["skewness"] = np.exp(stats.norm.ppf((np.arange(1000) * 37 % 1000 + 0.5) / 1000))
    for message, y in outcomes.items():
        corrected(villages(np.arange(1000) < 500, 1).assign(y=y))
        with pytest.warns(ivs.SmallSampleWarning, match=message):
            corrected(villages(np.arange(1000) < 50, 1).assign(y=y))


@pytest.mark.parametrize("values", [3, 300, 10**9])
def test_the_table_counts_as_pandas_does(values):
    rng = np.random.default_rng(0)
    columns = {"x": values, "y": 2, "z": 2, "d": 2, "w": 2}
    data = pd.DataFrame({name: rng.integers(top, size=300) for name, top in columns.items()})
    table = Table.of(sample(data.assign(w=data.w + 1), " + x", weights="w"))
    expected = (data.w + 1).groupby([data.x, data.y, data.z, data.d]).agg(["sum", "size"])
    assert table.mass == pytest.approx(expected["sum"] / expected["sum"].sum())
    assert np.array_equal(table.count, expected["size"])
    assert np.array_equal(table.treatment, expected.index.get_level_values("d"))
