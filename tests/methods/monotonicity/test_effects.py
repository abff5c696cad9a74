from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ivsensitivity._core.theory.monotonicity import defier_range
from ivsensitivity._methods.monotonicity.cells import Population
from ivsensitivity._methods.monotonicity.effects import Curves, Functional
from tests.references.monotonicity_programme import Programme, distance, observe, random_population


def pooled(masses, pairs="defiers"):
    return Population(masses[None], np.ones(1), np.arange(masses.shape[-1]), pairs, capped=False)


def interval(population, functional, defiers, delta):
    candidates, delta = population.at(np.array([defiers])), np.array([delta])
    assert candidates.feasible(delta)
    return candidates.lower(functional, delta)[0][0], -candidates.lower(-functional, delta)[0][0]


@pytest.mark.parametrize("pairs", ["defiers", "all"])
@pytest.mark.slow
def test_population_bounds_against_the_linear_programme(pairs):
    rng = np.random.default_rng(0)
    for trial in range(30):
        size = 2 + trial % 4
        shares, laws = random_population(rng, size, 6.0)
        if trial % 5 == 0:
            shares[1 + trial % 3] = 0
            shares /= shares.sum()
        masses, support = observe(shares, laws), np.sort(rng.normal(size=size))
        delta = distance(laws, pairs) + 0.02
        population, programme = pooled(masses, pairs), Programme(masses, shares[1], pairs)
        found = interval(population, Functional.effect("everyone", support), shares[1], delta)
        sharp = programme.range(programme.effect(support), delta)
        if pairs == "defiers" or size == 2:
            assert_allclose(found, sharp, atol=1e-9, rtol=0)
        assert found[0] <= sharp[0] + 1e-9 and sharp[1] - 1e-9 <= found[1]
        d, j = rng.integers(2), rng.integers(size - 1)
        cdf = Curves(support, np.ones(size, bool)).cdf("everyone", d, support[j])
        sharp = programme.range(programme.shares @ programme.cdfs[:, d, j], delta)
        assert_allclose(interval(population, cdf, shares[1], delta), sharp, atol=1e-9, rtol=0)


def test_curves_step_at_atoms_and_interpolate_elsewhere():
    curves = Curves(np.array([0.0, 1, 3, 5]), np.array([True, False, False, False]))
    cdf = np.array([0.4, 0.6, 0.8])
    reading = curves.cdf("compliers", 1, [-1, 0, 0.9, 2, 3, 4, 5, 9])
    values = reading.weights[:, 1] @ cdf + reading.constant
    assert_allclose(values, [0, 0.4, 0.4, 0.6, 0.7, 0.8, 1, 1])
    assert_allclose(
        curves.quantile(cdf, [0.1, 0.4, 0.5, 0.7, 0.9], last=False), [0, 0, 1.5, 3, 4.5]
    )
    steps = Curves(np.arange(4.0), np.ones(4, bool))
    assert_allclose(steps.quantile(cdf, [0.4, 0.41, 0.8, 0.81], last=True), [0, 1, 2, 3])
    wavy = np.array([0.6, 0.4, 0.8])
    assert [steps.quantile(wavy, 0.5, last=last) for last in (False, True)] == [0, 2]


def cells(rng, count, size):
    truths = [random_population(rng, size, 3.0) for _ in range(count)]
    masses = np.stack([observe(*truth) for truth in truths])
    weights = rng.dirichlet(np.full(count, 5.0))
    return truths, Population(masses, weights, np.arange(size), "defiers", capped=True)


@pytest.mark.slow
def test_by_cell_bounds_against_a_search_over_programmes():
    rng, support = np.random.default_rng(1), np.arange(3.0)
    truths, population = cells(rng, 2, 3)
    cap, delta = max(shares[1] for shares, _ in truths), 0.7
    options = []
    for masses in population.masses:
        least, greatest = defier_range(masses)
        programmes = [Programme(masses, s) for s in np.linspace(least, min(greatest, cap), 17)]
        options.append(
            [(p.shares[0], *p.range(p.effect(support, "compliers"), delta)) for p in programmes]
        )
    pooled_effects = [
        (population.weights * pair[:, 0]) @ pair[:, 1:] / (population.weights @ pair[:, 0])
        for pair in map(np.array, product(*options))
    ]
    found = interval(population, Functional.effect("compliers", support), cap, delta)
    searched = np.nanmin(pooled_effects), np.nanmax(pooled_effects)
    assert found[0] <= searched[0] + 1e-9 and searched[1] - 1e-9 <= found[1]
    assert_allclose(found, searched, atol=0.01)


@pytest.mark.slow
def test_by_cell_bounds_hold_the_truth():
    rng, support = np.random.default_rng(2), np.arange(4.0)
    for _ in range(40):
        truths, population = cells(rng, 3, 4)
        shares = population.weights[:, None] * np.array([share for share, _ in truths])
        laws = np.array([law for _, law in truths])
        cap, delta = max(share[1] for share, _ in truths), max(map(distance, laws))
        effects = (laws[:, :, 1] - laws[:, :, 0]) @ support
        for group, g in (("compliers", [0]), ("defiers", [1]), ("everyone", [0, 1, 2, 3])):
            lower, upper = interval(population, Functional.effect(group, support), cap, delta)
            assert lower <= np.average(effects[:, g], weights=shares[:, g]) <= upper
        lower, upper = population.at(np.array([cap])).cdfs("compliers", np.array([delta]))
        truth = np.average(laws[:, 0], axis=0, weights=shares[:, 0]).cumsum(axis=-1)[:, :-1]
        assert np.all((lower <= truth) & (truth <= upper))
