"""Limits and bands for the share who benefit, on designs that are hard for them.

Outcomes are normal in every cell, so the truth follows from Masten and Poirier's equation 5.
"""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

import ivsensitivity as ivs
from benchmarks._harness import simulate
from benchmarks._treatment_truth import benefit_bounds, frontier

SHARE, GRID = 0.25, np.linspace(0, 0.12, 5)
CLAIM = f"benefit >= {SHARE}"
POINTS = {"c": [0, 0, 0.04, 0.04], "t": [0, 1, 0, 0.5]}


@dataclass(frozen=True)
class Design:
    """Y(0) is x plus standard normal noise, and Y(1) is x + effect + spread * noise."""

    name: str
    nobs: int = 1000
    effect: float = 0.5
    spread: float = 1.0
    cells: tuple = (0.5,)  # their propensities
    shares: tuple | None = None
    effects: tuple | float = 1.0  # each cell's, as a multiple of effect
    clusters: int = 0  # that share the treatment and a fifth of the noise's variance
    weight_sigma: float = 0.0
    logit: bool = False
    samples: int = 400

    def fit(self, rng):
        units = self.clusters or self.nobs
        g = np.arange(self.nobs) * units // self.nobs
        cell = rng.choice(len(self.cells), units, p=self.shares)[g]
        x = rng.uniform(-1, 1, self.nobs) if self.logit else cell
        d = rng.random(units)[g] < (expit(0.8 * x) if self.logit else np.take(self.cells, cell))
        noise = 0.2**0.5 * rng.normal(size=units)[g] + 0.8**0.5 * rng.normal(size=self.nobs)
        effect = self.effect * np.broadcast_to(self.effects, len(self.cells))[cell]
        model = ivs.TreatmentBreakdown(
            x + np.where(d, effect + self.spread * noise, noise),
            d,
            x if len(self.cells) > 1 else None,
            groups=g if self.clusters else None,
            weights=rng.lognormal(0, self.weight_sigma, self.nobs) if self.weight_sigma else None,
            adjust="logit" if self.logit else "cells",
        )
        return model.fit(n_quantiles=30) if self.logit else model.fit()

    def least(self, c):
        """The lower bounds at t = 0 and t = 1."""
        cells = zip(*np.broadcast_arrays(self.cells, self.effects), strict=True)
        found = [benefit_bounds(c, p, self.effect * times, self.spread) for p, times in cells]
        return np.average(found, axis=0, weights=self.shares)


SMOOTH = tuple(expit(0.8 * ((np.arange(20) + 0.5) / 10 - 1)))
# The child-soldiering data's cells, with their effects in standard deviations.
SOLDIERS = {
    "cells": (0.39, 0.44, 0.27, 0.35),
    "shares": tuple(np.array([106, 105, 116, 121]) / 448),
    "effects": (-0.03, 0.16, 0.01, 0.52),
}
DESIGNS = [
    Design("One cell, effect 1, N = 500", 500, 1.0, 1.1),
    Design("One cell, effect 0.2", effect=0.2),
    Design("One cell, no effect", effect=0),
    Design("One cell, quantiles that cross", effect=0.2, spread=2.0),
    Design("10 cells, no effect", effect=0, cells=(0.5,) * 10),
    Design("10 cells, effect in half", effect=1.0, cells=(0.5,) * 10, effects=(0, 1) * 5),
    Design("25 cells of 40", cells=(0.5,) * 25),
    Design("100 cells of 40, no effect", 4000, 0, cells=(0.3, 0.7) * 50, samples=100),
    Design("5% treated", cells=(0.05,)),
    Design("5% treated, no effect", effect=0, cells=(0.05,)),
    Design("Like child soldiering", 448, 1.0, **SOLDIERS),
    Design("40 clusters, 2 cells", 1200, cells=(0.4, 0.6), clusters=40),
    Design("40 clusters, no effect", 1200, 0, cells=(0.4, 0.6), clusters=40),
    Design("Weights, 4 cells, no effect", effect=0, cells=(0.5,) * 4, weight_sigma=1),
    Design("Logit", 500, cells=SMOOTH, logit=True, samples=100),
    Design("Logit, no effect", 500, 0, cells=SMOOTH, logit=True, samples=100),
]


def one_sample(design, ends, truth, rng):
    options = {"reps": 199, "rng": rng, "progress": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = design.fit(rng)
        limits = res.conf_set("benefit", **POINTS, **options).lower
        along_t = res.breakdown_conf_int(CLAIM, along="t", **options)[0]
        band = res.frontier_band(CLAIM, grid=GRID, **options).lower
    covers = [along_t <= truth[0], np.all(band <= truth), along_t > 0, bool(caught)]
    return [*(limits <= ends + 1e-9), *limits, *covers]


def run():
    rows = []
    for design in DESIGNS:
        ends = [design.least(c) @ [1 - t, t] for c, t in zip(*POINTS.values(), strict=True)]
        trial = partial(one_sample, design, np.array(ends), frontier(GRID, SHARE, design.least))
        found = simulate(trial, design.samples).mean(axis=0)
        rows.append(
            {
                "Design": design.name,
                "Sets": found[:4].min(),
                "Limit": found[8],
                "Band": found[9],
                "Warns": found[11],
                "Bound, t = 0": round(ends[0], 2),
                "Its limit": round(found[4], 2),
                "Bound, t = 1": round(ends[1], 2),
                "Its limit ": round(found[5], 2),
                "Power": found[10],
            }
        )
    return rows
