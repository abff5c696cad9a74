"""The results of IVBreakdown."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.base.claim_results import ClaimResults
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.base.yardsticks import Calibrated
from ivsensitivity._core.errors import check_choice
from ivsensitivity._core.report.escape import pretty_claim
from ivsensitivity._core.report.findings import Findings
from ivsensitivity._core.report.frontier_family import plot_family
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.falsification import FalsificationFrontier
from ivsensitivity._core.search.parameters import grid_size
from ivsensitivity._core.validity.instrument_tests import ValidityTests
from ivsensitivity._methods.breakdown import doses, tables
from ivsensitivity._methods.breakdown.fit import BreakdownFit
from ivsensitivity._methods.breakdown.parameters import SEPARATE
from ivsensitivity._methods.breakdown.report import findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 12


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

        The result is the same under every ``method``. It needs a binary outcome and treatment. See
        ``strict`` in `IVBreakdown.fit` for how cells count.

        Parameters
        ----------
        grid : int or array_like, optional
            Increasing values of ``c``, or how many to use. By default 50, ending a little past
            the point where no defiers are needed.
        along : {"c", "c_treatment", "c_outcome", "direct"}
            The parameter on the horizontal axis.
        **fixed : float
            The other sensitivity parameters.

        Returns
        -------
        FalsificationFrontier
        """
        if self._fit.refutation is None:
            raise ValueError(
                "The falsification frontier needs a binary treatment, and a binary outcome with no "
                "wider outcome_bounds. Otherwise, use test_validity()."
            )
        axes = check_choice("along", along, ("c", *SEPARATE, "direct")), "defiers"
        held = {name: float(value) for name, value in self._fit.settings(fixed, [], axes).items()}
        parameter, size = self._fit.parameters[along], grid_size(grid)
        if size is None:
            points = parameter.check_grid(grid)
        else:
            reach = self._fit.least_allowed((axes[1], axes[0]), held, np.zeros(1))[0]
            points = np.linspace(0, min(1.1 * reach, parameter.limit) or parameter.limit / 10, size)
        values = self._fit.least_allowed(axes, held, points)
        return FalsificationFrontier(points, values, (parameter, self._fit.parameters["defiers"]))

    def by_cell(self, target: str, **sensitivity: float) -> pd.DataFrame:
        """Return a target's identified set within each covariate cell.

        Parameters
        ----------
        target : str
            One of the model's targets.
        **sensitivity : float
            The sensitivity parameters. Here ``direct`` caps the average within the cell.

        Returns
        -------
        DataFrame
            Indexed by the covariates, with columns ``nobs``, ``share``, ``lower``, ``upper`` and
            ``is_empty``. Without cells, each distinct value of the covariates has a row, with the
            set of the group of similar rows that it falls in.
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
            ``y`` is 1 for the larger value. With an ordered treatment they are ``E[D(z)]`` and
            ``E[Y(D(z))]``.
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
            With ``direct``, a column of that name has the row's average size of direct effect.
        """
        upper = check_choice("end", end, ("lower", "upper")) == "upper"
        chosen, values = self._fit.target(target, {}), self._fit.point(sensitivity)
        return tables.attaining_population(self._fit, chosen, values, upper)

    def dose_weights(self) -> pd.DataFrame:
        """Return which rises in the treatment the instrument causes, and their weights in `late`.

        With nothing relaxed, the LATE is the weighted average of the effects of these rises, each
        on those whom the instrument moves through it. A treatment with over 50 values is shown in
        20 ranges.

        Returns
        -------
        DataFrame
            A row for each rise, ``from`` one dose ``to`` the next. ``shift`` is the share of people
            moved through it, with its ``std_err``. The ``weight`` column sums to one. A shift that
            is significantly negative needs defiers.

        References
        ----------
        Angrist, J. and G. Imbens (1995), "Two-Stage Least Squares Estimation of Average Causal
        Effects in Models with Variable Treatment Intensity", Journal of the American Statistical
        Association 90(430).
        """
        return doses.dose_weights(self._fit.design)

    def plot_dose_weights(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot `dose_weights` as bars whose areas sum to one.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return doses.plot_dose_weights(self._fit.design, ax)

    def plot_frontiers(
        self,
        claims: str | Sequence[str] | None = None,
        *,
        grid: Any = 200,
        axes: tuple[str, str] | None = None,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        """Plot the frontiers of several claims, or at several values of a third parameter.

        ``plot_frontiers("late >= 0", direct=[0, 0.02, 0.05])`` shows all three assumptions at once.

        Parameters
        ----------
        claims : str or list of str, optional
            The claims, each as in `breakdown_point`.
        grid, axes
            As in `frontier`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        **options : float or list of float
            The other sensitivity parameters. One may be a list, with a frontier for each value.

        Returns
        -------
        matplotlib.axes.Axes
        """
        several = [name for name, value in options.items() if np.ndim(value)]
        if not several:
            listed = (
                [str(self._fit.claim(claims, {}))]
                if claims is None or isinstance(claims, str)
                else claims
            )
            return super().plot_frontiers(listed, grid=grid, axes=axes, ax=ax, **options)
        name, values = several[0], np.ravel(options[several[0]])
        if len(several) > 1 or not 0 < len(values) <= _MOST_CURVES:
            raise ValueError(
                f"Give one parameter a list of 1 to {_MOST_CURVES} values, and each other a "
                "single number."
            )
        if not (claims is None or isinstance(claims, str)):
            if len(claims) != 1:
                raise ValueError(f"With several values of {name}, give one claim.")
            claims = claims[0]
        found = [self.frontier(claims, grid=grid, axes=axes, **options | {name: v}) for v in values]
        first = found[0]
        horizontal, vertical = (self._fit.parameters[axis].label for axis in first.axes)
        curves = {
            f"{name} = {v:g}": (one.grid, one.values) for v, one in zip(values, found, strict=True)
        }
        ax = plot_family(curves, labels=(horizontal, vertical), ax=ax)
        ax.set_title(f"{pretty_claim(first.claim)} holds below each line", fontsize="medium")
        return ax
