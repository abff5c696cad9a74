"""Time from a formula to a model whose first step is fitted and checked."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ivsensitivity as ivs
from benchmarks._harness import linearmodels_fit, peak_megabytes, ratio_row, side_by_side

NUMBERS, SITES = "x + u + v", "x + C(site)"
# Each is the rows, the sites, our terms and adjust, and the terms that linearmodels gets.
TASKS = {
    "Three continuous covariates, 100,000 rows": (100_000, 1, NUMBERS, "auto", NUMBERS),
    "The same, 1,000,000 rows": (1_000_000, 1, NUMBERS, "auto", NUMBERS),
    "Splines of them, 100,000 rows": (100_000, 1, NUMBERS, "spline", NUMBERS),
    "500 levels and one number, 50,000 rows": (50_000, 500, SITES, "auto", SITES),
    "5,000 levels and one number, 500,000 rows": (500_000, 5000, SITES, "auto", "x"),
}


def draw(nobs, sites):
    rng = np.random.default_rng(0)
    x, u, v, noise = rng.normal(size=(4, nobs))
    z = (rng.random(nobs) < expit(0.4 * x)) * 1
    d = (rng.random(nobs) < 0.2 + 0.5 * z) * 1
    columns = {"y": d + x + noise, "d": d, "z": z, "x": x, "u": u, "v": v}
    return pd.DataFrame(columns | {"site": rng.integers(sites, size=nobs)})


def run():
    rows = []
    for task, (nobs, sites, terms, adjust, its_terms) in TASKS.items():
        data = draw(nobs, sites)
        ours = partial(ivs.IVBreakdown.from_formula, f"y ~ [d ~ z] + {terms}", data, adjust=adjust)
        theirs = partial(linearmodels_fit, f"y ~ 1 + [d ~ z] + {its_terms}", data)
        seconds, yardstick = side_by_side(ours, theirs, repeat=1 if its_terms == SITES else 3)
        against = "linearmodels" + " without the levels" * (its_terms != terms)
        rows.append(
            ratio_row(task, seconds, against, yardstick) | {"Peak MB": peak_megabytes(ours)}
        )
    return rows
