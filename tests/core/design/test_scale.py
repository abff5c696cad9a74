"""Workers, huge counts and the stated limits."""

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import ivsensitivity as ivs
from tests.references.subjects import CROSS_SECTIONS, Subject, make_data

DRAWS = {"reps": 300, "rng": 0}  # more than one block


def resample_everything(n_jobs):
    data, options = make_data(), DRAWS | {"n_jobs": n_jobs}
    sharp = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", data).fit("sharp")
    found = [sharp.frontier_band(grid=4, **options).lower]
    for formula in ("y ~ [d ~ z] + x", "y ~ [d ~ z] + u"):
        for name in CROSS_SECTIONS:
            res = Subject(name).fit(data, formula)
            found.append(tuple(res.conf_set("ate", **options)))
            if name == "IVRobustBounds":
                found.append(tuple(res.test_validity(**options)))
            else:
                found.append(res.frontier_band(grid=4, **options).lower)
    did = ivs.datasets.simulate_fuzzy_did(4000, rng=0)
    res = ivs.FuzzyDiD.from_formula("y ~ [d ~ z]", did, time="post").fit()
    found.append(res.mte_band([0.4, 0.6], **options).uniform_lower)
    found.append(ivs.audit("y ~ [d ~ z] + x", data, **options).to_frame()["lower"])
    return np.concatenate(found)


@pytest.fixture(scope="module")
def alone():
    return resample_everything(None)


@pytest.mark.slow
def test_two_workers_give_the_same_numbers(alone):
    np.testing.assert_array_equal(resample_everything(2), alone)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers(alone):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            found = resample_everything(-1)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) > 0
    np.testing.assert_array_equal(found, alone)


def counts(nobs, dtype="int64"):
    z, d, y = np.indices((2, 2, 2)).reshape(3, -1)
    per_hundred = np.array([20, 10, 4, 6, 12, 8, 16, 24])
    return pd.DataFrame({"z": z, "d": d, "y": y, "n": (per_hundred * (nobs // 100)).astype(dtype)})


@pytest.mark.parametrize(("nobs", "dtype"), [(10**9, "int32"), (10**13, "int64")])
@pytest.mark.parametrize("name", CROSS_SECTIONS)
def test_huge_counts_only_shrink_the_errors(name, nobs, dtype):
    small, huge = (
        Subject(name).fit(table, "y ~ [d ~ z]", freq_weights="n")
        for table in (counts(10_000), counts(nobs, dtype))
    )
    assert huge.nobs == nobs and f"{nobs:,}" in huge.summary().as_text()
    np.testing.assert_allclose(huge.params, small.params, rtol=1e-9)
    np.testing.assert_allclose(huge.bse * nobs**0.5, small.bse * 100, rtol=1e-3)
    target = huge.params.index[0]
    lower, upper = huge.conf_set(target, rng=0)
    assert (upper - lower) / huge.bse[target] == pytest.approx(2 * 1.96, rel=0.12)


@pytest.mark.slow
def test_an_audit_of_a_billion_rows():
    report = ivs.audit("y ~ [d ~ z]", counts(10**9, "int32"), freq_weights="n", reps=99)
    band = report.bands["breakdown"]
    inside = (band.values > 0) & (band.values < 1)
    gaps = (band.values - band.lower)[inside]
    assert gaps.min() > 0 and gaps.max() < 2e-4
    assert not any(test.rejected for test in report.tests.values())


@pytest.mark.parametrize("name", ["IVBreakdown", "IVMonotonicity", "TreatmentBreakdown"])
def test_calls_past_the_limits_are_refused(name):
    res = Subject(name).fit(make_data())
    first, second = res.frontier(grid=2).axes
    wide = np.linspace(0, 0.1, 1001)
    for call, message in [
        (lambda: res.frontier(grid=10**9), "2,000"),
        (lambda: res.frontier_band(grid=np.linspace(0, 0.1, 2001)), "2,000"),
        (lambda: res.conf_set("ate", reps=10**9), "100,000"),
        (lambda: res.frontier_band(grid=2000, reps=100_000), "50,000,000"),
        (lambda: res.identified_set("ate", **{first: wide, second: wide[:, None]}), "1,000,000"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_too_many_cells_are_refused():
    rows = np.arange(4 * 20_001)
    with pytest.raises(ivs.DataError, match="the limit is 20,000"):
        ivs.IVBreakdown(rows % 3, rows % 4 == 1, rows % 2, rows // 4, adjust="cells")
