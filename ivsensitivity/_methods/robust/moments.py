"""The robust bounds as intersections of smooth functions of a few means, for inference.

Whatever the cut point q, a part of mass s of a cell has an outcome total of at least
``q s - E[(q - Y)+]`` and at most ``q s + E[(Y - q)+]``, with equality at the trimming quantile.
With q held fixed these are linear in the masses, and their variances are Lee's (2009). The
quantile's two neighbours are kept too, since a trimming point between two atoms is a kink.

Moments are indexed ``[..., z, d, k]``: the cell's mass, its outcome total, then ``E[(q - Y)+]``
at three cuts for the low tail and three for the high tail.
"""

from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.theory.trimming import cut_index
from ivsensitivity._methods.robust.bounds import CELLS, Identification
from ivsensitivity._methods.robust.compliance import (
    Cells,
    Ends,
    TypeBounds,
    remainders,
    type_shares,
)


def cut_points(identification: Identification, defiers: Array) -> Array:
    """Return the outcomes ``[share, z, d, 6]`` at which each cell is cut."""
    shares = type_shares(identification.mass, defiers)
    values, first = np.unique(identification.values, return_index=True)
    by_value = np.add.reduceat(identification.masses, first, axis=-1)
    cuts = np.zeros((len(defiers), 2, 2, 6), dtype=int)
    for z, d in CELLS:
        masses, keep = by_value[z, d], shares["a" if d else "n"]
        occupied = np.flatnonzero(masses > 0)
        if occupied.size:
            at = cut_index(masses, np.column_stack([keep, identification.mass[z, d] - keep]))
            near = np.searchsorted(occupied, at)[..., None] + np.arange(-1, 2)
            cuts[:, z, d] = occupied[near.clip(0, occupied.size - 1)].reshape(-1, 6)
    return values[cuts]


def features(outcome: Array, treatment: Array, cuts: Array) -> Array:
    """Return the columns ``[row, (d, k)]`` whose means in an arm are its moments.

    ``cuts[d]`` holds that arm's six cut points, as outcomes.
    """
    columns = np.zeros((len(outcome), 2, 8))
    for d in (0, 1):
        rows = np.flatnonzero(treatment == d)
        hinges = np.maximum(cuts[d] - outcome[rows, None], 0)
        columns[rows, d] = np.column_stack([np.ones(len(rows)), outcome[rows], hinges])
    return columns.reshape(len(outcome), -1)


def pieces(
    support: Ends, assume: str, defiers: float | None, cuts: Array, means: Array, assigned: Any
) -> TypeBounds:
    """Return bounds with two more axes, over which they are to be intersected.

    ``means`` are moments ``[point, z, d, k]`` near the sample's, for one share's ``cuts``. Under
    exclusion each arm is trimmed by itself, which gives Kédagni, Wu and Cui's outer sets. Under
    monotonicity ``defiers`` is 0, or None if it is the compliers who are absent.
    """
    means = means[:, None, None]
    mass, total = means[..., 0], means[..., 1]
    turned = defiers is None
    shares = type_shares(mass, mass[..., 0, 1] - mass[..., 1, 1] if turned else defiers)

    def trimmed(z: int, d: int) -> Ends:
        cut, hinge = cuts[z, d], means[:, 0, :, z, d, 2:]
        low = cut * shares["a" if d else "n"] - hinge
        high = low + 2 * hinge + total[..., z, d] - cut * mass[..., z, d]
        return low[..., :3], high[..., 3:]

    stayers: Cells = {}
    for d in (0, 1):
        # Monotonicity leaves this arm with stayers only.
        pure = d if turned else 1 - d
        arms = [trimmed(z, d) for z in (0, 1)]
        if assume == "exclusion":
            low, high = (np.concatenate(ends, axis=-1) for ends in zip(*arms, strict=True))
            arms = [(low, high)] * 2
        else:
            arms[pure] = (total[..., pure, d],) * 2
            if assume == "both":
                arms[1 - pure] = arms[pure]
        for z, (low, high) in enumerate(arms):
            # The two treatments' pieces lie on different axes, so that they combine freely.
            stayers[z, d] = (low, high) if d else (low.swapaxes(-1, -2), high.swapaxes(-1, -2))
    excluded = assume != "monotonicity"
    movers = remainders(total, stayers)
    return TypeBounds(shares, total, stayers, movers, excluded, support, assigned[:, None, None])
