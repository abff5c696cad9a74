"""From the groups' running sums to their distribution functions, quantiles and effects."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.theory.extrema import minimum
from ivsensitivity._core.theory.monotonicity import TOLERANCE, Envelope, ratio


def group_sums(bounds: Envelope, group: str, delta: ArrayLike) -> tuple[Array, Array, Array]:
    """Extend :meth:`Envelope.group_sums` to the group ``"everyone"`` (Proposition 5.1)."""
    if group != "everyone":
        return bounds.group_sums(group, delta)
    least, greatest = bounds.sums(delta)
    seen, unseen = bounds.other + bounds.net, bounds.stayers[..., ::-1, :]
    whole = np.ones_like(bounds.compliers)
    if len(bounds.limits) < 2:
        # Nothing is known of those who never take d, so they go to the ends of the support.
        return seen + least, seen + greatest + unseen, whole
    delta = np.asarray(delta, dtype=float)[..., None, None]
    lower = _most_unseen(bounds, -greatest, -least, delta, -1)
    return seen - lower, seen + _most_unseen(bounds, least, greatest, delta, 1), whole


def _most_unseen(bounds: Envelope, least: Array, greatest: Array, delta: Array, sign: int) -> Array:
    """Maximise ``sign`` times the running sum of the defiers and of those who never take d.

    The latter's distribution function is within delta of each other group's. So the objective is
    the least of four lines in ``sign`` times the defiers' running sum, which lies between
    ``least`` and ``greatest``. Only the last line can fall. Each point is maximised on its own.
    """
    unseen = bounds.stayers[..., ::-1, :]
    ceiling = unseen * (sign > 0)
    lines = [(ceiling, np.ones_like(unseen))]
    for offset, direction, share in (
        (bounds.net, 1, bounds.compliers),
        (0.0, 1, bounds.defiers),
        (bounds.other, -1, bounds.stayers),
    ):
        level = unseen * delta + sign * offset * ratio(unseen, share)
        # A group with no members restricts nothing.
        lines.append(
            (np.where(share > TOLERANCE, level, ceiling), 1 + direction * ratio(unseen, share))
        )
    *rising, (last, slope) = lines
    fall = np.maximum(-slope, 0)
    limits = [last + slope * np.where(slope < 0, least, greatest)]
    for level, rise in rising:
        limits.append(level + rise * greatest)
        crossing = (fall * level + rise * last) / (fall + rise)
        limits.append(np.where(slope < 0, crossing, limits[0]))
    return reduce(lambda first, second: minimum(bounds.extrema, first, second), limits)


@dataclass(frozen=True)
class Functional:
    """A constant plus a weighted sum of one group's two distribution functions.

    ``weights`` is indexed ``[..., d, j]`` and has one sign for each d, so the functional is
    extreme where the distribution functions are.
    """

    group: str
    weights: Array
    constant: Array

    @classmethod
    def effect(cls, group: str, support: Array) -> "Functional":
        """Return the group's average treatment effect."""
        return cls(group, np.diff(support) * np.array([[1.0], [-1.0]]), np.zeros(()))

    @classmethod
    def mean(cls, group: str, treatment: int, support: Array) -> "Functional":
        """Return the group's mean outcome under one treatment."""
        return cls(group, -np.diff(support) * np.eye(2)[treatment, :, None], np.array(support[-1]))

    @property
    def floor(self) -> Array:
        """The least value that any distribution functions give, less the constant."""
        return np.minimum(self.weights, 0).sum(axis=(-2, -1))

    def __neg__(self) -> "Functional":
        return Functional(self.group, -self.weights, -self.constant)


class Curves:
    """Read distribution functions between support points.

    A step function next to an atom. Elsewhere mass was spread from between the points, and the
    running sum is the distribution function's average over a gap, so it is read at the middle.
    """

    def __init__(self, support: Array, atoms: Array) -> None:
        flat, middle = atoms[:-1] | atoms[1:], (support[:-1] + support[1:]) / 2
        ends = np.where(flat, [support[:-1], support[1:]], middle)
        self.support = support
        self.outcomes = np.r_[support[0], ends.T.ravel(), support[-1]]
        self._index = np.r_[0, np.repeat(np.arange(1, len(support)), 2), len(support)]

    def heights(self, cdf: Array) -> Array:
        """Return the distribution function at :attr:`outcomes`, both sides of each jump."""
        edge = np.ones((*cdf.shape[:-1], 1))
        return np.concatenate([0 * edge, cdf, edge], axis=-1)[..., self._index]

    def cdf(self, group: str, treatment: int, outcome: ArrayLike) -> Functional:
        """Return P(Y(treatment) <= outcome) in a group."""
        outcome = np.asarray(outcome, dtype=float)[..., None]
        after = np.searchsorted(self.outcomes, outcome, side="right")
        left, right = np.maximum(after - 1, 0), np.minimum(after, len(self.outcomes) - 1)
        gap = self.outcomes[right] - self.outcomes[left]
        part = np.where(gap > 0, outcome - self.outcomes[left], 0) / np.where(gap > 0, gap, 1)
        nodes = np.arange(len(self.support) + 1)
        mix = (1 - part) * (nodes == self._index[left]) + part * (nodes == self._index[right])
        return Functional(group, mix[..., None, 1:-1] * np.eye(2)[treatment, :, None], mix[..., -1])

    def cdf_effect(self, group: str, outcome: ArrayLike) -> Functional:
        """Return P(Y(1) <= outcome) - P(Y(0) <= outcome) in a group."""
        untreated, treated = (self.cdf(group, d, outcome) for d in (0, 1))
        return Functional(group, treated.weights - untreated.weights, 0 * treated.constant)

    def quantile(self, cdf: Array, level: ArrayLike, *, last: bool) -> Array:
        """Return the least outcome at which ``cdf`` reaches ``level``.

        Outside the sensitivity region ``cdf`` can cross the level more than once. ``last``
        chooses the crossing.
        """
        level = np.asarray(level, dtype=float)[..., None]
        heights, level = np.broadcast_arrays(self.heights(cdf), level)
        reached = heights >= level - 1e-12
        reached[..., 0], reached[..., -1] = False, True
        if last:
            right = reached.shape[-1] - reached[..., ::-1].argmin(axis=-1)
        else:
            right = reached.argmax(axis=-1)
        below, above = (np.take_along_axis(heights, i[..., None], -1) for i in (right - 1, right))
        part = np.clip(ratio(level[..., :1] - below, above - below), 0, 1)[..., 0]
        return self.outcomes[right - 1] + part * (self.outcomes[right] - self.outcomes[right - 1])
