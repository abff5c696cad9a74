"""The bands on supplement C's design, beside Masten and Poirier's Tables 1 and 2."""

from functools import partial

import numpy as np

import ivsensitivity as ivs
from benchmarks._harness import simulate
from benchmarks._treatment_truth import frontier, lower_bounds, root

SHARES = (0.1, 0.5, 0.9)
# The paper's coverage and area for each share, by N, at an epsilon of 2 / sqrt(N).
PAPER = {
    500: [(0.956, 0.779), (0.990, 0.722), (0.884, 0.763)],
    2000: [(0.980, 0.904), (0.982, 0.859), (0.882, 0.902)],
}
BANDS = {500: ("default", "min_area", "smoothed_band"), 2000: ("default",)}


def one_sample(nobs, grids, truths, rng):
    data = ivs.datasets.simulate_treatment(nobs, rng=rng)
    res = ivs.TreatmentBreakdown.from_formula("y ~ [d]", data).fit()
    methods = {
        "default": res.frontier_band,
        "min_area": partial(res.frontier_band, band="min_area"),
        "smoothed_band": res.smoothed_band,
    }
    found = []
    for name in BANDS[nobs]:
        for share, grid, truth in zip(SHARES, grids, truths, strict=True):
            band = methods[name](
                f"benefit >= {share}", grid=grid, reps=199, rng=rng, progress=False
            )
            found.append([np.all(band.lower <= truth), band.lower.sum() / band.values.sum()])
    return np.reshape(found, (-1, len(SHARES), 2))


def run():
    reaches = [root(lambda c, share=share: lower_bounds(c)[1] - share) for share in SHARES]
    grids = [np.linspace(0, 1.1 * reach, 12) for reach in reaches]
    truths = [frontier(grid, share) for grid, share in zip(grids, SHARES, strict=True)]
    rows = []
    for nobs, names in BANDS.items():
        found = simulate(partial(one_sample, nobs, grids, truths), 100).mean(axis=0)
        rows += [
            {
                "N": nobs,
                "Band": name,
                "Claim": f"benefit >= {share}",
                "Coverage": found[j, k, 0],
                "Paper's coverage": PAPER[nobs][k][0],
                "Area": found[j, k, 1],
                "Paper's area": PAPER[nobs][k][1],
            }
            for j, name in enumerate(names)
            for k, share in enumerate(SHARES)
        ]
    return rows
