"""Outcome distributions by covariate cell, and how far c-dependence can tilt them."""

from typing import NamedTuple

import numpy as np

from ivsensitivity._core.aliases import Array

Support = tuple[float, float] | None  # the ends of the outcome's range, if they are known

# Stands in for a latent propensity of zero, so that the steep slope stays finite.
_NO_PROPENSITY = 1e-280


class ArmCdf(NamedTuple):
    """The outcome's step cdf in one treatment arm of several cells.

    ``values`` and ``cdf`` have shape (draws, cells, atoms) and ``propensity``, the chance of
    being in this arm, (draws, cells). Any draw axis may have length one. The values are in
    order and may repeat; the first and last are the ends of the potential outcome's support,
    and may have no mass. The cdf ends at exactly one.
    """

    values: Array
    cdf: Array
    propensity: Array
    # If given, one unit's share of each arm: a mean's pivot is then chosen without each in turn.
    unit_share: Array | None = None


class CellBlock(NamedTuple):
    """Both arms of several cells, and each cell's share of the population."""

    control: ArmCdf
    treated: ArmCdf
    share: Array

    def arm(self, treatment: int) -> ArmCdf:
        """Return the arm with this value of the treatment."""
        return self.treated if treatment else self.control

    def total(self, values: Array) -> Array:
        """Sum (draws, cells, points) over cells, weighted by their shares."""
        return (self.share[..., None] * values).sum(axis=-2)


def slopes(propensity: Array, c: Array) -> tuple[Array, Array]:
    """Return the least and greatest ratio of a potential outcome's mass to the observed mass.

    The least cdf is ``max(flat * F, 1 - steep * (1 - F))``, which is the shared building block
    written as two lines. ``c`` has shape (draws, points), the results (draws, cells, points).
    """
    p = np.maximum(propensity, 1e-12)[..., None]
    c = c[:, None, :]
    least = np.where(p - c > 1e-12 * p, p - c, _NO_PROPENSITY)
    return p / np.minimum(p + c, 1.0), p / least


def pick(table: Array, index: Array) -> Array:
    """Index the last axis of ``table``, broadcasting the leading axes."""
    starts = np.arange(0, table.size, table.shape[-1]).reshape(*table.shape[:-1], 1)
    return table.reshape(-1).take(index + starts)


def count_below(ordered: Array, keys: Array, *, inclusive: bool = False) -> Array:
    """Count the entries of each ordered row below each of its keys: searchsorted by rows."""
    size = ordered.shape[-1]
    lead = np.broadcast_shapes(ordered.shape[:-1], keys.shape[:-1])
    if ordered.size == size:
        counts = ordered.ravel().searchsorted(keys, "right" if inclusive else "left")
        return np.broadcast_to(counts, (*lead, keys.shape[-1]))
    if keys.shape[-1] >= 64:
        rows = np.broadcast_to(ordered, (*lead, size)).reshape(-1, size)
        wanted = np.broadcast_to(keys, (*lead, keys.shape[-1])).reshape(len(rows), -1)
        found = [
            row.searchsorted(key, "right" if inclusive else "left")
            for row, key in zip(rows, wanted, strict=True)
        ]
        return np.reshape(found, (*lead, -1))
    ordered = np.ascontiguousarray(ordered)
    below = np.less_equal if inclusive else np.less
    count = np.zeros((*lead, keys.shape[-1]), dtype=np.intp)
    while size > 1:
        half = size // 2
        count += half * below(pick(ordered, count + (half - 1)), keys)
        size -= half
    return count + below(pick(ordered, count), keys)


def cdf_from_masses(masses: Array) -> Array:
    """Return proper cdfs from masses, with a positive sum, of which some may be negative.

    The running sums are put in increasing order and clipped to [0, 1]. Clipping the masses
    instead would shrink the perturbation that made them negative.
    """
    cdf = np.cumsum(masses, axis=-1)
    cdf /= cdf[..., -1:].copy()
    if masses.min() < 0:
        cdf.sort(axis=-1)
        np.clip(cdf, 0.0, 1.0, out=cdf)
    return cdf
