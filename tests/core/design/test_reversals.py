"""Covariate groups whose first stage has the other sign, and the baseline for any dose."""

import numpy as np
import pytest

from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.design import build_design
from ivsensitivity._core.design.reversals import find_reversal
from ivsensitivity._core.input.reading import caller_namespace, read_formula
from ivsensitivity._core.input.sample import Kinds


def design_of(data, tail, adjust="auto", **options):
    sample = read_formula("y ~ [d ~ z]" + tail, data, caller_namespace(0), **options)
    return build_design(sample, adjust)


def reversal(*args, **options):
    design = design_of(*args, **options)
    return find_reversal(design, Baseline.of(design))


def with_defiers(size=8000):
    """Where x = 1, a fifth of the sample, 40% are defiers and none comply: 8% of everyone."""
    rng = np.random.default_rng(0)
    x, z, u = (rng.random(size) < 0.2) * 1, rng.integers(2, size=size), rng.random(size)
    d = ((u < 0.2) | ((u < 0.6) & (z != x))) * 1
    other = {"age": rng.normal(size=size), "g": rng.integers(40, size=size)}
    return {"x": x, "z": z, "d": d, "y": rng.normal(size=size), **other}


@pytest.mark.parametrize(
    ("tail", "options"),
    [(" + x", {}), (" + x + age", {}), (" + x + C(g)", {}), (" + x", {"groups": "g"})],
)
def test_a_reversed_group_is_named_with_its_defiers(tail, options):
    found = reversal(with_defiers(), tail, **options)
    assert found.defiers == pytest.approx(0.08, abs=0.02)
    assert found.pvalue < 0.001
    assert "Where x = 1, the instrument moves the treatment the opposite way" in found.sentence


def test_the_instrument_s_coding_does_not_matter():
    data = with_defiers()
    turned = reversal(data | {"z": 1 - data["z"]}, " + x")
    assert turned.defiers == pytest.approx(reversal(data, " + x").defiers)


def test_a_continuous_covariate_is_cut_into_ranges():
    data = with_defiers()
    found = reversal(data | {"v": data["x"] + 0.1 * np.tanh(data["age"])}, " + v")
    assert found.where.startswith("v > ")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ivsensitivity.SensitivityWarning")
@pytest.mark.parametrize(("cells", "assigned", "size"), [(150, 0.5, 1), (20, 0.1, 1), (4, 0.5, 40)])
def test_cells_with_no_first_stage_are_rarely_reported(cells, assigned, size):
    """Half of the cells are on the null's boundary. Take-up is shared within a cluster."""
    reported = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        g = np.arange(2400) // size
        x, z, u = rng.integers(cells, size=2400), (rng.random(2400) < assigned)[g], rng.random(2400)
        d = (u < rng.uniform(0.05, 0.6, 2400)[g]) | (z & (x < cells / 2))
        data = {"x": x, "z": z, "d": d, "y": u, "g": g}
        reported += reversal(data, " + C(x)", "cells", groups="g" if size > 1 else None) is not None
    assert reported <= 7


@pytest.mark.parametrize("unit", [1e-14, 1.0, 1e9])
def test_the_baseline_is_the_wald_ratio_in_the_dose_s_own_units(unit):
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=500)
    dose = unit * (100 + z + rng.normal(size=500))
    y = dose / unit + rng.normal(size=500)
    baseline = Baseline.of(
        design_of({"y": y, "d": dose, "z": z}, "", kinds=Kinds(treatment="ordered"))
    )
    assert baseline.estimates()[0]["late"] == pytest.approx(
        np.cov(y, z)[0, 1] / np.cov(dose, z)[0, 1]
    )
    assert 50 < baseline.f_statistic < 250
