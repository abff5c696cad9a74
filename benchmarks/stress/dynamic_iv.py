"""DynamicIV on the stress grid.

Each of the grid's rows is an entity, seen in three periods. In each later period the instrument
stays as it was, or with equal chance is drawn afresh: by pair, cluster or entity, as it was
assigned. Treatment adds the grid's effect to the index now, and half of it a period later.
"""

import numpy as np
from scipy.special import ndtr, ndtri

import ivsensitivity as ivs
from benchmarks.stress import score_interval, score_test

PERIODS = 3


def truth(stress):
    noise = ndtri((np.arange(200_000) + 0.5) / 200_000)

    def mean(now, before):
        return float(stress.transform(noise + stress.effect * (now + before / 2)).mean())

    # No one was treated before the first period.
    treated = (1 - 1 / PERIODS) * (stress.always + stress.compliers * stress.assigned)
    today = np.dot([1 - treated, treated], [mean(1, d) - mean(0, d) for d in (0, 1)])
    return {"lag0": today, "path": mean(1, 1) - mean(0, 0)}


def _panel(stress, rng):
    rows = stress.rows(rng)
    g, z, d, periods = rows["g"], rows["z"], 0, []
    block = g // 2 if stress.paired else g
    for period in range(PERIODS):
        if period:
            fresh, kept = rng.random((2, block[-1] + 1))[:, block]
            drawn = (fresh < stress.assigned) ^ (stress.paired & (g % 2 == 0))
            z = np.where(kept < 0.5, z, drawn)
        before, d = d, ndtr(stress.noise(g, rng)) < stress.always + stress.compliers * z
        y = stress.transform(stress.effect * (d + before / 2) + stress.noise(g, rng))
        labels = {"unit": np.arange(len(g)), "period": np.full(len(g), period)}
        periods.append(rows | labels | {"y": y, "d": d, "z": z})
    return {name: np.concatenate([columns[name] for columns in periods]) for name in periods[0]}


def procedures(stress, truth, rng):
    formula, options = "y ~ [d ~ z]" + stress.covariates, {"entity": "unit", "time": "period"}
    res = ivs.DynamicIV.from_formula(
        formula, _panel(stress, rng), **options, **stress.options
    ).fit()
    return {
        "lag0 interval": lambda: score_interval(*res.conf_int().loc["lag0"], truth["lag0"]),
        "Path (1, 1) interval": lambda: score_interval(
            *res.effect((1, 1)).conf_int(), truth["path"]
        ),
        "First-stage check": lambda: score_test(res.first_stage_check(1).pvalue),
    }
