import numpy as np
import pytest
from numpy.testing import assert_allclose

from ivsensitivity._core.theory.trimming import printed_totals, trimmed_totals
from ivsensitivity._methods.robust.bounds import Identification, defier_range
from ivsensitivity._methods.robust.moments import cut_points, features, pieces
from tests.references.robust_programme import (
    FOUR_POINT,
    definitions,
    observe,
    population,
    programme,
    shares_of,
)

ASSIGNED = 0.3
VALUES = np.array([-1.0, 0.0, 0.5, 3.0, 4.0, 7.0])
EFFECTS = ("late", "defier_late", "ate", "theta_0a", "theta_1n")


def menus(masses, method="sharp", values=None, bin_of=None):
    values = VALUES[: masses.shape[-1]] if values is None else values
    bin_of = np.arange(len(values)) if bin_of is None else bin_of
    return Identification(values, masses, bin_of, method, (values[0], values[-1]), ASSIGNED)


def at(sets, assume, defiers, name):
    return np.array(sets.types(assume, np.array(defiers)).bounds(name), dtype=float)


def test_trimming_splits_an_atom_and_the_printed_rule_does_not():
    values, masses, keep = np.array([0.0, 1.0, 2.0]), np.array([0.25, 0.5, 0.25]), np.array(0.5)
    assert_allclose(trimmed_totals(values, masses, keep), [0.5 * 0.5, 0.5 * 1.5])
    assert_allclose(printed_totals(values, masses, keep), [0.5 * 2 / 3, 0.5 * 2])
    assert_allclose(printed_totals(values, masses, keep, strict=True), [0, 0.5 * 2])


def test_an_empty_printed_tail_takes_the_quantile():
    values, masses = np.array([1.0, 2.0, 3.0]), np.array([0.4, 0.2, 0.4])
    assert_allclose(printed_totals(values, masses, np.array(0.1), strict=True), [0.1, 0.3])


def test_corollary_1_is_not_sharp_where_the_densities_cross():
    values = np.arange(4.0)
    assert_allclose(defier_range(FOUR_POINT), [0.02, 0.30])
    for method, defiers, expected in [
        ("analytic", 0.05, [0.311111, 0.866667]),
        ("sharp", 0.05, [0.311111, 0.777778]),
        ("sharp", 0.15, [0.090909, 0.981818]),
        ("sharp", 0.30, [0.528571, 0.528571]),
    ]:
        found = at(menus(FOUR_POINT, method, values), "exclusion", defiers, "late")
        assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_sharp_equals_the_programme_under_exclusion(seed):
    masses = observe(population(np.random.default_rng(seed), 5, excluded=True))
    sets = menus(masses)
    least, most = sets.defier_shares("exclusion")
    for defiers in (least, 0.6 * least + 0.4 * most, most):
        weights = definitions(sets.values, shares_of(masses, defiers), ASSIGNED)
        for name in set(EFFECTS) & set(weights):
            expected = programme(masses, defiers, weights[name], excluded=True)
            assert_allclose(at(sets, "exclusion", defiers, name), expected, atol=1e-8)
    for outside in (least - 1e-4, most + 1e-4):
        assert programme(masses, outside, weights["ate"], excluded=True) is None


@pytest.mark.slow
@pytest.mark.parametrize("assume", ["both", "monotonicity"])
@pytest.mark.parametrize("absent", [["df"], ["c"], ["c", "df"], ["a", "df"]])
def test_every_parameter_equals_the_programme_under_monotonicity(assume, absent):
    excluded = assume == "both"
    masses = observe(population(np.random.default_rng(1), 3, excluded=excluded, absent=absent))
    sets = menus(masses, "analytic")
    defiers, _ = sets.defier_shares(assume)
    assert sets.fits(assume)
    for name, weights in definitions(sets.values, shares_of(masses, defiers), ASSIGNED).items():
        expected = programme(masses, defiers, weights, excluded=excluded)
        assert_allclose(at(sets, assume, defiers, name), expected, atol=1e-8, err_msg=name)


