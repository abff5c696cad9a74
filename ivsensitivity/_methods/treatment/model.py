"""TreatmentBreakdown: sensitivity to unconfoundedness and rank invariance."""

from dataclasses import replace
from typing import Any

import numpy as np

from ivsensitivity._core.base.model import TableModel
from ivsensitivity._core.design.adjustment import LogitAdjustment
from ivsensitivity._core.design.clusters import with_small_sample
from ivsensitivity._core.design.jackknife import SmallSample
from ivsensitivity._core.design.outcome_range import outcome_range
from ivsensitivity._core.errors import check_count
from ivsensitivity._core.input.sample import Kinds
from ivsensitivity._core.limits import MAX_DESIGN
from ivsensitivity._methods.treatment.cells import EmpiricalCdfs
from ivsensitivity._methods.treatment.conditional_cdfs import ConditionalCdfs
from ivsensitivity._methods.treatment.fit import TreatmentFit
from ivsensitivity._methods.treatment.outcome_regression import (
    BinaryRegression,
    OutcomeRegression,
    QuantileRegression,
    ShiftedQuantiles,
)
from ivsensitivity._methods.treatment.quantile_columns import with_dummies
from ivsensitivity._methods.treatment.regressions import RegressionCdfs
from ivsensitivity._methods.treatment.results import TreatmentBreakdownResults

_QUANTILES = 200
# Rows times columns squared. Past it, the levels' covariance at every quantile takes too long.
_DENSE_WORK = 10**9


def _regression(
    adjustment: LogitAdjustment, binary: bool, n_quantiles: int | None, interact: bool
) -> OutcomeRegression:
    """Choose and fit the outcome's model."""
    table, basis = adjustment.table, adjustment.logit.basis
    rows, arms = len(table.cell), 2 if interact else 1
    if basis.levels is not None and rows * (arms * basis.width) ** 2 <= _DENSE_WORK:
        basis = with_dummies(basis)
    if binary:
        if n_quantiles is not None:
            raise ValueError("An outcome with two values gets a logit. Leave n_quantiles out.")
        return BinaryRegression(table, basis, interact)
    size = check_count("n_quantiles", _QUANTILES if n_quantiles is None else n_quantiles, 10, 2_000)
    columns = arms * basis.dense.shape[1]
    if size * max(rows, columns**2) > MAX_DESIGN:
        raise ValueError(
            f"{size:,} quantile regressions on {rows:,} distinct rows and {columns:,} columns need "
            f"more than the limit of {MAX_DESIGN:,} numbers. Lower n_quantiles, or coarsen the "
            "covariates into cells."
        )
    kind = QuantileRegression if basis.levels is None else ShiftedQuantiles
    return kind(table, basis, interact, size)


class TreatmentBreakdown(TableModel):
    """How much selection on unobservables, and how many rank changes, a conclusion survives.

    There is no instrument: the formula is ``"y ~ [d] + x1 + x2"``. Given the covariates, a
    potential outcome may move the chance of treatment by up to ``c``, and a share ``t`` of the
    population may have different ranks in the two potential outcomes.

    Parameters
    ----------
    endog : array_like
        The outcome: continuous, discrete or binary.
    treatment : array_like
        The binary treatment.
    exog : array_like, optional
        Covariates, without an intercept.
    weights, freq_weights, groups, missing, adjust, trim
        As in `from_formula`, but arrays and not column names.

    References
    ----------
    Masten, M. and A. Poirier (2020), "Inference on Breakdown Frontiers", Quantitative
    Economics 11(1).

    Examples
    --------
    >>> import ivsensitivity as ivs
    >>> data = ivs.datasets.simulate_treatment(2000, rng=0)
    >>> res = ivs.TreatmentBreakdown.from_formula("y ~ [d]", data).fit()
    >>> point = res.breakdown_point("ate >= 0", along="c")
    >>> band = res.frontier_band("benefit >= 0.5", rng=0)
    """

    _kinds = Kinds(instrument=None)

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        exog: Any = None,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
        adjust: str = "auto",
        trim: float | None = None,
    ) -> None:
        self._from_arrays(locals())

    def fit(
        self,
        *,
        outcome_bounds: tuple[float, float] | None = None,
        n_quantiles: int | None = None,
        interact: bool | None = None,
        small_sample: SmallSample = "auto",
    ) -> TreatmentBreakdownResults:
        """Estimate the outcome's distribution given the treatment and the covariates.

        Parameters
        ----------
        outcome_bounds : (float, float), optional
            The least and greatest values that a potential outcome can take. They matter only
            once ``c`` reaches a propensity. By default an outcome with two values can take both,
            and any other has the range seen in its own arm and cell, as Masten and Poirier assume.
        n_quantiles : int, optional
            Under a logit first step, the number of quantile regressions: 200 by default.
        interact : bool, optional
            Under a logit first step, whether the outcome's regression has separate coefficients
            in each arm. By default the treatment enters additively, as in Masten and Poirier.
        small_sample : {"auto", True, False}
            Whether to use a jackknife and a t distribution. "auto" does with fewer than 50
            effective clusters, or few clusters to an arm of a cell.

        Returns
        -------
        TreatmentBreakdownResults
        """
        if interact not in (None, True, False):
            raise TypeError(f"interact must be True or False, not {interact!r}.")
        design = with_small_sample(self._design, small_sample)
        adjustment, table = design.adjustment, design.table
        low, high = outcome_range(design, None)
        binary = bool(np.all((table.outcome == low) | (table.outcome == high)))
        known = binary or outcome_bounds is not None
        support = outcome_range(design, outcome_bounds) if known else None
        cdfs: ConditionalCdfs
        if isinstance(adjustment, LogitAdjustment):
            regression = _regression(adjustment, binary, n_quantiles, bool(interact))
            cdfs = RegressionCdfs(adjustment, regression, support)
        elif n_quantiles is None and interact is None:
            cdfs = EmpiricalCdfs(table, support)
        else:
            raise ValueError(
                "n_quantiles and interact set up a regression, but this model uses cells. "
                "Leave them out, or create the model with adjust='logit'."
            )
        fit = replace(TreatmentFit.of(design, cdfs, support), small_sample=small_sample)
        return TreatmentBreakdownResults(self, fit)
