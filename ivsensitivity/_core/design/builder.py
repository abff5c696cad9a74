"""Run a first step, and leave out the rows that it cannot use."""

from collections.abc import Iterable

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import (
    Adjustment,
    CellAdjustment,
    Learner,
    LogitAdjustment,
    fit_propensity,
)
from ivsensitivity._core.design.basis import indicators
from ivsensitivity._core.design.newton import BinaryFit
from ivsensitivity._core.design.noise import assigned_by_cluster
from ivsensitivity._core.design.overlap import (
    dummy_terms,
    has_levels,
    one_valued_levels,
    separating_terms,
)
from ivsensitivity._core.design.splines import with_knots
from ivsensitivity._core.design.table import Table, sum_by
from ivsensitivity._core.design.terms import MANY_LEVELS, build_basis
from ivsensitivity._core.design.thin import THIN_ARM, THIN_SHARE, thin_cells, variance_lost
from ivsensitivity._core.errors import DataError, OverlapWarning, SmallSampleWarning, listed
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.sample import SampleInfo
from ivsensitivity._core.limits import MAX_CELLS

_MOST = 0.5  # of the sample, which is not left out unasked
_OUTLIERS = 0.01  # of the sample, which is left out if a number predicts it perfectly
_TRIMS = 0.01, 0.05, 0.1
_SCREENED_COLUMNS = 100
_MOST_LOST = 0.1  # of the variance, which takes 95% coverage below 94%


def some_of(names: Iterable[str]) -> str:
    """Join names for a sentence, or the first ten of very many."""
    names = list(names)
    return listed(names if len(names) < 12 else [*names[:10], f"{len(names) - 10:,} more"])


