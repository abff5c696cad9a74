"""Kitagawa's (2015) test as he runs it, for rows that are independent and equally weighted."""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.validity.contrasts import runs
from ivsensitivity._core.validity.inequalities import in_blocks, p_value


class _PooledSampler:
    """Draw both arms, at their own sizes, from the pooled sample: every inequality then binds."""

    def __init__(self, masses: Array, counts: Array) -> None:
        self._counts, self.width = counts.astype(np.int64), masses.size
        self._pooled = counts @ masses / counts.sum()
        self.centre = np.stack([self._pooled] * 2)[None]

    def draw(self, generator: np.random.Generator, size: int, step: float) -> Array:
        """Return masses ``[draw, z, class]``; only the ordinary bootstrap is offered."""
        chances = self._pooled / self._pooled.sum()
        return generator.multinomial(self._counts, chances, (size, 2)) / self._counts[:, None]


def pooled_test(
    masses: Array, counts: Array, xi: float, bootstrap: Bootstrap
) -> list[tuple[float, float]]:
    """Return the statistic and p-value for ``masses[z, (d, bin)]`` as given, then swapped."""
    weights = runs(masses.shape[-1] // 2)
    other = counts[::-1] / counts.sum()

    def statistics(block: Array) -> Array:
        inside = (block.reshape(-1, len(weights)) @ weights).reshape(len(block), 2, 2, -1)
        zero, one = inside[:, 0], inside[:, 1]
        variance = other[0] * zero * (1 - zero) + other[1] * one * (1 - one)
        ratio = (zero - one) / np.sqrt(np.maximum(variance, xi**2) * (1 / counts).sum())
        # [draw, d]: the treated are to be fewer in arm 0, and the untreated more.
        most, least = ratio.max(axis=-1), ratio.min(axis=-1)
        return np.maximum(most[:, ::-1], -least).clip(0)

    bootstrap.check_size(masses.size)
    draws = bootstrap.draws(_PooledSampler(masses, counts), np.asarray)
    null = in_blocks(statistics, draws, 4 * weights.shape[1])
    found = zip(statistics(masses[None])[0].tolist(), null.T, strict=True)
    return [(statistic, p_value(statistic, drawn)) for statistic, drawn in found]
