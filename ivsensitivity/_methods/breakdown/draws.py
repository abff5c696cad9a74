"""Draws of a statistic's error: made at few points along a path, and free of optimism."""

from collections.abc import Callable

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._methods.breakdown.cell_estimator import CellEstimator
from ivsensitivity._methods.breakdown.events import Averages, Relaxation
from ivsensitivity._methods.breakdown.one_pass import OnePassEstimator

_KNOTS = 10


def _path_knots(at: Relaxation) -> tuple[Array, Array] | None:
    """Choose points of a path, and the weights ``[knot, point]`` that interpolate the rest."""
    points = np.array(at[:4])
    moves = np.diff(points)
    if moves.shape[1] < _KNOTS or not ((moves >= 0).all(axis=1) | (moves <= 0).all(axis=1)).all():
        return None
    spans = np.ptp(points, axis=1)
    lengths = (np.abs(moves[spans > 0]) / spans[spans > 0, None]).sum(axis=0) + 1e-12
    travelled = np.append(0, np.cumsum(lengths))
    # Standard errors bend most near zero, so the knots are closer there.
    wanted = travelled[-1] * np.linspace(0, 1, _KNOTS) ** 1.3
    before_jumps = np.flatnonzero(lengths > travelled[-1] / _KNOTS)
    chosen = np.unique([*np.searchsorted(travelled, wanted), *before_jumps])
    weights = [np.interp(travelled, travelled[chosen], row) for row in np.eye(len(chosen))]
    return chosen, np.array(weights)


def draw_errors(
    source: CellEstimator | OnePassEstimator,
    statistic: Callable[[Relaxation, Averages], Array],
    at: Relaxation,
    bootstrap: Bootstrap,
) -> Array:
    """Return draws ``[draw, ..., point]`` that mimic the statistic's estimate minus its truth.

    A bootstrap sees only part of a bound's optimism, and linear draws see none. So the draws are
    shifted until their mean has all of it.
    """
    bootstrap.check_size(len(at.defiers))
    knots = None if source.is_small else _path_knots(at)
    drawn = at if knots is None else at.take(knots[0])
    errors = source.deviations(statistic, drawn, bootstrap)
    if drawn.c_treatment.any() or drawn.c_outcome.any():
        seen, held_out = (statistic(drawn, state) for state in (source.estimate, source.held_out))
        bias = np.nan_to_num(seen - held_out)[0]
        missing = bias - errors.mean(axis=0)
        errors += np.clip(missing, np.minimum(bias, 0), np.maximum(bias, 0))
    return errors if knots is None else errors @ knots[1]
