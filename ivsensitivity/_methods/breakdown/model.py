"""The model that relaxes independence, monotonicity and exclusion together."""

import numpy as np

from ivsensitivity._core.base.model import TableModel
from ivsensitivity._core.design.baseline import orient
from ivsensitivity._core.design.clusters import with_small_sample
from ivsensitivity._core.design.design import Design, build_design
from ivsensitivity._core.design.jackknife import SmallSample
from ivsensitivity._core.design.outcome_range import outcome_range
from ivsensitivity._core.errors import check_choice
from ivsensitivity._core.input.sample import Kinds, Sample
from ivsensitivity._methods.breakdown.crossfit import CrossFit, cross_fitted
from ivsensitivity._methods.breakdown.fit import BreakdownFit
from ivsensitivity._methods.breakdown.results import IVBreakdownResults


class IVBreakdown(TableModel):
    """Find how far independence, monotonicity and exclusion can fail before a conclusion does.

    Independence is relaxed by ``c``: given the potential treatment and outcome, the chance of
    assignment is within ``c`` of the propensity score. ``c_treatment`` and ``c_outcome`` limit the
    two separately instead. ``defiers`` caps the share of defiers in every covariate cell.
    ``direct`` caps the average size of the instrument's direct effect, in the outcome's units.

    The targets are ``late``, ``ate``, ``itt``, ``complier_itt``, ``first_stage`` and ``compliers``.
    With an ordered treatment ``late`` is the compliers' effect per unit of it, and there is no
    ``ate`` or ``compliers``.

    Parameters
    ----------
    endog : array_like
        The outcome: binary, discrete, continuous or mixed.
    treatment : array_like
        Binary, ordered or continuous.
    instrument : array_like
        It takes two values.
    exog : array_like or DataFrame, optional
        Covariates, without a constant.
    weights, freq_weights, groups : array_like, optional
        Sampling weights, row counts and clusters.
    missing, adjust, trim
        As in `from_formula`. ``adjust`` may also be a `CrossFit`.

    References
    ----------
    Picchetti, P., "Breakdown Analysis for Instrumental Variables with Binary Outcomes".

    Angrist, J. and G. Imbens (1995), "Two-Stage Least Squares Estimation of Average Causal Effects
    in Models with Variable Treatment Intensity", Journal of the American Statistical Association
    90(430).

    Examples
    --------
    >>> import ivsensitivity as ivs
    >>> data = ivs.datasets.load_family_size()
    >>> res = ivs.IVBreakdown.from_formula("worked ~ [morekids ~ samesex]", data).fit()
    >>> round(res.breakdown_point("late <= 0", along="defiers"), 6)
    0.009292
    """

    _kinds = Kinds(treatment="ordered")

    def _prepare(self, sample: Sample, adjust: str | CrossFit, trim: float | None) -> None:
        if isinstance(adjust, CrossFit):
            self._setup(cross_fitted(sample, adjust, trim))
        else:
            self._setup(build_design(sample, adjust, trim))

    def _setup(self, design: Design) -> None:
        super()._setup(orient(design)[0])

    def fit(
        self,
        method: str = "analytic",
        *,
        outcome_bounds: tuple[float, float] | None = None,
        strict: bool = False,
        small_sample: SmallSample = "auto",
    ) -> IVBreakdownResults:
        """Estimate the baseline and prepare the bounds. Nothing is resampled.

        Parameters
        ----------
        method : {"analytic", "published", "sharp"}
            The tightest closed form, the formulas of Picchetti's paper, or the exact sets. The last
            two need a binary outcome and treatment, and "sharp" needs cells.
        outcome_bounds : tuple of float, optional
            The least and greatest possible outcome. By default, the sample's.
        strict : bool
            Whether any one cell can refute the assumptions, even within sampling noise. By default
            only the average of the cells, or a significant violation in one, does. This decides
            the falsification frontier and where a sharp set is empty.
        small_sample : {"auto", True, False}
            Whether to use a jackknife and a t distribution. "auto" does with fewer than 50
            effective clusters, or few clusters to an arm of a cell.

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
        if (strict or method != "analytic") and not np.isin(design.table.treatment, (0, 1)).all():
            raise ValueError(
                f"{option} needs a binary treatment, and {design.info.treatment} has more than two "
                "values. Use the default, method='analytic'."
            )
        if (strict or method == "sharp") and design.adjustment.kind != "cells":
            raise ValueError(
                f"{'strict=True' if strict else option} needs covariate cells. Use adjust='cells' "
                "with discrete covariates, or the default, method='analytic'."
            )
        design = with_small_sample(design, small_sample)
        fit = BreakdownFit.of(design, method, limits, outcome_bounds is not None, strict)
        fit.baseline.warn_if_weak()
        return IVBreakdownResults(self, fit)
