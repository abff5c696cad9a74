"""Shorthands and designs that the tests of FuzzyDiD and DynamicIV share."""

import numpy as np
import pandas as pd

import ivsensitivity as ivs


def did_model(data, formula="y ~ [d ~ z]", **options):
    return ivs.FuzzyDiD.from_formula(formula, data, **{"time": "post", **options})


def draw_did(take_up, exposure=lambda u: u, nobs=20_000, noise=0.1):
    """Draw a design whose MTE is 2 - 2v + x."""
    rng = np.random.default_rng(0)
    z, v, x = exposure(rng.random(nobs)), rng.random(nobs), rng.uniform(-1, 1, nobs)
    post = rng.integers(2, size=nobs)
    d = (take_up(z, post, x) >= v).astype(int)
    y = z + post + x + v + d * (2 - 2 * v + x) + rng.normal(0, noise, nobs)
    return pd.DataFrame({"y": y, "d": d, "z": z, "post": post, "x": x})


def dynamic_model(data, formula="y ~ [d ~ z]", **options):
    return ivs.DynamicIV.from_formula(formula, data, entity="unit", time="period", **options)


def lag(data, column, steps=1):
    return data.groupby("unit")[column].shift(steps, fill_value=0)
