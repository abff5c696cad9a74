"""Confidence intervals for a parameter that lies in several estimated intervals at once."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.bands import upper_quantile
from ivsensitivity._core.inference.intervals import imbens_manski_critical


@dataclass(frozen=True)
class EstimatedBounds:
    """Several estimated lower bounds on one parameter.

    Attributes
    ----------
    estimate : ndarray
        The bounds.
    errors : ndarray
        Draws ``[draw, bound]`` of each estimate less its true value.
    se : ndarray, optional
        The exact standard deviations, if the errors are normal with mean zero.
    """

    estimate: Array
    errors: Array
    se: Array | None = None

    @classmethod
    def linear(cls, estimate: Array, slopes: Array, covariance: Array, errors: Array) -> Self:
        """Return bounds with ``slopes[mean, bound]`` in means whose errors are normal."""
        variance = np.sum(slopes * (covariance @ slopes), axis=0)
        noisy = variance > 1e-12 * (np.diag(covariance) @ slopes**2)  # else it is rounding
        return cls(estimate, errors @ slopes * noisy, np.sqrt(np.where(noisy, variance, 0)))

    def __neg__(self) -> "EstimatedBounds":
        return EstimatedBounds(-self.estimate, -self.errors, self.se)

    @property
    def best(self) -> int:
        """The position of the greatest bound."""
        return int(self.estimate.argmax())

    @property
    def scale(self) -> Array:
        """The size of each bound's error."""
        return np.sqrt((self.errors**2).mean(axis=0)) if self.se is None else self.se

    def widened(self, level: float, slack: float) -> float:
        """Return a lower confidence limit from the bounds within ``slack`` s.e. of the greatest."""
        best, scale = self.best, self.scale
        apart = (self.errors - self.errors[:, [best]]).std(axis=0)
        near = self.estimate >= self.estimate[best] - slack * apart
        ratios = self.errors / np.maximum(scale, 1e-300)
        critical = float(upper_quantile(ratios[:, near].max(axis=1), level))
        if self.se is not None and scale[best] > 0:
            # One bound's quantile is known, so only the cost of the others is simulated.
            critical += ndtri(level) - float(upper_quantile(ratios[:, best], level))
        return float((self.estimate - max(critical, 0.0) * scale)[near].max())


def nevo_rosen(
    lower: EstimatedBounds, upper: EstimatedBounds, alpha: float, nobs: float
) -> tuple[float, float]:
    """Return an interval for a parameter above every ``lower`` and below every ``upper`` bound.

    This follows section IV of Nevo and Rosen (2012), with tuning in standard errors so that it
    does not depend on units. With one bound on each side it is Imbens and Manski's interval, and
    as Stoye (2009) requires, a width that noise could explain counts as zero. Ends that cross by
    more than rounding mean that the bounds contradict each other.
    """
    sides, slack = (lower, -upper), float(np.sqrt(np.log(max(nobs, 3.0))))
    width = -sum(side.estimate[side.best] for side in sides)
    width -= 2 * np.std(sum(side.errors[:, side.best] for side in sides))
    noise = max(1e-150, *(side.scale[side.best] for side in sides))
    level = float(ndtr(imbens_manski_critical(np.asarray(max(width, 0) / noise), alpha)))
    low, high = sides[0].widened(level, slack), -sides[1].widened(level, slack)
    return (high, low) if high < low <= high + 1e-12 * abs(high) else (low, high)
