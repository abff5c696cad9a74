"""The bands on supplement C's design, beside Masten and Poirier's Tables 1 and 2."""

from functools import partial

import numpy as np

import ivsensitivity as ivs
from benchmarks._harness import simulate
from benchmarks._treatment_truth import frontier, lower_bounds, root

SHARES = (0.1, 0.5, 0.9)
# Band, epsilon * sqrt(N) and draws.
SETTINGS = [("studentized", ratio, 299) for ratio in (1, 2, 4)] + [("min_area", 2, 999)]
# The paper's coverage and area for each share, by N and epsilon * sqrt(N).
PAPER = {
    (500, 1): [(0.986, 0.759), (0.990, 0.705), (0.892, 0.774)],
    (500, 2): [(0.956, 0.779), (0.990, 0.722), (0.884, 0.763)],
    (500, 4): [(0.974, 0.604), (0.994, 0.541), (0.956, 0.468)],
    (2000, 1): [(0.986, 0.894), (0.990, 0.841), (0.918, 0.896)],
    (2000, 2): [(0.980, 0.904), (0.982, 0.859), (0.882, 0.902)],
    (2000, 4): [(0.952, 0.906), (0.984, 0.862), (0.870, 0.890)],
}


def one_sample(nobs, grids, truths, rng):
    data = ivs.datasets.simulate_treatment(nobs, rng=rng)
    res = ivs.TreatmentBreakdown.from_formula("y ~ [d]", data).fit()
    found = []
    for share, grid, truth in zip(SHARES, grids, truths, strict=True):
        for shape, ratio, reps in SETTINGS:
            options = {"band": shape, "epsilon": ratio / nobs**0.5, "reps": reps, "rng": rng}
            band = res.frontier_band(f"benefit >= {share}", grid=grid, progress=False, **options)
            found.append([np.all(band.lower <= truth), band.lower.sum() / band.values.sum()])
    return np.reshape(found, (len(SHARES), len(SETTINGS), 2))


def run():
    reaches = [root(lambda c, share=share: lower_bounds(c)[1] - share) for share in SHARES]
    grids = [np.linspace(0, 1.1 * reach, 50) for reach in reaches]
    truths = [frontier(grid, share) for grid, share in zip(grids, SHARES, strict=True)]
    rows = []
    for nobs in (500, 2000):
        found = simulate(partial(one_sample, nobs, grids, truths), 250).mean(axis=0)
        for j, (shape, ratio, _) in enumerate(SETTINGS):
            for k, share in enumerate(SHARES):
                rows.append(
                    {
                        "N": nobs,
                        "Band": shape,
                        "ε√N": ratio,
                        "Claim": f"benefit >= {share}",
                        "Coverage": found[k, j, 0],
                        "Paper's coverage": PAPER[nobs, ratio][k][0],
                        "Area": found[k, j, 1],
                        "Paper's area": PAPER[nobs, ratio][k][1],
                    }
                )
    return rows
