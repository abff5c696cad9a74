"""Joint coverage of the outer set for the sensitivity region and the band under the frontier."""

from functools import partial

import numpy as np

from benchmarks._harness import simulate
from benchmarks.coverage._monotonicity_designs import CLAIM, binding, section_seven

# Table 2 of Noack (2020) at eta = 0.5, 1 and 1.5, by defiers, LATE and the defiers' effect.
PAPER = {
    (0.05, 0.3, 0): (97.8, 95.1, 91.3),
    (0.05, 0.3, -0.3): (94.3, 91.2, 92.5),
    (0.05, 0.1, 0): (98.5, 96.0, 92.9),
    (0.05, 0.1, -0.3): (98.5, 95.6, 93.1),
    (0.15, 0.3, 0): (98.1, 95.2, 92.4),
    (0.15, 0.3, -0.3): (98.0, 94.3, 92.9),
    (0.15, 0.1, 0): (98.6, 96.0, 93.5),
    (0.15, 0.1, -0.3): (97.7, 94.3, 92.9),
}


def one_sample(design, methods, options, grid, ends, deltas, frontier, rng):
    results, found = design.model(rng).fit(**options), []
    for method in methods:
        band = results.frontier_band(
            CLAIM, grid=grid, method=method, reps=299, rng=rng, progress=False
        )
        outer = band.sensitivity_region
        covered = (
            np.all(band.defier_bounds.contains(ends))
            and np.all(outer["delta_min"] <= deltas[0] + 1e-9)
            and np.all(outer["delta_max"] >= deltas[1] - 1e-9)
            and np.all(band.lower <= frontier + 1e-9)
        )
        found.append([covered, band.lower.mean()])
    return found


def coverage(design, samples, methods=("directional",), **options):
    truth = design.truth()
    grid = truth.least + (truth.greatest - truth.least) * np.linspace(0, 1, 10) ** 2
    known = (truth.least, truth.greatest), truth.population.delta_range(grid), truth.frontier(grid)
    found = simulate(partial(one_sample, design, methods, options, grid, *known), samples)
    row = {"Samples": len(found), "Mean frontier": float(known[2].mean())}
    for method, (covered, height) in zip(methods, found.mean(axis=0), strict=True):
        row |= {f"Coverage, {method}": covered, f"Mean band, {method}": height}
    return row


def run():
    rows = []
    for key, paper in PAPER.items():
        row = dict(zip(("Defiers", "LATE", "Defiers' effect"), key, strict=True))
        published = ", ".join(f"{figure / 100:.3f}" for figure in paper)
        rows.append(row | coverage(section_seven(*key), 600) | {"Paper": published})
    normal, methods = section_seven(0.05, 0.3, 0, continuous=True), ("directional", "smoothed")
    for name, design, samples, options in [
        ("Normal, 5% defiers, grid", normal, 300, {}),
        ("Normal, 5% defiers, kernel", normal, 150, {"smooth": "kernel"}),
        ("Uniform, binding, grid", binding(), 200, {}),
    ]:
        rows.append({"Continuous design": name} | coverage(design, samples, methods, **options))
    return rows
