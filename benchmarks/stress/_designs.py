"""The designs of the stress grid. In each, the instrument is valid and there are no defiers.

The outcome is a rising function of an index: ``effect * d``, plus a shift for the person's type
and cell, plus standard normal noise. Clusters correlate the noise and the types without changing
their distributions, and weights are independent of everything, so neither moves the population.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

_TYPE_SHIFT = np.array([0.3, 0.0, -0.3])  # always-takers, compliers, never-takers
_WITHIN = 0.15  # the noise's correlation within a cluster
_OUTCOMES = {
    "binary": lambda index: (index > 0.4) * 1.0,
    "rare": lambda index: (index > 2.2) * 1.0,
    "bounded": lambda index: ndtr(index - 0.4),
    "lognormal": np.exp,
}


@dataclass(frozen=True)
class Stress:
    """One design. A model without an instrument uses ``replace(stress, always=0, compliers=1)``."""

    name: str
    nobs: int = 1000
    assigned: float = 0.5
    outcome: str = "binary"
    effect: float = 0.8
    weight_sigma: float = 0.0  # of lognormal sampling weights
    cells: int = 1
    continuous: bool = False  # x is then uniform, and the cells only approximate the population
    clusters: int = 0  # assignment is then by cluster, with a fixed number assigned
    size_sigma: float = 0.0  # of lognormal cluster sizes
    paired: bool = False
    always: float = 0.2
    compliers: float = 0.5

    @property
    def easy(self):
        return self.name.startswith("Easy")

    @property
    def covariates(self):
        """The formula's tail. Pairs say nothing about the population, so it has one cell."""
        return " + x" if self.continuous else " + C(x)" if self.cells > 1 or self.paired else ""

    @property
    def options(self):
        """The keywords of ``from_formula``."""
        return {"weights": "w"} if self.weight_sigma else {"groups": "g"} if self.clusters else {}

    def transform(self, index):
        """Turn an index into the outcome."""
        return _OUTCOMES[self.outcome](index)

    def cell(self, x):
        """A cell's propensity and its shift of the index."""
        if self.continuous:
            position = (2 * x + 1) / self.cells - 1
            return self.assigned + 0.2 * position, 0.5 * position
        position = np.linspace(-1, 1, self.cells)[x] if self.cells > 1 else np.zeros(len(x))
        return self.assigned + 0.1 * position, 0.2 * position

    def rows(self, rng):
        """Draw the instrument z, cell x, cluster g and weight w. A panel's units start here."""
        if self.clusters:
            sizes = rng.lognormal(-(self.size_sigma**2) / 2, self.size_sigma, self.clusters)
            sizes = np.maximum(np.round(sizes * self.nobs / self.clusters), 2).astype(int)
            g = np.repeat(np.arange(self.clusters), sizes)
            x = g // 2 * self.paired
            z = g % 2 == 0 if self.paired else g < round(self.assigned * self.clusters)
        else:
            g, x = np.arange(self.nobs), rng.integers(self.cells, size=self.nobs)
            if self.continuous:
                x = x + rng.uniform(-0.5, 0.5, self.nobs)
            z = rng.random(self.nobs) < self.cell(x)[0]
        return {"z": z * 1, "x": x, "g": g, "w": rng.lognormal(0, self.weight_sigma, len(g))}

    def noise(self, g, rng):
        """Draw standard normal noise that is correlated within the clusters ``g``."""
        return _WITHIN**0.5 * rng.normal(size=g[-1] + 1)[g] + (1 - _WITHIN) ** 0.5 * rng.normal(
            size=len(g)
        )

    def draw(self, rng):
        """Draw one sample, as a dict of columns: those of `rows`, the treatment d and outcome y."""
        rows = self.rows(rng)
        cuts = [self.always, self.always + self.compliers]
        kind = np.searchsorted(cuts, ndtr(self.noise(rows["g"], rng)))
        d = (kind <= rows["z"]) * 1
        shift = _TYPE_SHIFT[kind] + self.cell(rows["x"])[1]
        return rows | {
            "d": d,
            "y": self.transform(self.effect * d + shift + self.noise(rows["g"], rng)),
        }

    def _latent(self, nodes):
        """Every cell, type and quantile of the noise, with its probability and untreated index."""
        x, kind, k = np.indices((self.cells, 3, nodes)).reshape(3, -1)
        types = np.array([self.always, self.compliers, 1 - self.always - self.compliers])
        index = _TYPE_SHIFT[kind] + self.cell(x)[1] + ndtri((k + 0.5) / nodes)
        return x, kind, types[kind] / self.cells / nodes, index

    def effects(self):
        """The true late, itt, first_stage and ate, by quadrature and without the package."""
        _, kind, chance, index = self._latent(200_000 // self.cells)
        gain = self.transform(index + self.effect) - self.transform(index)
        itt = float(chance[kind == 1] @ gain[kind == 1])
        late, ate = itt / self.compliers, float(chance @ gain)
        return {"late": late, "itt": itt, "first_stage": self.compliers, "ate": ate}

    def population(self, nodes=None):
        """The population as a frame of x, z, d, y, its probability w and a large count n.

        Fit it with ``"y ~ [d ~ z] + C(x)", **POPULATION``.
        """
        discrete = self.outcome in ("binary", "rare")
        x, kind, chance, index = self._latent(
            nodes or (200_000 if discrete else 2000) // self.cells
        )
        arms = []
        for z in (0, 1):
            d, share = (kind <= z) * 1, np.abs(1 - z - self.cell(x)[0])
            y = self.transform(index + self.effect * d)
            arms.append(pd.DataFrame({"x": x, "z": z, "d": d, "y": y, "w": chance * share}))
        frame = pd.concat(arms).groupby(["x", "z", "d", "y"], as_index=False).sum()
        return frame[frame.w > 1e-15].assign(n=10**6)


POPULATION = {"weights": "w", "freq_weights": "n", "adjust": "cells"}

GRID = (
    Stress("Easy: binary outcome", 2000),
    Stress("Easy: bounded outcome, 4 cells", 2000, outcome="bounded", cells=4),
    Stress("Easy: 200 clusters", 2000, clusters=200),
    Stress("N = 200", 200),
    Stress("5% instrument", assigned=0.05),
    Stress("5% outcome", outcome="rare"),
    Stress("5% instrument, 5% outcome", assigned=0.05, outcome="rare"),
    Stress("Lognormal outcome", outcome="lognormal"),
    Stress("Lognormal outcome, 5% instrument", assigned=0.05, outcome="lognormal"),
    Stress("Weights, sigma 1", weight_sigma=1),
    Stress("Weights, sigma 2", weight_sigma=2),
    Stress("10 clusters", clusters=10),
    Stress("30 unequal clusters", 1200, clusters=30, size_sigma=1),
    Stress("60 clusters", 1200, clusters=60),
    Stress("30 pairs of clusters", 2400, clusters=60, paired=True),
    Stress("4 of 40 clusters assigned", 1600, assigned=0.1, clusters=40),
    Stress("100 cells of 40", 4000, cells=100),
    Stress("A continuous covariate", cells=20, continuous=True),
    Stress("No effect", effect=0),
    Stress("No effect, bounded outcome", outcome="bounded", effect=0),
)
