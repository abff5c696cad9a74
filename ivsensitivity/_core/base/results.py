"""Point estimates with the names that statsmodels uses."""

import copy
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.errors import check_between


class Results:
    """Asymptotically normal estimates.

    Attributes
    ----------
    model : model
        The model that was fitted.
    nobs : int
        The number of observations used.
    """

    def __init__(
        self, model: Model, params: Mapping[str, float], covariance: Array, nobs: int
    ) -> None:
        # summary_col takes row labels from the model, so fits that differ in them cannot share it.
        names = list(params)
        self.model = model if getattr(model, "exog_names", names) == names else copy.copy(model)
        self.model.exog_names = names
        self.nobs = nobs
        self._params, self._covariance = dict(params), covariance

    @property
    def params(self) -> pd.Series:
        """The baseline estimates, with no assumption relaxed."""
        return pd.Series(self._params, dtype=float)

    def cov_params(self) -> pd.DataFrame:
        """Return the estimates' covariance: robust, and clustered if there are groups."""
        names = list(self._params)
        return pd.DataFrame(self._covariance, index=names, columns=names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.maximum(np.diag(self._covariance), 0)), list(self._params))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return (self.params / self.bse).where(self.params != 0, 0.0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return 2 * ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal confidence intervals for the baseline estimates.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row per estimate, with the ends in columns 0 and 1.
        """
        half = ndtri(1 - check_between("alpha", alpha, 0, 1) / 2) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def __repr__(self) -> str:
        described = self.model.formula or self.model.endog_names
        return f"<{type(self).__name__}: {described}, {self.nobs:,} observations>"
