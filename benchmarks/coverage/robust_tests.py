"""The tests of an instrument against defiers and direct effects, in simple random samples."""

from functools import partial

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


def rejections(design, nobs, rng):
    res = design.model(nobs, rng).fit()
    tests = [res.test_validity(method, rng=rng, **DRAWS) for method in METHODS]
    return [test.rejected for test in (*tests, res.test_exclusion(rng=rng, **DRAWS))]


def textbook_rejects(bandwidth, rng, nobs=381):
    """Mourifie and Wan's test of a valid instrument, with the regressions' residual variances."""
    data = Types((0.65, 0.1, 0, 0.25), outcome="lognormal").draw(nobs, rng)
    y, d, z = (data[name].to_numpy(float) for name in "ydz")
    distance = (y[:, None] - np.linspace(*np.quantile(y, [0.025, 0.975]), 50)) / y.std() / bandwidth
    kernel = np.exp(-(distance**2) / 2)
    weights = kernel * ((kernel * distance**2).sum(0) - distance * (kernel * distance).sum(0))
    weights /= weights.sum(axis=0)
    responses = (1 - d) * (z - z.mean()), d * (z.mean() - z)
    fitted = [response @ weights for response in responses]
    parts = np.hstack([weights * (r[:, None] - f) for r, f in zip(responses, fitted, strict=True)])
    se = np.linalg.norm(parts, axis=0)
    draws = (rng.standard_normal((199, nobs)) @ parts / se).max(axis=1)
    return np.max(np.hstack(fitted) / se) > np.quantile(draws, 0.95)


def kernel_rejects(bandwidth, rng, nobs=381):
    """The package's test on the same samples."""
    data = Types((0.65, 0.1, 0, 0.25), outcome="lognormal").draw(nobs, rng)
    res = ivs.IVRobustBounds.from_formula("y ~ [d ~ z]", data).fit()
    width = bandwidth * data.y.std()
    return res.test_validity("mourifie_wan_kernel", bandwidth=width, rng=rng, **DRAWS).rejected


def run():
    rows = []
    for name, design, nobs in DESIGNS:
        found = simulate(partial(rejections, design, nobs), 200).mean(axis=0)
        rates = zip((*METHODS, "test_exclusion"), found, strict=True)
        rows.append({"Design": name, "Rows": f"{nobs:,}"} | {k: f"{v:.3f}" for k, v in rates})
    for width in (0.4, 1.0):
        both = (simulate(partial(f, width), 200).mean() for f in (textbook_rejects, kernel_rejects))
        rates = zip(("Residual variances", "mourifie_wan_kernel"), both, strict=True)
        rows.append(
            {"Bandwidth, in standard deviations": width} | {k: f"{v:.3f}" for k, v in rates}
        )
    return rows
