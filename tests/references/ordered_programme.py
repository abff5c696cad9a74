"""Doses, direct effects and defiers: latent populations, and a programme from the definition.

A person is (D(0), D(1)), the outcome under each assignment, the instrument, and for someone whom
the instrument moves, the outcome at the other dose with the instrument left at its own value.
"""

import itertools

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import ivsensitivity as ivs


def people(doses, outcomes):
    """Every kind of person. ``y0`` is Y(D(0), 0), ``y1`` is Y(D(1), 1), ``cross`` Y(D(1-Z), Z)."""
    rows = itertools.product(doses, doses, outcomes, outcomes, outcomes, (0, 1))
    p = pd.DataFrame(rows, columns=["d0", "d1", "y0", "y1", "cross", "z"])
    p["d"], p["y"] = np.where(p.z, p.d1, p.d0), np.where(p.z, p.y1, p.y0)
    p = p[(p.d0 != p.d1) | (p.cross == p.y)].reset_index(drop=True)
    complier = p.d1 > p.d0
    return p.assign(
        direct=np.abs(p.cross - np.where(p.z, p.y0, p.y1)),
        effect=complier * np.where(p.z, p.y1 - p.cross, p.cross - p.y0),
        moved=complier * (p.d1 - p.d0),
    )


def draw_population(rng, doses, outcomes, cells=1):
    """Random masses ``w``, with some defiers, direct effects and dependence in every cell."""
    parts = []
    for x, share in enumerate(rng.dirichlet(np.full(cells, 4.0))):
        p = people(doses, outcomes)
        kind = p.groupby(["d0", "d1", "y0", "y1"]).ngroup().to_numpy()
        mass = rng.gamma(0.5, size=kind.max() + 1)[kind] + 1e-3
        mass *= np.where(p.d0 > p.d1, rng.choice([0.01, 0.1]), 1 + (p.d1 > p.d0))
        mass *= np.where((p.d0 == p.d1) & (p.y0 != p.y1), 0.03, 1)
        split = pd.Series(np.where(p.direct > 0, 0.03 * rng.random(len(p)), 1.0))
        mass *= split / split.groupby([kind, p.z]).transform("sum")
        wobble = rng.choice([0, 0.03, 0.1]) * rng.uniform(-1, 1, kind.max() + 1)[kind]
        chance = rng.uniform(0.3, 0.7) + wobble
        mass *= np.where(p.z, chance, 1 - chance)
        parts.append(p.assign(x=x, w=share * mass / mass.sum()))
    return pd.concat(parts, ignore_index=True)


def true_values(p):
    return {
        "late": (p.w @ p.effect) / (p.w @ p.moved),
        "complier_itt": p.w @ p.effect,
        "itt": p.w @ (p.y1 - p.y0),
        "first_stage": p.w @ (p.d1 - p.d0),
    }


def true_relaxation(p):
    """The least c, cap on defiers and direct effect that a population meets."""
    c = defiers = 0.0
    for _, cell in p.groupby("x"):
        w = cell.w / cell.w.sum()
        defiers = max(defiers, w @ (cell.d0 > cell.d1))
        for keys in ([cell.d0, cell.y0], [cell.d1, cell.y1]):
            chance = (w * cell.z).groupby(keys).sum() / w.groupby(keys).sum()
            c = max(c, (chance - w @ cell.z).abs().max())
    return {"c": c, "defiers": defiers, "direct": p.w @ p.direct}


def model_of(p, **options):
    """The model for a very large sample with exactly this distribution."""
    rows = p.groupby(["x", "z", "d", "y"], as_index=False).w.sum().assign(n=10**6)
    return ivs.IVBreakdown.from_formula(
        "y ~ [d ~ z] + C(x)", rows[rows.w > 0], weights="w", freq_weights="n", **options
    )


def from_counts(counts, doses, outcomes):
    """People whose observed distribution is ``counts[z][d][y]``."""
    p, counts = people(doses, outcomes).assign(x=0), np.asarray(counts) / np.sum(counts)
    seen = counts[p.z, np.searchsorted(doses, p.d), np.searchsorted(outcomes, p.y)]
    return p.assign(w=seen / p.groupby(["z", "d", "y"]).z.transform("size"))


def programme(p, target="late", *, c=0.0, defiers=0.0, direct=0.0):
    """The exact set, or None if it is empty. The LATE uses Charnes and Cooper's change of scale."""
    equal, totals, below = [], [], [p.direct - direct]
    for x, rows in p.groupby("x"):
        cell, propensity = (p.x == x).to_numpy(), rows.w @ rows.z / rows.w.sum()
        for _, seen in rows.groupby(["z", "d", "y"]):
            equal.append(p.index.isin(seen.index))
            totals.append(seen.w.sum())
        below.append(cell * ((p.d0 > p.d1) - defiers))
        for keys in (["d0", "y0"], ["d1", "y1"]):
            for _, alike in rows.groupby(keys):
                event = p.index.isin(alike.index)
                below += [event * (p.z - propensity - c), event * (propensity - c - p.z)]
    objective = {"itt": p.y1 - p.y0, "first_stage": p.d1 - p.d0}.get(target, p.effect)
    scale = p.moved if target == "late" else np.ones(len(p))
    a_eq = np.block([[np.array(equal), -np.array(totals)[:, None]], [np.array(scale), 0]])
    a_ub = np.pad(np.array(below, dtype=float), ((0, 0), (0, 1)))
    ends = []
    for sign in (1, -1):
        cost = sign * np.append(objective, 0)
        solved = linprog(cost, a_ub, np.zeros(len(a_ub)), a_eq, np.eye(len(a_eq))[-1])
        if solved.status == 2:
            return None
        ends.append(sign * solved.fun)
    return ends


def draw_binary_population(rng):
    """Binary people with all four Y(d, z), so that the effect on everyone is defined too."""
    rows = itertools.product((0, 1), repeat=7)
    p = pd.DataFrame(rows, columns=["d0", "d1", "y00", "y01", "y10", "y11", "z"])
    table, person = p.iloc[:, 2:6].to_numpy().reshape(-1, 2, 2), np.arange(len(p))
    p["y0"], p["y1"] = table[person, p.d0, 0], table[person, p.d1, 1]
    p["d"], p["y"] = np.where(p.z, p.d1, p.d0), np.where(p.z, p.y1, p.y0)
    p["direct"] = np.abs(table[..., 1] - table[..., 0]).max(axis=1)
    p["gain"] = table[person, 1, p.z] - table[person, 0, p.z]
    mass = np.repeat(rng.gamma(0.3, size=len(p) // 2) + 1e-4, 2)
    mass *= np.where(p.direct > 0, 0.05, 1) * np.where(p.d0 > p.d1, 0.05, 1 + 20 * (p.d1 > p.d0))
    return p.assign(x=0, w=mass / mass.sum())