def test_exclusion_fits_exactly_when_inequality_12_holds():
    rng, seen = np.random.default_rng(2), set()
    for _ in range(200):
        masses = observe(population(rng, 4, excluded=False))
        holds = masses.max(axis=0).sum(axis=-1).max() <= 1
        assert menus(masses).fits("exclusion") == holds
        seen.add(holds)
    assert len(seen) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("assume", "absent"),
    [("exclusion", []), ("monotonicity", ["df"]), ("monotonicity", ["c"]), ("both", ["c"])],
)
def test_the_truth_lies_inside(assume, absent):
    rng = np.random.default_rng(3)
    for _ in range(25):
        latent = population(rng, 6, excluded=assume != "monotonicity", absent=absent)
        shares, masses = latent[:, 0, 0].sum(axis=-1), observe(latent)
        truth = {k: (w * latent).sum() for k, w in definitions(VALUES, shares, ASSIGNED).items()}
        for method, bin_of in [("analytic", None), ("sharp", None), ("sharp", np.arange(6) // 2)]:
            sets = menus(masses, method, bin_of=bin_of)
            types = sets.types(assume, shares[2])
            given = np.array([types.bounds(name) for name in truth], dtype=float)
            for low, high in (given.T, sets.union(assume, tuple(truth)).T):
                assert np.all(low - 1e-9 <= list(truth.values()))
                assert np.all(high + 1e-9 >= list(truth.values()))


def test_finer_bins_lead_from_corollary_1_to_the_sharp_bounds():
    rng = np.random.default_rng(4)
    for _ in range(30):
        masses = observe(population(rng, 6, excluded=True))
        defiers = np.mean(defier_range(masses))
        found = [
            at(menus(masses, bin_of=np.arange(6) // width), "exclusion", defiers, "late")
            for width in (6, 3, 1)
        ]
        assert_allclose(found[0], at(menus(masses, "analytic"), "exclusion", defiers, "late"))
        assert np.all(np.diff(found, axis=0) * [1, -1] >= -1e-12)


@pytest.mark.parametrize("method", ["analytic", "sharp", "published"])
def test_the_union_is_the_hull_of_a_fine_grid(method):
    rng = np.random.default_rng(5)
    for _ in range(10):
        sets = menus(observe(population(rng, 6, excluded=True)), method)
        types = sets.types("exclusion", np.linspace(*sets.defier_shares("exclusion"), 20_001))
        grid = np.array([(low.min(), high.max()) for low, high in map(types.bounds, EFFECTS)])
        union = sets.union("exclusion", EFFECTS)
        assert np.all((union - grid) * [-1, 1] >= -1e-7)
        assert_allclose(union, grid, atol=5e-3)


def test_the_three_methods_agree_on_a_binary_outcome():
    masses = observe(population(np.random.default_rng(6), 2, excluded=True))
    found = [
        menus(masses, m).union("exclusion", EFFECTS) for m in ("sharp", "analytic", "published")
    ]
    assert_allclose(found[1:], found[:1] * 2)


@pytest.mark.parametrize("absent", [["df"], ["c"]])
@pytest.mark.parametrize("assume", ["both", "monotonicity", "exclusion"])
def test_the_pieces_intersect_to_the_bounds(assume, absent):
    # With two outcome values the outer sets of the pieces are the sharp ones.
    size = 2 if assume == "exclusion" else 6
    rng = np.random.default_rng(7)
    masses = observe(population(rng, size, excluded=assume != "monotonicity", absent=absent))
    sets = menus(masses)
    defiers = np.mean(sets.defier_shares(assume))
    cuts = cut_points(sets, np.array([defiers]))
    outcome, treatment = np.tile(sets.values, 2), np.repeat([0, 1], size)
    means = [masses[z].ravel() @ features(outcome, treatment, cuts[0, z]) for z in (0, 1)]
    means = np.reshape(means, (1, 2, 2, -1))
    given = None if assume != "exclusion" and defiers > 0 else defiers
    types = pieces(sets.support, assume, given, cuts[0], means, np.array([ASSIGNED]))
    for name in definitions(sets.values, shares_of(masses, defiers), ASSIGNED):
        low, high = types.bounds(name)
        assert_allclose([np.max(low), np.min(high)], at(sets, assume, defiers, name), atol=1e-10)
