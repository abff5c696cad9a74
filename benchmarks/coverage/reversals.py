"""Size and power of the check for a covariate group whose first stage is reversed."""

from functools import partial

import numpy as np
from scipy.special import ndtr

from benchmarks._harness import simulate
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.design import build_design
from ivsensitivity._core.design.reversals import find_reversal
from ivsensitivity._core.input.reading import read_formula

NOBS = 4000
DESIGNS = {
    "4 cells": {},
    "200 cells": {"cells": 200},
    "4 cells, 5% instrument": {"assigned": 0.05},
    "4 cells, 20 clusters": {"size": 200},
    "A continuous covariate": {"cells": 0},
}


def reported(defiers, rng, cells=4, assigned=0.5, size=1):
    """Half of people comply, but in a quarter of the sample none do and some may defy."""
    g, x = np.arange(NOBS) // size, rng.random(NOBS)
    z = (rng.random(NOBS) < assigned)[g]
    u = ndtr(0.3 * rng.normal(size=NOBS)[g] + 0.91**0.5 * rng.normal(size=NOBS))
    d = u < 0.3 + z * np.where(x < 0.25, -defiers, 0.5)
    data = {"y": u, "d": d, "z": z, "g": g, "x": np.floor(cells * x) if cells else x}
    formula = "y ~ [d ~ z] + " + ("C(x)" if cells else "x")
    design = build_design(read_formula(formula, data, {}, groups="g" if size > 1 else None))
    return find_reversal(design, Baseline.of(design)) is not None


def run():
    columns = {"No defiers": 0.0, "10% of the quarter defy": 0.1, "25% defy": 0.25}
    return [
        {"Design": name}
        | {k: simulate(partial(reported, v, **options), 400).mean() for k, v in columns.items()}
        for name, options in DESIGNS.items()
    ]
