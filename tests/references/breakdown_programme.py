"""Latent populations, and linear programmes written straight from the model's definition."""

import itertools

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import ivsensitivity as ivs

TARGETS = ["late", "ate", "itt", "complier_itt", "first_stage", "compliers"]
APPENDIX_C = np.array([[[0.25, 0.05], [0.05, 0.05]], [[0.05, 0.10], [0.25, 0.20]]])


def latent_types(support=(0, 1)):
    rows = itertools.product((0, 1), (0, 1), support, support, (0, 1))
    return pd.DataFrame(rows, columns=["d0", "d1", "y0", "y1", "z"])


def realised(types, z):
    d = np.where(z, types.d1, types.d0)
    return d, np.where(d, types.y1, types.y0)


def draw_population(rng, support=(0, 1), cells=1):
    """Masses of every type in every cell, with more compliers than defiers in each."""
    parts = []
    for x, share in enumerate(rng.dirichlet(np.full(cells, 4.0))):
        types = latent_types(support)
        scale = np.where(types.d0 > types.d1, rng.choice([0, 0.15]), 1 + 2 * (types.d1 > types.d0))
        mass = np.repeat(rng.gamma(0.7, size=len(types) // 2), 2) * scale + 1e-4 * (scale > 0)
        wobble = rng.choice([0, 0.03, 0.15]) * rng.uniform(-1, 1, len(types) // 2)
        chance = np.repeat(rng.uniform(0.25, 0.75) + wobble, 2)
        mass = mass * np.where(types.z, chance, 1 - chance)
        parts.append(types.assign(x=x, w=share * mass / mass.sum()))
    population = pd.concat(parts, ignore_index=True)
    population["d"], population["y"] = realised(population, population.z)
    return population


def true_values(population):
    p = population
    complier = p.d1 > p.d0
    values = {
        "ate": p.w @ (p.y1 - p.y0),
        "itt": p.w @ (realised(p, 1)[1] - realised(p, 0)[1]),
        "complier_itt": p.w @ ((p.y1 - p.y0) * complier),
        "first_stage": p.w @ (p.d1 - p.d0),
        "compliers": p.w @ complier,
    }
    return values | {"late": values["complier_itt"] / values["compliers"]}


def true_relaxation(population):
    """The least c, c_treatment, c_outcome and cap on defiers that the population meets."""
    found = dict.fromkeys(["c", "c_treatment", "c_outcome", "defiers"], 0.0)
    for _, cell in population[population.w > 1e-14].groupby("x"):
        w, z = cell.w.to_numpy() / cell.w.sum(), cell.z.to_numpy()
        found["defiers"] = max(found["defiers"], w @ (cell.d0 > cell.d1))
        for arm in (0, 1):
            d, y = realised(cell, arm)
            for name, key in [("c", d + 1j * y), ("c_treatment", d), ("c_outcome", y)]:
                for value in np.unique(key):
                    chance = w[key == value] @ z[key == value] / w[key == value].sum()
                    found[name] = max(found[name], abs(chance - w @ z))
    return found


def model_of(population, **options):
    """The model for a very large sample with exactly this distribution."""
    rows = population[population.w > 0].assign(n=10**6)
    return ivs.IVBreakdown.from_formula(
        "y ~ [d ~ z] + C(x)", rows, weights="w", freq_weights="n", **options
    )


def table_model(joint, nobs=100_000):
    z, d, y = np.indices((2, 2, 2)).reshape(3, -1)
    counts = np.ravel(joint) if np.sum(joint) > 2 else np.round(np.ravel(joint) * nobs)
    data = pd.DataFrame({"z": z, "d": d, "y": y, "n": counts})
    return ivs.IVBreakdown.from_formula("y ~ [d ~ z]", data, freq_weights="n")


def _constraints(population, c, c_treatment, c_outcome, defiers):
    p, equal, totals, below = population, [], [], []
    for x in p.x.unique():
        cell = (p.x == x).to_numpy()
        propensity = p.w[cell] @ p.z[cell] / p.w[cell].sum()
        for _, rows in p[cell].groupby(["z", "d", "y"]):
            equal.append(p.index.isin(rows.index))
            totals.append(rows.w.sum())
        below.append(cell * ((p.d0 > p.d1) - defiers))
        for arm in (0, 1):
            d, y = realised(p, arm)
            for limit, key in [(c, d + 1j * y), (c_treatment, d), (c_outcome, y)]:
                for value in np.unique(key) if limit is not None else []:
                    event = cell & (key == value)
                    below.append(event * (p.z - propensity - limit))
                    below.append(event * (propensity - limit - p.z))
    return np.array(equal, float), np.array(totals), np.array(below, float)


def programme(population, target, c=None, c_treatment=None, c_outcome=None, defiers=1.0):
    """The sharp set, or None if it is empty. The LATE uses Charnes and Cooper's change of scale."""
    p = population
    equal, totals, below = _constraints(p, c, c_treatment, c_outcome, defiers)
    complier = (p.d1 > p.d0).to_numpy(float)
    objective = {
        "ate": p.y1 - p.y0,
        "itt": realised(p, 1)[1] - realised(p, 0)[1],
        "first_stage": p.d1 - p.d0,
        "compliers": complier,
        "defiers": p.d0 > p.d1,
    }.get(target, (p.y1 - p.y0) * complier)
    normaliser = complier if target == "late" else np.ones(len(p))
    a_eq = np.block([[equal, -totals[:, None]], [normaliser, 0]])
    b_eq = np.append(np.zeros(len(equal)), 1)
    a_ub = np.pad(below, ((0, 0), (0, 1)))
    ends = []
    for sign in (1, -1):
        cost = sign * np.append(np.asarray(objective, float), 0)
        solved = linprog(cost, a_ub, np.zeros(len(below)), a_eq, b_eq)
        if solved.status == 2:
            return None
        ends.append(sign * solved.fun)
    return ends


def mean_bounds(values, joint, propensity, c):
    """Bounds on a mean under one arm: the unknowns are each value's mass in the other arm."""
    size = len(values)
    a_ub = np.vstack([(propensity - c) * np.eye(size), -(propensity + c) * np.eye(size)])
    b_ub = np.append(joint * (1 - propensity + c), -joint * (1 - propensity - c))
    solved = [
        linprog(sign * values, a_ub, b_ub, np.ones((1, size)), [1 - propensity]) for sign in (1, -1)
    ]
    return joint @ values + solved[0].fun, joint @ values - solved[1].fun
