"""Sharp bounds on the four groups' outcome distributions, given the share of defiers.

This is Theorem 4.1 of Noack (2020), built from the constraints of its appendix B.1.

``masses`` is always P(D=d, Y=y_j | Z=z), indexed ``[..., z, d, j]`` on an increasing support. Under
treatment d, the arm Z = d (``own``) mixes compliers with the group that always takes d, and the
arm Z = 1 - d (``other``) mixes defiers with that same group. So one unknown settles all three:
the running sum of the defiers' mass. Each of its steps lies between ``(other - own)+`` and
``other``, it ends at the share of defiers, and a limit on the distance between two groups keeps
it within a corridor. Among such paths there is a least and a greatest, and both take O(M) to find.

Running sums are indexed ``[..., d, j]`` and leave out the last support point, where every
distribution function is one. The first stage may have either sign, or be zero.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.typing import ArrayLike

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.theory.extrema import EXACT, Extrema, minimum

# Rounding error allowed in a probability before a pair counts as refuted.
TOLERANCE = 1e-11
_TINY = 1e-9


def _arms(masses: Array) -> tuple[Array, Array]:
    """Return ``own`` and ``other``, each indexed ``[..., d, j]``."""
    # Views, so that the results keep the memory order of the masses.
    own, other = (np.diagonal(m, axis1=-3, axis2=-2) for m in (masses, masses[..., ::-1, :, :]))
    return own.swapaxes(-1, -2), other.swapaxes(-1, -2)


def defier_range(masses: Array, extrema: Extrema = EXACT) -> tuple[Array, Array]:
    """Return the least and the greatest share of defiers; they cross if no share fits."""
    own, other = _arms(masses)
    needed, room = extrema.positive(other - own).sum(axis=-1), other.sum(axis=-1)
    return (
        extrema.maximum(needed[..., 0], needed[..., 1]),
        minimum(extrema, room[..., 0], room[..., 1]),
    )


@dataclass(frozen=True)
class DistanceLimit:
    """The limit on the distance between two groups.

    The running sum must stay within ``delta * width`` of ``centre``. Given the limits on its
    steps, it then stays above ``lower - delta * width`` and below ``upper + delta * width``.
    """

    centre: Array
    width: Array
    low: Array  # the running sums of the least steps
    high: Array  # and of the greatest
    extrema: Extrema

    def _carried(self, values: Array, forwards: Array, backwards: Array) -> Array:
        """Carry a limit from below to later points by some steps, and to earlier ones by others."""
        ahead = forwards + self.extrema.running_max(values - forwards)
        return backwards + self.extrema.running_max((ahead - backwards)[..., ::-1])[..., ::-1]

    # These two are most of the cost of a draw, and many questions need one or neither.
    @cached_property
    def lower(self) -> Array:
        """The least running sum at delta = 0."""
        return self._carried(self.centre, self.low, self.high)

    @cached_property
    def upper(self) -> Array:
        """The greatest running sum at delta = 0."""
        return -self._carried(-self.centre, -self.high, -self.low)


@dataclass(frozen=True)
class Envelope:
    """All that the bounds need at one share of defiers, for every delta.

    Attributes
    ----------
    defiers, compliers : ndarray
        The groups' shares, with two trailing axes of length one.
    stayers : ndarray
        The share that takes d whatever the instrument: never-takers at d = 0 and always-takers at
        d = 1. Indexed ``[..., d, 1]``.
    net, other : ndarray
        Running sums of ``own - other`` and of ``other``.
    bottom, top : ndarray
        The least and the greatest running sum of the defiers' mass at delta = 1.
    fits : ndarray
        Whether the share lies in :func:`defier_range`.
    """

    defiers: Array
    compliers: Array
    stayers: Array
    net: Array
    other: Array
    bottom: Array
    top: Array
    limits: tuple[DistanceLimit, ...]
    fits: Array
    extrema: Extrema

    def _reach(self, delta: ArrayLike) -> tuple[Array, Array]:
        delta = np.asarray(delta, dtype=float)[..., None, None]
        least, greatest = self.bottom, self.top
        if self.limits and np.all(delta >= 1):
            return least + 0 * delta, greatest + 0 * delta
        for distance in self.limits:
            # At delta = 1 no limit can bind, so it is moved out of reach of rounding and noise.
            slack = np.where(delta < 1, delta * distance.width, 1e12)
            least = self.extrema.maximum(least, distance.lower - slack)
            greatest = minimum(self.extrema, greatest, distance.upper + slack)
        return least, greatest

    def sums(self, delta: ArrayLike = 1.0) -> tuple[Array, Array]:
        """Return the least and the greatest running sum of the defiers' mass.

        They are finite even where the pair is refuted, and there they may cross. That keeps a
        bootstrap draw usable; :meth:`feasible` tells the two cases apart.
        """
        least, greatest = self._reach(delta)
        return self.extrema.clip(least, self.defiers), self.extrema.clip(greatest, self.defiers)

    def feasible(self, delta: ArrayLike = 1.0) -> Array:
        """Return whether some population has this share, this delta and these masses."""
        least, greatest = self._reach(delta)
        return self.fits & (least <= greatest + TOLERANCE).all(axis=(-2, -1))

    def least_delta(self) -> Array:
        """Return the least delta at which the two running sums do not cross."""
        needs = []
        for distance in self.limits:
            needs.append(ratio(distance.centre - self.top, distance.width))
            needs.append(ratio(self.bottom - distance.upper, distance.width))
            needs.extend(
                ratio(t.centre - distance.upper, t.width + distance.width) for t in self.limits
            )
        need = self.extrema.running_max(reduce(self.extrema.maximum, needs))[..., -1]
        return self.extrema.maximum(need[..., 0], need[..., 1])

    def greatest_delta(self) -> Array:
        """Return the greatest distance that the data allow; a larger delta changes nothing."""
        least, greatest = self.sums(1.0)
        gaps = [ratio(greatest - distance.centre, distance.width) for distance in self.limits]
        gaps += [ratio(distance.centre - least, distance.width) for distance in self.limits]
        stacked = np.concatenate(np.broadcast_arrays(*gaps), axis=-1)
        return self.extrema.largest(stacked.reshape(*stacked.shape[:-2], -1))

    def group_sums(self, group: str, delta: ArrayLike = 1.0) -> tuple[Array, Array, Array]:
        """Return a group's least and greatest running sums, and its share.

        ``group`` is ``"compliers"``, ``"defiers"`` or ``"stayers"``. Dividing by the share gives
        bounds on its distribution function, and each bound is itself attainable.
        """
        least, greatest = self.sums(delta)
        if group == "compliers":
            return self.net + least, self.net + greatest, self.compliers
        if group == "defiers":
            return least, greatest, self.defiers
        return self.other - greatest, self.other - least, self.stayers


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with zero for a group that has no members."""
    present = denominator > TOLERANCE
    return numerator * (present / np.where(present, denominator, 1.0))


