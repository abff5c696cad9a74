"""Coverage of IVMonotonicity's confidence sets and of its limits for breakdown points."""

from functools import partial

import numpy as np

from benchmarks._harness import simulate
from benchmarks.coverage._monotonicity_designs import (
    CLAIM,
    NOBS,
    Truth,
    binding,
    five_values,
    section_seven,
)
from ivsensitivity import IVMonotonicity
from ivsensitivity._methods.monotonicity.cells import Population

DRAWS = {"reps": 199, "progress": False}
BINARY, NORMAL = section_seven(0.05, 0.3, 0), section_seven(0.05, 0.3, 0, continuous=True)
# Two covariate values, which differ in their populations and in the chance of Z = 1.
CELLS = (BINARY, section_seven(0.02, 0.1, -0.3))


def monotonicity_survives(model, rng):
    results = model(rng).fit()
    sets = [
        results.conf_set("defiers", method=method, rng=rng, **DRAWS)
        for method in ("auto", "directional")
    ]
    return [*(0 in found for found in sets), not results.identified_set("late").is_empty]


def binned(masses, rng):
    shares = masses.reshape(400, -1).sum(axis=1)
    z, d, y = np.indices((2, 2, 100)).reshape(3, -1)
    return IVMonotonicity(y, d, z, freq_weights=rng.multinomial(200_000, shares / shares.sum()))


def clustered(rng):
    """Fifty clusters, each with one value of the instrument and one of two populations."""
    size = NOBS // 50
    parts = [CELLS[rng.integers(2)].rows(rng, z=np.full(size, k % 2)) for k in range(50)]
    return IVMonotonicity(*np.hstack(parts), groups=np.repeat(np.arange(50), size))


def with_covariate(rng):
    cell = np.sort(rng.integers(2, size=NOBS))
    z = (rng.random(NOBS) < 0.35 + 0.3 * cell).astype(int)
    parts = [design.rows(rng, z=z[cell == k]) for k, design in enumerate(CELLS)]
    return IVMonotonicity(*np.hstack(parts), cell)


def mixture(*, by_cell=False):
    masses = np.array([design.masses for design in CELLS])
    masses = masses if by_cell else masses.mean(axis=0, keepdims=True)
    weights = np.full(len(masses), 1 / len(masses))
    return Truth(Population(masses, weights, np.arange(2.0), "defiers", by_cell))


def one_sample(model, options, checks, points, rng):
    results, found = model(rng).fit(**options), []
    for target, settings, ends in checks:
        found += list(results.conf_set(target, rng=rng, **DRAWS, **settings).contains(ends))
    for fixed, point in points:
        found.append(results.breakdown_conf_int(CLAIM, rng=rng, **DRAWS, **fixed)[0] <= point)
    return found


def coverage(name, model, truth, options, samples):
    pair = {"defiers": 0.05, "delta": 0.5}
    checks = [("defiers", {}, np.array([truth.least, truth.greatest]))]
    for target in ("late", "defier_late", "ate", "qte", "cdf"):
        settings = pair | ({"outcome": 0.5} if target == "cdf" else {})
        continuous = len(truth.population.support) > 5
        # The ATE's bounds depend on the outcome's range, and a normal outcome has none.
        if not (target == "ate" and continuous) and not (
            target in ("qte", "cdf") and options.get("heterogeneity") == "effect"
        ):
            checks.append((target, settings, truth.ends(target, **settings)))
    points = [
        ({"along": "defiers"}, truth.breakdown()),
        ({"along": "delta", "defiers": 0.15}, truth.frontier([0.15])[0]),
    ]
    found = simulate(partial(one_sample, model, options, checks, points), samples)
    means = found.mean(axis=0)
    row = dict.fromkeys(["defiers", "late", "defier_late", "ate", "qte", "cdf"], "")
    row |= {check[0]: means[2 * k : 2 * k + 2].min() for k, check in enumerate(checks)}
    limits = {"Breakdown in defiers": means[-2], "Breakdown in delta": means[-1]}
    return {"Design": name, "Samples": len(found), **row, **limits}


def run():
    rows = []
    for name, model in [
        ("Normal", section_seven(0, 0.3, 0, continuous=True).model),
        ("Uniform, binding", binding().model),
        ("The same in 100 bins, 200,000 rows", partial(binned, binding().masses)),
    ]:
        found = simulate(partial(monotonicity_survives, model), 500)
        columns = "Holds zero", "With the directional method", "LATE not empty"
        row = dict(zip(columns, found.mean(axis=0), strict=True))
        rows.append({"Design without defiers": name, "Samples": len(found), **row})
    five = five_values()
    designs = [
        ("Binary", BINARY.model, BINARY.truth(), {}),
        (
            "Binary, gap in effects",
            BINARY.model,
            BINARY.truth("effect"),
            {"heterogeneity": "effect"},
        ),
        ("Five values, all groups", five.model, five.truth("all"), {"heterogeneity": "all_groups"}),
        ("Normal", NORMAL.model, NORMAL.truth(), {}),
        ("Binary, 50 clusters", clustered, mixture(), {}),
        ("Binary, 2 cells, pooled", with_covariate, mixture(), {}),
        ("Binary, 2 cells, by cell", with_covariate, mixture(by_cell=True), {"by_cell": True}),
    ]
    return rows + [coverage(*design, 1000) for design in designs]
