"""TreatmentBreakdown's bounds by linear programming, from the definition of c-dependence."""

import numpy as np
from scipy.optimize import linprog


def extreme(cost, observed, c, upper):
    """Optimise over P(Y(d) = y), given that P(D = d | Y(d) = y) is within c of P(D = d)."""
    p, eye, sign = observed.sum(), np.eye(len(cost)), -1 if upper else 1
    found = linprog(
        sign * cost,
        A_ub=np.vstack([-(p + c) * eye, (p - c) * eye]),
        b_ub=np.concatenate([-observed, observed]),
        A_eq=np.ones((1, len(cost))),
        b_eq=[1],
        bounds=[(mass, None) for mass in observed],
    )
    return sign * found.fun


def extreme_masses(values, observed, c, greatest_cdf):
    cdf = [extreme(1.0 * (values <= y), observed, c, greatest_cdf) for y in values]
    return np.diff(cdf, prepend=0).clip(0)


def comonotone(m0, m1):
    """The coupling with equal ranks, indexed [y1][y0]."""
    f0, f1 = np.cumsum(m0), np.cumsum(m1)
    return (np.minimum.outer(f1, f0) - np.maximum.outer(f1 - m1, f0 - m0)).clip(0)
