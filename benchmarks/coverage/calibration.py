"""Compare calibrate()'s normal approximation to noise with real permutations of the instrument.

Each design has one sample, whose instrument is permuted and the model refitted. The ratios are
the reported noise over the permutations' mean, at the covariate where it is furthest from one.
"""

from functools import partial

import numpy as np
import pandas as pd

import ivsensitivity as ivs
from benchmarks._harness import simulate

STATISTICS = ["c", "q50", "q90", "rms"]
# Each is the rows, the instrument's rate, the terms, and the model's options.
DESIGNS = {
    "Cells": (4000, 0.5, "C(region) + female + urban", {}),
    "Cells, 10% instrument": (4000, 0.1, "C(region) + female", {"adjust": "cells"}),
    "Logit": (2000, 0.5, "x + skewed + C(region)", {}),
    "Logit, N = 200": (200, 0.5, "x + skewed + female", {}),
    "Logit, 5% instrument": (2000, 0.05, "x + skewed + female", {}),
    "Logit, sampling weights": (2000, 0.5, "x + skewed + female", {"weights": "weight"}),
    "Logit, 40 assigned villages": (2000, 0.5, "x + size + urban", {"groups": "village"}),
}


def population(nobs):
    rng = np.random.default_rng(0)
    village = rng.integers(40, size=nobs)
    columns = {
        "village": village,
        "size": rng.normal(size=40)[village],
        "urban": village % 2,
        "region": rng.integers(5, size=nobs),
        "female": rng.integers(2, size=nobs),
        "x": rng.normal(size=nobs),
        "skewed": rng.lognormal(size=nobs),
        "weight": rng.lognormal(size=nobs),
        "y": rng.integers(2, size=nobs),
    }
    return pd.DataFrame(columns)


def permuted(data, design, rng):
    nobs, rate, terms, options = design
    unit = data.village.to_numpy() if "groups" in options else np.arange(nobs)
    z = (rng.permutation(unit.max() + 1) < rate * (unit.max() + 1))[unit] * 1
    model = ivs.IVBreakdown.from_formula(f"y ~ [d ~ z] + {terms}", data.assign(z=z, d=z), **options)
    frame = model.fit().calibrate()
    return frame[[*STATISTICS, *(f"noise_{name}" for name in STATISTICS), "signal"]].to_numpy()


def run():
    rows = []
    for name, design in DESIGNS.items():
        found = simulate(partial(permuted, population(design[0]), design), 400)
        real, reported = np.split(found[..., :-1].mean(axis=0), 2, axis=1)
        ratios = reported / real
        worst = np.take_along_axis(ratios, np.abs(np.log(ratios)).argmax(axis=0)[None], 0)[0]
        row = {f"`{key}`": float(ratio) for key, ratio in zip(STATISTICS, worst, strict=True)}
        rows.append({"Design": name, **row, "Any signal": float(found[..., -1].any(axis=1).mean())})
    return rows
