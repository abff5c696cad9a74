"""Estimates from a panel: one at a time, or a row per lag."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.formats import pvalue_text
from ivsensitivity._core.inference.estimates import critical_value, t_ratio, two_sided_pvalue
from ivsensitivity._core.report.summary import Section, Summary, number
from ivsensitivity._core.report.time_plots import plot_by_lag

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    _df: float = field(default=np.inf, repr=False)

    @property
    def bse(self) -> float:
        """The standard error, under statsmodels' name."""
        return self.se

    @property
    def pvalue(self) -> float:
        """The two-sided p-value against zero."""
        return float(two_sided_pvalue(t_ratio(self.estimate, self.se), self._df))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the ends of a confidence interval of level ``1 - alpha``."""
        half = float(critical_value(alpha, self._df)) * self.se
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
    _df: float | Array = field(default=np.inf, repr=False)

    @property
    def se(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    @property
    def bse(self) -> Array:
        """The standard errors, under statsmodels' name."""
        return self.se

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return pointwise intervals of level ``1 - alpha``, with the ends in columns 0 and 1."""
        half = critical_value(alpha, self._df) * self.se
        index = pd.Index(self.lags, name="lag")
        return pd.DataFrame({0: self.estimate - half, 1: self.estimate + half}, index=index)

    def to_frame(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, standard errors and intervals of level ``1 - alpha``, by lag."""
        limits = self.conf_int(alpha)
        columns = {"estimate": self.estimate, "se": self.se, "lower": limits[0], "upper": limits[1]}
        return pd.DataFrame({**columns, "nobs": self.nobs}, index=limits.index)

    def summary(self) -> Summary:
        """Return the estimates as a table, for printing or export."""
        joint = f"Joint test that all are zero: {pvalue_text(self.pvalue)}."
        return Summary("Estimates by lag", [lag_section(self), joint])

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
        return f"{self.name}\n{self.to_frame()!r}\nAll zero: {pvalue_text(self.pvalue)}"


def lag_section(estimates: LagEstimates) -> Section:
    """Tabulate estimates by lag for a summary."""
    rows = [
        [f"lag {lag}", *map(number, values), f"{nobs:,}"]
        for lag, *values, nobs in estimates.to_frame().itertuples()
    ]
    return Section(estimates.name, rows, ["", "coef", "std err", "[0.025", "0.975]", "obs"])
