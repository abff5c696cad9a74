"""Linear draws, the loop over tasks, and the inversion of tests."""

import io
import subprocess
import sys
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from scipy import stats

import ivsensitivity as ivs
from ivsensitivity._core.inference import parallel
from ivsensitivity._core.inference.intervals import accepted_intervals
from ivsensitivity._core.inference.joint_test import joint_test
from ivsensitivity._core.inference.resampling import Bootstrap, LinearSampler
from ivsensitivity._core.inference.sample_range import warn_if_range_is_open

OPTIONS = {"alpha": 0.05, "reps": 600, "n_jobs": None, "progress": None}


@pytest.mark.parametrize("df", [np.inf, 4.0])
def test_linear_draws_have_the_law_asked_for(df):
    # The scales are far apart, one estimate is the sum of two others, and one is constant.
    loadings = np.array([[1e-6, 0], [3.0, 4.0], [3.0 + 1e-6, 4.0], [0, 0]])
    sampler = LinearSampler(np.arange(4.0), loadings @ loadings.T, df)
    errors = Bootstrap(0.05, 20_000, [0], step=2).deviations(sampler, np.asarray)
    expected = stats.t.ppf(0.95, df) * np.array([1e-6, 5, 5, 0])
    assert np.quantile(errors, 0.95, axis=0) == pytest.approx(expected, rel=0.06)
    assert errors[:, 2] == pytest.approx(errors[:, 0] + errors[:, 1], abs=1e-9)


def test_a_joint_test_with_finite_degrees_of_freedom_is_hotelling_s():
    from statsmodels.stats.multivariate import test_mvmean as hotelling

    rows = np.random.default_rng(0).normal(0.4, 1, (12, 3))
    found = joint_test(rows.mean(axis=0), np.cov(rows.T) / 12, df=11)
    assert found.pvalue == pytest.approx(hotelling(rows).pvalue)


def test_a_legacy_random_state_seeds_a_run():
    first, second, other = (
        Bootstrap.of(rng=np.random.RandomState(k), **OPTIONS) for k in (0, 0, 1)
    )
    assert first == second != other
    with pytest.raises(ValueError, match="rng must be"):
        Bootstrap.of(rng=-1, **OPTIONS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_every_back_end_gives_the_same_draws(backend):
    run, sampler = Bootstrap.of(rng=0, **OPTIONS), LinearSampler(np.zeros(2), np.eye(2))
    with joblib.parallel_config(backend, n_jobs=2):
        shared = run.draws(sampler, np.asarray)
    assert np.array_equal(shared, run.draws(sampler, np.asarray))


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(False, None, False), (False, True, True), (True, None, True), (True, False, False)],
)
def test_a_bar_shows_only_if_watched_or_asked_for(monkeypatch, terminal, progress, shown):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0)
    assert parallel.run_tasks(abs, [-1, -2], None, progress) == [1, 2]
    assert bool(stream.getvalue()) == shown


@pytest.mark.slow
def test_a_run_leaves_no_thread_and_no_start_method():
    code = """
import multiprocessing, threading
from ivsensitivity._core.inference.parallel import run_tasks
run_tasks(abs, [1, 2], None, True)
assert threading.active_count() == 1
multiprocessing.set_start_method("spawn")
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_a_failed_root_search_widens_the_set_and_says_so():
    def excess(values):
        return np.where(values == np.round(values), np.abs(values) - 1.5, np.nan)

    assert accepted_intervals(lambda v: np.abs(v) - 1.5, np.arange(-3.0, 4)) == [
        pytest.approx((-1.5, 1.5))
    ]
    with pytest.warns(ivs.SensitivityWarning, match="did not converge"):
        assert accepted_intervals(excess, np.arange(-3.0, 4)) == [(-2, 2)]


def test_only_a_thin_end_of_the_range_warns():
    def check(outcome, **ends):
        table = SimpleNamespace(outcome=outcome, count=np.ones(len(outcome), dtype=int))
        design = SimpleNamespace(table=table, info=SimpleNamespace(outcome="wage"))
        warn_if_range_is_open(design, "The limit", **ends)

    ranks = (np.arange(1000) + 0.5) / 1000
    skewed = stats.expon.ppf(ranks)
    for settled in (ranks, ranks > 0.997, np.minimum(skewed, 3)):
        check(settled * 1.0)
    check(skewed, upper=False)
    with pytest.warns(ivs.SensitivityWarning, match="wage is never above 7.6"):
        check(skewed)
