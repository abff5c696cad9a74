"""The cross-products on which everything depends, and the inequality that the model implies.

The controls are partialled out and the instruments made orthonormal. A *blend* ``(p, q)`` is the
variable ``p * outcome + q * treatment``, in standard units; a trial effect ``t`` is the blend
``(1, -t)``, and an infinite one is ``(0, 1)`` or ``(0, -1)``. A *direction* is a combination of
the instruments, of length one. At the true effect, the blend's coefficient in any direction is at
most what the direct effects and the omitted variable can add. `Moments.slack` is the excess.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.search.parameters import Values

# The blend whose coefficient is the first stage.
FAR = np.array([0.0, 1.0])
_ALMOST_ONE = 1 - 1e-15


class Relaxation(NamedTuple):
    """The sensitivity parameters, as arrays that broadcast together."""

    direct: Array
    r2_instrument: Array
    r2_outcome: Array

    @classmethod
    def of(cls, values: Values) -> "Relaxation":
        """Read a user's values, in which ``r2`` stands for both R2 values."""
        pair = (values.get(name, values.get("r2")) for name in cls._fields[1:])
        direct, first, second = np.broadcast_arrays(values["direct"], *map(np.asarray, pair))
        return cls(direct, np.minimum(first, _ALMOST_ONE), second)

    @property
    def bias(self) -> Array:
        """Cinelli and Hazlett's bias factor."""
        return np.sqrt(self.r2_instrument * self.r2_outcome / (1 - self.r2_instrument))

    def take(self, rows: Array | slice) -> "Relaxation":
        """Return some of the points."""
        return Relaxation(*(values[rows] for values in self))


@dataclass(frozen=True, eq=False)
class Moments:
    """The regressions of the outcome and the treatment on the instruments.

    The outcome here is the OLS residual, and both variables have a mean square of one. So a trial
    value ``t`` stands for the effect ``origin + unit * t``, whatever the data's units.
    """

    slopes: Array  # [instrument, variable]
    residual: Array  # the residuals' cross-products, [variable, variable]
    # Column j is what a direct effect of one, by the user's instrument j, adds to the slopes.
    loadings: Array
    # Each instrument's least and greatest direct effect, per unit of `direct`: [2, instrument].
    box: Array
    origin: float
    unit: float

    @property
    def count(self) -> int:
        """The number of instruments."""
        return len(self.slopes)

    @cached_property
    def strength(self) -> float:
        """The length of the first stage: the root of its partial R2."""
        return float(np.linalg.norm(self.slopes[:, 1]))

    @cached_property
    def fitted(self) -> Array:
        """The direction of the first stage's fitted values, which 2SLS uses."""
        return self.slopes[:, 1] / self.strength

    @cached_property
    def estimate(self) -> float:
        """The 2SLS estimate, as a trial value."""
        return float(self.fitted @ self.slopes[:, 0] / self.strength)

    @cached_property
    def separate(self) -> Array:
        """The directions ``[instrument, :]`` that give each instrument's own coefficient."""
        rows = np.linalg.inv(self.loadings)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return rows * np.where(rows @ self.slopes[:, 1] < 0, -1, 1)[:, None]

    def directions(self, sharp: bool) -> Array:
        """Return the directions ``[direction, :]`` in which a method applies the inequality."""
        return np.vstack([self.fitted, self.separate]) if sharp else self.fitted[None]

    def effect(self, trial: Array | float) -> Array:
        """Return trial values in the data's units."""
        return self.origin + self.unit * np.asarray(trial)

    def trial(self, effect: float) -> float:
        """Return an effect as a trial value."""
        return (effect - self.origin) / self.unit

    def spread(self, blend: Array) -> Array:
        """Return the root mean square of the blends' residuals."""
        return np.sqrt(np.maximum(np.sum(blend @ self.residual * blend, axis=-1), 0))

    def worst(self, direction: Array, blend: Array) -> Array:
        """Return the most harmful shift of the blends' slopes, per unit of ``direct``."""
        outcome = blend[..., :1]
        effects = np.where(outcome * (direction @ self.loadings) > 0, self.box[1], self.box[0])
        return outcome * effects @ self.loadings.T

    def slack(self, direction: Array, blend: Array, at: Relaxation) -> Array:
        """Return how much of the blend's coefficient the relaxation cannot explain.

        It is concave in the blend. So where it is positive at two trial values, it rules out all
        between them.
        """
        coefficient = np.sum(direction @ self.slopes * blend, axis=-1)
        shift = np.sum(direction * self.worst(direction, blend), axis=-1)
        return coefficient - at.direct * shift - at.bias * self.spread(blend)

    def gradient(self, direction: Array | None, blend: Array, at: Relaxation) -> Array:
        """Return the derivatives ``[..., moment]`` of `slack`.

        The moments are the outcome's slopes, the treatment's slopes, the three distinct residual
        cross-products, and the mean square of the fitted direction. A direction of None is
        `fitted`, which then moves with the first stage.
        """
        along = self.fitted if direction is None else direction
        outcome, treatment = blend[..., :1] * along, blend[..., 1:] * along
        if direction is None and self.count > 1:
            left = blend @ self.slopes.T - at.direct[..., None] * self.worst(along, blend)
            treatment = treatment + (left - (left @ along)[..., None] * along) / self.strength
        spread, p, q = self.spread(blend), blend[..., 0], blend[..., 1]
        squares = np.stack([p * p, 2 * p * q, q * q, -(spread**2)], axis=-1)
        scale = -at.bias / (2 * np.where(spread > 1e-8, spread, np.inf))
        parts = outcome, treatment, scale[..., None] * squares
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(v, (*shape, v.shape[-1])) for v in parts], axis=-1)


def blend_of(trial: Array | float) -> Array:
    """Return the blends ``[..., 2]``, of length one, for trial values that may be infinite."""
    trial = np.clip(trial, -1e150, 1e150)
    return np.stack([np.ones_like(trial), -trial], axis=-1) / np.hypot(1, trial)[..., None]
