"""Claims in two parts, from nearly tied to far apart, on appendix C's design at N = 2,000."""

import warnings
from functools import partial

import ivsensitivity as ivs
from benchmarks import _breakdown_designs as designs
from benchmarks._harness import simulate

CLAIMS = [
    "0.25 <= late <= 0.75",
    "0.25 <= late <= 0.8",
    "0.25 <= late <= 0.9",
    "late >= 0.25 | late <= 0.75",
    "late >= 0.25 & ate >= -0.15",
]


def one_sample(population, truth, claim, rng):
    data = designs.draw(population, 2000, rng)
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", data, freq_weights="n").fit()
    band = res.frontier_band(claim, grid=10, reps=199, rng=rng)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ivs.SensitivityWarning)
        limit = res.breakdown_conf_int(claim, along="c", reps=199, rng=rng)[0]
    covers = limit <= truth.breakdown_point(claim, along="c")
    return [designs.covers_frontier(band, truth), covers, covers or bool(said)]


def run():
    population, rows = designs.table(designs.APPENDIX_C), []
    for claim in CLAIMS:
        hits = simulate(partial(one_sample, population, designs.exact(population), claim), 400)
        rates = zip(("Band", "Limit for c", "It covers or warns"), hits.mean(axis=0), strict=True)
        rows.append({"Claim": f"`{claim}`", "Samples": len(hits), **dict(rates)})
    return rows
