"""RIPW for an average effect of 1, with the control function, the propensity or both wrong."""

from functools import partial

import numpy as np

from benchmarks.coverage._did_designs import bent_gain, draw, linear_gain
from benchmarks.coverage._point_estimates import estimator_rows
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._methods.fuzzy_did.basis import ExposureBasis
from ivsensitivity._methods.fuzzy_did.control import ControlFunction
from ivsensitivity._methods.fuzzy_did.rows import DiDRows
from ivsensitivity._methods.fuzzy_did.take_up import TakeUp

NOBS = 20_000
# The control function's degree, then the degrees of the propensity in it and in the weights.
# Take-up is quadratic. fit() uses one propensity for both, so this calls the estimator itself.
CASES = {
    linear_gain: {
        "All right": (1, 2, 2),
        "No control function": (0, 2, 2),
        "Control function of too high a degree": (2, 2, 2),
        "Propensity wrong in the weights only": (1, 2, 1),
        "Propensity wrong throughout": (1, 1, 1),
        "No control function, propensity wrong": (0, 1, 1),
    },
    bent_gain: {
        "All right": (2, 2, 2),
        "Control function of too low a degree": (1, 2, 2),
        "Too low a degree, propensity wrong": (1, 1, 1),
    },
}


def _take_up(z, post, x):
    return 0.1 + 0.2 * post + 0.6 * z**2 * post


def _one(gain, rng):
    data = draw(rng, NOBS, take_up=_take_up, gain=gain)
    columns = data[["y", "d", "z", "post"]].to_numpy(dtype=float).T.copy()
    rows = DiDRows(*columns, CovariateBasis(np.empty((NOBS, 0))), np.full(NOBS, 1 / NOBS))
    take_up = {degree: TakeUp(rows, ExposureBasis(0, 1, degree)) for degree in (1, 2)}
    found = [
        ControlFunction(take_up[inner], ExposureBasis(0, 1, 1), degree).ripw(take_up[outer])
        for degree, inner, outer in CASES[gain].values()
    ]
    pairs = [(ripw.value, np.linalg.norm(ripw.influence) / NOBS) for ripw in found]
    return [(value, se, value - 1.959964 * se, value + 1.959964 * se) for value, se in pairs]


def run():
    return [
        row
        for design, gain in (("Linear MTE", linear_gain), ("Quadratic MTE", bent_gain))
        for row in estimator_rows(design, partial(_one, gain), dict.fromkeys(CASES[gain], 1))
    ]
