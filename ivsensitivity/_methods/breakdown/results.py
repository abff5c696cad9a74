"""The results of IVBreakdown."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.breakdown_results import BreakdownResults
from ivsensitivity._core.base.calibration import Calibrated
from ivsensitivity._core.design.adjustment import LogitAdjustment
from ivsensitivity._core.errors import check_choice
from ivsensitivity._core.inference.resampling import Bootstrap, Sampler
from ivsensitivity._core.report.summary import Summary
from ivsensitivity._core.search.breakdown import Search, first_failure
from ivsensitivity._core.search.claims import Atom, Claim, Target, Targets
from ivsensitivity._core.search.parameters import Parameter, Values, flatten, grid_size
from ivsensitivity._core.search.sets import IdentifiedSet, interval, unions
from ivsensitivity._core.validity.instrument_tests import ValidityTests
from ivsensitivity._methods.breakdown import tables
from ivsensitivity._methods.breakdown.cells import CellStep
from ivsensitivity._methods.breakdown.closed_form import ClosedForm
from ivsensitivity._methods.breakdown.confidence import late_intervals
from ivsensitivity._methods.breakdown.events import Relaxation
from ivsensitivity._methods.breakdown.falsification import FalsificationFrontier
from ivsensitivity._methods.breakdown.logit import LogitStep
from ivsensitivity._methods.breakdown.outcome_model import LAYERS
from ivsensitivity._methods.breakdown.refutation import Refutation
from ivsensitivity._methods.breakdown.report import summarise
from ivsensitivity._methods.breakdown.sharp import Sharp

if TYPE_CHECKING:
    from ivsensitivity._methods.breakdown.model import IVBreakdown

_SEPARATE = ("c_treatment", "c_outcome")
_SHARES = ("first_stage", "compliers")  # the targets that are not in the outcome's units
_TARGETS: Targets = {name: {} for name in ("late", "ate", "itt", "complier_itt", *_SHARES)}
_KNOWN = [
    Parameter("c", "Departure from independence, c", calibrated=True),
    Parameter("defiers", "Share of defiers"),
    Parameter("c_treatment", "Dependence on potential treatments, c_treatment", calibrated=True),
    Parameter("c_outcome", "Dependence on potential outcomes, c_outcome", calibrated=True),
]
_PARAMETERS = {parameter.name: parameter for parameter in _KNOWN}


class IVBreakdownResults(Calibrated, ValidityTests, BreakdownResults):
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

    _targets = _TARGETS
    _parameters = _PARAMETERS
    _axes = ("c", "defiers")

    def __init__(
        self,
        model: "IVBreakdown",
        method: str,
        outcome_bounds: tuple[float, float],
        bounds_given: bool,
        strict: bool,
    ) -> None:
        self._design, self._baseline = model._design, model._baseline
        table, adjustment = self._design.table, self._design.adjustment
        super().__init__(model, *self._baseline.estimates(), table.nobs)
        self.method, self.outcome_bounds, self._bounds_given = method, outcome_bounds, bounds_given
        self._width = outcome_bounds[1] - outcome_bounds[0]
        scaled = (table.outcome - outcome_bounds[0]) / self._width
        self._rule = Sharp() if method == "sharp" else ClosedForm(method == "published")
        self._step: CellStep | LogitStep
        # A saturated logit is the cells' model, and there each outcome can have its own layer.
        if isinstance(adjustment, LogitAdjustment) and (
            adjustment.basis.shape[1] < table.n_cells or len(np.unique(scaled)) <= LAYERS + 1
        ):
            self._step = LogitStep(adjustment, scaled)
        else:
            self._step = CellStep(table, scaled, proper=method == "sharp")
        self._estimate = self._step.estimate
        self._refutation = None
        if np.isin(scaled, (0, 1)).all():
            self._refutation = Refutation(self._design, scaled, self._estimate, strict)

    def _defaults(self, named: Collection[str]) -> dict[str, float]:
        if not any(name in named for name in _SEPARATE):
            return {"c": 0.0, "defiers": 0.0}
        if "c" in named:
            raise ValueError(
                "c limits the treatment and the outcome together, so it cannot be combined with "
                "c_treatment or c_outcome. For their frontier, pass "
                "axes=('c_treatment', 'c_outcome') or axes=('c_outcome', 'defiers')."
            )
        return dict.fromkeys((*_SEPARATE, "defiers"), 0.0)

    def _unit(self, target: str) -> float:
        return 1.0 if target in _SHARES else self._width

    def _range(self, target: Target) -> tuple[float, float]:
        unit = self._unit(target.name)
        return 0.0 if target.name == "compliers" else -unit, unit

    def _end(self, state: Any, target: str, values: Values, upper: bool) -> Array:
        at = Relaxation.of(values)
        if target == "ate" and self.method == "published" and not at.joint:
            raise ValueError(
                "No bound on the ATE is published for c_treatment and c_outcome. "
                "Use c, or method='analytic'."
            )
        return self._rule.end(state, target, at, upper)

    def _bounds(self, state: Any, target: Target, values: Values) -> tuple[Array, Array]:
        unit = self._unit(target.name)
        lower, upper = (unit * self._end(state, target.name, values, up) for up in (False, True))
        if target.name == "late" and state is not self._estimate:
            # A draw without compliers says nothing about their effect.
            return np.nan_to_num(lower, nan=-unit), np.nan_to_num(upper, nan=unit)
        return lower, upper

    def _margin(self, state: Any, atom: Atom, values: Values) -> Array:
        name = atom.target.name
        threshold = atom.threshold / self._unit(name)
        if name != "late":
            return atom.sign * (self._end(state, name, values, atom.sign < 0) - threshold)
        if atom.sign * threshold > 1:
            return np.full_like(self._end(state, "itt", values, False), -1.0)
        return self._rule.late_margin(state, atom.sign, threshold, Relaxation.of(values))

    def _sampler(self, values: Values) -> Sampler:
        return self._step.sampler(Relaxation.of(values))

    def _refuted(self, values: Values) -> Array:
        """Return a number for each point that is positive where the sample refutes it."""
        assert self._refutation is not None
        return self._refutation.margin(Relaxation.of(values))

    def _search(self, claim: Claim) -> Search:
        search = super()._search(claim)
        return replace(search, refutation=self._refuted) if self.method == "sharp" else search

    def _is_empty(self, values: Values) -> Array:
        """Return where the method itself calls every set empty."""
        if self.method != "sharp":
            return np.zeros(len(values["defiers"]), dtype=bool)
        return self._refuted(values) > 1e-9

    def _identified(self, target: Target, values: Values, shape: tuple[int, ...]) -> IdentifiedSet:
        empty = self._is_empty(values)
        lower, upper = np.where(empty, np.nan, self._bounds(self._estimate, target, values))
        return interval(lower.reshape(shape), upper.reshape(shape), self._range(target))

    def _confidence(
        self, target: Target, values: Values, shape: tuple[int, ...], bootstrap: Bootstrap
    ) -> IdentifiedSet:
        weak, rule = self._baseline.is_weak, self._rule
        if target.name != "late" or (isinstance(rule, Sharp) and not weak):
            return super()._confidence(target, values, shape, bootstrap)
        closed = rule if isinstance(rule, ClosedForm) else ClosedForm()
        at, sampler = Relaxation.of(values), self._sampler(values)
        found = late_intervals(closed, at, self._estimate, sampler, bootstrap, weak)
        return unions((np.multiply(pairs, self._width).tolist() for pairs in found), shape)

    def _least_allowed(
        self, axes: tuple[str, str], fixed: Mapping[str, float], grid: Array
    ) -> Array:
        """Return the least value of the second axis that the data allow along the first."""
        assert self._refutation is not None
        values = flatten({**fixed, axes[0]: grid, axes[1]: 0.0})[0]
        if axes[1] == "defiers":
            return self._refutation.least_defiers(Relaxation.of(values))

        def margin(distance: Array, rows: Array) -> Array:
            held = {name: value[rows] for name, value in values.items()}
            return self._refuted(held | {axes[1]: distance}) - 1e-9

        return first_failure(margin, len(grid), 1.0)

    def _floor(
        self, axes: tuple[str, str], fixed: Mapping[str, float]
    ) -> Callable[[Array], Array] | None:
        return None if self._refutation is None else partial(self._least_allowed, axes, fixed)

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
        if self._refutation is None:
            raise ValueError(
                "The falsification frontier needs a binary outcome with no wider outcome_bounds. "
                "For other outcomes, use test_validity()."
            )
        axes = check_choice("along", along, ("c", *_SEPARATE)), "defiers"
        held = {name: float(value) for name, value in self._settings(fixed, [], axes).items()}
        parameter, size = self._parameters[along], grid_size(grid)
        if size is None:
            points = parameter.check_grid(grid)
        else:
            reach = self._least_allowed((axes[1], axes[0]), held, np.zeros(1))[0]
            points = np.linspace(0, min(1.1 * reach, 1.0) or 0.1, size)
        values = self._least_allowed(axes, held, points)
        return FalsificationFrontier(points, values, (parameter, self._parameters["defiers"]))

    def _point(self, sensitivity: Mapping[str, Any]) -> Values:
        values, shape = flatten(self._settings(sensitivity, []))
        if shape:
            raise ValueError("Each sensitivity parameter must be a single number here.")
        return values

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
        return tables.by_cell(self, Target.of(target, self._targets, {}), self._point(sensitivity))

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
        return tables.potential_probabilities(self, self._point(sensitivity), by_cell)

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
        chosen, values = Target.of(target, self._targets, {}), self._point(sensitivity)
        return tables.attaining_population(self, chosen, values, upper)

    def summary(self, claim: str | None = None) -> Summary:
        """Return the estimates, some identified sets, the breakdown points and their meaning.

        Parameters
        ----------
        claim : str, optional
            As in `breakdown_point`.

        Returns
        -------
        Summary
            Print it, or export it with ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summarise(self, self._claim(claim, {}))
