import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ivsensitivity._methods.monotonicity.outcome_grid import outcome_grid


def grid_of(outcome, **options):
    values, counts = np.unique(outcome, return_counts=True)
    return values, outcome_grid(values, counts, len(outcome), **options)


@pytest.mark.parametrize("smooth", ["grid", "kernel"])
def test_mass_means_order_and_atoms_are_kept(smooth):
    rng = np.random.default_rng(0)
    values, grid = grid_of(rng.standard_t(2, 2000) * (rng.random(2000) < 0.7), smooth=smooth)
    moves = grid.apply(np.eye(len(values)))
    assert_allclose(moves, grid.matrix.toarray(), atol=1e-15)
    assert moves.min() >= 0
    assert_allclose(moves.sum(axis=1), 1)
    assert_allclose(moves @ grid.support, values, atol=1e-10)
    assert np.diff(moves.cumsum(axis=1), axis=0).max() < 1e-10
    assert grid.support[grid.atoms].tolist() == [0]
    assert_allclose(moves[:, grid.atoms].ravel(), values == 0, atol=1e-15)


def test_the_kernel_is_gaussian_away_from_the_ends():
    values, grid = grid_of(np.linspace(-5, 5, 2001), bandwidth=0.5)
    cdf = grid.apply(1.0 * (values == 0)).cumsum()[:-1]
    middles = (grid.support[1:] + grid.support[:-1]) / 2
    assert_allclose(cdf, stats.norm.cdf(middles, scale=0.5), atol=0.015)


def test_auto_tells_discrete_from_continuous():
    rng = np.random.default_rng(1)
    assert grid_of(rng.integers(2, size=30))[1].describe() == "binary"
    assert grid_of(rng.integers(53, size=5000))[1].describe() == "discrete, 53 values"
    assert grid_of(rng.normal(size=60))[1].smooth == "grid"
    assert grid_of(rng.normal(size=1000))[1].describe() == "20-point grid"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": "kernal"}, "Did you mean 'kernel'"),
        ({"smooth": "grid", "bandwidth": 1.0}, "needs smooth='kernel'"),
        ({"smooth": "none", "points": 5}, "points needs"),
        ({"bandwidth": 0.0}, "strictly between"),
        ({"points": 1}, "points must be from"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        grid_of(np.arange(500.0), **options)


def test_a_binary_outcome_cannot_be_smoothed():
    with pytest.raises(ValueError, match="nothing to smooth"):
        grid_of(np.arange(500) % 2, smooth="kernel")
