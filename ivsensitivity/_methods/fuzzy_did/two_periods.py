"""Arrange repeated cross-sections or a two-period panel for difference-in-differences."""

from dataclasses import dataclass, replace

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.panel import Panel, linear_covariates, take_rows
from ivsensitivity._core.design.regression import LeaveOut
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.errors import DataError, OverlapWarning, SensitivityWarning, warn
from ivsensitivity._core.input.grouping import group_rows
from ivsensitivity._core.input.periods import read_periods
from ivsensitivity._core.input.sample import Sample
from ivsensitivity._methods.fuzzy_did.levels import informative_rows
from ivsensitivity._methods.fuzzy_did.rows import DiDRows


@dataclass(frozen=True)
class TwoPeriods:
    """Rows in a canonical order. In a panel each entity's two rows are adjacent, earlier first."""

    sample: Sample
    post: Array
    covariates: CovariateBasis  # no constant
    copies: Array  # observations that each row stands for
    units: Units
    paired: bool
    labels: tuple[str, str]

    @property
    def leave_out(self) -> LeaveOut:
        """One copy at a time of each independent unit."""
        if not self.units.clustered:
            return LeaveOut(self.copies, None)
        unit = self.units.matrix.tocsc().indices
        return LeaveOut(self.units.copies[unit], unit)

    def rows(self) -> DiDRows:
        """Return the arrays, with weights that sum to one and a centred outcome."""
        sample, weights = self.sample, self.units.copies @ self.units.matrix
        assert sample.instrument is not None
        outcome, treatment = sample.outcome - weights @ sample.outcome, 1.0 * sample.treatment
        return DiDRows(outcome, treatment, sample.instrument, self.post, self.covariates, weights)


def _balanced(sample: Sample) -> Panel:
    panel = Panel.of(sample, spaced=False)
    assert panel.sample.instrument is not None
    if (entity := panel.varies(panel.sample.instrument)) is not None:
        raise DataError(
            f"The exposure {sample.info.instrument!r} changes within entity {entity}. Record each "
            "entity's later exposure in both periods."
        )
    twice = np.bincount(panel.entity)[panel.entity] == 2
    if twice.all():
        return panel
    if not twice.any():
        raise DataError(
            "No entity is seen in both periods. Omit entity for repeated cross-sections."
        )
    note = (
        f"Left out {int((~twice).sum()):,} entities that are seen in one period only. To keep "
        "them, pass the identifier as groups instead of entity."
    )
    warn(note, SensitivityWarning)
    kept = take_rows(panel.sample, np.flatnonzero(twice))
    return Panel.of(replace(kept, info=kept.info.noting(note)), spaced=False)


def two_periods(sample: Sample) -> TwoPeriods:
    """Check the periods and the exposure, and find the independent units."""
    periods = read_periods(sample.extra["time"])
    post, labels = periods.codes, periods.labels
    if len(labels) != 2:
        shown = ", ".join(map(str, labels[:5])) + (", ..." if len(labels) > 5 else "")
        raise DataError(
            f"time must take two values, before and after the exposure; it takes {len(labels):,} "
            f"({shown}). Select two periods, or pass an indicator such as data.year >= 2010."
        )
    paired = "entity" in sample.extra
    if paired:
        panel = _balanced(sample)
        sample, post, units = panel.sample, panel.period, panel.units()
        copies = np.ones(len(post)) if sample.freq is None else sample.freq
    else:
        kept, note = informative_rows(sample, post)
        if note:
            warn(note, OverlapWarning)
            sample = replace(take_rows(sample, np.flatnonzero(kept)), info=sample.info.noting(note))
            post = post[kept]
        keys = [post, sample.instrument, sample.treatment, sample.outcome, sample.cell]
        keys += [values for values in (sample.weight, sample.groups) if values is not None]
        entry, example = group_rows(keys, len(post))
        units, copies = Units.of(sample, entry, len(example)), np.bincount(entry, sample.freq)
        sample, post = take_rows(sample, example), post[example]
    assert sample.instrument is not None
    for period, label in enumerate(labels):
        if np.ptp(sample.instrument[post == period]) == 0:
            raise DataError(
                f"The exposure {sample.info.instrument!r} is constant in period {label}. It must "
                "be recorded in both periods: for an earlier row, give the exposure that its "
                "unit or group has later."
            )
    sample, covariates = linear_covariates(sample)
    names = (str(labels[0]), str(labels[1]))
    return TwoPeriods(sample, post.astype(float), covariates, copies, units, paired, names)
