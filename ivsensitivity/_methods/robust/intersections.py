"""Confidence intervals for a parameter that lies in several estimated intervals at once."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.bands import upper_quantile
from ivsensitivity._core.inference.estimates import critical_value
from ivsensitivity._core.inference.intervals import imbens_manski_critical

# An allowance that adds less than this moves a limit's level by under half a point.
_NEGLIGIBLE = 0.03


@dataclass(frozen=True)
class Shape:
    """How the errors of several bounds depart from a normal with a known variance.

    Attributes
    ----------
    cluster_df : float
        The degrees of freedom under the correction for few clusters.
    df : float or ndarray
        Otherwise, those of each standard error.
    skewness : float or ndarray
        The skewness of each estimate.
    share_noise : float
        If the bounds are totals over one estimated share, its standard error over itself.
    share_correlation : float or ndarray
        Each bound's correlation with that share.
    """

    cluster_df: float = np.inf
    df: float | Array = np.inf
    skewness: float | Array = 0.0
    share_noise: float = 0.0
    share_correlation: float | Array = 0.0

    def __neg__(self) -> "Shape":
        return replace(self, skewness=-self.skewness, share_correlation=-self.share_correlation)

    def reach(self, critical: float) -> Array:
        """Return how many standard errors below each bound a limit lies, given the normal's.

        No allowance narrows it. The one for skewness is Cornish and Fisher's for a t ratio (Hall
        1992), and the one for the share is Fieller's (1954), which may be infinite.
        """
        df = self.df if np.isinf(self.cluster_df) else self.cluster_df
        plain, t = (
            critical_value(2 * ndtr(-max(critical, 1e-9)), n) for n in (self.cluster_df, df)
        )
        noise = plain * self.share_noise
        room, pull = max(1 - noise**2, 1e-12), noise * self.share_correlation
        wide = t + np.maximum(-self.skewness, 0) * (2 * critical**2 + 1) / 6
        wide = wide + plain * np.maximum((pull + np.sqrt(pull**2 + room)) / room - 1, 0)
        return np.where(wide > (1 + _NEGLIGIBLE) * plain, wide, plain)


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
        The exact standard deviations, if the draws are normal with mean zero.
    shape : Shape
        What the draws leave out.
    """

    estimate: Array
    errors: Array
    se: Array | None = None
    shape: Shape = Shape()

    def __neg__(self) -> "EstimatedBounds":
        return EstimatedBounds(-self.estimate, -self.errors, self.se, -self.shape)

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
        return float((self.estimate - self.shape.reach(max(critical, 0.0)) * scale)[near].max())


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
