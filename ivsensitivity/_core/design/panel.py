"""Put rows in order of entity and period, and find each row's past."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis, indicators
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.design.terms import build_basis
from ivsensitivity._core.errors import DataError, SensitivityWarning, warn
from ivsensitivity._core.input.grouping import ranks
from ivsensitivity._core.input.periods import read_periods
from ivsensitivity._core.input.sample import Sample
from ivsensitivity._core.limits import MAX_DESIGN


def take_rows(sample: Sample, rows: Array) -> Sample:
    """Return the sample's rows at these positions."""
    arrays = {
        name: getattr(sample, name)
        for name in ("outcome", "treatment", "instrument", "cell", "weight", "freq", "groups")
    }
    taken: dict[str, Any] = {k: v[rows] for k, v in arrays.items() if v is not None}
    extra = {name: column.iloc[rows] for name, column in sample.extra.items()}
    if len(rows) < len(sample.cell):  # no cluster or cell may be left empty
        if sample.groups is not None:
            taken["groups"] = ranks(taken["groups"])[0]
        taken["covariates"] = sample.covariates.take(np.flatnonzero(np.bincount(taken["cell"])))
        taken["cell"] = ranks(taken["cell"])[0]
    return replace(sample, **taken, extra=extra)


def linear_covariates(sample: Sample) -> tuple[Sample, CovariateBasis]:
    """Return the sample, noting any collinear terms, and each row's covariates without a one."""
    basis = build_basis(sample.covariates)
    if basis.dropped:
        note = f"Dropped as collinear: {', '.join(basis.dropped)}."
        sample = replace(sample, info=sample.info.noting(note))
    basis = replace(basis, dense=basis.dense[:, 1:])
    # The estimators hold up to four copies of the columns at once.
    if 4 * basis.dense.shape[1] * len(sample.cell) > MAX_DESIGN:
        raise DataError(
            f"The covariates' {basis.dense.shape[1]:,} columns are too many for "
            f"{len(sample.cell):,} rows: the limit is {MAX_DESIGN // 4:,} entries. Drop some."
        )
    return sample, basis[sample.cell]


@dataclass(frozen=True)
class Panel:
    """A sample sorted by entity and period, so that a row's lag ``j`` is ``j`` rows above it."""

    sample: Sample
    entity: Array
    period: Array  # position in `labels`
    labels: pd.Index
    run: Array  # how many periods just before this one the entity was seen in, without a gap

    @classmethod
    def of(cls, sample: Sample, *, spaced: bool = True) -> "Panel":
        """Sort a sample that has ``entity`` and ``time`` columns.

        With ``spaced``, a long step between numbered or dated periods is a gap.
        """
        entity, _ = ranks(sample.extra["entity"].to_numpy())
        periods = read_periods(sample.extra["time"])
        period, labels, jumps = periods.codes, periods.labels, periods.skips & spaced
        if jumps.any():
            first = int(jumps.argmax())
            note = (
                f"The periods are unevenly spaced, so {int(jumps.sum())} long step(s), first from "
                f"{labels[first]} to {labels[first + 1]}, count as gaps. If the periods are "
                "consecutive, number them 1, 2, 3, ..."
            )
            warn(note, SensitivityWarning)
            sample = replace(sample, info=sample.info.noting(note))
        position = np.r_[0, np.cumsum(1 + jumps)]
        key = entity * (position[-1] + 2) + position[period]
        if np.any(key[1:] < key[:-1]):
            order = np.argsort(key)
            sample = take_rows(sample, order)
            key, entity, period = key[order], entity[order], period[order]
        step = np.diff(key, prepend=-2)
        if (repeats := np.flatnonzero(step == 0)).size:
            raise DataError(
                f"{repeats.size:,} duplicate unit-period(s): entity "
                f"{sample.extra['entity'].iloc[repeats[0]]} appears more than once in period "
                f"{labels[period[repeats[0]]]}. Keep one row for each entity and period."
            )
        index = np.arange(len(key))
        run = index - np.maximum.accumulate(np.where(step == 1, 0, index))
        return cls(sample, entity, period, labels, run)

    @property
    def instrument(self) -> Array:
        """Each row's instrument."""
        assert self.sample.instrument is not None
        return self.sample.instrument

    def count(self, rows: Array) -> int:
        """Return the number of observations that the marked rows stand for."""
        return int(rows.sum() if self.sample.freq is None else self.sample.freq @ rows)

    def period_dummies(self) -> CovariateBasis:
        """Return a sparse column for each period."""
        return CovariateBasis(np.empty((len(self.period), 0)), indicators(self.period))

    def lagged(self, values: Array, lag: int) -> Array:
        """Return each row's value ``lag`` periods earlier, and zero where there is none."""
        return np.roll(values, lag, axis=0) * (self.run >= lag)

    def varies(self, values: Array) -> Any:
        """Return the label of an entity within which ``values`` change, or None."""
        changes = (values[1:] != values[:-1]) & (self.entity[1:] == self.entity[:-1])
        return self.sample.extra["entity"].iloc[int(changes.argmax())] if changes.any() else None

    def units(self) -> Units:
        """Return the independent units: the clusters if there are any, else the entities."""
        sample, size = self.sample, len(self.entity)
        for name, values, rule in (
            ("groups", sample.groups, "Each entity must lie in one cluster."),
            ("freq_weights", sample.freq, "In a panel they count copies of a whole entity."),
        ):
            if values is not None and (entity := self.varies(values)) is not None:
                raise DataError(f"{name} changes within entity {entity}. {rule}")
        if sample.groups is not None:
            units = Units.of(sample, np.arange(size), size)
        else:
            starts = np.flatnonzero(np.diff(self.entity, prepend=-1, append=-1))
            mass = np.ones(size) if sample.weight is None else sample.weight / sample.weight.max()
            matrix = sparse.csr_array((mass, np.arange(size), starts), (len(starts) - 1, size))
            copies = np.ones(len(starts) - 1, dtype=np.int64)
            if sample.freq is not None:
                copies = sample.freq[starts[:-1]]
            units = Units(matrix / (copies @ matrix).sum(), copies, True)
        if units.copies.sum() < 2:
            raise DataError("Standard errors need at least two entities, in two clusters.")
        return units
