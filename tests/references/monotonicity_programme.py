"""Noack's model as a linear programme written from its definition, and tables to try it on."""

from itertools import combinations

import numpy as np
from scipy.optimize import linprog

from ivsensitivity import IVMonotonicity

GROUPS = ("compliers", "defiers", "always_takers", "never_takers")
TAKES = {"compliers": (0, 1), "defiers": (1, 0), "always_takers": (1, 1), "never_takers": (0, 0)}

FOUR_POINT = np.array(
    [
        [[0.20, 0.25, 0.15, 0.10], [0.02, 0.12, 0.04, 0.12]],
        [[0.05, 0.10, 0.12, 0.03], [0.14, 0.10, 0.26, 0.20]],
    ]
)
APPENDIX_C = np.array([[[0.25, 0.05], [0.05, 0.05]], [[0.05, 0.10], [0.25, 0.20]]])
APPENDIX_C = APPENDIX_C / APPENDIX_C.sum(axis=(1, 2), keepdims=True)


def observe(shares, laws):
    """P(D, Y | Z) from the groups' shares and their laws, indexed [group][d][y]."""
    masses = np.zeros((2, 2, laws.shape[-1]))
    for g, group in enumerate(GROUPS):
        for z, d in enumerate(TAKES[group]):
            masses[z, d] += shares[g] * laws[g, d]
    return masses


def random_population(rng, size, concentration=1.0):
    shares = rng.dirichlet(np.full(4, 2.0))
    shares[:2] = np.sort(shares[:2])[::-1]
    return shares, rng.dirichlet(np.full(size, concentration), size=(4, 2))


def distance(laws, pairs="defiers"):
    cdfs = laws.cumsum(axis=-1)
    chosen = combinations(range(4), 2) if pairs == "all" else [(0, 1)]
    return max(np.abs(cdfs[g] - cdfs[h]).max() for g, h in chosen)


class Programme:
    """The unknowns are each group's law under each treatment, and last of all delta."""

    def __init__(self, masses, defiers, pairs="defiers"):
        self.size = size = masses.shape[-1]
        always, never = masses[0, 1].sum() - defiers, masses[1, 0].sum() - defiers
        self.shares = np.array([1 - always - never - defiers, defiers, always, never])
        self.laws = np.eye(8 * size + 1)[:-1].reshape(4, 2, size, -1)
        self.delta = np.eye(8 * size + 1)[-1]
        seen = np.zeros((2, 2, size, 8 * size + 1))
        for g, group in enumerate(GROUPS):
            for z, d in enumerate(TAKES[group]):
                seen[z, d] += self.shares[g] * self.laws[g, d]
        self.a_eq = np.vstack([seen.reshape(4 * size, -1), self.laws.sum(axis=2).reshape(8, -1)])
        self.b_eq = np.r_[masses.ravel(), np.ones(8)]
        self.cdfs = self.laws.cumsum(axis=2)
        chosen = combinations(range(4), 2) if pairs == "all" else [(0, 1)]
        gaps = np.vstack([(self.cdfs[g] - self.cdfs[h]).reshape(2 * size, -1) for g, h in chosen])
        self.a_ub = np.vstack([gaps, -gaps]) - self.delta

    def least(self, cost, delta=1.0):
        if self.shares.min() < -1e-12:
            return np.nan
        limits = [(0, None)] * (8 * self.size) + [(0, delta)]
        fit = linprog(cost, self.a_ub, np.zeros(len(self.a_ub)), self.a_eq, self.b_eq, limits)
        return fit.fun if fit.status == 0 else np.nan

    def range(self, cost, delta=1.0):
        return np.array([self.least(cost, delta), -self.least(-cost, delta)])

    def effect(self, support, group=None):
        effects = np.einsum("j,gjv->gv", support, self.laws[:, 1] - self.laws[:, 0])
        return self.shares @ effects if group is None else effects[GROUPS.index(group)]


def fit_table(masses, support=None, nobs=None, **options):
    """Fit the model to a sample whose arms have exactly these masses."""
    z, d, j = np.indices(masses.shape).reshape(3, -1)
    y, masses = (j if support is None else support[j]), masses.ravel()
    if nobs is None:
        counts = {"weights": masses, "freq_weights": np.full(len(y), 10**6)}
    else:
        counts = {"freq_weights": np.round(masses * nobs / 2).astype(np.int64)}
    return IVMonotonicity(y, d, z, **counts).fit(**options)
