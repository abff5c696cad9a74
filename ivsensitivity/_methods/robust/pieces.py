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
from scipy.linalg import block_diag

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.theory.trimming import cut_index
from ivsensitivity._methods.robust.bounds import CELLS, Menus
from ivsensitivity._methods.robust.strata import Cells, Ends, Strata, remainders, type_shares


def cut_points(menus: Menus, defiers: Array) -> Array:
    """Return the support indices ``[share, z, d, 6]`` at which each cell is cut."""
    shares = type_shares(menus.mass, defiers)
    cuts = np.zeros((len(defiers), 2, 2, 6), dtype=int)
    for z, d in CELLS:
        masses, keep = menus.masses[z, d], shares["a" if d else "n"]
        occupied = np.flatnonzero(masses > 0)
        if occupied.size:
            at = cut_index(masses, np.column_stack([keep, menus.mass[z, d] - keep]))
            near = np.searchsorted(occupied, at)[..., None] + np.arange(-1, 2)
            cuts[:, z, d] = occupied[near.clip(0, occupied.size - 1)].reshape(-1, 6)
    return cuts


def moments(values: Array, masses: Array, totals: Array, cuts: Array) -> Array:
    """Return the moments ``[..., share, z, d, k]``.

    ``masses`` and outcome ``totals``, each ``[..., z, d, j]``, are those above ``values[j - 1]``
    and up to ``values[j]``.
    """
    reached, totals = masses.cumsum(axis=-1), totals.cumsum(axis=-1)
    z, d = np.arange(2)[:, None, None], np.arange(2)[:, None]
    last = np.full((*cuts.shape[:-1], 1), -1)
    hinge = values[cuts] * reached[..., z, d, cuts] - totals[..., z, d, cuts]
    return np.concatenate([reached[..., z, d, last], totals[..., z, d, last], hinge], axis=-1)


def moment_covariance(values: Array, masses: Array, cuts: Array, counts: Array) -> Array:
    """Return the covariance of one share's flattened moments, given each arm's number of rows."""
    arms = []
    for z in (0, 1):
        products, means = [], []
        for d in (0, 1):
            mass, outcome = (column[masses[z, d] > 0] for column in (masses[z, d], values))
            hinges = np.maximum(values[cuts[z, d], None] - outcome, 0)
            features = np.vstack([np.ones(len(mass)), outcome, hinges])
            products.append((features * mass) @ features.T)
            means.append(features @ mass)
        arms.append((block_diag(*products) - np.outer(means, means)) / counts[z])
    return block_diag(*arms)


def pieces(
    menus: Menus, assume: str, defiers: float | None, cuts: Array, means: Array, assigned: Any
) -> Strata:
    """Return strata whose bounds have two more axes, over which they are to be intersected.

    ``means`` are moments ``[point, z, d, k]`` near the sample's, for one share's ``cuts``. Under
    exclusion the pieces are the paper's outer sets: each arm is trimmed by itself. Under
    monotonicity ``defiers`` is 0, or None if it is the compliers who are absent.
    """
    means = means[:, None, None]
    mass, total = means[..., 0], means[..., 1]
    turned = defiers is None
    shares = type_shares(mass, mass[..., 0, 1] - mass[..., 1, 1] if turned else defiers)

    def trimmed(z: int, d: int) -> Ends:
        cut, hinge = menus.values[cuts[z, d]], means[:, 0, :, z, d, 2:]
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
    return Strata(shares, total, stayers, movers, excluded, menus.support, assigned[:, None, None])