class Builder:
    """The rows that are still in, and what there is to say about them.

    Nothing is warned of here, so that an error can first try out the advice that it gives.
    """

    def __init__(
        self, info: SampleInfo, table: Table, covariates: Covariates, trim: float | None
    ) -> None:
        self._info, self._given, self.trim = info, (table, covariates), trim
        self.table, self.covariates = table, covariates
        self.notes: list[tuple[str, type[Warning] | None]] = []
        role = "treatment" if info.instrument is None else "instrument"
        self.assignment = f"the {role} {info.instrument or info.treatment}"

    def share(self, cells: Array) -> float:
        """Return the share of the sample that is in these cells."""
        return float(self.table.mass[cells[self.table.cell]].sum())

    def _counts(self) -> Array:
        return self.table.by_arm(self.table.count)

    def _leave_out(self, cells: Array, which: str, category: type[Warning] | None) -> None:
        count = int(self.table.count[cells[self.table.cell]].sum())
        note = (
            f"Left out {which}: {count:,} observation{'s' * (count > 1)}, {self.share(cells):.2%} "
            "of the sample. The results describe the rest."
        )
        self.notes.append((note, category))
        self.table = self.table.keep_cells(~cells)
        self.covariates = self.covariates.take(np.flatnonzero(~cells))

    def _apply_trim(self, propensity: Array) -> bool:
        if self.trim is None:
            return False
        nearest = np.minimum(propensity, 1 - propensity)
        which = f"rows with a propensity outside [{self.trim:g}, {1 - self.trim:g}]"
        if nearest.max() < self.trim:
            raise DataError(f"No rows are left after leaving out {which}. Lower trim, or omit it.")
        if nearest.min() >= self.trim:
            self.notes.append((f"No {which}.", None))
            return False
        self._leave_out(nearest < self.trim, which, None)
        return True

    def no_overlap(self, names: Iterable[str], hint: str = "") -> DataError:
        """Return the error for covariates that decide the instrument."""
        names = list(names)
        one = len(names) == 1
        way_out = (
            "If it is a discontinuity, or you trust a linear model, use LinearIV."
            if self._info.instrument is not None
            else "LinearIV rests on a linear model instead, with a copy of the treatment as its "
            "instrument."
        )
        return DataError(
            f"No overlap: {some_of(names)} {'decides' if one else 'together decide'} "
            f"{self.assignment}, so no two rows with like covariates differ in it, and no "
            f"first step can compare them. {way_out} Drop "
            f"{names[0] if one else 'one of them'} only if assignment is as good as random "
            f"without it.{hint}"
        )

    def choose(self) -> tuple[str, str]:
        """Return the first step for ``adjust="auto"``, and the reason for it."""
        size, counts = self.table.n_cells, self._counts()
        if size == 1:
            return "cells", ""
        if size > MAX_CELLS:
            return "logit", f"{size:,} cells would be too many"
        thin, one_arm = self.share(thin_cells(counts)), self.share(counts.min(axis=1) == 0)
        reason = f"{thin:.1%} of the sample is in thin cells"
        if one_arm > _MOST and assigned_by_cluster(self.table):
            return "logit", f"{one_arm:.0%} of the sample is in cells whose clusters share an arm"
        if thin <= THIN_SHARE:
            return "cells", reason
        try:
            is_same = build_basis(self.covariates).saturated
        except DataError:
            if one_arm > _MOST:
                raise
            return "cells", "a logit on these terms would be too large"
        return (
            ("cells", "a logit on these terms would be the same model")
            if is_same
            else ("logit", reason)
        )

    def run(self, adjust: str | Learner) -> Adjustment:
        """Run a first step other than "auto"."""
        if adjust == "cells":
            return self._cells()
        if isinstance(adjust, Learner):
            return self._learn(adjust)
        return self._logit(adjust)

    def _learn(self, learner: Learner) -> Adjustment:
        self._leave_out_levels()
        # A learner never predicts perfectly, so a logit looks for a boundary between the arms.
        # With many columns it would find one by chance.
        columns = self.covariates.columns(self.covariates.terms)
        if columns <= min(_SCREENED_COLUMNS, self._counts().sum(axis=0).min() / THIN_ARM):
            separated = fit_propensity(self.table, build_basis(self.covariates)).separated
            if self.share(separated) > _MOST:
                raise self.no_overlap(separating_terms(self.table, self.covariates, separated))
        adjustment = learner.adjustment(self.table, self.covariates)
        if self._apply_trim(adjustment.propensity):
            adjustment = learner.adjustment(self.table, self.covariates)
        return adjustment

    def _cells(self) -> Adjustment:
        size, one_arm = self.table.n_cells, self._counts().min(axis=1) == 0
        if size > MAX_CELLS or self.share(one_arm) > _MOST:
            raise self._unusable_cells(one_arm)
        if one_arm.any():
            which = f"{int(one_arm.sum())} of {size} cells with one value of {self.assignment}"
            self._leave_out(one_arm, which, OverlapWarning)
        self._apply_trim(CellAdjustment(self.table).propensity)
        thin = self.share(thin_cells(self._counts()))
        if self.table.n_cells > 1 and thin > THIN_SHARE:
            note = (
                f"{thin:.0%} of the sample is in thin cells, with fewer than {THIN_ARM} "
                "observations in an arm, which biases the bounds. Coarsen the covariates."
            )
            if self.covariates.columns(self.covariates.terms) < size:
                note += " Or use adjust='logit', which has fewer terms than cells."
            lost = self._short_errors(np.arange(self.table.n_cells), "cell")
            self.notes.append((f"{note} {lost}".strip(), SmallSampleWarning))
        return CellAdjustment(self.table)

    def _short_errors(self, level: Array, name: str) -> str:
        """Say so if a mean for each arm of each level makes standard errors too small."""
        table = self.table
        lost = variance_lost(sum_by(self._counts().T, level, int(level.max()) + 1).T)
        if lost <= _MOST_LOST:
            return ""
        if table.units.clustered:
            held = table.units.matrix @ indicators(level[table.cell])
            if held.nnz == held.shape[1]:  # each level lies in one cluster
                return ""
        return (
            f"Standard errors may be about {1 - np.sqrt(1 - lost):.0%} too small, unless groups "
            f"puts the rows of each {name} in one cluster."
        )

    def _unusable_cells(self, one_arm: Array) -> DataError:
        size = self.table.n_cells
        limit = f" (the limit is {MAX_CELLS:,})" * (size > MAX_CELLS)
        problem = (
            f"The cells of {some_of(self.covariates.factors)} number {size:,}{limit}, and "
            f"{self.share(one_arm):.0%} of the sample is in cells with one value of "
            f"{self.assignment}."
        )
        try:
            Builder(self._info, *self._given, self.trim).run("logit")
        except DataError as error:
            return DataError(f"{problem} Nor would adjust='logit' run: {error}")
        return DataError(f"{problem} Use adjust='logit' or 'spline', or coarsen the covariates.")

    def _leave_out_levels(self) -> bool:
        gone, lost = one_valued_levels(self.covariates, self._counts())
        if not lost:
            return False
        names = [":".join(term) for term in lost]
        levels = some_of(f"{count} levels of {':'.join(term)}" for term, count in lost.items())
        which = f"{levels} with one value of {self.assignment}"
        is_fine = max(len(self.covariates.group(term)[1]) for term in lost) * 2 > self.table.nobs
        if gone.all() and not is_fine:
            raise self.no_overlap(names)
        if gone.all() or (self.share(gone) > _MOST and self.trim is None):
            rest = (
                ""
                if gone.all()
                else " To study only the other levels, use adjust='logit' with trim=0.01."
            )
            raise DataError(
                f"{self.share(gone):.0%} of the sample is in {which}. Drop or coarsen "
                f"{some_of(names)}; if it is an identifier, pass it as groups.{rest}"
            )
        self._leave_out(gone, which, OverlapWarning)
        return True

    def _fit_logit(self) -> BinaryFit:
        """Fit the logit, without the levels that hold one arm."""
        self._leave_out_levels()
        logit = fit_propensity(self.table, build_basis(self.covariates))
        if not logit.separated.any():
            return logit
        if logit.separated.all():
            raise self.no_overlap(separating_terms(self.table, self.covariates, logit.separated))
        # Dummies that were made by hand are levels too, if they hold few rows.
        covariates = self.covariates
        terms = [t for t in covariates.terms if all(has_levels(covariates, name) for name in t)]
        gone = fit_propensity(self.table, build_basis(covariates, terms)).separated
        if not 0 < self.share(gone) <= THIN_SHARE:
            return logit
        names = some_of(separating_terms(self.table, covariates, gone))
        which = f"the values of {names} with one value of {self.assignment}"
        self._leave_out(gone, which, OverlapWarning)
        return self._fit_logit()

    def trimmed_logit(self, adjust: str) -> BinaryFit:
        """Fit the logit, and again if rows have to leave. Some may still be separated."""
        if adjust == "spline":
            self.covariates = with_knots(self.covariates, self.table)
            if self._leave_out_levels():
                self.covariates = with_knots(self.covariates, self.table)
        logit = self._fit_logit()
        if self.trim is None and 0 < self.share(logit.separated) <= _OUTLIERS:
            names = some_of(separating_terms(self.table, self.covariates, logit.separated))
            which = f"rows whose values of {names} predict {self.assignment} perfectly"
            self._leave_out(logit.separated, which, OverlapWarning)
            return self._fit_logit()
        return self._fit_logit() if self._apply_trim(logit.fitted) else logit

    def _trim_that_mends(self, adjust: str, *, balance: bool) -> float | None:
        """Return the least of a few values of trim that ends separation, or gives balance too."""
        for trim in (value for value in _TRIMS if value > (self.trim or 0)):
            trial = Builder(self._info, *self._given, trim)
            try:
                logit = trial.trimmed_logit(adjust)
            except DataError:
                return None
            if not logit.separated.any() and (
                not balance or LogitAdjustment(trial.table, logit).balanced
            ):
                return trim
        return None

    def _note_short_errors(self, slopes: int) -> None:
        """Say so if a logit's levels, or its other ``slopes``, have too few observations."""
        for term in dummy_terms(self.covariates):
            level, examples = self.covariates.group(term)
            slopes -= (len(examples) - 1) * (len(examples) <= MANY_LEVELS)
            if lost := self._short_errors(level, "level"):
                note = f"The levels of {':'.join(term)} have few observations in an arm. {lost}"
                self.notes.append((note, SmallSampleWarning))
        if slopes > _MOST_LOST * (least := int(self._counts().sum(axis=0).min())):
            note = (
                f"The logit has {slopes:,} slopes, and one value of {self.assignment} has only "
                f"{least:,} observations. With under ten to a slope, standard errors, limits and "
                "bands tend to be too narrow. Use fewer terms."
            )
            self.notes.append((note, SmallSampleWarning))

    def _logit(self, adjust: str) -> Adjustment:
        logit = self.trimmed_logit(adjust)
        if logit.separated.any():
            trim, share = self._trim_that_mends(adjust, balance=False), self.share(logit.separated)
            names = separating_terms(self.table, self.covariates, logit.separated)
            if trim is None and share > _MOST:
                raise self.no_overlap(names)
            way_out = "" if trim is None else f", or leave those rows out with trim={trim:g}"
            raise DataError(
                f"Separation: {some_of(names)} predict{'s' * (len(names) == 1)} {self.assignment} "
                f"perfectly for "
                f"{share:.2%} of the sample. Drop, coarsen or transform the term{way_out}."
            )
        if logit.basis.dropped:
            self.notes.append((f"Dropped as collinear: {', '.join(logit.basis.dropped)}.", None))
        self._note_short_errors(logit.basis.dense.shape[1] - 1)
        adjustment = LogitAdjustment(self.table, logit)
        if not adjustment.balanced:
            trim = self._trim_that_mends(adjust, balance=True)
            note = (
                "Overlap is too poor to balance the covariates' means in both arms, so the results "
                f"rest on the logit alone. Use {f'trim={trim:g}, or ' if trim else ''}fewer terms."
            )
            self.notes.append((note, OverlapWarning))
        return adjustment
