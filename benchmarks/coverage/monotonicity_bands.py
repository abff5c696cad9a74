"""IVMonotonicity's uniform band on the bounds, its means and its distributional effects."""

from functools import partial

import numpy as np

from benchmarks._harness import simulate
from benchmarks.coverage.monotonicity_sets import BINARY, DRAWS, NORMAL, mixture, with_covariate

SHARES = np.array([0.02, 0.05, 0.1, 0.2])
PAIR = {"defiers": 0.05, "delta": 0.5}
TARGETS = {"mean": {}, "cdf_effect": {"outcome": 0.5}}


def one_sample(design, sets, ends, rng):
    results = design.model(rng).fit()
    band = results.bounds_band("late", along="defiers", grid=SHARES, delta=0.5, rng=rng, **DRAWS)
    found = [np.all((band.band_lower <= sets[:, 0]) & (sets[:, 1] <= band.band_upper))]
    for name, options in TARGETS.items():
        found += list(
            results.conf_set(name, rng=rng, **PAIR, **options, **DRAWS).contains(ends[name])
        )
    return found


def holds_shares(ends, rng):
    return with_covariate(rng).fit().conf_set("defiers", rng=rng, **DRAWS).contains(ends)


def run():
    rows = []
    for name, design in [("Binary", BINARY), ("Normal", NORMAL)]:
        truth = design.truth()
        sets = np.array([truth.ends("late", share, 0.5) for share in SHARES])
        ends = {key: truth.ends(key, **PAIR, **options) for key, options in TARGETS.items()}
        hits = simulate(partial(one_sample, design, sets, ends), 400)
        band, *rates = hits.mean(axis=0)
        found = {"mean": min(rates[:2]), "cdf_effect": min(rates[2:])}
        rows.append({"Design": name, "Samples": len(hits), "Band on late": band, **found})
    hits = simulate(partial(holds_shares, [mixture().least, mixture().greatest]), 2500)
    row = {"Design": "Binary, 2 cells, pooled", "Samples": len(hits)}
    return [*rows, row | {"defiers": hits.mean(axis=0).min()}]
