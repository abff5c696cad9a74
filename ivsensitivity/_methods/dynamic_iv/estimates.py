"""Asymptotically normal estimates from a panel: one at a time, or a row per lag."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_between
from ivsensitivity._core.report.summary import Section, Summary, number
from ivsensitivity._core.report.time_plots import plot_by_lag

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _critical(alpha: float) -> float:
    return float(ndtri(1 - check_between("alpha", alpha, 0, 1) / 2))


@dataclass(frozen=True, repr=False)
class Effect:
    """One estimate with its standard error.

    Attributes
    ----------
    name : str
        What is estimated.
    estimate, se : float
        The estimate and its standard error.
    compliers : float
        The share that complies in every period of the path.
    nobs : int
        The number of unit-periods whose outcome is used.
    """

    name: str
    estimate: float
    se: float
    compliers: float
    nobs: int

    @property
    def pvalue(self) -> float:
        """The two-sided p-value against zero."""
        if self.se == 0:
            return float(self.estimate == 0)
        return float(2 * ndtr(-abs(self.estimate) / self.se))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the ends of a normal confidence interval of level ``1 - alpha``."""
        half = _critical(alpha) * self.se
        return self.estimate - half, self.estimate + half

    def __repr__(self) -> str:
        low, high = map(number, self.conf_int())
        return (
            f"{self.name}: {number(self.estimate)} (s.e. {number(self.se)}), "
            f"95% interval [{low}, {high}]"
        )


@dataclass(frozen=True, eq=False, repr=False)
class LagEstimates:
    """Estimates at several lags.

    Attributes
    ----------
    name : str
        What is estimated.
    lags, estimate, nobs : ndarray
        The lags, and at each the estimate and the number of unit-periods behind it.
    covariance : ndarray
        The estimates' covariance.
    pvalue : float
        The p-value of the Wald test that all of them are zero.
    """

    name: str
    lags: Array
    estimate: Array
    covariance: Array
    nobs: Array
    pvalue: float

    @property
    def se(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return pointwise intervals of level ``1 - alpha``, with the ends in columns 0 and 1."""
        half = _critical(alpha) * self.se
        index = pd.Index(self.lags, name="lag")
        return pd.DataFrame({0: self.estimate - half, 1: self.estimate + half}, index=index)

    def to_frame(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, standard errors and intervals of level ``1 - alpha``, by lag."""
        limits = self.conf_int(alpha)
        columns = {"estimate": self.estimate, "se": self.se, "lower": limits[0], "upper": limits[1]}
        return pd.DataFrame({**columns, "nobs": self.nobs}, index=limits.index)

    def _section(self) -> Section:
        rows = [
            [f"lag {lag}", *map(number, values), f"{nobs:,}"]
            for lag, *values, nobs in self.to_frame().itertuples()
        ]
        return Section(self.name, rows, ["", "coef", "std err", "[0.025", "0.975]", "obs"])

    def summary(self) -> Summary:
        """Return the estimates as a table, for printing or export."""
        joint = f"Joint test that all are zero: p = {self.pvalue:.3f}."
        return Summary("Estimates by lag", [self._section(), joint])

    def plot(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Axes":
        """Draw an event-study plot.

        Parameters
        ----------
        alpha : float
            One minus the level of the pointwise intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        limits = self.conf_int(alpha).to_numpy().T
        return plot_by_lag(self.lags, self.estimate, limits, ylabel=self.name, alpha=alpha, ax=ax)

    def __repr__(self) -> str:
        return f"{self.name}\n{self.to_frame()!r}\nAll zero: p = {self.pvalue:.3f}"
