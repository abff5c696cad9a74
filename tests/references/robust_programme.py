"""Kédagni, Wu and Cui's model written out as a linear programme, and populations drawn from it."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize

import ivsensitivity as ivs

TYPES = {"a": (1, 1), "c": (0, 1), "df": (1, 0), "n": (0, 0)}
ORDER = list(TYPES)
FOUR_POINT = np.array(
    [
        [[0.20, 0.25, 0.15, 0.10], [0.02, 0.12, 0.04, 0.12]],
        [[0.05, 0.10, 0.12, 0.03], [0.14, 0.10, 0.26, 0.20]],
    ]
)


def observe(latent):
    """Turn masses [type, d, z, y] of potential outcomes into observed masses [z, d, y]."""
    seen = np.zeros((2, 2, latent.shape[-1]))
    for (t, take_up), z in itertools.product(enumerate(TYPES.values()), (0, 1)):
        seen[z, take_up[z]] += latent[t, take_up[z], z]
    return seen


def population(rng, size, *, excluded, absent=()):
    """Draw latent masses [type, d, z, y]; the types in ``absent`` have none."""
    shares = rng.dirichlet(np.ones(4)) * [kind not in absent for kind in TYPES]
    laws = rng.dirichlet(np.full(size, 0.7), (4, 2, 1 if excluded else 2))
    return np.broadcast_to(laws, (4, 2, 2, size)) * (shares / shares.sum())[:, None, None, None]


def definitions(values, shares, assigned):
    """Return each effect's coefficients on the latent masses, from its definition."""

    def total(kind, d, z):
        out = np.zeros((4, 2, 2, len(values)))
        out[ORDER.index(kind), d, z] = values
        return out

    def effect(kind):
        return sum(
            weight * (total(kind, 1, z) - total(kind, 0, z))
            for z, weight in enumerate((1 - assigned, assigned))
        )

    found = {"ate": sum(map(effect, TYPES))}
    for d in (0, 1):
        found[f"acde_{d}"] = sum(total(kind, d, 1) - total(kind, d, 0) for kind in TYPES)
    local = [
        ("late", "c", effect("c")),
        ("defier_late", "df", effect("df")),
        ("always_late", "a", effect("a")),
        ("never_late", "n", effect("n")),
        ("always_direct", "a", total("a", 1, 1) - total("a", 1, 0)),
        ("never_direct", "n", total("n", 0, 1) - total("n", 0, 0)),
        ("complier_total", "c", total("c", 1, 1) - total("c", 0, 0)),
        ("defier_total", "df", total("df", 1, 0) - total("df", 0, 1)),
    ]
    for kind, k in itertools.product(TYPES, (0, 1)):
        local.append((f"theta_{k}{kind}", kind, total(kind, 1, k) - total(kind, 0, k)))
        local.append((f"delta_{k}{kind}", kind, total(kind, k, 1) - total(kind, k, 0)))
    for name, kind, weights in local:
        if shares[ORDER.index(kind)] > 1e-9:
            found[name] = weights / shares[ORDER.index(kind)]
    return found


def shares_of(masses, defiers):
    always, never = masses[0, 1].sum() - defiers, masses[1, 0].sum() - defiers
    return np.array([always, 1 - always - never - defiers, defiers, never])


def programme(masses, defiers, weights, *, excluded):
    """Return the least and greatest ``weights . latent``, or None if no population fits."""
    shape = (4, 2, 2, masses.shape[-1])
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    rows = [np.array([observe(unit).ravel() for unit in basis]).T]
    right = [masses.ravel(), np.repeat(shares_of(masses, defiers), 4)]
    rows.append(basis.sum(axis=-1).reshape(len(basis), -1).T)
    if excluded:
        rows.append((basis[:, :, :, 1] - basis[:, :, :, 0]).reshape(len(basis), -1).T)
        right.append(np.zeros(len(rows[-1])))
    fits = [
        optimize.linprog(sign * weights.ravel(), A_eq=np.vstack(rows), b_eq=np.concatenate(right))
        for sign in (1, -1)
    ]
    return (fits[0].fun, -fits[1].fun) if fits[0].success else None


def counted(masses, values=None, rows=(7_000, 3_000)):
    """Return masses [z, d, y] as a collapsed table with so many rows in each arm."""
    z, d, y = np.indices(masses.shape).reshape(3, -1)
    count = np.rint(masses * np.reshape(rows, (2, 1, 1))).astype(np.int64).ravel()
    outcome = y if values is None else values[y]
    return pd.DataFrame({"y": outcome, "d": d, "z": z, "n": count}).query("n > 0")


def fit(data, formula="y ~ [d ~ z]", *, model=None, **options):
    """Fit IVRobustBounds; a column ``n`` holds row counts."""
    model = {"freq_weights": "n" if "n" in data else None, **(model or {})}
    return ivs.IVRobustBounds.from_formula(formula, data, **model).fit(**options)


def monotone_sample(nobs, seed, *, direct=0.0, compliers=0.4, always=0.3):
    """Draw rows without defiers. Treatment adds 1 and the instrument ``direct``."""
    rng = np.random.default_rng(seed)
    z, rank = rng.integers(2, size=nobs), rng.random(nobs)
    d = (rank < always + compliers * z).astype(int)
    return pd.DataFrame({"y": d + direct * z + rank + rng.standard_normal(nobs), "d": d, "z": z})
