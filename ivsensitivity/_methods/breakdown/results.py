"""The results of IVBreakdown."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.base.claim_results import ClaimResults
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.base.yardsticks import Calibrated
from ivsensitivity._core.errors import check_choice
from ivsensitivity._core.report.findings import Findings
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.falsification import FalsificationFrontier
from ivsensitivity._core.search.parameters import grid_size
from ivsensitivity._core.validity.instrument_tests import ValidityTests
from ivsensitivity._methods.breakdown import tables
from ivsensitivity._methods.breakdown.fit import SEPARATE, BreakdownFit
from ivsensitivity._methods.breakdown.report import findings


class IVBreakdownResults(Calibrated, ValidityTests, ClaimResults):
    """What `IVBreakdown.fit` returns.

    Attributes
    ----------
    method : str
        Which bounds are used.
    outcome_bounds : tuple of float
        The outcome's range, as given or as in the sample.
    nobs : int
        The number of observations used.
    """

    _fit: BreakdownFit

    def __init__(self, model: Model, fit: BreakdownFit) -> None:
        super().__init__(model, fit)
        self.method, self.outcome_bounds, self._design = fit.method, fit.outcome_bounds, fit.design

    def _findings(self, claim: Claim, options: Mapping[str, Any]) -> Findings:
        return findings(self._fit, claim, options)

    def falsification_frontier(
        self, *, grid: Any = None, along: str = "c", **fixed: float
    ) -> FalsificationFrontier:
        """Return the least share of defiers that the sample allows at each ``c``.

        The result is the same under every ``method``. It needs a binary outcome. See ``strict`` in
        `IVBreakdown.fit` for how cells count.

        Parameters
        ----------
        grid : int or array_like, optional
            Increasing values of ``c``, or how many to use. By default 50, ending a little past
            the point where no defiers are needed.
        along : {"c", "c_treatment", "c_outcome"}
            The parameter on the horizontal axis.
        **fixed : float
            The other of ``c_treatment`` and ``c_outcome``.

        Returns
        -------
        FalsificationFrontier
        """
        if self._fit.refutation is None:
            raise ValueError(
                "The falsification frontier needs a binary outcome with no wider outcome_bounds. "
                "For other outcomes, use test_validity()."
            )
        axes = check_choice("along", along, ("c", *SEPARATE)), "defiers"
        held = {name: float(value) for name, value in self._fit.settings(fixed, [], axes).items()}
        parameter, size = self._fit.parameters[along], grid_size(grid)
        if size is None:
            points = parameter.check_grid(grid)
        else:
            reach = self._fit.least_allowed((axes[1], axes[0]), held, np.zeros(1))[0]
            points = np.linspace(0, min(1.1 * reach, 1.0) or 0.1, size)
        values = self._fit.least_allowed(axes, held, points)
        return FalsificationFrontier(points, values, (parameter, self._fit.parameters["defiers"]))

    def by_cell(self, target: str, **sensitivity: float) -> pd.DataFrame:
        """Return a target's identified set within each covariate cell.

        Parameters
        ----------
        target : str
            One of the model's targets.
        **sensitivity : float
            The sensitivity parameters.

        Returns
        -------
        DataFrame
            Indexed by the covariates, with columns ``nobs``, ``share``, ``lower``, ``upper`` and
            ``is_empty``. Under a logit, a row for each distinct value of the covariates.
        """
        return tables.by_cell(self._fit, self._fit.target(target, {}), self._fit.point(sensitivity))

    def potential_probabilities(
        self, *, by_cell: bool = False, **sensitivity: float
    ) -> pd.DataFrame:
        """Return bounds on the distribution of the potential treatments and outcomes.

        Parameters
        ----------
        by_cell : bool
            Whether to give them within each covariate cell.
        **sensitivity : float
            The sensitivity parameters.

        Returns
        -------
        DataFrame
            Columns ``lower``, ``upper`` and ``is_empty``. The rows are ``P(D(z)=1)``,
            ``E[Y(D(z))]`` and ``E[Y(d)]``, and for a binary outcome ``P(D(z)=d, Y(D(z))=y)``, where
            ``y`` is 1 for the larger value.
        """
        return tables.potential_probabilities(self._fit, self._fit.point(sensitivity), by_cell)

    def attaining_population(
        self, target: str, *, end: str = "lower", **sensitivity: float
    ) -> pd.DataFrame:
        """Return a population that fits the data and attains one end of a sharp set.

        It shows what would have to be true for a conclusion to fail. Others may attain the same
        end. It needs ``fit(method="sharp")``.

        Parameters
        ----------
        target : str
            One of the model's targets.
        end : {"lower", "upper"}
            Which end.
        **sensitivity : float
            The sensitivity parameters.

        Returns
        -------
        DataFrame
            Indexed by the covariates, with a row for each ``type`` and value of the ``instrument``.
            ``share`` is the row's share of the population, and ``mean_y0`` and ``mean_y1`` are its
            mean outcomes without and with treatment. ``fits`` is false in a cell that noise
            refutes, where the compliers' numbers may be impossible. No rows if the set is empty.
        """
        upper = check_choice("end", end, ("lower", "upper")) == "upper"
        chosen, values = self._fit.target(target, {}), self._fit.point(sensitivity)
        return tables.attaining_population(self._fit, chosen, values, upper)
