"""Each arm's adjusted distribution over classes of rows, and its sampling error."""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import Adjustment
from ivsensitivity._core.design.basis import indicators


def kish_sizes(adjustment: Adjustment) -> Array:
    """Return how many equally weighted rows each arm's weights are worth (Kish 1965)."""
    table = adjustment.table
    squares = adjustment.reweight(table.mass) ** 2 / table.count
    return 1 / np.bincount(table.instrument.astype(np.int64), squares)


def arm_masses(adjustment: Adjustment, label: Array, size: int) -> Array:
    """Return each arm's masses ``[z, class]``, given every entry's class from 0 to ``size - 1``."""
    place = adjustment.table.instrument.astype(np.int64) * size + label
    return np.bincount(place, adjustment.reweight(adjustment.table.mass), 2 * size).reshape(2, size)


def arm_covariance(adjustment: Adjustment, label: Array, size: int) -> Array:
    """Return the covariance ``[z, class, z, class]`` of `arm_masses`, from sparse influences."""
    zero, one = (adjustment.linearised(indicators(label, size), arm) for arm in (0, 1))
    covariance = adjustment.table.units.covariance_of_parts(
        sparse.hstack([zero.direct, one.direct], format="csr"),
        sparse.hstack([zero.loadings, one.loadings], format="csr"),
        block_diag(zero.coefficients, one.coefficients),
    )
    return covariance.reshape(2, size, 2, size)
