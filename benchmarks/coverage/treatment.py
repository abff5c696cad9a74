"""Coverage of TreatmentBreakdown's 95% procedures that the stress grid leaves out."""

from functools import partial

import numpy as np
from scipy.special import expit

import ivsensitivity as ivs
from benchmarks._harness import simulate
from benchmarks._treatment_truth import NOISE, frontier, lower_bounds, quantiles, root

CLAIM, C = "benefit >= 0.5", 0.1
GRID, HEIGHTS = np.linspace(0, 0.28, 6), np.linspace(0, 0.75, 6)
X = (np.arange(20) + 0.5) / 10 - 1


def draws(rng):
    return {"reps": 199, "rng": rng, "progress": False}


def plain_truths():
    ate, ranked, free = np.transpose([lower_bounds(c) for c in GRID])
    return {
        "ate": ate,
        "benefit": (ranked + free) / 2,
        "att": (0.5 - quantiles(C)[1].mean()) / 0.5,
        "qte": np.subtract(*quantiles(C, ranks=0.5)),
        "point": root(lambda c: lower_bounds(c)[0]),
        "frontier": frontier(GRID, 0.5),
        "swapped": [root(lambda c, t=t: lower_bounds(c) @ [0, 1 - t, t] - 0.5) for t in HEIGHTS],
    }


def supplement(rng):
    data = ivs.datasets.simulate_treatment(500, rng=rng)
    return ivs.TreatmentBreakdown.from_formula("y ~ [d]", data).fit()


def plain(truth, rng):
    """A set is scored at the lower end of the identified set."""
    res, options = supplement(rng), draws(rng)
    joint = res.frontier_band(f"{CLAIM} & ate >= 0.5", grid=GRID, **options)
    swapped = res.frontier_band(CLAIM, axes=("t", "c"), grid=HEIGHTS, **options)
    equal = res.frontier_band(CLAIM, grid=GRID, band="equal_width", **options)
    both = res.frontier_band("ate >= 0", axes=("t", "c"), grid=[0], upper=True, **options)
    ate = res.bounds_band("ate", grid=GRID, **options)
    benefit = res.bounds_band("benefit", grid=GRID, t=0.5, **options)
    along_c = res.breakdown_conf_int(CLAIM, along="c", **options)[0]
    return {
        "conf_set, att": truth["att"] in res.conf_set("att", c=C, **options),
        "conf_set, qte": truth["qte"] in res.conf_set("qte", c=C, **options),
        "breakdown_conf_int, benefit along c": along_c <= truth["swapped"][0],
        "frontier_band, benefit and ate": np.all(
            joint.lower <= truth["frontier"] * (truth["ate"] >= 0.5)
        ),
        "frontier_band, c against t": np.all(swapped.lower <= truth["swapped"]),
        "frontier_band, equal_width": np.all(equal.lower <= truth["frontier"]),
        "frontier_band, ate, upper=True": both.lower[0] <= truth["point"] <= both.upper[0],
        # The ATE's bounds are symmetric about one.
        "bounds_band, ate": np.all(
            (ate["band_lower"] <= truth["ate"]) & (ate["band_upper"] >= 2 - truth["ate"])
        ),
        "bounds_band, benefit, lower side": np.all(benefit["band_lower"] <= truth["benefit"]),
    }


def chosen_epsilon(truth, rng):
    res, options = supplement(rng), draws(rng) | {"grid": GRID, "reps": 59}
    table = res.choose_epsilon(CLAIM, ratios=[1, 4], samples=10, **options)
    band = res.frontier_band(CLAIM, epsilon=table["epsilon"][table["chosen"]].item(), **options)
    return {"frontier_band, chosen epsilon": np.all(band.lower <= truth["frontier"])}


def nobody_benefits(rng):
    y, d, x = rng.normal(size=1000), rng.integers(2, size=1000), rng.integers(10, size=1000)
    res, options = ivs.TreatmentBreakdown(y, d, x).fit(), draws(rng) | {"grid": [0], "reps": 59}
    return {"smoothed_band": res.smoothed_band("benefit >= 0.25", **options).lower[0] == 0}


def regression_scores(res, ate, least, rng):
    low, high = res.conf_int().loc["ate"]
    return {
        "conf_int, ate": low <= ate <= high,
        "conf_set, ate": least in res.conf_set("ate", c=C, **draws(rng)),
    }


def continuous(least, levels, rng):
    """With ``levels``, each of that many groups shifts the outcome."""
    nobs = 15 * levels or 800
    x, group = rng.uniform(-1, 1, nobs), rng.integers(levels or 1, size=nobs)
    d = rng.random(nobs) < expit(0.8 * x)
    y = x + np.sin(group) + d + (1 + 0.1 * d) * NOISE.ppf(rng.random(nobs))
    data, formula = {"y": y, "d": d, "x": x, "g": group}, "y ~ [d] + x" + " + C(g)" * bool(levels)
    res = ivs.TreatmentBreakdown.from_formula(formula, data).fit(n_quantiles=20)
    return regression_scores(res, 1.0, least, rng)


def binary(rng):
    x = rng.uniform(-1, 1, 800)
    d = rng.random(800) < expit(0.8 * x)
    res = ivs.TreatmentBreakdown(rng.random(800) < expit(x + d - 0.5), d, x).fit()
    p, treated, control = expit(0.8 * X), expit(X + 0.5), expit(X - 0.5)
    least = np.maximum(treated * p / (p + C), (treated * p - C) / (p - C))
    most = np.minimum(control * (1 - p) / (1 - p - C), (control * (1 - p) + C) / (1 - p + C))
    return regression_scores(res, np.mean(treated - control), np.mean(least - most), rng)


def scores(one_sample, rng):
    return list(one_sample(rng).values())


def run():
    truth, least = plain_truths(), np.mean([lower_bounds(C, p)[0] for p in expit(0.8 * X)])
    designs = [
        ("The paper's, N = 500", partial(plain, truth), 400),
        ("The paper's, N = 500", partial(chosen_epsilon, truth), 50),
        ("10 cells, no effect", nobody_benefits, 50),
        ("A continuous covariate, N = 800", partial(continuous, least, 0), 1000),
        ("The same, with 500 levels of 15 rows", partial(continuous, least, 500), 400),
        ("A continuous covariate, binary outcome", binary, 400),
    ]
    rows = []
    for design, one_sample, samples in designs:
        found = simulate(partial(scores, one_sample), samples)
        names = one_sample(np.random.default_rng(0))
        rows += [
            {"Design": design, "Procedure": name, "Samples": len(found), "Coverage": covered}
            for name, covered in zip(names, found.mean(axis=0), strict=True)
        ]
    return rows
