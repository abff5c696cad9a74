"""Choose and run the first step, and leave out what it cannot use."""

from dataclasses import dataclass, replace

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import (
    Adjustment,
    CellAdjustment,
    Learner,
    LogitAdjustment,
    fit_propensity,
)
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.design.terms import build_basis
from ivsensitivity._core.design.thin import THIN_ARM, THIN_SHARE, thin_cells
from ivsensitivity._core.errors import (
    DataError,
    OverlapWarning,
    SmallSampleWarning,
    check_between,
    check_choice,
    warn,
)
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.sample import Sample, SampleInfo
from ivsensitivity._core.limits import MAX_CELLS

_POOR_OVERLAP = 0.02
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Design:
    """A sample reduced to its table and first step. Several models can share one."""

    info: SampleInfo
    covariates: Covariates  # a row per cell of the table
    adjustment: Adjustment
    reason: str = ""  # why adjust="auto" chose this first step
    is_turned: bool = False  # whether the instrument's two values were swapped

    @property
    def table(self) -> Table:
        """The table of weighted counts."""
        return self.adjustment.table

    def turned(self) -> "Design":
        """Return the design with the instrument's two values swapped."""
        table = replace(self.table, instrument=1 - self.table.instrument)
        return replace(self, adjustment=self.adjustment.turned(table), is_turned=not self.is_turned)


def warn_few_clusters(count: int) -> None:
    """Warn if there are too few clusters for cluster-robust inference."""
    if count < _FEW_CLUSTERS:
        warn(
            f"There are only {count} clusters. With fewer than about {_FEW_CLUSTERS}, clustered "
            "standard errors and confidence sets tend to be too narrow.",
            SmallSampleWarning,
        )