def nonzero(first_stage: Array) -> Array:
    """Move a first stage of zero by too little to matter, so that it can be divided by."""
    return np.where(np.abs(first_stage) < _TINY, _TINY, first_stage)


def envelope(
    masses: Array, defiers: ArrayLike, pairs: str = "defiers", extrema: Extrema = EXACT
) -> Envelope:
    """Prepare the bounds at an exact share of defiers.

    Parameters
    ----------
    masses : ndarray
        P(D=d, Y=y_j | Z=z), indexed ``[..., z, d, j]``.
    defiers : array_like
        The share. It broadcasts against the leading axes of ``masses``.
    pairs : {"defiers", "all", "none"}
        Whose Kolmogorov-Smirnov distance delta limits: that of compliers and defiers, that of
        any two groups, or none (the quick way to the bounds at delta = 1).
    extrema : Extrema
        How maxima are taken. Only inference changes it.
    """
    share = np.asarray(defiers, dtype=float)[..., None, None]
    own, other = _arms(masses)
    low = np.cumsum(extrema.positive(other - own), axis=-1)
    high, net = np.cumsum(other, axis=-1), np.cumsum(own - other, axis=-1)
    needed, room, first_stage = low[..., -1:], high[..., -1:], net[..., 1:, -1:]
    low, high, net = low[..., :-1], high[..., :-1], net[..., :-1]
    compliers, stayers = np.maximum(first_stage + share, 0), np.maximum(room - share, 0)

    def distance(centre: Array, width: Array) -> DistanceLimit:
        return DistanceLimit(centre, width, low, high, extrema)

    limits = []
    if pairs != "none":
        stage = nonzero(first_stage)
        limits.append(distance(share * net / stage, share * compliers / np.abs(stage)))
    if pairs == "all":
        both = compliers + stayers
        limits.append(
            distance(
                ratio(compliers * high - stayers * net, both), ratio(compliers * stayers, both)
            )
        )
        limits.append(distance(ratio(share * high, room), ratio(share * stayers, room)))

    return Envelope(
        defiers=share,
        compliers=compliers,
        stayers=stayers,
        net=net,
        other=high,
        bottom=extrema.maximum(low, share - (room - high)),
        top=minimum(extrema, high, share - (needed - low)),
        limits=tuple(limits),
        fits=((share >= needed - TOLERANCE) & (share <= room + TOLERANCE)).all(axis=(-2, -1)),
        extrema=extrema,
    )


def outcome_total(sums: Array, share: Array, support: Array) -> Array:
    """Return a group's share times its mean outcome, indexed ``[..., d]``."""
    return share[..., 0] * support[-1] - sums @ np.diff(support)


def mean_bounds(
    bounds: Envelope, support: Array, group: str, delta: ArrayLike = 1.0
) -> tuple[Array, Array]:
    """Bound a group's mean outcome under each treatment, indexed ``[..., d]``.

    A group with no members gets the ends of the support.

    Examples
    --------
    The compliers' average effect with no limit on how defiers differ from them::

        bounds = envelope(masses, 0.05, "none")
        lower, upper = mean_bounds(bounds, support, "compliers")
        late = lower[..., 1] - upper[..., 0], upper[..., 1] - lower[..., 0]
        empty = ~bounds.feasible()
    """
    least, greatest, share = bounds.group_sums(group, delta)
    size = share[..., 0]
    lower = ratio(outcome_total(greatest, share, support), size)
    upper = ratio(outcome_total(least, share, support), size)
    present = size > TOLERANCE
    return np.where(present, lower, support[0]), np.where(present, upper, support[-1])
