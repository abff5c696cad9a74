"""How time and memory grow with a continuous covariate and outcome, and with row counts."""

import numpy as np

import ivsensitivity as ivs
from benchmarks import _breakdown_designs as designs
from benchmarks._harness import peak_megabytes, ratio_row, side_by_side
from benchmarks.speed.breakdown import analysis, band


def counted(nobs):
    data = designs.table(designs.APPENDIX_C, 4)
    data["n"] = np.round(data.w * nobs)
    return lambda: band(
        ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x", data, freq_weights="n").fit()
    )


def continuous(nobs):
    rng = np.random.default_rng(0)
    data = designs.draw_continuous(nobs, rng, False)
    data = data.assign(u=rng.normal(size=nobs), v=rng.normal(size=nobs))
    return lambda: analysis("y ~ [d ~ z] + x + u + v", data)


def run():
    billion, thousand = side_by_side(counted(10**9), counted(1000), repeat=15)
    calls = continuous(100_000), continuous(1_000_000)
    small, large = side_by_side(*calls, repeat=1)
    rows = [
        ratio_row("Counts for a billion rows: formula to band", billion, "a thousand", thousand),
        ratio_row("Logit, a million rows: formula to band", large, "100,000 rows", small),
    ]
    for nobs, call in zip(("100,000", "1,000,000"), calls, strict=True):
        rows.append(
            {"Rows, with three continuous covariates": nobs, "Peak MB": peak_megabytes(call)}
        )
    return rows