class _Builder:
    def __init__(self, sample: Sample, trim: float | None) -> None:
        self.table, self.covariates = Table.of(sample), sample.covariates
        self.notes: list[str] = []
        self.trim = None if trim is None else check_between("trim", trim, 0, 0.5)
        role = "treatment" if sample.instrument is None else "instrument"
        self.assignment = f"the {role} {sample.info.instrument or sample.info.treatment}"

    def share(self, cells: Array) -> float:
        return float(self.table.mass[cells[self.table.cell]].sum())

    def report(self, note: str, category: type[Warning]) -> None:
        self.notes.append(note)
        warn(note, category)

    def leave_out(self, cells: Array, which: str) -> str:
        """Drop cells, and describe them."""
        if cells.all():
            raise DataError(f"No rows are left after leaving out {which}.")
        count = int(self.table.count[cells[self.table.cell]].sum())
        note = (
            f"Left out {which}: {count:,} observations, {self.share(cells):.2%} of the sample. "
            "The results describe the rest."
        )
        self.table = self.table.keep_cells(~cells)
        self.covariates = self.covariates.take(np.flatnonzero(~cells))
        return note

    def apply_trim(self, propensity: Array) -> bool:
        if self.trim is None:
            return False
        outside = np.minimum(propensity, 1 - propensity) < self.trim
        which = f"rows with a propensity outside [{self.trim:g}, {1 - self.trim:g}]"
        self.notes.append(self.leave_out(outside, which) if outside.any() else f"No {which}.")
        return bool(outside.any())

    def thin_share(self) -> float:
        return self.share(thin_cells(self.table.by_arm(self.table.count)))

    def choose(self) -> tuple[str, str]:
        size, thin = self.table.n_cells, self.thin_share()
        if size == 1:
            return "cells", ""
        reason = f"{thin:.1%} of the sample is in thin cells"
        if size > MAX_CELLS:
            return "logit", f"{size:,} cells would be too many"
        if thin <= THIN_SHARE:
            return "cells", reason
        if build_basis(self.covariates).saturated:
            return "cells", "a logit on these terms would be the same model"
        return "logit", reason

    def cells(self) -> Adjustment:
        size = self.table.n_cells
        one_arm = self.table.by_arm(self.table.count).min(axis=1) == 0
        if size > MAX_CELLS or self.share(one_arm) > 0.5:
            raise DataError(
                f"The covariates form {size:,} cells (the limit is {MAX_CELLS:,}), and "
                f"{self.share(one_arm):.0%} of the sample is in cells with one value of "
                f"{self.assignment}. For a continuous covariate use adjust='logit'. Drop an "
                "identifier, or a covariate that separates the two arms."
            )
        if one_arm.any():
            which = f"{int(one_arm.sum())} of {size} cells with one value of {self.assignment}"
            self.report(self.leave_out(one_arm, which), OverlapWarning)
        self.apply_trim(CellAdjustment(self.table).propensity)
        if self.table.n_cells > 1 and self.thin_share() > THIN_SHARE:
            self.report(
                f"{self.thin_share():.0%} of the sample is in thin cells, with fewer than "
                f"{THIN_ARM} observations in an arm, which biases the bounds. Coarsen the "
                "covariates, or use adjust='logit' with fewer terms than cells.",
                SmallSampleWarning,
            )
        return CellAdjustment(self.table)

    def _separating(self, separated: Array) -> str:
        """Name the terms without which some of the separated cells are no longer separated."""
        terms, names = self.covariates.terms, []
        for term in terms:
            basis = build_basis(self.covariates, (other for other in terms if other != term))
            if np.mean(fit_propensity(self.table, basis).separated[separated]) < 0.5:
                names.append(":".join(term))
        return ", ".join(names or [":".join(term) for term in terms])

    def logit(self) -> Adjustment:
        logit = fit_propensity(self.table, build_basis(self.covariates))
        if self.apply_trim(logit.fitted):
            logit = fit_propensity(self.table, build_basis(self.covariates))
        basis, separated = logit.basis, logit.separated
        if separated.any():
            raise DataError(
                f"Separation: {self._separating(separated)} predicts {self.assignment} perfectly "
                f"for {self.share(separated):.2%} of the sample. Drop, coarsen or transform the "
                "term, or leave those rows out with trim=0.01."
            )
        if basis.dropped:
            self.notes.append(f"Dropped as collinear: {', '.join(basis.dropped)}.")
        adjustment = LogitAdjustment(self.table, logit)
        if not adjustment.balanced:
            self.report(
                "Overlap is too poor to balance the covariates' means in both arms, so the "
                "results rest on the logit alone. Use trim, or fewer terms.",
                OverlapWarning,
            )
        return adjustment

    def learn(self, learner: Learner) -> Adjustment:
        adjustment = learner.adjustment(self.table, self.covariates)
        if self.apply_trim(adjustment.propensity):
            adjustment = learner.adjustment(self.table, self.covariates)
        return adjustment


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
        check_choice("adjust", adjust, ("auto", "cells", "logit"))
    elif not learners:
        raise ValueError(
            f"Only IVBreakdown takes adjust={type(adjust).__name__}(...). For a flexible first "
            "step here, use adjust='spline'."
        )
    builder, reason = _Builder(sample, trim), ""
    if adjust == "auto":
        adjust, reason = builder.choose()
    if isinstance(adjust, Learner):
        adjustment = builder.learn(adjust)
    else:
        adjustment = builder.cells() if adjust == "cells" else builder.logit()
    table, propensity = adjustment.table, adjustment.propensity
    poor = builder.share(np.minimum(propensity, 1 - propensity) < _POOR_OVERLAP)
    if poor > 0.01 and table.n_cells > 1:
        builder.report(
            f"Poor overlap: for {poor:.1%} of the sample the propensity of {builder.assignment} is "
            f"outside [{_POOR_OVERLAP}, {1 - _POOR_OVERLAP}]. "
            f"trim={_POOR_OVERLAP} leaves those rows out.",
            OverlapWarning,
        )
    for role in ("treatment", "outcome"):
        if np.ptp(getattr(table, role)) == 0:
            raise DataError(f"The {role} is constant in the rows that are left.")
    if table.units.clustered:
        if len(table.units.copies) < 2:
            raise DataError("Only one cluster is left. Omit groups, or cluster more finely.")
        warn_few_clusters(len(table.units.copies))
    return Design(sample.info.noting(*builder.notes), builder.covariates, adjustment, reason)
