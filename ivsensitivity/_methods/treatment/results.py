"""The results of TreatmentBreakdown."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.errors import check_choice, check_count
from ivsensitivity._core.report.frontier_family import plot_family
from ivsensitivity._core.report.summary import Summary
from ivsensitivity._core.search.claims import Target
from ivsensitivity._core.search.parameters import flatten
from ivsensitivity._methods.treatment.bands import TreatmentBands
from ivsensitivity._methods.treatment.conditional_cdfs import HeldBlocks, stacked
from ivsensitivity._methods.treatment.report import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TreatmentBreakdownResults(TreatmentBands):
    """Bounds, breakdown points and frontiers in ``c`` and ``t``.

    The targets, with their options, are:

    - ``ate`` and ``att``, which are also the entries of ``params``;
    - ``qte`` (``quantile=0.5``), the difference between the potential outcomes' quantiles;
    - ``benefit`` (``threshold=0``), the share whose effect exceeds the threshold, and ``dte``,
      the share whose effect does not. Only these two depend on ``t``;
    - ``mean``, ``quantile`` (``quantile=0.5``) and ``cdf`` (``outcome=``) of the potential outcome
      that ``treatment`` names: 1 by default, or 0.
    """

    def by_cell(self, target: str, **sensitivity: Any) -> pd.DataFrame:
        """Return a target's identified set given each covariate value.

        Parameters
        ----------
        target : str
            One of the model's targets: ``"ate"`` gives the conditional average effects.
        **sensitivity : float
            ``c``, ``t`` and any option of the target.

        Returns
        -------
        DataFrame
            Indexed by the covariates, with columns ``cell`` (the number that `conditional`
            takes), ``nobs``, ``share``, ``propensity``, ``lower`` and ``upper``.
        """
        chosen = Target.of(target, self._targets, sensitivity)
        values, shape = flatten(self._settings(sensitivity, [chosen]))
        if shape:
            raise ValueError("by_cell takes single numbers. For arrays, use conditional(cell).")
        table = self._design.table
        ends = np.zeros((table.n_cells, 2))
        for cells, block in self._cdfs.by_cell():
            ends[cells] = np.hstack(self._bounds(HeldBlocks([stacked(block)]), chosen, values))
        lower, upper = ends.clip(*self._range(chosen)).T
        columns = {
            "cell": np.arange(table.n_cells),
            "nobs": table.by_arm(table.count).sum(axis=1).astype(np.int64),
            "share": np.bincount(table.cell, table.mass),
            "propensity": self._design.adjustment.propensity,
            "lower": lower,
            "upper": upper,
        }
        frame = pd.DataFrame(columns, index=self._design.covariates.to_index())
        return frame if self._cell is None else frame.iloc[[self._cell]]

    def conditional(self, cell: int) -> "TreatmentBreakdownResults":
        """Return the results given one covariate value, with every method of these.

        Parameters
        ----------
        cell : int
            A number from the ``cell`` column of `by_cell`.

        Returns
        -------
        TreatmentBreakdownResults
            Its ``nobs`` is still the whole sample's, which is what the bootstrap redraws.
        """
        cell = check_count("cell", cell, 0, self._design.table.n_cells - 1)
        return type(self)(self.model, self._design, self._cdfs.within(cell), self._support, cell)

    def trade_off(
        self, claim: str, *, between: Sequence[str | float] | None = None, **options: Any
    ) -> pd.Series:
        """Return how much ``t`` a claim gives up as ``c`` grows from one value to another.

        Parameters
        ----------
        claim : str
            As in `breakdown_point`.
        between : pair of str or float, optional
            Two values of ``c``, or the covariates whose `calibrate` values to use. By default,
            the two largest of those.
        **options : float
            Any option of the claim's targets.

        Returns
        -------
        Series
            ``c_low`` and ``c_high``, the frontier ``t_low`` and ``t_high`` at each of them, its
            ``change`` from the first to the second, and the secant's ``slope``.
        """
        if between is None:
            between = sorted(self._marks().values())[-2:]
            if len(between) < 2:
                raise ValueError(
                    "With fewer than two covariates there is no pair of calibration values. "
                    "Give two values of c, as in between=(0.05, 0.1)."
                )
        if not isinstance(between, tuple | list | np.ndarray) or len(between) != 2:
            raise ValueError(f"between must be two covariates or values of c; got {between!r}.")
        named = (
            self._marks()[check_choice("covariate", item, self._marks())]
            if isinstance(item, str)
            else item
            for item in between
        )
        c = np.sort(self._parameters["c"].check(list(named)))
        if c[0] == c[1]:
            raise ValueError(f"Both values of c are {c[0]:g}. Give two that differ, as between=.")
        t = self.frontier(claim, grid=c, axes=("c", "t"), **options).values
        names = ["c_low", "c_high", "t_low", "t_high", "change", "slope"]
        return pd.Series([*c, *t, t[1] - t[0], (t[1] - t[0]) / (c[1] - c[0])], names)

    def plot_frontiers(
        self, claims: Sequence[str], *, grid: Any = 200, ax: "Axes | None" = None, **options: Any
    ) -> "Axes":
        """Plot the frontiers of several claims together, as in the paper's Figure 2.

        Parameters
        ----------
        claims : list of str
            The claims, each as in `breakdown_point`.
        grid : int or array_like
            Values of ``c``, or how many to use for each claim.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        **options : float
            Any option of the claims' targets.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if isinstance(claims, str) or not len(claims):
            raise ValueError("claims must be a list, such as ['benefit >= 0.5', 'ate >= 0'].")
        found = {c: self.frontier(c, grid=grid, axes=("c", "t"), **options) for c in claims}
        curves = {claim: (frontier.grid, frontier.values) for claim, frontier in found.items()}
        labels = self._parameters["c"].label, self._parameters["t"].label
        return plot_family(curves, labels=labels, ax=ax)

    def summary(self, claim: str | None = None, **options: Any) -> Summary:
        """Return the estimates, identified sets, breakdown points and calibration values.

        Parameters
        ----------
        claim : str, optional
            As in `breakdown_point`. By default, the sign of the estimated ATE.
        **options : float
            Any option of the claim's targets.

        Returns
        -------
        Summary
        """
        return summarise(self, claim, options)
