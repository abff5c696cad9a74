"""The kinked operations in a bound, kept apart so that inference can replace them.

A bound that is written with these is smooth in everything else. Passing another implementation
then gives its smoothed version, or its directional derivative, from the same formula.
"""

from typing import Protocol

import numpy as np

from ivsensitivity._core.aliases import Array


class Extrema(Protocol):
    """Ways to take a maximum.

    The first three pick the tightest of several valid limits, so understating them is safe.
    :meth:`largest` picks the worst of several cases, so overstating it is safe.
    """

    def maximum(self, first: Array, second: Array) -> Array:
        """Return the larger of two arrays."""

    def running_max(self, values: Array) -> Array:
        """Return the running maximum along the last axis."""

    def positive(self, values: Array) -> Array:
        """Return the positive parts of terms that will be summed along the last axis."""

    def largest(self, values: Array) -> Array:
        """Return the maximum along the last axis."""

    def clip(self, values: Array, limit: Array) -> Array:
        """Confine values whose truth is known to lie between zero and a fixed limit."""


class _Exact:
    def maximum(self, first: Array, second: Array) -> Array:
        return np.maximum(first, second)

    def running_max(self, values: Array) -> Array:
        return np.maximum.accumulate(values, axis=-1)

    def positive(self, values: Array) -> Array:
        return np.maximum(values, 0.0)

    def largest(self, values: Array) -> Array:
        return values.max(axis=-1)

    def clip(self, values: Array, limit: Array) -> Array:
        return np.minimum(np.maximum(values, 0.0), limit)


EXACT: Extrema = _Exact()


def minimum(extrema: Extrema, first: Array, second: Array) -> Array:
    """Return the smaller of two arrays."""
    return -extrema.maximum(-first, -second)
