"""One small data set, and a way to fit every model to it."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import ivsensitivity as ivs

CROSS_SECTIONS = ["IVBreakdown", "IVMonotonicity", "IVRobustBounds", "TreatmentBreakdown"]
PANELS = {"FuzzyDiD": {"time": "t"}, "DynamicIV": {"entity": "unit", "time": "t"}}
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
