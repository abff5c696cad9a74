"""The shipped data, against figures from their sources."""

import pytest

import ivsensitivity as ivs


@pytest.mark.parametrize(
    ("load", "formula", "nobs", "wald"),
    [
        (ivs.datasets.load_family_size, "worked ~ [morekids ~ samesex]", 254_654, -0.137614),
        (ivs.datasets.load_401k, "nettfa ~ [p401k ~ e401k]", 9275, 26.771),
        (ivs.datasets.load_college, "lwage ~ [I(educ >= 16) ~ nearc4]", 3010, 2.274),
        (
            ivs.datasets.load_vitamin_a,
            "survived ~ [treated ~ assigned]",
            23_682,
            (12_048 / 12_094 - 11_514 / 11_588) / (9675 / 12_094),
        ),
    ],
)
def test_size_and_wald_ratio(load, formula, nobs, wald):
    res = ivs.IVBreakdown.from_formula(formula, load()).fit()
    assert res.nobs == nobs
    assert res.params["late"] == pytest.approx(wald, rel=2e-4)


@pytest.mark.parametrize("name", [name for name in ivs.datasets.__all__ if "simulate" in name])
def test_one_seed_gives_one_sample(name):
    simulate = getattr(ivs.datasets, name)
    assert simulate(50, rng=1).equals(simulate(50, rng=1))
    assert not simulate(50, rng=1).equals(simulate(50, rng=2))


def test_the_college_data_keep_their_first_columns_and_have_cards_regions(college):
    first = ["lwage", "educ", "nearc4", "nearc2", "age", "exper", "black", "south", "smsa"]
    assert list(college)[:9] == first
    assert (college.filter(like="reg66").sum(axis=1) == 1).all()
