"""Identified sets in closed form: what is left when each direction has ruled out an interval."""

from typing import NamedTuple

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._methods.linear.moments import Moments, Relaxation

# Pieces whose ends cross by less than this are single points.
_TOUCHING = 1e-9


def _above_hyperbola(height: Array, fall: Array, steep: Array, waist: Array) -> Array:
    """Solve ``height - fall * x > hypot(steep * x, waist)``; return ``[end, ...]``.

    An empty interval has both ends at minus infinity.
    """
    rate, gap = np.abs(fall), fall**2 - steep**2
    square = (height * steep) ** 2 + waist**2 * gap
    root, product = np.sqrt(np.maximum(square, 0)), height * rate
    with np.errstate(divide="ignore", invalid="ignore"):
        # Each form of the root is free of cancellation on its own side.
        near = np.where(
            height > 0, (height**2 - waist**2) / (product + root), (product - root) / gap
        )
        far = np.where(gap < 0, (product + root) / gap, -np.inf)
    exists = (gap > 0) | ((height > 0) & (square >= 0) & ~np.isnan(near))
    ends = np.where(fall < 0, [-near, -far], [far, near])
    return np.where(exists, ends, -np.inf)


class Pieces(NamedTuple):
    """The stretches ``[point, piece]`` between ruled-out intervals, as trial values.

    Where two intervals overlap, the stretch has its ends crossed.
    """

    lower: Array
    upper: Array

    @classmethod
    def of(cls, moments: Moments, directions: Array, at: Relaxation) -> "Pieces":
        """Apply the inequality on both sides of each of ``directions[direction, :]``."""
        directions = np.vstack([directions, -directions])
        (outcome, cross), (_, treatment) = moments.residual
        at = Relaxation(*(values[:, None] for values in at))
        # The residual's spread is a hyperbola in the trial value, least at this one.
        least = cross / treatment if treatment > 1e-24 else 0.0
        centre = np.where(at.bias > 0, least, 0.0)
        reduced, first = (directions @ moments.slopes).T
        shift = np.sum(directions * moments.worst(directions, np.array([1.0, 0.0])), axis=1)
        start, stop = centre + _above_hyperbola(
            reduced - first * centre - at.direct * shift,
            first,
            at.bias * np.sqrt(treatment),
            at.bias * np.sqrt(max(outcome - cross * least, 0)),
        )
        order = np.argsort(start, axis=1)
        start, stop = (np.take_along_axis(ends, order, axis=1) for ends in (start, stop))
        edge = np.full((len(start), 1), np.inf)
        return cls(
            np.hstack([-edge, np.maximum.accumulate(stop, axis=1)]), np.hstack([start, edge])
        )

    @property
    def overlap(self) -> Array:
        """By how much each piece's ends cross, on a bounded scale. Negative for a true piece."""
        crossed = np.arctan(self.lower) - np.arctan(self.upper)
        return np.where((self.lower == np.inf) | (self.upper == -np.inf), np.pi, crossed)

    @property
    def misfit(self) -> Array:
        """A number for each point that is positive where the set is empty."""
        return self.overlap.min(axis=1)

    def kept(self, force: bool = False) -> "Pieces":
        """Put NaN for what is no piece. With ``force``, an empty set keeps its nearest miss."""
        allowed = _TOUCHING * 2 + (np.maximum(self.misfit, 0)[:, None] if force else 0)
        lower, upper = np.where(self.overlap <= allowed, self, np.nan)
        return Pieces(np.minimum(lower, upper), upper)

    def holding(self, value: float) -> "Pieces":
        """Stretch any piece that misses ``value`` by rounding error."""
        near = np.maximum(self.lower - value, value - self.upper) < _TOUCHING * (1 + abs(value))
        single = near & (self.upper - self.lower < 1e-14 * (1 + abs(value)))
        ends = np.where(near, [np.minimum(self.lower, value), np.maximum(self.upper, value)], self)
        return Pieces(*np.where(single, value, ends))

    def hull(self) -> Array:
        """Return the least and greatest value of `kept` pieces, ``[end, point]``."""
        return np.array([np.fmin.reduce(self.lower, axis=1), np.fmax.reduce(self.upper, axis=1)])
