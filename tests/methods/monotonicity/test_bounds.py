import numpy as np
import pytest
from numpy.testing import assert_allclose

from ivsensitivity._core.theory.monotonicity import defier_range, envelope, mean_bounds
from tests.references.monotonicity_programme import (
    APPENDIX_C,
    FOUR_POINT,
    Programme,
    distance,
    observe,
    random_population,
)


def effect(bounds, support, group, delta):
    lower, upper = mean_bounds(bounds, support, group, delta)
    return np.array([lower[..., 1] - upper[..., 0], upper[..., 1] - lower[..., 0]])


@pytest.mark.parametrize(
    ("defiers", "delta", "expected"),
    [
        (0.05, 0.5, (0.352778, 0.770833)),
        (0.05, 1, (0.311111, 0.777778)),
        (0.15, 0.2, (0.415909, 0.852273)),
        (0.15, 0.5, (0.107955, 0.981818)),
        (0.15, 1, (0.090909, 0.981818)),
        (0.30, 1, (0.528571, 0.528571)),
    ],
)
def test_four_point_table(defiers, delta, expected):
    bounds = envelope(FOUR_POINT, defiers)
    assert bounds.feasible(delta)
    assert_allclose(effect(bounds, np.arange(4.0), "compliers", delta), expected, atol=1e-6)


def test_reference_regions():
    assert_allclose(defier_range(FOUR_POINT), (0.02, 0.30))
    assert not envelope(FOUR_POINT, 0.05).feasible(0.1)
    assert not envelope(FOUR_POINT, [0.019, 0.301]).feasible().any()
    least = envelope(FOUR_POINT, [0.05, 0.15, 0.3]).least_delta()
    assert_allclose(least, [0.2, 0.1212, 0.1429], atol=5e-5)
    least = envelope(APPENDIX_C, [0.1, 0.2, 0.25]).least_delta()
    assert_allclose(least, [0.4167, 0.4762, 0.5], atol=5e-5)


@pytest.mark.parametrize("pairs", ["defiers", "all"])
@pytest.mark.slow
def test_bounds_equal_the_linear_programme(pairs):
    rng, empty = np.random.default_rng(1), 0
    for trial in range(40):
        size = rng.integers(2, 8)
        masses = observe(*random_population(rng, size))
        if trial % 4 == 0:
            masses = masses[::-1]  # a negative first stage
        support = np.sort(rng.normal(size=size))
        defiers, delta = rng.uniform(*defier_range(masses)), rng.uniform(0.1, 0.9)
        bounds, programme = envelope(masses, defiers, pairs), Programme(masses, defiers, pairs)
        least = programme.least(programme.delta)
        assert_allclose(bounds.least_delta(), least, atol=1e-9)
        assert bounds.feasible(delta) == (delta >= least)
        if delta < least:
            empty += 1
            continue
        for group in ("compliers", "defiers"):
            expected = programme.range(programme.effect(support, group), delta)
            assert_allclose(effect(bounds, support, group, delta), expected, atol=1e-9, rtol=0)
        j, d = rng.integers(size - 1), rng.integers(2)
        for group, g in (("compliers", 0), ("defiers", 1), ("stayers", 3 - d)):
            low, high, share = bounds.group_sums(group, delta)
            found = [(low / share)[d, j], (high / share)[d, j]]
            assert_allclose(found, programme.range(programme.cdfs[g, d, j], delta), atol=1e-9)
    assert 3 < empty < 30


@pytest.mark.slow
def test_greatest_delta_equals_the_linear_programme():
    rng = np.random.default_rng(2)
    for _ in range(8):
        masses = observe(*random_population(rng, 3))
        defiers = rng.uniform(*defier_range(masses))
        programme = Programme(masses, defiers)
        gaps = (programme.cdfs[0] - programme.cdfs[1])[:, :2].reshape(4, -1)
        expected = max(np.abs(programme.range(gap)).max() for gap in gaps)
        assert_allclose(envelope(masses, defiers).greatest_delta(), expected, atol=1e-9)


@pytest.mark.parametrize("pairs", ["defiers", "all", "none"])
@pytest.mark.slow
def test_the_truth_lies_inside(pairs):
    rng = np.random.default_rng(3)
    for _ in range(200):
        size = rng.integers(2, 12)
        shares, laws = random_population(rng, size, 0.4)
        bounds, delta = envelope(observe(shares, laws), shares[1], pairs), distance(laws, pairs)
        assert bounds.feasible(delta)
        cdfs = laws.cumsum(axis=-1)[..., :-1]
        truths = {"compliers": cdfs[0], "defiers": cdfs[1], "stayers": cdfs[[3, 2], [0, 1]]}
        for group, truth in truths.items():
            low, high, share = bounds.group_sums(group, delta)
            assert np.all(low - 1e-12 <= share * truth) and np.all(share * truth <= high + 1e-12)


def test_a_zero_first_stage():
    shares, laws = random_population(np.random.default_rng(4), 4)
    shares[:2] = shares[:2].mean()
    masses, support = observe(shares, laws), np.arange(4.0)
    programme, delta = Programme(masses, shares[1]), distance(laws) + 0.01
    expected = programme.range(programme.effect(support, "compliers"), delta)
    assert_allclose(effect(envelope(masses, shares[1]), support, "compliers", delta), expected)


def test_leading_axes_broadcast():
    rng = np.random.default_rng(5)
    masses = np.stack([observe(*random_population(rng, 5)) for _ in range(3)])
    shares, support = np.array([0.05, 0.1]), np.arange(5.0)
    together = effect(envelope(masses[:, None], shares), support, "compliers", 0.4)
    for i, k in np.ndindex(3, 2):
        alone = effect(envelope(masses[i], shares[k]), support, "compliers", 0.4)
        assert_allclose(together[:, i, k], alone)
