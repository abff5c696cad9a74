"""Noack's simple version (section 2): delta limits the gap between two average effects.

With T the defiers' share times their average effect, the compliers' share times theirs is
ITT + T. So a limit on the gap keeps T in an interval around the share times the Wald ratio. The
data keep T in an interval too, and the sharp bounds are the intersection of the two.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.theory.extrema import Extrema, minimum
from ivsensitivity._core.theory.monotonicity import TOLERANCE, Envelope, envelope, nonzero, ratio


@dataclass(frozen=True)
class GapEnvelope(Envelope):
    """An `Envelope` whose running sums give the bounds on average effects, and nothing else.

    T and ``centre`` are in units of ``span``, the outcome's range.
    """

    steps: Array  # the gaps between support points, summing to one
    span: float
    centre: Array
    width: Array

    @classmethod
    def of(cls, masses: Array, defiers: Array, support: Array, extrema: Extrema) -> "GapEnvelope":
        """Prepare the bounds at an exact share of defiers, as `envelope` does."""
        free, span = envelope(masses, defiers, "none", extrema), float(np.ptp(support))
        steps = np.diff(support) / span
        itt = (free.net[..., 0, :] - free.net[..., 1, :]) @ steps
        stage = nonzero((masses[..., 1, 1, :] - masses[..., 0, 1, :]).sum(axis=-1))
        share, compliers = free.defiers[..., 0, 0], free.compliers[..., 0, 0]
        centre, width = share * itt / stage, share * compliers / np.abs(stage) / span
        return cls(**vars(free), steps=steps, span=span, centre=centre, width=width)

    def _totals(self, least: Array, greatest: Array) -> tuple[Array, Array]:
        """Return the least and the greatest T between two running sums."""
        return (
            (least[..., 0, :] - greatest[..., 1, :]) @ self.steps,
            (greatest[..., 0, :] - least[..., 1, :]) @ self.steps,
        )

    def sums(self, delta: ArrayLike = 1.0) -> tuple[Array, Array]:
        """Return the unrestricted sums, those of the untreated shifted to give the right T."""
        least, greatest = super().sums()
        low, high = self._totals(least, greatest)
        slack = np.where(np.less(delta, 2 * self.span), delta * self.width, 1e12)
        rise = self.extrema.maximum(low, self.centre - slack) - low
        fall = high - minimum(self.extrema, high, self.centre + slack)
        untreated = np.array([[1.0], [0.0]])
        return (
            least + rise[..., None, None] * untreated,
            greatest - fall[..., None, None] * untreated,
        )

    def _excess(self) -> Array:
        """Return how far the centre lies outside the values of T that the data allow."""
        low, high = self._totals(*super().sums())
        return self.extrema.maximum(low - self.centre, self.centre - high)

    def feasible(self, delta: ArrayLike = 1.0) -> Array:
        """See `Envelope.feasible`."""
        return self.fits & (self._excess() <= np.asarray(delta) * self.width + TOLERANCE)

    def least_delta(self) -> Array:
        """Return the least gap that the data allow; negative if they allow none with room."""
        return ratio(self._excess(), self.width * self.span) * self.span

    def greatest_delta(self) -> Array:
        """Return the greatest gap that the data allow."""
        low, high = self._totals(*super().sums())
        reach = self.extrema.largest(np.stack([high - self.centre, self.centre - low], axis=-1))
        return ratio(reach, self.width * self.span) * self.span
