"""Maxima that the bootstrap can handle: their directional derivative, or a smoothed version.

The ordinary bootstrap fails where two arguments of a maximum tie. The classes here stand in for
the maxima inside a formula. Every array has the estimate at position 0 of its first axis and the
bootstrap draws after it, and so has every result: ``result[1:] - result[0]`` imitates the error
of ``result[0]``. The tuning parameters are in standard errors, so they have no units: ``eta`` for
maxima, and ``cutoff`` for the terms that enter a long sum of positive parts.

References: Fang and Santos (2019); Noack (2020), appendices A.2 and A.3.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.ndimage import convolve1d

from ivsensitivity._core.aliases import Array

# A term is judged alone, and pooled with this many neighbours in all.
_WINDOWS = (1, 3, 9)


def _noise(values: Array) -> Array:
    """Return the root mean squared error of the estimate."""
    errors = values[1:] - values[0]
    return np.sqrt(np.einsum("i...,i...->...", errors, errors) / len(errors))


class _Kinks(ABC):
    def __init__(self, eta: float, cutoff: float) -> None:
        self.eta, self.cutoff = eta, cutoff
        self._last: tuple[Array, Array] | None = None

    @abstractmethod
    def maximum(self, first: Array, second: Array) -> Array:
        """Return the larger of two arrays."""

    @abstractmethod
    def largest(self, values: Array) -> Array:
        """Return the maximum along the last axis."""

    def running_max(self, values: Array) -> Array:
        """Return the running maximum along the last axis."""
        result = values.copy(order="F")
        for j in range(1, result.shape[-1]):
            result[..., j] = self.maximum(result[..., j - 1], result[..., j])
        return result

    def positive(self, values: Array) -> Array:
        """Return the positive parts; of many terms, only those that stand out from the noise.

        Any subset of the terms sums to at most the sum of the positive parts. Treating every
        doubtful term as a tie, or smoothing it, would add a bias that grows with their number.
        """
        if values.shape[-1] <= 2:
            return self.maximum(values, np.zeros_like(values))
        last = self._last  # every block of shares asks about the same terms
        if last is None or not np.array_equal(last[0], values):
            last = self._last = values, np.asfortranarray(self._selected(values))
        return last[1]

    def _selected(self, values: Array) -> Array:
        doubtful = values[0] >= -self.cutoff * _noise(values)
        # The draws repeat the selection in a world where every doubtful term is zero.
        null = values - values[0] * doubtful
        null[0] = values[0]
        chosen = np.zeros(values.shape, dtype=bool)
        for size in _WINDOWS:
            window = np.ones(size)
            noise = _noise(convolve1d(values, window, mode="constant"))
            chosen |= convolve1d(null, window, mode="constant") > self.cutoff * noise + 1e-14
        chosen &= doubtful
        return np.where(chosen[0], values, null * chosen)

    def clip(self, values: Array, limit: Array) -> Array:
        """Confine the estimate, and the truth that each draw suggests, to [0, limit]."""
        suggested = np.clip(2 * values[0] - values, 0.0, limit)
        return np.subtract(2 * suggested[0], suggested, out=suggested)


class Directional(_Kinks):
    """Arguments within ``eta`` standard errors of each other count as tied."""

    def maximum(self, first: Array, second: Array) -> Array:
        """Return the larger estimate, with the larger error among the tied arguments."""
        gap = first[0] - second[0]
        tied = np.abs(gap) <= self.eta * _noise(first - second)
        lift = np.where(tied, np.abs(gap), -np.inf)
        return np.maximum(first + np.where(gap < 0, lift, 0), second + np.where(gap < 0, 0, lift))

    def largest(self, values: Array) -> Array:
        """Follow the largest estimate. Ignoring ties errs on the safe side for an upper limit."""
        return np.take_along_axis(values, values[:1].argmax(axis=-1)[..., None], -1)[..., 0]


class Smoothed(_Kinks):
    """Each kink is rounded over ``eta`` standard errors, always towards a wider bound.

    With r = sqrt(x**2 + s**2), the absolute value of x lies between x**2 / r and r.
    """

    def _parts(self, first: Array, second: Array) -> tuple[Array, Array, Array]:
        gap = first - second
        scale = (self.eta * _noise(gap)) ** 2
        size = np.abs(gap, out=gap)
        root = size * size
        root += scale + 1e-200
        np.sqrt(root, out=root)
        # The last is (r - |x|) / 2, written so that a wide gap loses no digits.
        excess = root + size
        return size, root, np.divide(0.5 * scale, excess, out=excess)

    def maximum(self, first: Array, second: Array) -> Array:
        """Return a smooth lower approximation of the larger."""
        size, root, excess = self._parts(first, second)
        excess *= size
        excess /= root
        return np.subtract(np.maximum(first, second, out=size), excess, out=size)

    def largest(self, values: Array) -> Array:
        """Return a smooth upper approximation of the maximum along the last axis."""
        while (size := values.shape[-1]) > 1:
            first, second = values[..., : (size + 1) // 2], values[..., size // 2 :]
            values = np.maximum(first, second) + self._parts(first, second)[2]
        return values[..., 0]
