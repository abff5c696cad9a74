"""How time and memory grow with a continuous covariate and outcome, and with row counts."""

from functools import partial

import numpy as np

import ivsensitivity as ivs
from benchmarks import _breakdown_designs as designs
from benchmarks._harness import linearmodels_fit, peak_megabytes, ratio_row, side_by_side
from benchmarks.speed.breakdown import YARDSTICK, analysis, band


def counted(nobs):
    data = designs.table(designs.APPENDIX_C, 4)
    data["n"] = np.round(data.w * nobs)
    return lambda: band(
        ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x", data, freq_weights="n").fit()
    )


def continuous(nobs):
    rng = np.random.default_rng(0)
    data = designs.draw_continuous(nobs, rng, False).astype(float)
    return data.assign(
        u=rng.normal(size=nobs), v=rng.normal(size=nobs), site=rng.integers(500, size=nobs)
    )


def timed(terms, data, repeat):
    formula = f"y ~ 1 + [d ~ z] + {terms}"
    return side_by_side(
        lambda: analysis(formula, data), lambda: linearmodels_fit(formula, data), repeat=repeat
    )


def run():
    billion, thousand = side_by_side(counted(10**9), counted(1000))
    rows = [ratio_row("Counts for a billion rows", billion, "a thousand", thousand)]
    samples = {"100,000": continuous(100_000), "1,000,000": continuous(1_000_000)}
    seconds = []
    for (size, data), repeat in zip(samples.items(), (3, 2), strict=True):
        ours, theirs = timed("x + u + v", data, repeat)
        rows.append(
            ratio_row(
                f"Three continuous covariates, {size} rows", ours, YARDSTICK, theirs, at_most=4
            )
        )
        seconds.append(ours)
    rows.append(
        ratio_row("The same, 1,000,000 rows", seconds[1], "100,000 rows", seconds[0], at_most=12)
    )
    ours, theirs = timed("x + C(site)", continuous(50_000), 1)
    rows.append(
        ratio_row(
            "500 levels and a continuous covariate, 50,000 rows", ours, YARDSTICK, theirs, at_most=1
        )
    )
    for size, data in samples.items():
        peak = peak_megabytes(partial(analysis, "y ~ [d ~ z] + x + u + v", data))
        rows.append({"Rows, with three continuous covariates": size, "Peak MB": peak})
    return rows
