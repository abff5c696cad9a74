"""IVBreakdown with cells: bands, limits and confidence sets at 95%, with default options."""

from functools import partial

import ivsensitivity as ivs
from benchmarks import _breakdown_designs as designs
from benchmarks._harness import simulate

AT = {"c": 0.05, "defiers": 0.05}
DRAWS = {"reps": 199}


def one_sample(draw, truth, claim, rng):
    data = draw(rng)
    groups = "g" if "g" in data else None
    model = ivs.IVBreakdown.from_formula(
        "y ~ [d ~ z] + C(x)", data, freq_weights="n", groups=groups
    )
    res = model.fit()
    limit = res.breakdown_conf_int(claim, along="c", rng=rng, **DRAWS)[0]
    return [
        designs.covers_frontier(res.frontier_band(claim, grid=25, rng=rng, **DRAWS), truth),
        limit <= truth.breakdown_point(claim, along="c"),
        *designs.covers_ends(
            res.conf_set("late", rng=rng, **AT, **DRAWS), truth.identified_set("late", **AT)
        ),
        *designs.covers_ends(
            res.conf_set("ate", rng=rng, **AT, **DRAWS), truth.identified_set("ate", **AT)
        ),
    ]


def shapes(population, truth, rng):
    data = designs.draw(population, 1000, rng)
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", data, freq_weights="n").fit()
    bands = [
        res.frontier_band("late >= 0.2", grid=25, rng=rng, **DRAWS, **options)
        for options in ({"band": "equal_width"}, {"band": "min_area"}, {"epsilon": 1000**-0.5})
    ]
    return [designs.covers_frontier(band, truth) for band in bands]


def run():
    one, sixty = designs.table(designs.APPENDIX_C), designs.table(designs.APPENDIX_C, 60)
    rows = []
    for name, population, draw, claim in [
        ("Appendix C, N = 1,000", one, partial(designs.draw, one, 1000), "late >= 0.2"),
        ("100 clusters of 20", one, partial(designs.draw_clusters, one, 100, 20), "late >= 0.2"),
        ("60 cells, N = 6,000", sixty, partial(designs.draw, sixty, 6000), "late >= 0.2"),
    ]:
        hits = simulate(partial(one_sample, draw, designs.exact(population), claim), 400)
        rates = hits.mean(axis=0)
        rows.append(
            {
                "Design": name,
                "Claim": f"`{claim}`",
                "Samples": len(hits),
                "Band": rates[0],
                "Limit for c": rates[1],
                "LATE set": rates[2:4].min(),
                "ATE set": rates[4:].min(),
            }
        )
    hits = simulate(partial(shapes, one, designs.exact(one)), 400)
    names = "Equal-width band", "Minimum-area band", "Ordinary bootstrap"
    row = {"Design": "Appendix C, N = 1,000", "Samples": len(hits)}
    return [*rows, row | dict(zip(names, hits.mean(axis=0), strict=True))]
