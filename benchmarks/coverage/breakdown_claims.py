"""Claims in two parts, from nearly tied to far apart, on appendix C's design at N = 2,000."""

from functools import partial

import ivsensitivity as ivs
from benchmarks import _breakdown_designs as designs
from benchmarks._harness import simulate

CLAIMS = [
    "0.25 <= late <= 0.75",
    "0.25 <= late <= 0.9",
    "late >= 0.25 | late <= 0.75",
    "late >= 0.25 & ate >= -0.15",
]


def one_sample(population, truth, claim, rng):
    data = designs.draw(population, 2000, rng)
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", data, freq_weights="n").fit()
    return [
        designs.covers_frontier(res.frontier_band(claim, grid=10, reps=199, rng=rng), truth),
        res.breakdown_conf_int(claim, along="c", reps=199, rng=rng)[0]
        <= truth.breakdown_point(claim, along="c"),
    ]


def run():
    population, rows = designs.table(designs.APPENDIX_C), []
    for claim in CLAIMS:
        hits = simulate(partial(one_sample, population, designs.exact(population), claim), 200)
        band, limit = hits.mean(axis=0)
        rows.append(
            {"Claim": f"`{claim}`", "Samples": len(hits), "Band": band, "Limit for c": limit}
        )
    return rows
