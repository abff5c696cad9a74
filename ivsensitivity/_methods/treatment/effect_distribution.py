"""Bounds on the distribution of treatment effects: Masten and Poirier's Theorem 1, with ties.

Take the greatest cdf G of one potential outcome and the least cdf H of the other. At the
first one's atom j, let H_j be the mass of the second that this atom beats. The least chance
of a win is then

    sum_j (min(H_j, G_j) - G_(j-1))+    under rank invariance,
    max_j (H_j - G_(j-1))+              under any copula (Makarov).
"""

from collections.abc import Iterable

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._methods.treatment.distributions import (
    ArmCdf,
    CellBlock,
    count_below,
    pick,
    slopes,
)

# Numbers in one working array; several such arrays fit in a core's cache.
_CHUNK = 24_000
# A mass that vanishes unless the latent propensity is zero: it marks a point of the support.
_MARKER = 1e-140


def benefit_ends(
    blocks: Iterable[CellBlock], threshold: float, c: Array, *, upper: bool, tie: float = 0.0
) -> tuple[Array, Array]:
    """Bound P(Y(1) - Y(0) > threshold) at t = 0 and at t = 1; in between it is linear in t.

    ``c`` has shape (draws, points). An effect within ``tie`` of the threshold equals it.
    """
    ranked, free = np.zeros(()), np.zeros(())
    for block in blocks:
        if upper:
            beaten = count_below(
                block.treated.values, block.control.values + (threshold + tie), inclusive=True
            )
            ends = _least_wins(block.control, block.treated, beaten, c)
            ends = (1 - ends[0], 1 - ends[1])
        else:
            beaten = count_below(block.control.values, block.treated.values - (threshold + tie))
            ends = _least_wins(block.treated, block.control, beaten, c)
        ranked, free = ranked + block.total(ends[0]), free + block.total(ends[1])
    return ranked, free


def _merge_runs(beaten: Array) -> tuple[Array, Array]:
    """Return the last atom of each run of atoms that beat the same rivals, and their count."""
    size = beaten.shape[-1]
    ends = np.diff(beaten, axis=-1, append=-1) != 0
    last = np.sort(np.where(ends, np.arange(size), size - 1), axis=-1)
    last = last[..., : ends.sum(axis=-1).max()]
    return last, pick(beaten, last)


def _least_wins(winner: ArmCdf, loser: ArmCdf, beaten: Array, c: Array) -> tuple[Array, Array]:
    """Return each cell's least chance of a win, with equal ranks and with any copula."""
    last, beaten = _merge_runs(beaten)
    own = np.maximum(pick(winner.cdf, last), _MARKER)
    rival = np.where(beaten > 0, pick(loser.cdf, np.maximum(beaten - 1, 0)), 0.0)
    unbeaten = np.where(beaten == loser.cdf.shape[-1], 0.0, np.maximum(1 - rival, _MARKER))
    factors = (*slopes(winner.propensity, c), *slopes(loser.propensity, c))

    lead = np.broadcast_shapes(*(x.shape[:-1] for x in (own, rival, *factors)))
    own, rival, unbeaten, flat, steep, rival_flat, rival_steep = (
        np.broadcast_to(x, (*lead, x.shape[-1])).reshape(-1, x.shape[-1])
        for x in (own, rival, unbeaten, *factors)
    )
    (rows, runs), points = own.shape, flat.shape[1]
    ranked, free = np.empty((rows, points)), np.empty((rows, points))
    point_step = max(1, min(points, _CHUNK // runs))
    row_step = max(1, _CHUNK // (runs * point_step))

    # Each bound on a cdf is the lesser or greater of two lines, and a matrix product writes
    # a line for every c in one pass. The extra first column is G before the first atom.
    own_basis = np.ones((rows, 2, runs + 1))
    own_basis[:, 0, 0], own_basis[:, 0, 1:] = 0.0, own
    rival_basis = np.zeros((rows, 3, runs + 1))
    rival_basis[:, 0, :-1], rival_basis[:, 1, :-1], rival_basis[:, 2, :-1] = rival, unbeaten, 1.0
    own_lines = np.zeros((2, rows, points, 2))
    own_lines[0, ..., 0], own_lines[1, ..., 0], own_lines[1, ..., 1] = steep, flat, 1 - flat
    rival_lines = np.zeros((2, rows, points, 3))
    rival_lines[0, ..., 0], rival_lines[1, ..., 1], rival_lines[1, ..., 2] = (
        rival_flat,
        -rival_steep,
        1.0,
    )
    ones = np.ones(runs + 1)
    for i in range(0, rows, row_step):
        some = slice(i, i + row_step)
        for j in range(0, points, point_step):
            part = (some, slice(j, j + point_step))
            g, spare = own_lines[:, *part] @ own_basis[some]
            np.minimum(g, spare, out=g)
            h, other = rival_lines[:, *part] @ rival_basis[some]
            np.maximum(h, other, out=h)
            free[part] = np.subtract(h, g, out=spare).max(axis=-1)
            # Shifting the flat arrays is safe: the last column of h is zero, and wins nothing.
            np.minimum(h.reshape(-1)[:-1], g.reshape(-1)[1:], out=h.reshape(-1)[:-1])
            np.maximum(h, g, out=h)
            ranked[part] = np.subtract(h, g, out=h) @ ones
    return ranked.reshape(*lead, points), free.reshape(*lead, points)
