"""Point estimates with the names that statsmodels uses."""

import copy

import pandas as pd

from ivsensitivity._core.base.model import Model
from ivsensitivity._core.inference.estimates import Estimates


class Results:
    """Point estimates and their standard errors.

    Attributes
    ----------
    model : model
        The model that was fitted.
    nobs : int
        The number of observations used.
    """

    def __init__(self, model: Model, estimates: Estimates) -> None:
        # summary_col takes row labels from the model, so fits that differ in them cannot share it.
        names = list(estimates.params)
        self.model = model if getattr(model, "exog_names", names) == names else copy.copy(model)
        self.model.exog_names = names
        self.nobs, self._estimates = estimates.nobs, estimates

    @property
    def params(self) -> pd.Series:
        """The baseline estimates, with no assumption relaxed."""
        return self._estimates.values

    def cov_params(self) -> pd.DataFrame:
        """Return the estimates' covariance: robust, and clustered if there are groups."""
        names = list(self._estimates.params)
        return pd.DataFrame(self._estimates.covariance, index=names, columns=names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._estimates.se

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each estimate's t distribution; infinite for the normal."""
        return pd.Series(self._estimates.df, list(self._estimates.params), dtype=float)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return self._estimates.tvalues()

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution, or with few clusters from a t."""
        return self._estimates.pvalues()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the baseline estimates.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row per estimate, with the ends in columns 0 and 1.
        """
        return self._estimates.conf_int(alpha)

    def __repr__(self) -> str:
        described = self.model.formula or self.model.endog_names
        return f"<{type(self).__name__}: {described}, {self.nobs:,} observations>"
