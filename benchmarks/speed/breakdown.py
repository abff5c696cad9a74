"""IVBreakdown from the formula to the band, against linearmodels, linprog and itself."""

import warnings

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import ivsensitivity as ivs
from benchmarks import _breakdown_designs as designs
from benchmarks._harness import linearmodels_fit, ratio_row, side_by_side
from ivsensitivity._methods.breakdown.events import Relaxation
from ivsensitivity._methods.breakdown.latent import latent_types
from ivsensitivity._methods.breakdown.sharp import cell_limits

CENSUS = "worked ~ 1 + [morekids ~ samesex] + age + boy1st + black"
PENSIONS = "nettfa ~ 1 + [p401k ~ e401k] + inc + age + marr + fsize"
CARD = "lwage ~ 1 + [educ ~ nearc4]"
CONTROLS = " + exper + expersq + black + smsa + south + smsa66" + "".join(
    f" + reg66{k}" for k in range(2, 10)
)
YARDSTICK = "one linearmodels fit"


def band(res):
    return res.frontier_band(reps=999, rng=0, progress=False)


def analysis(formula, data):
    return band(ivs.IVBreakdown.from_formula(formula, data).fit())


def against_linearmodels(task, formula, data, at_most):
    ours, theirs = side_by_side(
        lambda: analysis(formula, data), lambda: linearmodels_fit(formula, data)
    )
    return ratio_row(task, ours, YARDSTICK, theirs, at_most=at_most)


def linprog_calls(res, grid):
    """One call for each grid point, on the sample's own programme."""
    at = Relaxation(grid, grid, np.full(len(grid), 0.05), 0 * grid, True)
    types = latent_types(direct=False)
    matrix, cost = types.matrices[True][:, :32], types.targets["complier_itt"][:32]
    limits = cell_limits(res._fit.state, at)[..., 0, 0].T
    return lambda: [linprog(cost, matrix[8:], b[8:], matrix[:8], b[:8]) for b in limits]


def sharp():
    data = designs.draw(designs.table(designs.NOT_REFUTED), 2000, np.random.default_rng(0))
    model = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", data, freq_weights="n")
    one, whole, solver = side_by_side(
        lambda: model.fit("sharp").identified_set("late", c=0.05, defiers=0.05),
        lambda: band(model.fit("sharp")),
        linprog_calls(model.fit("sharp"), np.linspace(0, 0.2, 50)),
    )
    loop = "linprog for each point and draw (50 calls timed, times 1,000)"
    return [
        ratio_row("One sharp LATE set, fit included", one, "one linprog call", solver / 50),
        ratio_row("Sharp frontier and band", whole, loop, 1000 * solver, at_least=10),
    ]


def run():
    warnings.simplefilter("ignore", ivs.SensitivityWarning)
    census = ivs.datasets.load_family_size()
    rows = [against_linearmodels("Census, 60 cells: formula to band", CENSUS, census, 1)]
    small, large = (ivs.IVBreakdown.from_formula(CENSUS, pd.concat([census] * k)) for k in (1, 10))
    times = side_by_side(lambda: band(large.fit()), lambda: band(small.fit()))
    rows.append(ratio_row("Its band at ten times the rows", times[0], "the band", times[1]))
    pensions = ivs.datasets.load_401k()
    rows.append(against_linearmodels("401(k), logit: formula to band", PENSIONS, pensions, 30))
    college = ivs.datasets.load_college()
    for task, formula in [("Card, no covariates", CARD), ("Card, logit", CARD + CONTROLS)]:
        rows.append(against_linearmodels(f"{task}: formula to band", formula, college, 20))
    return rows + sharp()
