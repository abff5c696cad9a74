"""When cells hold too few observations to be used as they are."""

import numpy as np

from ivsensitivity._core.aliases import Array

THIN_ARM = 10  # observations
THIN_SHARE = 0.05  # of the sample, above which thin cells call for a model


def thin_cells(counts: Array) -> Array:
    """Say which cells are thin, from their numbers of observations ``[cell, arm]``."""
    least, size = counts.min(axis=1), counts.sum(axis=1)
    # A large cell with one arm lacks overlap, not rows: no model would mend it.
    return (size > 0) & (least < THIN_ARM) & ((least > 0) | (size < 2 * THIN_ARM))


def variance_lost(counts: Array) -> float:
    """Return the share of a contrast's variance that residuals from the cells' means do not show.

    Each arm of a cell, of ``counts[cell, arm]`` observations, loses one of them to its mean.
    """
    size = counts.sum(axis=1, keepdims=True)
    return float(np.average(1 / counts - 1 / size, weights=size**2 / counts))
