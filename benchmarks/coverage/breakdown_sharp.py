"""The sharp band and confidence set, and the summary's test of the baseline assumptions."""

from functools import partial

import numpy as np

import ivsensitivity as ivs
from benchmarks import _breakdown_designs as designs
from benchmarks._harness import simulate

AT = {"c": 0.05, "defiers": 0.05}
CLAIM = "late >= 0.1"


def fit(population, nobs, rng):
    data = designs.draw(population, nobs, rng)
    return ivs.IVBreakdown.from_formula("y ~ [d ~ z] + C(x)", data, freq_weights="n").fit("sharp")


def one_sample(population, nobs, frontier, true_set, rng):
    res = fit(population, nobs, rng)
    band = res.frontier_band(CLAIM, grid=frontier.grid, reps=299, rng=rng)
    found = res.conf_set("late", reps=299, rng=rng, **AT)
    return [(band.lower <= frontier.values + 1e-9).all(), *designs.covers_ends(found, true_set)]


def refutes(population, nobs, rng):
    return fit(population, nobs, rng)._fit.refutation.pvalue < 0.05


def run():
    rows = []
    for name, joint, cells, nobs, samples in [
        ("Not refuted, N = 2,000", designs.NOT_REFUTED, 1, 2000, 1000),
        ("Appendix C, refuted at zero, N = 1,000", designs.APPENDIX_C, 1, 1000, 400),
        ("Not refuted, 10 cells, N = 2,000", designs.NOT_REFUTED, 10, 2000, 400),
    ]:
        population = designs.table(joint, cells)
        truth = designs.exact(population, "sharp")
        frontier = truth.frontier(CLAIM, grid=np.linspace(0, 0.15, 12))
        task = partial(one_sample, population, nobs, frontier, truth.identified_set("late", **AT))
        hits = simulate(task, samples)
        rates = hits.mean(axis=0)
        rows.append(
            {"Design": name, "Samples": len(hits), "Band": rates[0], "LATE set": rates[1:].min()}
        )
    binding = [[[0.25, 0.15], [0.05, 0.05]], [[0.10, 0.15], [0.05, 0.20]]]
    for name, joint, cells, nobs in [
        ("Valid, two inequalities bind, N = 2,000", binding, 1, 2000),
        ("The same in 60 cells, N = 6,000", binding, 60, 6000),
        ("Appendix C, invalid, N = 5,000", designs.APPENDIX_C, 1, 5000),
    ]:
        hits = simulate(partial(refutes, designs.table(joint, cells), nobs), 400)
        rows.append({"Design": name, "Samples": len(hits), "Summary rejects": hits.mean()})
    return rows
