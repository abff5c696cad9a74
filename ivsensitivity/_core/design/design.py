"""A sample reduced to its table and first step."""

from dataclasses import dataclass, replace

import numpy as np

from ivsensitivity._core.design.adjustment import Adjustment, Learner, LogitAdjustment
from ivsensitivity._core.design.builder import Builder, some_of
from ivsensitivity._core.design.logit_check import LogitCheck, check_logit
from ivsensitivity._core.design.overlap import find_rule, other_deciders
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.errors import (
    DataError,
    OverlapWarning,
    SensitivityWarning,
    check_between,
    check_choice,
    listed,
    warn,
)
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.sample import Sample, SampleInfo

_POOR_OVERLAP = 0.02


@dataclass(frozen=True)
class Design:
    """A sample reduced to its table and first step. Several models can share one."""

    info: SampleInfo
    covariates: Covariates  # a row per cell of the table
    adjustment: Adjustment
    reason: str = ""  # why adjust="auto" chose this first step
    is_turned: bool = False  # whether the instrument's two values were swapped
    check: LogitCheck | None = None

    @property
    def table(self) -> Table:
        """The table of weighted counts."""
        return self.adjustment.table

    @property
    def facts(self) -> list[tuple[str, str]]:
        """A summary's lines on the first step."""
        kind, propensity, size = (
            self.adjustment.kind,
            self.adjustment.propensity,
            self.table.n_cells,
        )
        if size == 1:
            return [("Propensity", f"{propensity[0]:.3f}")]
        how = f"{size:,} cells" if kind == "cells" else kind
        if self.covariates.knots:
            how += f", flexible in {some_of(self.covariates.knots)}"
        facts = [
            ("Adjustment", how + (f" (auto: {self.reason})" if self.reason else "")),
            ("Propensity", f"{propensity.min():.3f} to {propensity.max():.3f}"),
        ]
        return facts if self.check is None else [*facts, ("First-step check", str(self.check))]

    def turned(self) -> "Design":
        """Return the design with the instrument's two values swapped."""
        table = replace(self.table, instrument=1 - self.table.instrument)
        return replace(self, adjustment=self.adjustment.turned(table), is_turned=not self.is_turned)


def _has_overlap(builder: Builder, adjust: str | Learner) -> bool:
    """Refuse covariates that decide the instrument; warn if they may only mark its clusters."""
    rule = find_rule(builder.table, builder.covariates)
    if rule is None:
        return True
    if rule.is_certain:
        others = other_deciders(builder.table, builder.covariates, rule)
        hint = f" The same goes for {listed(others)}." if others else ""
        raise builder.no_overlap(rule.names, hint)
    hint = f"If it was assigned to groups that share {listed(rule.names)}, pass those as groups."
    if adjust == "cells":
        raise builder.no_overlap(rule.names, f" {hint} Or, with a warning, use adjust='logit'.")
    note = (
        f"No overlap: rows that share {listed(rule.names)} never differ in {builder.assignment}, "
        f"so the results rest on the first step's form alone, as LinearIV's would. {hint}"
    )
    builder.notes.append((note, OverlapWarning))
    return False


def _linear_note(covariates: Covariates) -> str:
    """Say what a logit assumes that cells would not."""
    names = [name for name in covariates.factors if covariates.is_vector(name)]
    names = [name for name in names if not covariates.is_binary(name)]
    note = "adjust='auto' took a logit in place of cells, so"
    if not names:
        return f"{note} the covariates interact only as the formula says."
    return (
        f"{note} {some_of(names)} became linear. Write C(name) for a code, and use "
        "adjust='spline' for curves."
    )


def _note_poor_overlap(builder: Builder, adjustment: Adjustment) -> None:
    propensity = adjustment.propensity
    nearest = np.minimum(propensity, 1 - propensity)
    poor = builder.share(nearest < _POOR_OVERLAP)
    if poor <= 0.01 or len(propensity) == 1:
        return
    advice = f"trim={_POOR_OVERLAP} leaves those rows out."
    if poor > 0.9:
        advice = "Trimming would leave too little; use fewer terms if they drive this."
    elif (builder.trim or 0) >= _POOR_OVERLAP:
        advice = "The first step was fitted again after trimming; a larger trim leaves more out."
    note = (
        f"Poor overlap: for {poor:.1%} of the sample the propensity of {builder.assignment} is "
        f"outside [{_POOR_OVERLAP}, {1 - _POOR_OVERLAP}]. {advice}"
    )
    builder.notes.append((note, OverlapWarning))


def build_design(
    sample: Sample,
    adjust: str | Learner = "auto",
    trim: float | None = None,
    *,
    learners: bool = False,
) -> Design:
    """Count the rows and run the first step that ``adjust`` asks for.

    ``learners`` says whether the model can use a `Learner`.
    """
    if not isinstance(adjust, Learner):
        check_choice("adjust", adjust, ("auto", "cells", "logit", "spline"))
    elif not learners:
        raise ValueError(
            f"Only IVBreakdown takes adjust={type(adjust).__name__}(...). For a flexible first "
            "step here, use adjust='spline'."
        )
    trim = None if trim is None else check_between("trim", trim, 0, 0.5)
    builder, reason = Builder(sample.info, Table.of(sample), sample.covariates, trim), ""
    if adjust == "auto":
        adjust, reason = builder.choose()
    overlaps = _has_overlap(builder, adjust)
    adjustment = builder.run(adjust)
    table, covariates, check = builder.table, builder.covariates, None
    _note_poor_overlap(builder, adjustment)
    for role in ("treatment", "outcome"):
        if np.ptp(getattr(table, role)) == 0:
            raise DataError(f"The {role} is constant in the rows that are left.")
    if table.units.clustered and len(table.units.copies) < 2:
        raise DataError("Only one cluster is left. Omit groups, or cluster more finely.")
    if reason and adjust == "logit":
        builder.notes.append((_linear_note(covariates), None))
    if overlaps and isinstance(adjustment, LogitAdjustment):
        check = check_logit(adjustment, covariates)
        if note := check.warning(covariates, builder.assignment):
            builder.notes.append((note, SensitivityWarning))
    for note, category in builder.notes:
        if category is not None:
            warn(note, category)
    info = sample.info.noting(*(note for note, _ in builder.notes))
    return Design(info, covariates, adjustment, reason, check=check)
