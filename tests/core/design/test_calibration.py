"""Calibration values, what noise would give, and terms that leave together."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ivsensitivity as ivs
from ivsensitivity._core.design.calibration import calibrate
from ivsensitivity._core.design.design import build_design
from ivsensitivity._core.input.reading import read_formula

NOBS = 1200


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    village, age, x = np.arange(NOBS) % 60, rng.integers(20, 60, NOBS), rng.normal(size=NOBS)
    z = (rng.random(NOBS) < 1 / (1 + np.exp((40 - age) / 15))) * 1
    columns = {"y": rng.integers(2, size=NOBS), "d": z, "z": z, "x": x, "age": age}
    places = {"village": village, "region": village % 3, "urban": 1 * (village < 30)}
    return pd.DataFrame(columns | places | {"agesq": age**2, "w": rng.lognormal(size=NOBS)})


def calibration(data, terms, adjust="auto", together=None, **options):
    design = build_design(read_formula(f"y ~ [d ~ z] + {terms}", data, {}, **options), adjust)
    return calibrate(design, together=together)


@pytest.mark.slow
def test_a_coin_flip_is_noise_and_the_first_childs_sex_is_not(census):
    formula = "worked ~ [morekids ~ samesex] + age + boy1st + black"
    signal = ivs.IVBreakdown.from_formula(formula, census).fit().calibrate()["signal"]
    assert signal.index[signal > 0].tolist() == ["boy1st"]
    half_gap = abs(census.groupby("boy1st").samesex.mean().diff().iloc[1]) / 2
    assert signal["boy1st"] == pytest.approx(half_gap, rel=0.1)
    coin = census.assign(z=np.random.RandomState(0).randint(2, size=len(census)))
    frame = calibration(coin.assign(y=coin.worked, d=coin.morekids), "age + boy1st + black").frame
    assert not frame["signal"].any()
    assert_allclose(frame["c"], frame["noise_c"], rtol=0.7)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"groups": "village"}], ids=str)
def test_noise_is_that_of_real_permutations(data, options):
    unit = data.village.to_numpy() if "groups" in options else np.arange(NOBS)
    weight = data.w.to_numpy() if "weights" in options else np.ones(NOBS)
    rng, base = np.random.default_rng(0), np.arange(unit.max() + 1) // 6 % 2
    draws = np.array([rng.permutation(base)[unit] for _ in range(400)])

    def means(group):
        dummies = np.eye(group.max() + 1)[group]
        return ((draws * weight) @ dummies / (weight @ dummies))[:, group]

    change = np.abs(means(2 * data.region + data.urban) - means(data.urban))
    rows = data.assign(z=base[unit], d=base[unit])
    found = calibration(rows, "C(region) + urban", "cells", **options).frame.loc["C(region)"]
    assert found["noise_c"] == pytest.approx(change.max(axis=1).mean(), rel=0.12)
    rms = np.sqrt(change**2 @ weight / weight.sum())
    assert found["noise_rms"] == pytest.approx(rms.mean(), rel=0.12)


def test_clusters_add_no_noise_to_an_instrument_drawn_by_row(data):
    rows, clusters = (
        calibration(data, "C(region) + urban", **options).frame["noise_rms"]
        for options in ({}, {"groups": "village"})
    )
    assert_allclose(clusters, rows, rtol=0.35)  # assignment by village would give 4.5 times


def test_noise_under_a_logit_is_that_of_a_slope(data):
    rate = data.z.mean()
    expected = np.sqrt(rate * (1 - rate) / NOBS * 2 / np.pi)  # the mean of a folded normal
    found = calibration(data, "x + age").frame
    assert_allclose(found["noise_rms"], expected, rtol=0.15)
    assert found.loc["age", "signal"] > 0.1 and found.loc["age", "pvalue"] < 1e-6


@pytest.mark.parametrize("square", ["agesq", "I(age ** 2)"])
def test_a_square_leaves_with_its_variable(data, square):
    found, both = calibration(data, f"x + age + {square}"), f"age + {square}"
    assert found.frame.index.tolist() == ["x", "age", square, both]
    assert found.covariates.index.tolist() == ["x", both]
    full, small = (smf.logit(f"z ~ x{t}", data).fit(disp=0).predict() for t in (f" + {both}", ""))
    assert found.frame.loc[both, "c"] == pytest.approx(np.abs(full - small).max())


@pytest.mark.parametrize("adjust", ["cells", "logit"])
def test_named_terms_leave_together(data, adjust):
    rows = data.assign(north=1 * (data.region == 1), south=1 * (data.region == 2))
    expected = calibration(rows, "C(region) + urban", adjust).frame.loc["C(region)"]
    found = calibration(rows, "north + south + urban", adjust, {"region": ["north", "south"]})
    assert found.covariates.index.tolist() == ["urban", "region"]
    assert_allclose(found.frame.loc["region"][:5], expected[:5], atol=1e-9)


def test_together_is_read_generously_and_checked(data):
    frame = calibration(data, "C(region) + I(x**2)", together=["region", "I(x**2)"]).frame
    assert frame.index[-1] == "C(region) + I(x ** 2)"
    for together, error, message in [
        ([["x", "agee"]], ValueError, "Did you mean 'age'"),
        ({"x": ["x", "age"]}, ValueError, "label 'x'"),
        ("x", TypeError, "must list terms"),
        ({"all": []}, TypeError, "list of terms"),
    ]:
        with pytest.raises(error, match=message):
            calibration(data, "x + age", together=together)
