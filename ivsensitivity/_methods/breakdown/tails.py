"""How far a share of defiers can move the compliers' total change in an outcome in [0, 1].

Defiers lie among those who are treated without the instrument, and among those who are untreated
with it. At worst they have the first group's lowest outcomes and the second's highest:

    moved(s) = integral over y of max(s - floor(y), 0) - min(s, ceiling(y))

where floor(y) and ceiling(y) bound the first group's mass below y and the second's above it.
That is -s plus a hinge at each value of either curve, so it is convex and piecewise linear.
"""

from typing import NamedTuple

import numpy as np

from ivsensitivity._core.aliases import Array


class Tails(NamedTuple):
    """The kinks of ``moved`` in increasing order from s = 0, each ``[draw, point, kink]``."""

    share: Array
    moved: Array
    slope: Array  # to the right of the kink

    @classmethod
    def of(cls, curves: Array, thickness: Array) -> "Tails":
        """Take the two curves side by side, ``[..., 2 * layer]``, on layers that fill [0, 1]."""
        order = np.argsort(curves, axis=-1, kind="stable")
        start = np.zeros((*curves.shape[:-1], 1))
        share = np.maximum(np.take_along_axis(curves, order, axis=-1), 0)
        share = np.concatenate([start, share], axis=-1)
        slope = np.cumsum(np.concatenate([start - 1, np.tile(thickness, 2)[order]], axis=-1), -1)
        moved = np.cumsum(slope[..., :-1] * np.diff(share, axis=-1), axis=-1)
        return cls(share, np.concatenate([start, moved], axis=-1), slope)

    def candidates(self, cap: Array, others: list[Array]) -> tuple[Array, Array]:
        """Return shares ``[draw, point, case]`` up to ``cap``, with ``moved`` at each.

        They are the kinks, the cap and ``others``, so they hold the least value of ``moved`` plus
        any function that bends only at ``others``.
        """
        reached = int((self.share.min(axis=(0, 1)) <= cap.max()).sum())
        share, moved, slope = (values[..., :reached] for values in self)
        given = np.stack(np.broadcast_arrays(cap, *others), axis=-1).clip(0, cap[..., None])
        # A convex function is the largest of its tangents.
        lines = (moved - slope * share)[..., None, :] + slope[..., None, :] * given[..., None]
        there, beyond = lines.max(axis=-1), share > given[..., :1]
        share, moved = (
            np.where(beyond, given[..., :1], share),
            np.where(beyond, there[..., :1], moved),
        )
        share, moved = np.broadcast_arrays(share, moved)
        given = np.broadcast_to(given, there.shape)
        return np.concatenate([share, given], axis=-1), np.concatenate([moved, there], axis=-1)


def deciding_layers(curves: Array, thickness: Array, cap: float, slope: float) -> Array:
    """Return minus the derivative of the least ``moved(s) - slope * s`` in each curve's values.

    The best s passes the hinges in order until ``moved`` is as steep as ``slope``, or s is at
    ``cap``.
    """
    order = np.argsort(curves, kind="stable")
    hinge = np.tile(thickness, 2)[order]
    weight = np.empty(len(order))
    weight[order] = np.clip(1 + slope - (np.cumsum(hinge) - hinge), 0, hinge)
    return weight * (curves < cap)
