"""Widen limits when an outcome has a long tail.

A sample that misses such a tail has both too small a mean and too small a standard error. The
Cornish-Fisher term for a studentised mean allows for that through the third moment. In a contrast
the two arms' tails cancel in that moment, though a sample can miss either. So its absolute version,
the ratio in the Berry-Esseen bound, is used on both sides.
"""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.table import Units

_NORMAL = np.sqrt(8 / np.pi)  # the absolute third moment of a standard normal


def long_tails(units: Units, influence: Array) -> Array:
    """Return the ratio for each column of ``influence``, beyond that of normal data."""
    found = []
    for column in influence.T:
        totals = np.abs(units.matrix @ column)
        squares = units.copies * totals**2
        found.append(squares @ totals / (squares.sum() ** 1.5 + 1e-300))
    return np.maximum(np.array(found) - _NORMAL / np.sqrt(units.copies.sum()), 0)


def allowing_for_tails(errors: Array, ratio: Array) -> Array:
    """Stretch draws ``[draw, ...]`` of errors."""
    spread = errors.std(axis=0) + 1e-300
    scaled = np.clip((errors - errors.mean(axis=0)) / spread, -3, 3)
    return errors + spread * ratio * np.clip(scaled, -1, 1) * (2 * scaled**2 + 1) / 6
