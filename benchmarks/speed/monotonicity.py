"""Noack's bounds against a linear programme, and her frontier's band against one 2SLS fit."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import ivsensitivity as ivs
from benchmarks._harness import linearmodels_fit, ratio_row, side_by_side
from ivsensitivity._core.theory.monotonicity import envelope, mean_bounds

SHARE, DELTA = 0.1, 0.3


def table(size):
    laws = np.random.default_rng(0).dirichlet(np.full(size, 5.0), size=(4, 2))
    compliers, defiers, always, never = np.array([0.4, SHARE, 0.25, 0.25])[:, None, None] * laws
    arms = [(compliers, defiers), (defiers, compliers)]
    masses = [[never[0] + untreated[0], always[1] + treated[1]] for untreated, treated in arms]
    return np.array(masses), np.linspace(0, 1, size)


def closed_form(masses, support):
    bounds = envelope(masses, SHARE)
    assert bounds.feasible(DELTA)
    lower, upper = mean_bounds(bounds, support, "compliers", DELTA)
    return lower[1] - upper[0], upper[1] - lower[0]


def programme(masses, support):
    """The smallest sparse programmes for the same bounds: over the compliers' running sums."""
    size, means = len(support), np.empty((2, 2))
    stage = masses[1, 1].sum() - masses[0, 1].sum()
    compliers, steps = stage + SHARE, sparse.eye_array(size) - sparse.eye_array(size, k=-1)
    rows, cost = sparse.vstack([steps, -steps]), support @ steps / compliers
    for d in (0, 1):
        own, net = masses[d, d], masses[d, d] - masses[1 - d, d]
        corridor = compliers * (net.cumsum()[:, None] + np.array([-1, 1]) * SHARE * DELTA) / stage
        corridor[-1] = compliers
        limits = np.r_[own, -np.maximum(net, 0)]
        means[d] = [
            sign * linprog(sign * cost, rows, limits, bounds=corridor).fun for sign in (1, -1)
        ]
    return means[1, 0] - means[0, 1], means[1, 1] - means[0, 0]


def band(formula, data):
    results = ivs.IVMonotonicity.from_formula(formula, data).fit()
    return results.frontier_band("late <= 0", grid=50, reps=999, rng=0, progress=False)


def run():
    masses = table(200)
    np.testing.assert_allclose(closed_form(*masses), programme(*masses), atol=1e-7)
    solved = side_by_side(partial(programme, *masses), repeat=3)[0]
    ours = side_by_side(partial(closed_form, *masses), repeat=50)[0]
    task = "LATE bounds, 200 support points"
    rows = [ratio_row(task, ours, "HiGHS programme, reduced and sparse", solved, at_least=100)]
    large, small = side_by_side(*(partial(closed_form, *table(size)) for size in (20_000, 2_000)))
    rows.append(ratio_row("LATE bounds, 20,000 points", large, "2,000 points", small, at_most=15))
    census = ivs.datasets.load_family_size()
    for outcome, target in [("worked", 3), ("weeks", 30)]:
        for label, terms in [("no covariates", ""), ("60 cells", " + age + boy1st + black")]:
            right = f"[morekids ~ samesex]{terms}"
            ours, theirs = side_by_side(
                partial(band, f"{outcome} ~ {right}", census),
                partial(linearmodels_fit, f"{outcome} ~ 1 + {right}", census),
                repeat=2,
            )
            task = f"Fit, frontier and joint band: `{outcome}`, {label}"
            rows.append(ratio_row(task, ours, "linearmodels fit", theirs, at_most=target))
    return rows
