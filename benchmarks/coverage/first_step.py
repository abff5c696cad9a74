"""How often the check of a logit first step speaks, and whether the intervals cover.

The LATE is 1 in every design. The last column counts any warning, such as that of a rare arm.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ivsensitivity as ivs
from benchmarks._harness import simulate

NUMBERS = "x + skewed + age + female"


def draw(rng, index, outcome, nobs=2000, sites=40, villages=None):
    """``index`` gives the instrument's log odds. With ``villages`` it is drawn for each of them."""
    site = rng.integers(sites, size=nobs)
    data = pd.DataFrame({"site": site, "effect": rng.normal(size=sites)[site]})
    data["x"], data["skewed"] = rng.normal(size=nobs), rng.lognormal(size=nobs)
    data["age"], data["female"] = rng.integers(20, 60, nobs), rng.integers(2, size=nobs)
    data["weight"], luck = rng.lognormal(sigma=1.5, size=nobs), rng.random(nobs)
    if villages:
        data["village"] = village = rng.integers(villages, size=nobs)
        data["x"], luck = rng.normal(size=villages)[village], rng.random(villages)[village]
        data["effect"] = rng.normal(size=villages)[village]
    data["z"] = (luck < expit(index(data))) * 1
    data["d"] = (rng.random(nobs) < 0.2 + 0.5 * data.z) * 1
    return data.assign(y=data.d + outcome(data) + rng.normal(size=nobs))


def line(data):
    return 0.5 * data.x


def curve(data):
    return 0.5 * data.x + 0.3 * (data.x**2 - 1)


def mild(data):
    return 0.5 * data.x + 0.15 * (data.x**2 - 1)


def bent(data):
    return data.x**2 + np.log(data.skewed) + data.x * data.female


def product(data):
    return 0.8 * data.x * (data.female - 0.5)


def by_site(data):
    return 0.5 * data.effect


def both(data):
    return line(data) + by_site(data)


def rare(data):
    return line(data) - 3


# Each is the instrument's log odds, the outcome's mean, draw's options, terms, and the model's.
DESIGNS = {
    "Right logit": (line, bent, {}, NUMBERS, {}),
    "Right logit, N = 200": (line, bent, {"nobs": 200}, NUMBERS, {}),
    "Right logit, 5% instrument": (rare, bent, {}, NUMBERS, {}),
    "Right logit, 5% instrument, N = 600": (rare, bent, {"nobs": 600}, NUMBERS, {}),
    "Right logit, heavy weights": (line, bent, {}, NUMBERS, {"weights": "weight"}),
    "Right logit, 40 assigned villages": (
        line,
        both,
        {"villages": 40},
        NUMBERS,
        {"groups": "village"},
    ),
    "Right logit, 100 site dummies": (both, both, {"sites": 100, "nobs": 4000}, "x + C(site)", {}),
    "Right logit, 400 dummies of 10 rows": (
        both,
        both,
        {"sites": 400, "nobs": 4000},
        "x + C(site)",
        {},
    ),
    "The same, clustered by site": (
        both,
        both,
        {"sites": 400, "nobs": 4000},
        "x + C(site)",
        {"groups": "site"},
    ),
    "Missed square, linear outcome": (curve, line, {}, NUMBERS, {}),
    "Missed square": (curve, curve, {}, NUMBERS, {}),
    "Missed square, half as large": (mild, curve, {}, NUMBERS, {}),
    "Missed interaction": (product, product, {}, NUMBERS, {}),
    "Site code as a slope": (by_site, by_site, {}, "x + site", {}),
    'Square, `adjust="spline"`': (curve, curve, {}, NUMBERS, {"adjust": "spline"}),
}


def one_sample(design, rng):
    index, outcome, shape, terms, options = design
    data = draw(rng, index, outcome, **shape)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = ivs.IVBreakdown.from_formula(f"y ~ [d ~ z] + {terms}", data, **options).fit()
    low, high = res.conf_int().loc["late"]
    covers, missed = low <= 1 <= high, any("misses" in str(one.message) for one in caught)
    return [missed, covers, covers or bool(caught)]


def run():
    columns = "Check warns", "Covers", "Covers or warns"
    rows = []
    for name, design in DESIGNS.items():
        rates = simulate(partial(one_sample, design), 400).mean(axis=0).tolist()
        rows.append({"Design": name, **dict(zip(columns, rates, strict=True))})
    return rows
