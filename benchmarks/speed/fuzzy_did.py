"""FuzzyDiD against one linearmodels fit of the Wald-DiD, and its growth with the rows."""

import warnings
from functools import partial

import numpy as np

import ivsensitivity as ivs
from benchmarks._harness import linearmodels_fit, peak_megabytes, ratio_row, side_by_side


def _fit(data):
    return ivs.FuzzyDiD.from_formula("y ~ [d ~ z]", data, time="post").fit()


def _with_levels(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.SmallSampleWarning)
        return ivs.FuzzyDiD.from_formula("y ~ [d ~ z] + x + C(g)", data, time="post").fit()


def _levels_row():
    data = ivs.datasets.simulate_fuzzy_did(50_000, rng=0)
    data = data.assign(g=data.unit % 500, x=np.random.default_rng(1).normal(size=len(data)))
    ours, theirs = side_by_side(
        partial(_with_levels, data),
        partial(linearmodels_fit, "y ~ 1 + x + C(g) + z + post + [d ~ z:post]", data),
        repeat=1,
    )
    return ratio_row("Fit with 500 levels, 50,000 rows", ours, "one linearmodels fit", theirs)


def run():
    large, medium, small = (ivs.datasets.simulate_fuzzy_did(10**k, rng=0) for k in (6, 5, 4))
    fit, tenth, theirs, band, small_band = side_by_side(
        partial(_fit, large),
        partial(_fit, medium),
        partial(linearmodels_fit, "y ~ 1 + z + post + [d ~ z:post]", large),
        *(partial(_fit(data).mte_band, rng=0, progress=False) for data in (medium, small)),
        repeat=3,
    )
    task = "Fit with cross-validation, 1,000,000 rows"
    return [
        ratio_row(task, fit, "one linearmodels fit", theirs),
        ratio_row(task, fit, "100,000 rows", tenth, at_most=12),
        ratio_row(
            "Bands from 999 draws, 100,000 rows", band, "10,000 rows", small_band, at_most=12
        ),
        _levels_row(),
        *(
            {"Rows": f"{len(data):,}", "Peak MB of the fit": peak_megabytes(partial(_fit, data))}
            for data in (medium, large)
        ),
    ]
