"""Point estimates with their covariance, and the t or normal inference that follows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_between


def critical_value(alpha: float, df: Any = np.inf) -> Any:
    """Return the two-sided critical value of the t distribution; the normal's at infinite df."""
    level = 1 - check_between("alpha", alpha, 0, 1) / 2
    return np.where(np.isinf(df), ndtri(level), stdtrit(np.minimum(df, 1e9), level))[()]


def t_ratio(estimate: Any, se: Any) -> Any:
    """Divide by the standard error. An estimate of zero has a ratio of zero, even without error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(estimate, 0), 0.0, np.divide(estimate, se))[()]


def two_sided_pvalue(ratio: Any, df: Any = np.inf) -> Any:
    """Return the chance of a t ratio at least this far from zero."""
    return 2 * np.where(np.isinf(df), ndtr(-np.abs(ratio)), stdtr(df, -np.abs(ratio)))[()]


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates, the main one first. ``df`` is one number, or one for each estimate."""

    params: Mapping[str, float]
    covariance: Array
    nobs: int
    df: float | Array = np.inf

    @property
    def values(self) -> pd.Series:
        """The estimates."""
        return pd.Series(dict(self.params), dtype=float)

    @property
    def se(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.maximum(np.diag(self.covariance), 0)), list(self.params))

    def tvalues(self, null: float = 0.0) -> pd.Series:
        """Return each estimate's distance from ``null``, in standard errors."""
        return pd.Series(t_ratio(self.values - null, self.se), list(self.params))

    def pvalues(self, null: float = 0.0) -> pd.Series:
        """Return the two-sided p-value of ``null`` for each estimate."""
        return pd.Series(two_sided_pvalue(self.tvalues(null), self.df), list(self.params))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row per estimate, with the ends in columns 0 and 1."""
        half = critical_value(alpha, self.df) * self.se
        return pd.DataFrame({0: self.values - half, 1: self.values + half})
