"""A weighted logit on an orthogonal basis.

statsmodels' is not used here: the outcome model needs dozens of small fits, some of which
separate harmlessly, and its set-up alone takes longer than a whole fit does here.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ivsensitivity._core.aliases import Array

# Keeps the coefficients finite under separation, where fitted values go to within 1e-9 of 0 or 1.
_RIDGE = 1e-12


@dataclass(frozen=True)
class Logit:
    """Coefficients, and the inverse Hessian of the log-likelihood at them."""

    params: Array
    bread: Array


def fit_logit(basis: Array, share: Array, mass: Array, start: Array | None = None) -> Logit:
    """Fit ``share``, in [0, 1], on rows of ``basis`` that carry ``mass``, by damped Newton."""
    ridge = _RIDGE * mass.sum()

    def loss(index: Array, params: Array) -> float:
        softplus = np.maximum(index, 0) + np.log1p(np.exp(-np.abs(index)))
        return float(mass @ (softplus - share * index) + ridge * (params @ params) / 2)

    params = np.zeros(basis.shape[1]) if start is None else start
    index = basis @ params
    current = loss(index, params)
    for _ in range(100):
        fitted = expit(index)
        hessian = (basis.T * (mass * fitted * (1 - fitted))) @ basis
        bread = np.linalg.inv(hessian + ridge * np.eye(len(params)))
        score = (mass * (share - fitted)) @ basis - ridge * params
        step = bread @ score
        if step @ score < 1e-13 * mass.sum():
            return Logit(params + step, bread)
        for _ in range(50):
            index = basis @ (params + step)
            trial = loss(index, params + step)
            if trial <= current:
                break
            step = step / 2
        params, current = params + step, trial
    return Logit(params, bread)
