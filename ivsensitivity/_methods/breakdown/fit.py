"""What IVBreakdown estimates, and how its bounds serve the shared search."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.bounds_fit import Statistic
from ivsensitivity._core.base.claim_fit import ClaimFit
from ivsensitivity._core.base.yardsticks import Yardsticks
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.reversals import Reversal, find_reversal
from ivsensitivity._core.inference.epsilon import with_best_step
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.report.findings import Yardstick
from ivsensitivity._core.search.breakdown import Search, first_failure
from ivsensitivity._core.search.claims import Atom, Claim, Target
from ivsensitivity._core.search.frontier import Plane
from ivsensitivity._core.search.parameters import Parameter, Paths, Values, flatten
from ivsensitivity._core.search.sets import IdentifiedSet, interval, unions
from ivsensitivity._methods.breakdown.cautions import warn_if_range_matters
from ivsensitivity._methods.breakdown.cell_estimator import CellEstimator
from ivsensitivity._methods.breakdown.closed_form import ClosedForm
from ivsensitivity._methods.breakdown.confidence import late_intervals
from ivsensitivity._methods.breakdown.draws import draw_errors
from ivsensitivity._methods.breakdown.events import Relaxation
from ivsensitivity._methods.breakdown.one_pass import OnePassEstimator
from ivsensitivity._methods.breakdown.parameters import ORIGIN, SEPARATE, TARGETS, parameters_for
from ivsensitivity._methods.breakdown.refutation import Refutation, reversal_floor
from ivsensitivity._methods.breakdown.sharp import Sharp
from ivsensitivity._methods.breakdown.step_choice import resampling_experiment
from ivsensitivity._methods.breakdown.yardsticks import for_defiers, for_direct


@dataclass(frozen=True, eq=False)
class BreakdownFit(ClaimFit):
    """The bounds read an outcome and a dose that are scaled to run from 0 to 1."""

    design: Design
    baseline: Baseline
    method: str
    outcome_bounds: tuple[float, float]
    bounds_given: bool
    rule: ClosedForm | Sharp
    source: CellEstimator | OnePassEstimator
    refutation: Refutation | None
    doses: tuple[float, float]  # the least and the greatest
    gap: float  # the least distance between two, as a share of their range

    targets = TARGETS
    axes = ("c", "defiers")

    @classmethod
    def of(
        cls, design: Design, method: str, limits: tuple[float, float], given: bool, strict: bool
    ) -> "BreakdownFit":
        """Estimate the baseline and prepare the bounds."""
        table, adjustment, baseline = design.table, design.adjustment, Baseline.of(design)
        scaled = (table.outcome - limits[0]) / (limits[1] - limits[0])
        doses = np.unique(table.treatment).astype(float)
        dose = (table.treatment - doses[0]) / np.ptp(doses)
        gap = float(np.diff(doses).min() / np.ptp(doses))
        source: CellEstimator | OnePassEstimator
        if adjustment.kind == "cells":
            source = CellEstimator(table, scaled, dose, proper=method == "sharp")
        else:
            source = OnePassEstimator(adjustment, scaled, dose)
        binary = gap == 1 and np.isin(scaled, (0, 1)).all()
        refutation = Refutation(design, scaled, source.estimate, strict) if binary else None
        rule: ClosedForm | Sharp = ClosedForm(method == "published", gap)
        if method == "sharp" and refutation is not None:
            rule = Sharp(refutation.noisy_cells)
        return cls(
            estimates=Estimates(*baseline.estimates(), table.nobs, table.units.df),
            state=source.estimate,
            design=design,
            baseline=baseline,
            method=method,
            outcome_bounds=limits,
            bounds_given=given,
            rule=rule,
            source=source,
            refutation=refutation,
            doses=(float(doses[0]), float(doses[-1])),
            gap=gap,
        )

    @property
    def width(self) -> float:
        """The outcome's range."""
        return self.outcome_bounds[1] - self.outcome_bounds[0]

    @property
    def is_ordered(self) -> bool:
        """Whether the treatment has more than two values."""
        return self.gap < 1

    @cached_property
    def parameters(self) -> Mapping[str, Parameter]:
        """See `BoundsFit.parameters`."""
        return parameters_for(self.width)

    @property
    def relaxed(self) -> list[str]:
        """See `ClaimFit.relaxed`."""
        return ["c", "defiers", *["direct"] * (self.method != "published")]

    def yardstick(self, claim: Claim, parameter: str, point: float) -> Yardstick:
        """See `ClaimFit.yardstick`."""
        if parameter == "direct" and point < self.width:
            return for_direct(point, self.baseline.itt, self.design.table)
        if parameter == "defiers" and point == 1:
            at = self.relaxation(ORIGIN | {"defiers": np.ones(1)})
            return for_defiers(claim, self.method, ClosedForm().most_defiers(self.state, at).item())
        return super().yardstick(claim, parameter, point)

    @cached_property
    def yardsticks(self) -> Yardsticks:
        """See `ClaimFit.yardsticks`."""
        return Yardsticks(self.design)

    @cached_property
    def is_refuted(self) -> bool:
        """Whether the sample refutes the baseline assumptions."""
        return bool(self.refuted(ORIGIN)[0] > 0)

    @cached_property
    def reversal(self) -> Reversal | None:
        """Any covariate groups whose first stage is significantly negative."""
        return find_reversal(self.design, self.baseline)

    def defaults(self, named: Collection[str]) -> dict[str, float]:
        """See `BoundsFit.defaults`."""
        if not any(name in named for name in SEPARATE):
            return dict.fromkeys(ORIGIN, 0.0)
        if "c" in named:
            raise ValueError(
                "c limits the treatment and the outcome together, so it cannot be combined with "
                "c_treatment or c_outcome. For their frontier, pass "
                "axes=('c_treatment', 'c_outcome') or axes=('c_outcome', 'defiers')."
            )
        return dict.fromkeys((*SEPARATE, "defiers", "direct"), 0.0)

    def relaxation(self, values: Values) -> Relaxation:
        """Return the parameters on the scale that the bounds read."""
        if self.method == "published" and values["direct"].any():
            raise ValueError(
                "Picchetti's paper has no bound under a direct effect, so method='published' "
                "cannot take direct. Use method='analytic' or 'sharp'."
            )
        return Relaxation.of(values, self.width)

    def unit(self, target: str) -> float:
        """Return what turns a scaled target into the user's units."""
        if self.is_ordered and target in ("ate", "compliers"):
            raise ValueError(
                f"The target {target!r} needs a binary treatment, and {self.design.info.treatment} "
                "has more than two values. Use 'late', the compliers' effect per unit of it, or "
                "'first_stage' and dose_weights()."
            )
        span = self.doses[1] - self.doses[0]
        return {"late": self.width / span, "first_stage": span, "compliers": 1}.get(
            target, self.width
        )

    def range(self, target: Target) -> tuple[float, float]:
        """See `BoundsFit.range`."""
        most = self.unit(target.name) / (self.gap if target.name == "late" else 1)
        return 0.0 if target.name == "compliers" else -most, most

    def end(self, state: Any, target: str, values: Values, upper: bool) -> Array:
        """Return one end ``[draw, point]`` of a scaled target."""
        at = self.relaxation(values)
        if target == "ate" and self.method == "published" and not at.joint:
            raise ValueError(
                "No bound on the ATE is published for c_treatment and c_outcome. "
                "Use c, or method='analytic'."
            )
        return self.rule.end(state, target, at, upper)

    def bounds(self, state: Any, target: Target, values: Values) -> tuple[Array, Array]:
        """See `BoundsFit.bounds`."""
        unit = self.unit(target.name)
        lower, upper = (unit * self.end(state, target.name, values, up) for up in (False, True))
        if target.name == "late" and state is not self.state:
            # A draw without compliers says nothing about their effect.
            least, most = self.range(target)
            return np.nan_to_num(lower, nan=least), np.nan_to_num(upper, nan=most)
        return lower, upper

    def margin(self, state: Any, atom: Atom, values: Values) -> Array:
        """See `ClaimFit.margin`."""
        name = atom.target.name
        threshold = atom.threshold / self.unit(name)
        if name != "late":
            return atom.sign * (self.end(state, name, values, atom.sign < 0) - threshold)
        if atom.sign * threshold > 1 / self.gap:
            return np.full_like(self.end(state, "itt", values, False), -1.0)
        return self.rule.late_margin(state, atom.sign, threshold, self.relaxation(values))

    def _statistic_at(self, statistic: Statistic, at: Relaxation, state: Any) -> Array:
        return statistic(at.values(self.width), state)

    def errors(self, statistic: Statistic, values: Values, bootstrap: Bootstrap) -> Array:
        """See `BoundsFit.errors`."""
        scaled = partial(self._statistic_at, statistic)
        return draw_errors(self.source, scaled, self.relaxation(values), bootstrap)

    def _caution(self, targets: Collection[str], values: Values) -> None:
        """Warn if confidence limits that reach these points should be doubted."""
        c = self.relaxation(values).c_outcome
        if c.size and not self.bounds_given:
            warn_if_range_matters(self.design, self.baseline, targets, float(c.max()))

    def _caution_claim(self, claim: Claim, paths: Paths, limits: Array) -> None:
        rows = np.flatnonzero(limits > 0)
        self._caution([atom.target.name for atom in claim.atoms], paths.at(limits[rows], rows))

    def lower_limit(self, search: Search, path: Paths, bootstrap: Bootstrap) -> float:
        """See `ClaimFit.lower_limit`."""
        limit = super().lower_limit(search, path, bootstrap)
        self._caution_claim(search.claim, path, np.array([limit]))
        return limit

    def lower_band(self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str) -> Array:
        """See `ClaimFit.lower_band`."""
        lower = super().lower_band(plane, points, bootstrap, band)
        self._caution_claim(plane.search.claim, plane.paths(points), lower)
        return lower

    def choose_step(
        self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str
    ) -> Bootstrap:
        """See `ClaimFit.choose_step`."""
        if isinstance(self.source, OnePassEstimator):
            return bootstrap  # linear draws are the same at every step
        experiment = resampling_experiment(self._refitted, self.source, plane, points, band)
        return with_best_step(experiment, bootstrap)

    def _refitted(self, source: CellEstimator) -> ClaimFit:
        return replace(self, source=source, state=source.estimate, bounds_given=True)

    def refuted(self, values: Values) -> Array:
        """Return a number for each point that is positive where the sample refutes it."""
        at = self.relaxation(values)
        floor = reversal_floor(self.design, self.reversal, at.c_treatment)
        margin = np.where(floor > 0, floor - at.defiers, -1.0)
        return margin if self.refutation is None else np.maximum(margin, self.refutation.margin(at))

    def search(self, claim: Claim) -> Search:
        """See `ClaimFit.search`."""
        search = super().search(claim)
        heeded = self.method != "published" and self.is_refuted
        return replace(search, refutation=self.refuted) if heeded else search

    def is_empty(self, values: Values) -> Array:
        """Return where the method itself calls every set empty."""
        if self.method != "sharp":
            return np.zeros(len(values["defiers"]), dtype=bool)
        return self.refuted(values) > 1e-9

    def identified(self, target: Target, values: Values, shape: tuple[int, ...]) -> IdentifiedSet:
        """See `BoundsFit.identified`."""
        empty = self.is_empty(values)
        lower, upper = np.where(empty, np.nan, self.bounds(self.state, target, values))
        return interval(lower.reshape(shape), upper.reshape(shape), self.range(target))

    def confidence(
        self, target: Target, values: Values, shape: tuple[int, ...], bootstrap: Bootstrap
    ) -> IdentifiedSet:
        """See `BoundsFit.confidence`."""
        weak, rule = self.baseline.is_weak, self.rule
        unit = self.unit(target.name)
        self._caution([target.name], values)
        if target.name != "late" or (isinstance(rule, Sharp) and not weak):
            return super().confidence(target, values, shape, bootstrap)
        closed = rule if isinstance(rule, ClosedForm) else ClosedForm()
        at = self.relaxation(values)
        errors = partial(draw_errors, self.source, at=at, bootstrap=bootstrap)
        found = late_intervals(closed, at, self.state, errors, bootstrap.alpha, weak)
        return unions((np.multiply(pairs, unit).tolist() for pairs in found), shape)

    def least_allowed(
        self, axes: tuple[str, str], fixed: Mapping[str, float], grid: Array
    ) -> Array:
        """Return the least value of the second axis that the data allow along the first."""
        values = flatten({**fixed, axes[0]: grid, axes[1]: 0.0})[0]
        if axes[1] == "defiers":
            at = self.relaxation(values)
            least = reversal_floor(self.design, self.reversal, at.c_treatment)
            return (
                least
                if self.refutation is None
                else np.maximum(least, self.refutation.least_defiers(at))
            )

        def margin(distance: Array, rows: Array) -> Array:
            held = {name: value[rows] for name, value in values.items()}
            return self.refuted(held | {axes[1]: distance}) - 1e-9

        parameter = self.parameters[axes[1]]
        return first_failure(margin, len(grid), parameter.limit, unit=parameter.unit)

    def floor(
        self, axes: tuple[str, str], fixed: Mapping[str, float]
    ) -> Callable[[Array], Array] | None:
        """See `ClaimFit.floor`."""
        return (
            partial(self.least_allowed, axes, fixed) if self.is_refuted or self.refutation else None
        )
