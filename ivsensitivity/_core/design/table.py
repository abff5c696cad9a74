"""The table of weighted counts to which the rows are reduced."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import indicators
from ivsensitivity._core.design.jackknife import Correction, Jackknife
from ivsensitivity._core.input.grouping import group_rows
from ivsensitivity._core.input.sample import Sample


def _refined(group: Array, columns: list[Array]) -> tuple[Array, Array]:
    """Return `group_rows` of ``[group, *columns]``, sorting no row that is alone in its group."""
    sizes = np.bincount(group)
    if columns and 2 * len(sizes) < len(group):
        return group_rows([group, *columns], len(group))
    parts = np.minimum(sizes, 1)
    shared = np.flatnonzero((sizes > 1)[group]) if columns and sizes.max() > 1 else group[:0]
    if shared.size:
        inner, example = group_rows([column[shared] for column in (group, *columns)], len(shared))
        split = np.bincount(group[shared[example]], minlength=len(sizes))
        parts = np.maximum(parts, split)
    key = group if parts.min() == parts.max() == 1 else (np.cumsum(parts) - parts)[group]
    if shared.size and parts.max() > 1:
        key[shared] += inner - (np.cumsum(split) - split)[group[shared]]
    example = np.empty(int(parts.sum()), dtype=np.int64)
    example[key] = np.arange(len(group))
    return key, example


@dataclass(frozen=True)
class Units:
    """The independently sampled units: clusters, or else kinds of identical rows.

    ``matrix[u, e]`` is the mass that one copy of unit ``u`` puts on entry ``e``, and the sample
    holds ``copies[u]`` of it. So ``copies @ matrix`` sums to one.
    """

    matrix: sparse.csr_array
    copies: Array
    clustered: bool
    # Both are set when a model is fitted; see clusters.py.
    correction: Correction | None = None
    jackknife: Jackknife | None = None

    @classmethod
    def of(cls, sample: Sample, entry: Array, n_entries: int) -> "Units":
        """Build the units of a sample whose rows fall in the given entries."""
        rows, weight, freq = len(entry), sample.weight, sample.freq
        mass = np.ones(rows) if weight is None else weight / weight.max()
        mass /= mass.sum() if freq is None else mass @ freq.astype(float)
        if sample.groups is not None:
            copies = np.ones(sample.groups.max() + 1, dtype=np.int64)
            values, shape = mass if freq is None else mass * freq, (len(copies), n_entries)
            return cls(sparse.csr_array((values, (sample.groups, entry)), shape), copies, True)
        unit, example = _refined(entry, [] if weight is None else [weight])
        copies = np.bincount(unit, freq).astype(np.int64, copy=False)
        return cls(indicators(entry[example], n_entries, mass[example]), copies, False)

    @property
    def df(self) -> float:
        """The degrees of freedom of a t statistic; infinite without the correction."""
        return np.inf if self.correction is None else self.correction.df

    def facts(self) -> list[tuple[str, str]]:
        """Return a summary's lines on the effective number of clusters and on what ran."""
        return [] if self.correction is None else self.correction.facts()

    def covariance(self, influence: Array) -> Array:
        """Return the covariance of estimates whose influence functions are the columns given."""
        totals, copies = self.totals(influence)
        return (totals.T * copies) @ totals

    def variances(self, influence: Any) -> Array:
        """Return the diagonal of `covariance`. The columns may be many, and sparse."""
        totals, copies = self.totals(influence)
        return copies @ (totals * totals)

    def covariance_of_parts(self, direct: Any, loadings: Any, coefficients: Any) -> Array:
        """Return `covariance` of ``direct + loadings @ coefficients`` without forming that sum."""
        (own, copies), (shared, _) = self.totals(direct), self.totals(loadings)
        weight = sparse.diags_array(copies.astype(float))
        cross = (own.T @ (weight @ shared)) @ coefficients
        low_rank = coefficients.T @ ((shared.T @ (weight @ shared)) @ coefficients)
        total = own.T @ (weight @ own) + cross + cross.T + low_rank
        return total.toarray() if sparse.issparse(total) else np.asarray(total)

    def totals(self, influence: Any) -> tuple[Any, Array]:
        """Return each unit's part of the estimates' errors, and how often it counts."""
        if self.jackknife is None:
            return self.matrix @ influence, self.copies
        totals = self.jackknife.totals(influence)
        return totals, np.ones(totals.shape[0])

    def merged(self, entry: Array, size: int) -> "Units":
        """Return the units after each entry moves to ``entry``. Rows that then agree merge."""
        merge = indicators(entry, size)
        matrix, copies = self.matrix @ merge, self.copies
        if not self.clustered:
            unit, first = group_rows([matrix.indices.astype(np.int64), matrix.data], len(copies))
            matrix, copies = matrix[first], np.bincount(unit, copies).astype(np.int64)
        jackknife = None if self.jackknife is None else self.jackknife.merged(merge)
        return replace(self, matrix=matrix, copies=copies, jackknife=jackknife)


@dataclass(frozen=True)
class Table:
    """One entry per distinct (cell, outcome, instrument, treatment), sorted by cell and outcome.

    Where a model has no instrument, ``instrument`` repeats the treatment.
    """

    cell: Array
    outcome: Array
    instrument: Array
    treatment: Array
    mass: Array  # weighted share of the sample
    count: Array  # observations
    units: Units

    @classmethod
    def of(cls, sample: Sample) -> "Table":
        """Count the rows of a sample."""
        instrument = sample.treatment if sample.instrument is None else sample.instrument
        columns = [sample.cell, sample.outcome, instrument, sample.treatment]
        entry, example = _refined(sample.cell, columns[1:])
        units = Units.of(sample, entry, len(example))
        cell, outcome, instrument, treatment = (column[example] for column in columns)
        count = np.bincount(entry, sample.freq).astype(np.int64, copy=False)
        return cls(cell, outcome, instrument, treatment, units.copies @ units.matrix, count, units)

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return int(self.count.sum())

    @property
    def outcome_sd(self) -> float:
        """The outcome's weighted standard deviation."""
        return float(np.sqrt(self.mass @ (self.outcome - self.mass @ self.outcome) ** 2))

    @property
    def n_cells(self) -> int:
        """The number of distinct covariate values."""
        return int(self.cell[-1]) + 1

    def by_arm(self, values: Array) -> Array:
        """Sum values ``[..., entry]`` to ``[..., cell, z]``."""
        sums = sum_by(values, 2 * self.cell + self.instrument, 2 * self.n_cells)
        return sums.reshape(*values.shape[:-1], self.n_cells, 2)

    def keep_cells(self, keep: Array) -> "Table":
        """Return the table of the cells where ``keep`` is true, with no correction yet."""
        kept = np.flatnonzero(keep[self.cell])
        total = self.mass[kept].sum()
        matrix = self.units.matrix[:, kept] / total
        alive = np.flatnonzero(np.diff(matrix.indptr))
        return Table(
            cell=(np.cumsum(keep) - 1)[self.cell[kept]],
            outcome=self.outcome[kept],
            instrument=self.instrument[kept],
            treatment=self.treatment[kept],
            mass=self.mass[kept] / total,
            count=self.count[kept],
            units=Units(matrix[alive], self.units.copies[alive], self.units.clustered),
        )


def sum_by(values: Array, group: Array, size: int) -> Array:
    """Sum the last axis of ``values`` within groups numbered from 0 to ``size - 1``."""
    if values.ndim == 1:
        return np.bincount(group, values, size)
    sums = values.reshape(-1, len(group)) @ indicators(group, size)
    return sums.reshape(*values.shape[:-1], size)
