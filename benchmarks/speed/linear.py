"""LinearIV from the formula to the band, against linearmodels, pyfixest and itself."""

import importlib.util
import sys

import numpy as np
import pandas as pd

import ivsensitivity as ivs
from benchmarks._harness import linearmodels_fit, peak_megabytes, ratio_row, side_by_side

CENSUS = "worked ~ 1 + [morekids ~ samesex] + age + boy1st + black + hispanic + other_race"
PLAIN = "y ~ 1 + [d ~ z] + x1 + x2 + x3"
EFFECTS = {"absorb": ["firm", "year"]}


def analysis(formula, data, **options):
    res = ivs.LinearIV.from_formula(formula, data, **options).fit()
    return res.frontier_band(reps=999, rng=0, progress=False)


def panel(nobs):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(nobs, 6)), columns=["z", "x1", "x2", "x3", "u", "e"])
    data["firm"], data["year"] = rng.integers(1000, size=nobs), rng.integers(50, size=nobs)
    shared = np.sin(data.firm) + np.cos(data.year) + data.x1 + data.u
    data["d"] = 0.3 * data.z + shared
    return data.assign(y=data.d + shared + data.e)


def against_linearmodels(task, formula, data):
    times = side_by_side(lambda: analysis(formula, data), lambda: linearmodels_fit(formula, data))
    return ratio_row(task, times[0], "one linearmodels fit", times[1], at_most=0.5)


def against_pyfixest(data):
    if importlib.util.find_spec("pyfixest") is None:
        print("Install pyfixest to compare fixed effects with it.", file=sys.stderr)
        return []
    import pyfixest

    rows = []
    for errors, groups, vcov in (
        ("robust", None, "hetero"),
        ("clustered", "firm", {"CRV1": "firm"}),
    ):
        ours, theirs = side_by_side(
            lambda groups=groups: analysis(PLAIN, data, groups=groups, **EFFECTS),
            lambda vcov=vcov: pyfixest.feols("y ~ x1 + x2 + x3 | firm + year | d ~ z", data, vcov),
            repeat=3,
        )
        task = f"1,000,000 rows, effects of 1,000 and 50 levels, {errors}"
        rows.append(ratio_row(task, ours, "one pyfixest fit", theirs, at_most=1))
    return rows


def run():
    small, large = panel(250_000), panel(1_000_000)
    rows = [
        against_linearmodels("Census, 254,654 rows", CENSUS, ivs.datasets.load_family_size()),
        against_linearmodels("250,000 rows, three continuous controls", PLAIN, small),
        *against_pyfixest(large),
    ]
    times = side_by_side(
        lambda: analysis(PLAIN, large, **EFFECTS),
        lambda: analysis(PLAIN, small, **EFFECTS),
        repeat=3,
    )
    rows.append(
        ratio_row("The same effects, 1,000,000 rows", times[0], "250,000 rows", times[1], at_most=5)
    )
    peak = peak_megabytes(lambda: analysis(PLAIN, large, **EFFECTS))
    return [*rows, {"Task": "1,000,000 rows with those effects", "Peak MB in arrays": peak}]
