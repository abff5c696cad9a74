"""Populations for IVBreakdown's benchmarks. Each is a table with a probability w in each row."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import ivsensitivity as ivs

APPENDIX_C = [[[0.25, 0.05], [0.05, 0.05]], [[0.05, 0.10], [0.25, 0.20]]]
NOT_REFUTED = [[[0.20, 0.10], [0.04, 0.06]], [[0.12, 0.08], [0.16, 0.24]]]


def table(joint, cells=1):
    """Cells of equal size whose propensities spread 0.15 either side of the table's."""
    joint = np.array(joint)
    x, z, d, y = np.indices((cells, 2, 2, 2)).reshape(4, -1)
    arms = joint.sum(axis=(1, 2))
    propensity = arms[1] + (np.linspace(-0.15, 0.15, cells)[x] if cells > 1 else 0)
    w = joint[z, d, y] / arms[z] * np.where(z, propensity, 1 - propensity) / cells
    return pd.DataFrame({"x": x, "z": z, "d": d, "y": y, "w": w})


def weak(compliers):
    """A valid instrument with a LATE of 0.2, where always- and never-takers differ a lot."""
    others = (1 - compliers) / 2
    arms = np.array([[[0.9, 0.1], [0.1, 0.9]]] * 2) * others
    arms[0, 0] += compliers * np.array([0.6, 0.4])
    arms[1, 1] += compliers * np.array([0.4, 0.6])
    return table(arms / 2)


def draw(population, nobs, rng):
    return population.assign(n=rng.multinomial(nobs, population.w))


def draw_clusters(population, clusters, size, rng):
    """Each row copies its cluster's own draw with probability 0.4."""
    rows = rng.choice(len(population), (clusters, size + 1), p=population.w)
    rows = np.where(rng.random((clusters, size)) < 0.4, rows[:, :1], rows[:, 1:])
    return population.iloc[rows.ravel()].assign(n=1, g=np.repeat(np.arange(clusters), size))


def exact(population, method="analytic", **options):
    """Results for the population itself."""
    data = population.assign(n=10**6)
    model = ivs.IVBreakdown.from_formula(
        "y ~ [d ~ z] + x", data, weights="w", freq_weights="n", adjust="cells"
    )
    return model.fit(method, **options)


def _models(x, z, d, bend):
    """The propensity, the take-up rate and the outcome's index. Only bend = 0 is linear."""
    return expit(0.2 + x), expit(-1.5 + 3 * z + 0.5 * x), 1.2 * d + x + bend * x**2 - 0.5


def draw_continuous(nobs, rng, binary, bend=0):
    x = rng.uniform(-1, 1, nobs)
    z = rng.random(nobs) < _models(x, 0, 0, bend)[0]
    d = rng.random(nobs) < _models(x, z, 0, bend)[1]
    y = expit(_models(x, z, d, bend)[2] + rng.logistic(size=nobs))
    return pd.DataFrame({"x": x, "z": z, "d": d, "y": y > 0.5 if binary else y})


def continuous_population(binary, bend=0):
    """The same design, by quadrature over x and over the outcome's quantiles."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    size = 2 if binary else 400
    k, z, d, j = np.indices((60, 2, 2, size)).reshape(4, -1)
    propensity, take_up, index = _models(nodes[k], z, d, bend)
    w = weights[k] / 2 * np.abs(1 - z - propensity) * np.abs(1 - d - take_up)
    if binary:
        y, w = j, w * np.abs(1 - j - expit(index))
    else:
        y, w = expit(index + logit((j + 0.5) / size)), w / size
    return pd.DataFrame({"x": k, "z": z, "d": d, "y": y, "w": w})


def covers_frontier(band, truth):
    return (band.lower <= truth.frontier(band.claim, grid=band.grid).values + 1e-9).all()


def covers_ends(found, true_set):
    """Whether each end is covered. The coverage of a partly identified value is the lower rate."""
    return [found.contains(end) for end in true_set]
