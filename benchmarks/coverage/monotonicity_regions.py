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


def one_sample(design, method, options, grid, ends, deltas, frontier, rng):
    results = design.model(rng).fit(**options)
    band = results.frontier_band(CLAIM, grid=grid, method=method, reps=299, rng=rng, progress=False)
    outer = band.sensitivity_region
    covered = (
        np.all(band.defier_bounds.contains(ends))
        and np.all(outer["delta_min"] <= deltas[0] + 1e-9)
        and np.all(outer["delta_max"] >= deltas[1] - 1e-9)
        and np.all(band.lower <= frontier + 1e-9)
    )
    return covered, band.lower.mean()


def coverage(design, samples, method="auto", **options):
    truth = design.truth()
    grid = truth.least + (truth.greatest - truth.least) * np.linspace(0, 1, 10) ** 2
    known = (truth.least, truth.greatest), truth.population.delta_range(grid), truth.frontier(grid)
    found = simulate(partial(one_sample, design, method, options, grid, *known), samples)
    return {
        "Samples": len(found),
        "Mean frontier": known[2].mean(),
        "Mean band": found[:, 1].mean(),
        "Joint coverage": found[:, 0].mean(),
    }


def run():
    rows = []
    for key, paper in PAPER.items():
        row = dict(zip(("Defiers", "LATE", "Defiers' effect"), key, strict=True))
        published = ", ".join(f"{figure / 100:.3f}" for figure in paper)
        rows.append(row | coverage(section_seven(*key), 500) | {"Paper": published})
    normal = section_seven(0.05, 0.3, 0, continuous=True)
    for name, design, samples, options in [
        ("Normal, 5% defiers", normal, 400, {}),
        ("Normal, 5% defiers", normal, 150, {"method": "directional"}),
        ("Normal, 5% defiers", normal, 150, {"smooth": "kernel"}),
        ("Uniform, binding", binding(), 200, {}),
    ]:
        shown = "".join(f'`{key}="{value}"`' for key, value in options.items()) or "defaults"
        row = {"Continuous design": name, "Options": shown}
        rows.append(row | coverage(design, samples, **options))
    return rows
