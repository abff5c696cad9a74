"""The array-only bounds of TreatmentBreakdown, against programmes built from the definitions."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from ivsensitivity._methods.treatment.distributions import (
    ArmCdf,
    CellBlock,
    cdf_from_masses,
    count_below,
)
from ivsensitivity._methods.treatment.effect_distribution import benefit_ends
from ivsensitivity._methods.treatment.potential_outcomes import (
    ate_bound,
    att_bound,
    cdf_bound,
    mean_bound,
    qte_bound,
    quantile_bound,
)
from ivsensitivity._methods.treatment.smoothed_benefit import smooth_benefit_ends
from tests.references.treatment_programme import comonotone, extreme, extreme_masses


def at(value):
    return np.atleast_2d(np.asarray(value, dtype=float))


def cell(values, joint, share=1.0):
    """One cell from the masses P(Y = y, D = d), indexed [d][y]."""
    arms = [
        ArmCdf(v[None, None], cdf_from_masses(m[None, None]), at(m.sum()))
        for v, m in zip(values, joint, strict=True)
    ]
    return CellBlock(*arms, at(share))


def random_case(rng):
    """Small integer supports with ties across arms, and now and then an empty atom."""
    values = [np.sort(rng.choice(7, rng.integers(1, 6), replace=False)) * 1.0 for _ in range(2)]
    p = rng.uniform(0.1, 0.9)
    joint = []
    for v, total in zip(values, (1 - p, p), strict=True):
        mass = rng.dirichlet(np.ones(len(v)))
        if len(v) > 1 and rng.random() < 0.3:
            mass[rng.integers(len(v))] = 0
        joint.append(total * mass / mass.sum())
    return values, joint, rng.choice([0.0, rng.uniform(0, 0.2), rng.uniform(0, 1), p, 1.0])


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.slow
def test_means_and_cdfs_equal_the_linear_programme(upper):
    rng = np.random.default_rng(1)
    for _ in range(40):
        values, joint, c = random_case(rng)
        blocks = [cell(values, joint)]
        treated = extreme(values[1], joint[1], c, upper)
        control = extreme(values[0], joint[0], c, not upper)
        assert_allclose(mean_bound(blocks, 1, at(c), upper=upper), treated, atol=1e-8)
        assert_allclose(ate_bound(blocks, at(c), upper=upper), treated - control, atol=1e-8)
        unseen = (control - values[0] @ joint[0]) / joint[1].sum()
        att = values[1] @ joint[1] / joint[1].sum() - unseen
        assert_allclose(att_bound(blocks, at(c), upper=upper), att, atol=1e-8)
        y = rng.integers(-1, 8)
        cdf = extreme(1.0 * (values[0] <= y), joint[0], c, upper)
        assert_allclose(cdf_bound(blocks, 0, at(y), at(c), upper=upper), cdf, atol=1e-8)


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.slow
def test_benefit_equals_the_programme_over_all_couplings(upper):
    rng = np.random.default_rng(2)
    for _ in range(30):
        values, joint, c = random_case(rng)
        threshold = rng.choice([0.0, 1.0, -0.5])
        wins = 1.0 * (np.subtract.outer(values[1], values[0]) > threshold)
        m1 = extreme_masses(values[1], joint[1], c, not upper)
        m0 = extreme_masses(values[0], joint[0], c, upper)
        margins = np.vstack(
            [np.kron(np.eye(len(m1)), np.ones(len(m0))), np.tile(np.eye(len(m0)), len(m1))]
        )
        sign = -1 if upper else 1
        free = sign * linprog(sign * wins.ravel(), A_eq=margins, b_eq=np.append(m1, m0)).fun
        ends = benefit_ends([cell(values, joint)], threshold, at(c), upper=upper)
        assert_allclose(np.ravel(ends), [(comonotone(m0, m1) * wins).sum(), free], atol=1e-7)


def test_quantile_bounds_are_the_papers_equation_5():
    rng = np.random.default_rng(3)
    y = np.sort(rng.normal(size=101))
    blocks = [cell([y, y], [np.full(101, 0.6 / 101), np.full(101, 0.4 / 101)])]
    tau, c = np.meshgrid([0.1, 0.5, 0.83], [0, 0.07, 0.31])
    tau, c = at(tau.ravel()), at(c.ravel())
    for sign in (-1, 1):
        level = tau + sign * c / 0.4 * np.minimum(tau, 1 - tau)
        expected = np.quantile(y, level, method="inverted_cdf")
        assert_allclose(quantile_bound(blocks, 1, tau, c, upper=sign > 0), expected)


def test_a_quantile_stays_on_the_atom_that_reaches_the_level():
    y = np.arange(10.0)
    blocks = [cell([y, y], np.full((2, 10), 0.05))]
    levels = at(np.arange(1, 10) / 10)
    for upper in (False, True):
        assert_allclose(quantile_bound(blocks, 1, levels, at(0), upper=upper), [y[:-1]])


def test_the_truth_lies_inside_every_bound():
    rng = np.random.default_rng(4)
    y = np.arange(5.0)
    effect = np.subtract.outer(y, y)
    for _ in range(40):
        t, c, blocks = rng.random(), 0.0, []
        pairs, treated_pairs = np.zeros((5, 5)), np.zeros((5, 5))
        for share in rng.dirichlet(np.ones(2)):
            other = rng.dirichlet(np.full(25, 0.3)).reshape(5, 5) + 1e-9
            other /= other.sum()
            m1, m0 = other.sum(axis=1), other.sum(axis=0)
            pair = (1 - t) * comonotone(m0, m1) + t * other
            chance = rng.uniform(0.2, 0.8) + rng.random() * rng.uniform(-0.6, 0.6, (5, 5))
            treated = pair * chance.clip(0.01, 0.99)
            latent = np.append(treated.sum(axis=1) / m1, treated.sum(axis=0) / m0)
            c = max(c, np.abs(latent - treated.sum()).max())
            blocks.append(cell([y, y], [(pair - treated).sum(axis=0), treated.sum(axis=1)], share))
            pairs += share * pair
            treated_pairs += share * treated
        q1, q0 = (y[np.searchsorted(pairs.sum(axis=k).cumsum(), 0.4)] for k in (1, 0))
        truth = [
            (pairs * effect).sum(),
            (treated_pairs * effect).sum() / treated_pairs.sum(),
            q1 - q0,
            pairs[:3].sum(),
            pairs[effect > 0].sum(),
        ]
        for sign in (-1, 1):
            upper = sign > 0
            ranked, free = benefit_ends(blocks, 0.0, at(c), upper=upper)
            bounds = [
                ate_bound(blocks, at(c), upper=upper),
                att_bound(blocks, at(c), upper=upper),
                qte_bound(blocks, at(0.4), at(c), upper=upper),
                cdf_bound(blocks, 1, at(2), at(c), upper=upper),
                (1 - t) * ranked + t * free,
            ]
            assert (sign * (np.ravel(bounds) - truth) >= -1e-7).all()


def test_draws_strata_and_points_broadcast():
    rng = np.random.default_rng(5)
    values = np.sort(rng.normal(size=(2, 1, 3, 300)))
    cdf = cdf_from_masses(rng.random((2, 4, 3, 300)))
    p, share = rng.uniform(0.2, 0.8, (4, 3)), rng.dirichlet(np.ones(3), 4)
    c = rng.random((4, 200))
    whole = [CellBlock(ArmCdf(values[0], cdf[0], 1 - p), ArmCdf(values[1], cdf[1], p), share)]
    functions = [
        lambda blocks, c: ate_bound(blocks, c, upper=True),
        lambda blocks, c: qte_bound(blocks, at(0.3), c, upper=False),
        lambda blocks, c: sum(benefit_ends(blocks, 0.1, c, upper=False)),
    ]
    for draw, point in [(0, 0), (3, 199), (2, 77)]:
        masses = np.diff(cdf[:, draw], prepend=0) * np.array([1 - p[draw], p[draw]])[..., None]
        apart = [cell(values[:, 0, k], masses[:, k], share[draw, k]) for k in range(3)]
        for function in functions:
            one = function(apart, at(c[draw, point]))
            assert_allclose(function(whole, c)[draw, point], one, atol=1e-10)


@pytest.mark.parametrize("keys", [5, 70])
@pytest.mark.parametrize("side", ["left", "right"])
def test_count_below_is_searchsorted(keys, side):
    rng = np.random.default_rng(6)
    ordered, wanted = np.sort(rng.integers(9, size=(3, 13))), rng.integers(-1, 10, (3, keys))
    expected = [np.searchsorted(*pair, side=side) for pair in zip(ordered, wanted, strict=True)]
    assert_allclose(count_below(ordered, wanted, inclusive=side == "right"), expected)


def test_a_perturbed_cdf_is_put_in_order():
    assert_allclose(cdf_from_masses(np.array([-0.1, 0.6, -0.2, 0.8, -0.1])), [0, 0.3, 0.5, 1, 1])


def test_smooth_bounds_lie_outside_the_exact_ones_and_approach_them():
    rng = np.random.default_rng(7)
    c = at([0, 0.05, 0.2, 0.5, 1])
    for _ in range(10):
        values = [np.sort(rng.normal(k * rng.random(), 1, 40)) for k in (0, 1)]
        blocks = [cell(values, [np.full(40, 0.6 / 40), np.full(40, 0.4 / 40)])]
        for sign in (-1, 1):
            exact = np.array(benefit_ends(blocks, 0.1, c, upper=sign > 0))
            for kappa, within in [(2, 1.5), (30, 0.5), (1e6, 1e-4)]:
                smooth = smooth_benefit_ends(blocks, 0.1, c, upper=sign > 0, kappa=kappa, scale=1)
                outward = sign * (np.array(smooth) - exact)
                assert outward.min() >= -1e-12
                assert outward.max() < within


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("ties", [False, True])
def test_a_held_out_mean_scores_each_row_at_the_pivot_of_the_others(upper, ties):
    y, p, c = np.sort(np.random.default_rng(8).normal(size=12)), 0.4, 0.13
    y, flat, steep = y.round() if ties else y, p / (p + c), p / (p - c)
    above, below = (steep, flat) if upper else (flat, steep)

    def dual(rows, pivot):
        return np.mean(pivot + np.where(rows > pivot, above, below) * (rows - pivot))

    best, scores = min if upper else max, []
    for i in range(12):
        others = np.delete(y, i)
        scores.append(dual(y[i], best(others, key=partial(dual, others))))
    values, counts = np.unique(y, return_counts=True)
    arm = ArmCdf(values[None, None], np.cumsum(counts)[None, None] / 12, at(p), at(1 / 12))
    found = mean_bound([CellBlock(arm, arm, at(1))], 1, at(c), upper=upper)
    assert_allclose(found, np.mean(scores))
