"""An ordered treatment, a direct effect, and defiers in the tails of a skewed outcome."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import ivsensitivity as ivs
from benchmarks import _breakdown_designs as designs
from benchmarks._harness import simulate

DRAWS = {"reps": 199, "progress": False}
NOBS = 1000


def population(people, outcome, nodes):
    """``people`` maps (D(0), D(1)) to its share, and ``outcome`` takes a dose and normal noise."""
    noise, parts = ndtri((np.arange(nodes) + 0.5) / nodes), []
    for doses, share in people.items():
        for z, d in enumerate(doses):
            columns = {"x": 0, "z": z, "d": d, "y": outcome(d, noise), "w": share / nodes / 2}
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def bounded(d, noise):
    return ndtr(0.4 * (d - 2) + noise)


def skewed(d, noise):
    return np.minimum(np.exp(noise) * (1 + d), 100)


DOSES = {(d, d + rise): 1 / 12 for d in range(5) for rise in range(3) if d + rise <= 4}
DESIGNS = {
    "Five doses": (DOSES, bounded, "late >= 0.04", 0.01),
    "Skewed, 50% compliers": ({(1, 1): 0.2, (0, 1): 0.5, (0, 0): 0.3}, skewed, "late >= 1", 0.05),
    "Skewed, 30% compliers": (
        {(1, 1): 0.35, (0, 1): 0.3, (0, 0): 0.35},
        skewed,
        "late >= 0.5",
        0.05,
    ),
}


def answers(res, claim, at, grid):
    points = [res.breakdown_point(claim, along=name) for name in ("defiers", "direct")]
    frontiers = [
        res.frontier(claim, grid=grid, axes=("c", v)).values for v in ("defiers", "direct")
    ]
    return points, frontiers, res.identified_set("late", **at)


def one_sample(people, claim, at, grid, truth, rng):
    rows = people.iloc[np.searchsorted(people.w.cumsum(), rng.random(NOBS) * (1 - 1e-9))]
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", rows).fit()
    points, frontiers, true_set = truth
    limits = [
        res.breakdown_conf_int(claim, along=v, rng=rng, **DRAWS)[0] for v in ("defiers", "direct")
    ]
    bands = [
        res.frontier_band(claim, grid=grid, axes=("c", v), rng=rng, **DRAWS).lower
        for v in ("defiers", "direct")
    ]
    return [
        *np.less_equal(limits, points),
        *np.less_equal(bands, np.add(frontiers, 1e-9)).all(axis=1),
        *designs.covers_ends(res.conf_set("late", rng=rng, **at, **DRAWS), true_set),
        limits[0] > 0,
    ]


def run():
    rows, grid = [], np.linspace(0, 0.1, 6)
    for name, (types, outcome, claim, direct) in DESIGNS.items():
        people, at = (
            population(types, outcome, 20_000),
            {"c": 0.01, "defiers": 0.02, "direct": direct},
        )
        truth = answers(designs.exact(people), claim, at, grid)
        hits = simulate(partial(one_sample, people, claim, at, grid, truth), 300)
        rates = hits.mean(axis=0)
        rows.append(
            {
                "Design": name,
                "Claim": f"`{claim}`",
                "Breaks at `defiers`": truth[0][0],
                "Samples": len(hits),
                "Limit, `defiers`": rates[0],
                "It is above 0": rates[6],
                "Limit, `direct`": rates[1],
                "Band, `defiers`": rates[2],
                "Band, `direct`": rates[3],
                "LATE set": rates[4:6].min(),
            }
        )
    return rows
