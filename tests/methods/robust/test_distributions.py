import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.references.robust_programme import (
    FOUR_POINT,
    ORDER,
    counted,
    fit,
    monotone_sample,
    observe,
    population,
    programme,
    shares_of,
)

GROUPS = dict(zip(["always_takers", "compliers", "defiers", "never_takers"], ORDER, strict=True))
VALUES = np.array([10.0, 11.0, 12.5, 17.0])
MANY = (10**9, 10**9)


def solved(masses, defiers, group, d, z, response, excluded):
    """Bound a group's mean of a function of its outcome, by the programme."""
    weights, kind = np.zeros((4, 2, 2, 4)), ORDER.index(GROUPS[group])
    weights[kind, d, z] = response / shares_of(masses, defiers)[kind]
    return np.array(programme(masses, defiers, weights, excluded=excluded))


@pytest.mark.slow
@pytest.mark.parametrize(("assume", "defiers"), [("exclusion", 0.06), ("monotonicity", 0.0)])
def test_each_types_distribution_equals_the_programme(assume, defiers):
    res, excluded = fit(counted(FOUR_POINT, VALUES, MANY), method="sharp"), assume == "exclusion"
    groups = [group for group in GROUPS if defiers or group != "defiers"]
    for group, d, z in itertools.product(groups, (0, 1), (0,) if excluded else (0, 1)):

        def found(target, which=(group, d, z), **options):
            options |= dict(zip(("group", "treatment", "instrument"), which, strict=True))
            return tuple(res.identified_set(target, assume=assume, defiers=defiers, **options))

        given = FOUR_POINT, defiers, group, d, z
        cdf = np.array([solved(*given, y >= VALUES, excluded) for y in VALUES])
        assert_allclose([found("cdf", outcome=y) for y in VALUES], cdf, atol=1e-7)
        assert_allclose(found("mean"), solved(*given, VALUES, excluded), atol=1e-7)
        middle = solved(*given, np.array([0, 1, 1, 0]), excluded)
        assert_allclose(found("cdf", above=10, outcome=13), middle, atol=1e-7)
        for level in (0.21, 0.77):
            first = (cdf >= level).argmax(axis=0)
            assert found("quantile", quantile=level) == tuple(VALUES[first[::-1]])


def test_the_default_method_is_proposition_2():
    res, always = fit(counted(FOUR_POINT, VALUES, MANY)), 0.3 - 0.06
    zero, one = FOUR_POINT[:, 1].cumsum(axis=-1)
    lower = np.maximum(np.maximum(one - 0.46, zero - 0.06), 0) / always
    upper = np.minimum(np.minimum(one, zero) / always, 1)
    options = {"assume": "exclusion", "defiers": 0.06, "group": "always_takers"}
    found = [tuple(res.identified_set("cdf", outcome=y, **options)) for y in VALUES]
    assert_allclose(found, np.column_stack([lower, upper]), atol=1e-9)


@pytest.mark.parametrize(("assume", "absent"), [("exclusion", []), ("monotonicity", ["c"])])
def test_the_true_distributions_lie_inside(assume, absent):
    rng = np.random.default_rng(0)
    for method in ("analytic", "sharp"):
        latent = population(rng, 4, excluded=assume == "exclusion", absent=absent)
        res = fit(counted(observe(latent), VALUES, MANY), method=method, decide="sample")
        for (kind, group), d in itertools.product(enumerate(GROUPS), (0, 1)):
            law = latent[kind, d, 1 - d if group == "defiers" else d]
            if law.any():
                cdf = law.cumsum() / law.sum()
                for target, options, truth in (
                    ("mean", {}, VALUES @ law / law.sum()),
                    ("cdf", {"outcome": 11.2}, cdf[1]),
                    ("quantile", {}, VALUES[np.argmax(cdf >= 0.5)]),
                ):
                    low, high = res.identified_set(
                        target, assume=assume, group=group, treatment=d, **options
                    )
                    assert low - 1e-6 <= truth <= high + 1e-6


def test_an_unseen_outcome_spans_the_range_given_and_an_unfit_menu_is_empty():
    res = fit(counted(FOUR_POINT, VALUES, MANY), outcome_bounds=(0, 20))
    unseen = {"assume": "exclusion", "group": "never_takers"}
    for target in ("mean", "quantile"):
        assert tuple(res.identified_set(target, **unseen)) == pytest.approx((0, 20))
        assert res.identified_set(target, assume="both").is_empty
    found = [tuple(res.identified_set("cdf", outcome=y, **unseen)) for y in (-1, 0, 18, 20)]
    assert found == [(0, 0), (0, 1), (0, 1), (1, 1)]
    by_share = res.identified_set("quantile", assume="exclusion", defiers=[0.0, 0.1])
    assert by_share.is_empty.tolist() == [True, False]


def test_a_group_that_is_seen_alone_gets_the_usual_intervals():
    data = monotone_sample(3_000, 0)
    seen, res = data.y[(data.z == 0) & (data.d == 1)], fit(data, small_sample=False)
    options = {"assume": "monotonicity", "group": "always_takers", "instrument": 0, "rng": 0}
    for target, own, values in (("mean", {}, seen), ("cdf", {"outcome": 1}, seen <= 1)):
        expected = stats.norm.interval(0.95, values.mean(), values.std(ddof=0) / len(seen) ** 0.5)
        assert_allclose(tuple(res.conf_set(target, **options, **own)), expected)
    ranks = stats.binom.interval(0.95, len(seen), 0.5)
    found = np.searchsorted(np.sort(seen), tuple(res.conf_set("quantile", reps=99, **options)))
    assert_allclose(found, ranks, atol=2)


def test_a_summary_takes_the_claims_options():
    res = fit(counted(FOUR_POINT, VALUES, MANY))
    text = " ".join(str(res.summary("quantile > 10", quantile=0.9)).split())
    assert "quantile=0.9" in text
    assert "imply it under exclusion alone and under monotonicity alone" in text
    with pytest.raises(ValueError, match="quantile"):
        res.summary("late > 0", quantile=0.9)


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("cdf", {}, "needs outcome="),
        ("cdf", {"outcome": [1, 2]}, "single number"),
        ("cdf", {"outcome": 1, "above": 2}, "at most outcome"),
        ("mean", {"group": "complier"}, "Did you mean 'compliers'"),
        ("mean", {"instrument": 2}, "instrument must be 0 or 1"),
        ("quantile", {"quantile": 1}, "strictly between"),
        ("late", {"defiers": np.zeros(2_001)}, "the limit is 2,000"),
    ],
)
def test_bad_options_are_named(target, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(counted(FOUR_POINT)).identified_set(target, **options)
