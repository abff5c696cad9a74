"""One Newton solver, for logits, probits and exponential tilts.

statsmodels' is not used: it needs a dense column for each level, and its set-up alone takes longer
than a whole fit does here.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit, log_ndtr, ndtr

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis, InverseGram
from ivsensitivity._core.errors import warn

_ITERATIONS = 100
# Under separation the solver takes fitted values closer than this to 0 or 1.
SEPARATED = 1e-7

# From each row's index: the loss in all, and each row's first and second derivative of it.
Loss = Callable[[Array], tuple[float, Array, Array]]


def _minimise(
    basis: CovariateBasis, loss: Loss, params: Array, tolerance: float, target: Array | None = None
) -> tuple[Array, InverseGram, bool]:
    """Minimise ``loss(basis @ params) - target @ params``, and say whether that succeeded."""
    target = np.zeros(basis.width) if target is None else target
    value, slope, curvature = loss(basis @ params)
    for _ in range(_ITERATIONS):
        bread = basis.inverse_gram(curvature)
        score = target - slope @ basis
        move = bread @ score
        if move @ score < tolerance:
            return params + move, bread, True
        ceiling = value + 1e-13 * (abs(value) + abs(target @ params))  # allows for rounding
        for _ in range(50):
            value, slope, curvature = loss(basis @ (params + move))
            if value - target @ move <= ceiling:
                break
            move = move / 2
        else:
            break
        params = params + move
    return params, bread, False


def _logit_loss(share: Array, mass: Array, index: Array) -> tuple[float, Array, Array]:
    odds = np.exp(-np.abs(index))
    likelier = 1 / (1 + odds)
    rarer = odds * likelier
    value = mass @ (np.log1p(odds) + np.maximum(index, 0) - share * index)
    excess = np.copysign(likelier - 0.5, index) + (0.5 - share)
    return float(value), mass * excess, mass * (likelier * rarer)


def _probit_loss(share: Array, mass: Array, index: Array) -> tuple[float, Array, Array]:
    value, slope, curvature = 0.0, np.zeros(len(index)), np.zeros(len(index))
    for sign, weight in ((1, mass * share), (-1, mass * (1 - share))):
        rows = np.flatnonzero(weight)
        signed, weight = sign * index[rows], weight[rows]
        log = log_ndtr(signed)
        mills = np.exp(-(signed**2) / 2 - log) / np.sqrt(2 * np.pi)
        value -= weight @ log
        slope[rows] -= sign * weight * mills
        curvature[rows] += weight * mills * (mills + signed)
    return value, slope, curvature


_LINKS = {"logit": (_logit_loss, expit), "probit": (_probit_loss, ndtr)}


@dataclass(frozen=True, eq=False)
class BinaryFit:
    """A fitted logit or probit."""

    basis: CovariateBasis
    params: Array
    bread: InverseGram  # the inverse Hessian of the log-likelihood
    fitted: Array  # each row's probability of 1

    @property
    def separated(self) -> Array:
        """Whether each row is predicted perfectly."""
        return np.minimum(self.fitted, 1 - self.fitted) < SEPARATED

    def lever(self, slope: Array) -> Array:
        """Return what multiplies a row's score in the influence that passes through this fit.

        ``slope``, ``[row]`` or ``[row, k]``, is the derivative of some statistics in each row's
        index. The score is the log-likelihood's derivative in the index: for a logit, the residual.
        """
        return self.basis @ (self.bread @ (slope.T @ self.basis).T)

    def turned(self) -> "BinaryFit":
        """Return the fit with the response's two values swapped."""
        return replace(self, params=-self.params, fitted=1 - self.fitted)


def fit_binary(
    basis: CovariateBasis,
    share: Array,
    mass: Array,
    *,
    name: str,
    link: str = "logit",
    start: Array | None = None,
) -> BinaryFit:
    """Fit ``share``, in [0, 1], on rows that carry ``mass``; a row with none is left out.

    ``name`` says what is being predicted, for the warning that the fit did not converge.
    """
    loss, probability = _LINKS[link]
    total = mass.sum()
    # Tight enough that even the lightest row, if it is separated, passes SEPARATED.
    tolerance = float(np.clip(1e-9 * mass.min(where=mass > 0, initial=total) / total, 1e-18, 1e-13))
    params = np.zeros(basis.width) if start is None else start
    params, bread, converged = _minimise(
        basis, partial(loss, share, mass), params, tolerance * total
    )
    if not converged:
        warn(
            f"The {link} for {name} did not converge, so the results are unreliable. Look for "
            "extreme values among the covariates and the weights, or use fewer terms."
        )
    return BinaryFit(basis, params, bread, probability(basis @ params))


def tilt(basis: CovariateBasis, weight: Array, target: Array) -> Array | None:
    """Tilt weights exponentially until the columns sum to ``target``; None if they cannot."""

    def loss(index: Array) -> tuple[float, Array, Array]:
        # No row's weight can end above one, so a longer move only needs to be refused.
        if index.max() > 200:
            return np.inf, weight, weight
        tilted = weight * np.exp(index)
        return float(tilted.sum()), tilted, tilted

    params, _, converged = _minimise(basis, loss, np.zeros(basis.width), 1e-15, target)
    if not converged:
        return None
    tilted = loss(basis @ params)[1]
    return tilted if np.abs(tilted @ basis - target).max() < 1e-10 else None
