"""The model that relaxes independence and monotonicity together."""

import numpy as np

from ivsensitivity._core.base.model import TableModel
from ivsensitivity._core.design.baseline import orient
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.outcome_range import outcome_range
from ivsensitivity._core.errors import check_choice
from ivsensitivity._methods.breakdown.fit import BreakdownFit
from ivsensitivity._methods.breakdown.results import IVBreakdownResults


class IVBreakdown(TableModel):
    """Find how far independence and monotonicity can fail before a conclusion does.

    Independence is relaxed by ``c``: given the potential treatment and outcome, the chance of
    assignment is within ``c`` of the propensity score. ``c_treatment`` and ``c_outcome`` limit the
    two separately instead. ``defiers`` caps the share of defiers in every covariate cell.

    The targets are ``late``, ``ate``, ``itt``, ``complier_itt``, ``first_stage`` and ``compliers``.

    Parameters
    ----------
    endog : array_like
        The outcome: binary, discrete, continuous or mixed.
    treatment, instrument : array_like
        Each takes two values.
    exog : array_like or DataFrame, optional
        Covariates, without a constant.
    weights, freq_weights, groups : array_like, optional
        Sampling weights, row counts and clusters.
    missing, adjust, trim
        As in `from_formula`.

    References
    ----------
    Picchetti, P., "Breakdown Analysis for Instrumental Variables with Binary Outcomes".

    Examples
    --------
    >>> import ivsensitivity as ivs
    >>> data = ivs.datasets.load_family_size()
    >>> res = ivs.IVBreakdown.from_formula("worked ~ [morekids ~ samesex]", data).fit()
    >>> round(res.breakdown_point("late <= 0", along="defiers"), 6)
    0.009292
    """

    def _setup(self, design: Design) -> None:
        super()._setup(orient(design)[0])

    def fit(
        self,
        method: str = "analytic",
        *,
        outcome_bounds: tuple[float, float] | None = None,
        strict: bool = False,
    ) -> IVBreakdownResults:
        """Estimate the baseline and prepare the bounds. Nothing is resampled.

        Parameters
        ----------
        method : {"analytic", "published", "sharp"}
            The tightest closed form, the paper's own formulas, or the exact sets. The last two
            need a binary outcome, and "sharp" needs cells.
        outcome_bounds : tuple of float, optional
            The least and greatest possible outcome. By default, the sample's.
        strict : bool
            Whether any one cell can refute the assumptions, even within sampling noise. By default
            only the average of the cells, or a significant violation in one, does. This decides
            the falsification frontier and where a sharp set is empty.

        Returns
        -------
        IVBreakdownResults
        """
        check_choice("method", method, ("analytic", "published", "sharp"))
        if not isinstance(strict, bool | np.bool_):
            raise TypeError(f"strict must be True or False, not {strict!r}.")
        design = self._design
        limits = outcome_range(design, outcome_bounds)
        binary = bool(np.isin(design.table.outcome, limits).all())
        option = "strict=True" if method == "analytic" else f"method={method!r}"
        if (strict or method != "analytic") and not binary:
            raise ValueError(
                f"{option} needs a binary outcome with no wider outcome_bounds, which "
                f"{design.info.outcome} is not. Use the default, method='analytic'."
            )
        if (strict or method == "sharp") and design.adjustment.kind == "logit":
            raise ValueError(
                f"{'strict=True' if strict else option} needs covariate cells. Use adjust='cells' "
                "with discrete covariates, or the default, method='analytic'."
            )
        fit = BreakdownFit.of(design, method, limits, outcome_bounds is not None, strict)
        fit.baseline.warn_if_weak()
        return IVBreakdownResults(self, fit)
