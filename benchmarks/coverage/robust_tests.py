"""The tests of an instrument against defiers and direct effects, in simple random samples."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

import ivsensitivity as ivs
from benchmarks._harness import simulate
from benchmarks.coverage._robust_designs import DoubleHurdle, Types

DRAWS = {"reps": 199, "progress": False}
METHODS = ("kitagawa", "mourifie_wan", "mourifie_wan_kernel")
# Compliers lie far from everyone else, so the inequalities bind over the others' whole support.
FAR = ((0, 0), (6, 6), (-6, -6), (0, 0))
DESIGNS = [
    ("Valid, binary outcome", Types((0.4, 0.2, 0, 0.4), FAR, outcome="binary"), 1000),
    ("Valid, no always-takers", Types((0.7, 0.3, 0, 0), FAR), 1000),
    ("Defiers: section 4.1", DoubleHurdle(), 300),
    ("Defiers, no always-takers", Types((0.3, 0.4, 0.3, 0), FAR), 1000),
    ("Direct effect of 0.5", Types((0.4, 0.2, 0, 0.4), direct=0.5), 1000),
    ("Direct effect of 0.5, no always-takers", Types((0.7, 0.3, 0, 0), direct=0.5), 1000),
]
# Valid, skewed, and with the shares of Kédagni, Wu and Cui's application.
ALIKE = Types((0.65, 0.1, 0, 0.25), outcome="lognormal")
SKEWED = {
    "Like the rest": ALIKE,
    "Below the rest": replace(ALIKE, means=((0, 0), (-6, -6), (0, 0), (0, 0))),
}


def rejections(design, nobs, rng):
    res = design.model(nobs, rng).fit()
    tests = [res.test_validity(method, rng=rng, **DRAWS) for method in METHODS]
    return [test.rejected for test in (*tests, res.test_exclusion(rng=rng, **DRAWS))]


def textbook_rejects(design, bandwidth, rng):
    """Mourifie and Wan's test of a valid instrument, with the regressions' residual variances."""
    data = design.draw(381, rng)
    y, d, z = (data[name].to_numpy(float) for name in "ydz")
    distance = (y[:, None] - np.linspace(*np.quantile(y, [0.025, 0.975]), 50)) / y.std() / bandwidth
    kernel = np.exp(-(distance**2) / 2)
    weights = kernel * ((kernel * distance**2).sum(0) - distance * (kernel * distance).sum(0))
    weights /= weights.sum(axis=0)
    responses = (1 - d) * (z - z.mean()), d * (z.mean() - z)
    fitted = [response @ weights for response in responses]
    parts = np.hstack([weights * (r[:, None] - f) for r, f in zip(responses, fitted, strict=True)])
    se = np.linalg.norm(parts, axis=0)
    draws = (rng.standard_normal((199, len(y))) @ parts / se).max(axis=1)
    return np.max(np.hstack(fitted) / se) > np.quantile(draws, 0.95)


def kernel_rejects(design, bandwidth, rng):
    """The package's test on the same samples."""
    data = design.draw(381, rng)
    res = ivs.IVRobustBounds.from_formula("y ~ [d ~ z]", data).fit()
    width = bandwidth * data.y.std()
    return res.test_validity("mourifie_wan_kernel", bandwidth=width, rng=rng, **DRAWS).rejected


def run():
    rows = []
    for name, design, nobs in DESIGNS:
        found = simulate(partial(rejections, design, nobs), 200).mean(axis=0)
        rates = zip((*METHODS, "test_exclusion"), found, strict=True)
        rows.append({"Design": name, "Rows": f"{nobs:,}"} | {k: f"{v:.3f}" for k, v in rates})
    return rows + variances()


def variances():
    rows = []
    for name, width in product(SKEWED, (0.4, 1.0)):
        tests = {"Residual variances": textbook_rejects, "mourifie_wan_kernel": kernel_rejects}
        rates = {
            k: f"{simulate(partial(f, SKEWED[name], width), 200).mean():.3f}"
            for k, f in tests.items()
        }
        rows.append({"Compliers": name, "Bandwidth, in standard deviations": width} | rates)
    return rows
