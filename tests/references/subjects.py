"""One small data set, and a way to fit every model to it."""

import re
import sys
from collections import ChainMap
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import ivsensitivity as ivs
from ivsensitivity._core.input.reading import read_formula

CROSS_SECTIONS = ["IVBreakdown", "IVMonotonicity", "IVRobustBounds", "TreatmentBreakdown"]
PANELS = {"FuzzyDiD": {"time": "t"}, "DynamicIV": {"entity": "unit", "time": "t"}}
MODELS = [*CROSS_SECTIONS, *PANELS, "LinearIV"]
CLEAN = "y ~ [d ~ z] + x"
NOBS = 1200


def make_data():
    rng = np.random.default_rng(0)
    t, z, x = np.arange(NOBS) % 2, rng.integers(2, size=NOBS), rng.integers(1, 3, size=NOBS)
    d = rng.random(NOBS) < 0.1 + z * (0.3 + 0.5 * t)
    y = rng.random(NOBS) < 0.2 + 0.4 * d + 0.1 * x
    unit = np.arange(NOBS) // 2
    columns = {"y": y * 1, "d": d * 1, "z": z, "x": x, "t": t, "unit": unit, "g": unit % 50}
    return pd.DataFrame(columns | {"u": rng.normal(size=NOBS), "w": 1 + unit % 3})


def quick_first(names):
    """Mark all models but the first as slow: one reader serves them all."""
    return [names[0], *(pytest.param(name, marks=pytest.mark.slow) for name in names[1:])]


@dataclass
class Subject:
    name: str

    def fit(self, data, formula=CLEAN, **options):
        if self.name == "TreatmentBreakdown":
            formula = re.sub(r"~[^~\[\]]*\]", "]", formula, count=1)
        options = PANELS.get(self.name, {}) | options
        return getattr(ivs, self.name).from_formula(formula, data, eval_env=1, **options).fit()

    def text(self, *args, **options):
        return " ".join(self.fit(*args, **options).summary().as_text().split())


def assert_same(found, expected):
    assert found.nobs == expected.nobs
    assert found.params.tolist() == pytest.approx(expected.params.tolist(), abs=1e-7, nan_ok=True)
    assert found.bse.tolist() == pytest.approx(expected.bse.tolist(), abs=1e-7, nan_ok=True)


def read(data, formula=CLEAN, **options):
    """Return the rows as every model gets them."""
    caller = sys._getframe(1)
    return read_formula(formula, data, ChainMap(caller.f_locals, caller.f_globals), **options)


def assert_same_rows(found, expected):
    for name in ("outcome", "treatment", "instrument", "weight", "freq"):
        np.testing.assert_equal(getattr(found, name), getattr(expected, name))
    assert (found.groups is None) == (expected.groups is None)
    pairs = [] if found.groups is None else [(found.groups, expected.groups)]
    factors = (sample.covariates.factors.values() for sample in (found, expected))
    for one, other in zip(*factors, strict=True):
        assert isinstance(one, pd.Categorical) == isinstance(other, pd.Categorical)
        if isinstance(one, pd.Categorical):
            pairs.append((one[found.cell], other[expected.cell]))
        else:
            np.testing.assert_allclose(one[found.cell], other[expected.cell], rtol=1e-9, atol=1e-12)
    for one, other in pairs:  # the same groups, whatever their names
        np.testing.assert_equal(pd.factorize(one)[0], pd.factorize(other)[0])
