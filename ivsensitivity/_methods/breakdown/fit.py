"""What IVBreakdown estimates, and how its bounds serve the shared search."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.claim_fit import ClaimFit
from ivsensitivity._core.base.yardsticks import Yardsticks
from ivsensitivity._core.design.adjustment import LogitAdjustment
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.inference.resampling import Bootstrap, Sampler
from ivsensitivity._core.report.findings import Phrases
from ivsensitivity._core.search.breakdown import Search, first_failure
from ivsensitivity._core.search.claims import Atom, Claim, Target, Targets
from ivsensitivity._core.search.parameters import Parameter, Values, flatten
from ivsensitivity._core.search.sets import IdentifiedSet, interval, unions
from ivsensitivity._methods.breakdown.cells import CellStep
from ivsensitivity._methods.breakdown.closed_form import ClosedForm
from ivsensitivity._methods.breakdown.confidence import late_intervals
from ivsensitivity._methods.breakdown.events import Relaxation
from ivsensitivity._methods.breakdown.logit import LogitStep
from ivsensitivity._methods.breakdown.outcome_model import LAYERS
from ivsensitivity._methods.breakdown.refutation import Refutation
from ivsensitivity._methods.breakdown.sharp import Sharp

SEPARATE = ("c_treatment", "c_outcome")
_SHARES = ("first_stage", "compliers")  # the targets that are not in the outcome's units
_TARGETS: Targets = {name: {} for name in ("late", "ate", "itt", "complier_itt", *_SHARES)}
_INDEPENDENCE = Phrases(
    "Independence",
    "value of c",
    "while unobservables move the chance of assignment by up to {points} percentage points "
    "(c = {value})",
    "however far the instrument is from random",
)
_MONOTONICITY = Phrases(
    "Monotonicity",
    "share of defiers",
    "with up to {percent} defiers in the population",
    "with any share of defiers",
)
ORIGIN = flatten({"c": 0.0, "defiers": 0.0})[0]
_KNOWN = [
    Parameter("c", "Departure from independence, c", calibrated=True, phrases=_INDEPENDENCE),
    Parameter("defiers", "Share of defiers", phrases=_MONOTONICITY),
    Parameter("c_treatment", "Dependence on potential treatments, c_treatment", calibrated=True),
    Parameter("c_outcome", "Dependence on potential outcomes, c_outcome", calibrated=True),
]
_PARAMETERS = {parameter.name: parameter for parameter in _KNOWN}


@dataclass(frozen=True, eq=False)
class BreakdownFit(ClaimFit):
    """The bounds read an outcome that is scaled to run from 0 to 1."""

    design: Design
    baseline: Baseline
    method: str
    outcome_bounds: tuple[float, float]
    bounds_given: bool
    rule: ClosedForm | Sharp
    source: CellStep | LogitStep
    refutation: Refutation | None

    targets = _TARGETS
    parameters = _PARAMETERS
    axes = ("c", "defiers")

    @classmethod
    def of(
        cls, design: Design, method: str, limits: tuple[float, float], given: bool, strict: bool
    ) -> "BreakdownFit":
        """Estimate the baseline and prepare the bounds."""
        table, adjustment, baseline = design.table, design.adjustment, Baseline.of(design)
        scaled = (table.outcome - limits[0]) / (limits[1] - limits[0])
        source: CellStep | LogitStep
        # A saturated logit is the cells' model, and there each outcome can have its own layer.
        if isinstance(adjustment, LogitAdjustment) and (
            adjustment.basis.shape[1] < table.n_cells or len(np.unique(scaled)) <= LAYERS + 1
        ):
            source = LogitStep(adjustment, scaled)
        else:
            source = CellStep(table, scaled, proper=method == "sharp")
        binary = np.isin(scaled, (0, 1)).all()
        return cls(
            estimates=Estimates(*baseline.estimates(), table.nobs, table.units.df),
            state=source.estimate,
            design=design,
            baseline=baseline,
            method=method,
            outcome_bounds=limits,
            bounds_given=given,
            rule=Sharp() if method == "sharp" else ClosedForm(method == "published"),
            source=source,
            refutation=Refutation(design, scaled, source.estimate, strict) if binary else None,
        )

    @property
    def width(self) -> float:
        """The outcome's range."""
        return self.outcome_bounds[1] - self.outcome_bounds[0]

    @cached_property
    def yardsticks(self) -> Yardsticks:
        """See `ClaimFit.yardsticks`."""
        return Yardsticks(self.design)

    @cached_property
    def is_refuted(self) -> bool:
        """Whether the sample refutes the baseline assumptions."""
        return self.refutation is not None and bool(self.refuted(ORIGIN)[0] > 0)

    def defaults(self, named: Collection[str]) -> dict[str, float]:
        """See `BoundsFit.defaults`."""
        if not any(name in named for name in SEPARATE):
            return {"c": 0.0, "defiers": 0.0}
        if "c" in named:
            raise ValueError(
                "c limits the treatment and the outcome together, so it cannot be combined with "
                "c_treatment or c_outcome. For their frontier, pass "
                "axes=('c_treatment', 'c_outcome') or axes=('c_outcome', 'defiers')."
            )
        return dict.fromkeys((*SEPARATE, "defiers"), 0.0)

    def unit(self, target: str) -> float:
        """Return what turns a scaled target into the user's units."""
        return 1.0 if target in _SHARES else self.width

    def range(self, target: Target) -> tuple[float, float]:
        """See `BoundsFit.range`."""
        unit = self.unit(target.name)
        return 0.0 if target.name == "compliers" else -unit, unit

    def end(self, state: Any, target: str, values: Values, upper: bool) -> Array:
        """Return one end ``[draw, point]`` of a scaled target."""
        at = Relaxation.of(values)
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
            return np.nan_to_num(lower, nan=-unit), np.nan_to_num(upper, nan=unit)
        return lower, upper

    def margin(self, state: Any, atom: Atom, values: Values) -> Array:
        """See `ClaimFit.margin`."""
        name = atom.target.name
        threshold = atom.threshold / self.unit(name)
        if name != "late":
            return atom.sign * (self.end(state, name, values, atom.sign < 0) - threshold)
        if atom.sign * threshold > 1:
            return np.full_like(self.end(state, "itt", values, False), -1.0)
        return self.rule.late_margin(state, atom.sign, threshold, Relaxation.of(values))

    def sampler(self, values: Values) -> Sampler:
        """See `BoundsFit.sampler`."""
        return self.source.sampler(Relaxation.of(values))

    def refuted(self, values: Values) -> Array:
        """Return a number for each point that is positive where the sample refutes it."""
        assert self.refutation is not None
        return self.refutation.margin(Relaxation.of(values))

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
        if target.name != "late" or (isinstance(rule, Sharp) and not weak):
            return super().confidence(target, values, shape, bootstrap)
        closed = rule if isinstance(rule, ClosedForm) else ClosedForm()
        at, sampler = Relaxation.of(values), self.sampler(values)
        found = late_intervals(closed, at, self.state, sampler, bootstrap, weak)
        return unions((np.multiply(pairs, self.width).tolist() for pairs in found), shape)

    def least_allowed(
        self, axes: tuple[str, str], fixed: Mapping[str, float], grid: Array
    ) -> Array:
        """Return the least value of the second axis that the data allow along the first."""
        assert self.refutation is not None
        values = flatten({**fixed, axes[0]: grid, axes[1]: 0.0})[0]
        if axes[1] == "defiers":
            return self.refutation.least_defiers(Relaxation.of(values))

        def margin(distance: Array, rows: Array) -> Array:
            held = {name: value[rows] for name, value in values.items()}
            return self.refuted(held | {axes[1]: distance}) - 1e-9

        return first_failure(margin, len(grid), 1.0)

    def floor(
        self, axes: tuple[str, str], fixed: Mapping[str, float]
    ) -> Callable[[Array], Array] | None:
        """See `ClaimFit.floor`."""
        return None if self.refutation is None else partial(self.least_allowed, axes, fixed)
