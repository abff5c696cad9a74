"""Designs for IVRobustBounds and the validity tests, with their true effects."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import ivsensitivity as ivs

# Never-takers, compliers, defiers and always-takers, and their treatment in each arm.
TAKE_UP = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


@dataclass(frozen=True)
class Types:
    """A population of the four types, whose outcomes are normal with variance one.

    ``means[type, d]`` is the mean outcome, and the instrument adds ``direct`` to it. If ``ranked``,
    compliers are instead the top of their cell under treatment and the bottom without it, which
    puts the true effects at the ends of the trimming bounds.
    """

    shares: tuple[float, float, float, float]
    means: tuple[tuple[float, float], ...] = ((0, 0),) * 4
    direct: float = 0.0
    ranked: bool = False
    assigned: float = 0.5
    outcome: str = "continuous"
    sampling: str = "simple"

    def draw(self, nobs, rng):
        kind, noise = rng.choice(4, nobs, p=self.shares), rng.standard_normal(nobs)
        chance, extra = np.full(nobs, self.assigned), {}
        if self.sampling == "clusters":  # 50 of them, assigned whole and with a common shock
            extra["g"] = np.arange(nobs) % 50
            noise = 0.3 * rng.standard_normal(50)[extra["g"]] + np.sqrt(0.91) * noise
            chance = (extra["g"] % 2).astype(float)
        elif self.sampling == "weights":
            extra["w"] = rng.lognormal(0, 0.5, nobs)
        elif self.sampling != "simple":  # a covariate that moves the instrument and the outcome
            x = rng.standard_normal(nobs)
            noise = 0.6 * x + 0.8 * noise
            extra["x"] = np.digitize(x, [-0.7, 0, 0.7]) - 1.5 if self.sampling == "cells" else x
            chance = expit(0.5 * extra["x"])
        z = (rng.random(nobs) < chance).astype(int)
        if self.ranked:
            never, compliers = self.shares[:2]
            kind = np.digitize(ndtr(noise), [never, never + compliers])
            kind[kind == 2] = 3
            d = TAKE_UP[kind, z]
            y = -noise + self.direct * z
        else:
            d = TAKE_UP[kind, z]
            y = np.array(self.means)[kind, d] + noise + self.direct * z
        if self.outcome == "lognormal":
            y = np.exp(y)
        elif self.outcome != "continuous":
            y = np.digitize(y, [0] if self.outcome == "binary" else [-1, 0, 1, 2])
        return pd.DataFrame({"y": y, "d": d, "z": z, **extra})

    def model(self, nobs, rng):
        data = self.draw(nobs, rng)
        return ivs.IVRobustBounds.from_formula(
            "y ~ [d ~ z]" + (" + x" if "x" in data else ""),
            data,
            weights="w" if "w" in data else None,
            groups="g" if "g" in data else None,
            adjust="logit" if self.sampling == "logit" else "cells",
        )


@dataclass(frozen=True)
class DoubleHurdle:
    direct: float = 0.0

    def model(self, nobs, rng):
        data = ivs.datasets.simulate_double_hurdle(nobs, direct=self.direct, rng=rng)
        return ivs.IVRobustBounds.from_formula("y ~ [d ~ z]", data)
