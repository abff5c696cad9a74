"""Size and power of the tests of an instrument's validity."""

from dataclasses import replace
from functools import partial

from benchmarks._harness import simulate
from benchmarks.coverage._robust_designs import DoubleHurdle, Types

REPS = 199
SLACK = Types((0.3, 0.4, 0, 0.3), ((0, 0), (0, 1), (0, 0), (0, 0.5)))
# Compliers lie far from everyone else, so the inequalities bind over the others' whole support.
FAR = ((0, 0), (6, 6), (-6, -6), (0, 0))
BINDING = Types((0.4, 0.2, 0, 0.4), FAR)
VALID = [
    ("Slack", SLACK, 1000),
    ("Binding", BINDING, 300),
    ("Binding", BINDING, 2000),
    ("Binding, binary outcome", replace(BINDING, outcome="binary"), 1000),
    ("Binding, five values", replace(BINDING, outcome="discrete"), 1000),
    ("Binding, 15% assigned", replace(BINDING, assigned=0.15), 1000),
    ("Binding, no always-takers", Types((0.7, 0.3, 0, 0), FAR), 1000),
    ("Zero first stage", Types((0.5, 0, 0, 0.5)), 1000),
    *(
        (f"Binding, {sampling}", replace(BINDING, sampling=sampling), 1000)
        for sampling in ("weights", "clusters", "cells", "logit")
    ),
]
# Exclusion holds in the first three, and inequality 12 binds in the third.
INVALID = [
    ("Section 4.1", DoubleHurdle(), 300),
    ("Section 4.1", DoubleHurdle(), 1000),
    ("Defiers, no always-takers", Types((0.3, 0.4, 0.3, 0), FAR), 1000),
    ("Direct effect of 0.5", Types((0.4, 0.2, 0, 0.4), direct=0.5), 1000),
    ("Direct effect of 0.5", Types((0.4, 0.2, 0, 0.4), direct=0.5), 5000),
    ("Direct effect of 1, no always-takers", Types((0.7, 0.3, 0, 0), direct=1.0), 1000),
]


def rejections(design, nobs, rng):
    res = design.model(nobs, rng).fit(test="mourifie_wan", reps=REPS, rng=rng, progress=False)
    kitagawa = res.test_validity("kitagawa", reps=REPS, rng=rng, progress=False)
    return res.tests["both"].rejected, kitagawa.rejected, res.tests["exclusion"].rejected


def run():
    rows = []
    for heading, designs, samples in (("Valid", VALID, 1000), ("Invalid", INVALID, 500)):
        for position, (name, design, nobs) in enumerate(designs):
            found = simulate(partial(rejections, design, nobs), samples)
            rates = dict(zip(("mourifie_wan", "kitagawa", "exclusion"), found.mean(0), strict=True))
            sizes = list(rates.values()) if designs is VALID else [rates["exclusion"]]
            met = "met" if max(sizes) <= 0.07 else "MISSED"
            rows.append(
                {
                    f"{heading} design": name,
                    "Rows": f"{nobs:,}",
                    "Samples": f"{len(found):,}",
                    **{test: f"{rate:.3f}" for test, rate in rates.items()},
                    "Size at most 0.07": met if designs is VALID or position < 3 else "",
                }
            )
    return rows
