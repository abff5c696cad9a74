"""Masten and Poirier's own first step: an empirical cdf in each arm of each covariate cell."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import FALLBACK_SHARE, CellAdjustment
from ivsensitivity._core.design.basis import indicators
from ivsensitivity._core.design.bins import SCALE_VALUES
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.inference.resampling import Sampler, TableSampler
from ivsensitivity._core.input.grouping import group_rows
from ivsensitivity._methods.treatment.conditional_cdfs import (
    Blocks,
    ConditionalCdfs,
    HeldBlocks,
)
from ivsensitivity._methods.treatment.distributions import (
    ArmCdf,
    CellBlock,
    Support,
    cdf_from_masses,
)
from ivsensitivity._methods.treatment.sums import Scores, SumSampler
from ivsensitivity._methods.treatment.thresholds import Contest, ThresholdCdfs, Thresholds

# A perturbed propensity stays this far inside (0, 1).
_EDGE = 1e-6
_MOST_THRESHOLDS = 200
# Above this many entries, draws of means merge neighbouring outcomes: about one in _MERGED of
# those that lie further out.
_MANY_ENTRIES, _MERGED = 10_000, 30
_FEW_CLUSTERS, _TOLERATED_SHARE = 3, 0.05


@dataclass(frozen=True)
class _Bucket:
    """Cells of similar size, padded to a rectangle for each arm."""

    cells: Array
    entries: list[Array]  # [cell, atom]; padding points past the last entry
    values: list[Array]


def _buckets(table: Table, cells: Array, support: Support) -> Iterator[_Bucket]:
    """Group cells by the power of two of their size, so that padding at most doubles the work."""
    size = len(table.cell)
    order = np.argsort(2 * table.cell + table.treatment, kind="stable")
    counts = table.by_arm(np.ones(size)).astype(int)
    starts = np.cumsum(counts).reshape(counts.shape) - counts
    rank = np.ceil(np.log2(counts[cells].max(axis=1)))
    for chosen in (cells[rank == value] for value in np.unique(rank)):
        entries, values = [], []
        for start, count in zip(starts[chosen].T, counts[chosen].T, strict=True):
            place, last = np.arange(count.max()), count[:, None] - 1
            entry = order[start[:, None] + np.minimum(place, last)]
            value, entry = table.outcome[entry], np.where(place <= last, entry, size)
            if support is not None:
                entry = np.pad(entry, [(0, 0), (1, 1)], constant_values=size)
                value = np.pad(value, [(0, 0), (1, 1)], constant_values=[(0, 0), support])
            entries.append(entry)
            values.append(value[None])
        yield _Bucket(chosen, entries, values)


def _coarsened(table: Table) -> Table:
    """Merge runs of each arm's outcomes into their means, keeping the tails and the variance."""
    arm = 2 * table.cell + table.treatment
    order, sizes = np.argsort(arm, kind="stable"), np.bincount(arm)
    rank = np.empty(len(arm), dtype=int)
    rank[order] = np.arange(len(arm)) - (np.cumsum(sizes) - sizes)[arm[order]]
    depth = np.minimum(rank, sizes[arm] - 1 - rank)
    run = np.ceil(_MERGED * np.log1p(depth / _MERGED)).astype(int)
    entry, first = group_rows(
        [arm, np.where(depth == rank, run, 2 * run.max() + 1 - run)], len(arm)
    )
    mass, treatment = np.bincount(entry, table.mass), table.treatment[first]
    outcome = np.bincount(entry, table.mass * table.outcome) / mass
    count, units = np.bincount(entry, table.count), table.units.merged(entry, len(first))
    return Table(table.cell[first], outcome, treatment, treatment, mass, count, units)


def effective_sizes(table: Table) -> tuple[Array, Array]:
    """Return Kish's effective number of rows, and of independent units, in each ``[cell, arm]``."""
    units, squared = table.units, table.by_arm(table.mass) ** 2
    held = units.matrix @ indicators(2 * table.cell + table.treatment, squared.size)
    independent = squared / (units.copies @ held.power(2)).reshape(-1, 2)
    rows = squared / table.by_arm(table.mass**2 / table.count) if units.clustered else independent
    return rows, independent


def _cdfs_at(thresholds: Thresholds, masses: Array, change: Array) -> ThresholdCdfs:
    """Move the cdfs, propensities and shares linearly with the masses ``[arm, threshold]``."""
    change = change.reshape(-1, *masses.shape)
    arms, moved = (np.add.reduceat(x, thresholds.first, axis=-1) for x in (masses, change))
    total = arms[:, thresholds.cell]
    cdf = thresholds.running(masses / total)
    cdf = cdf + thresholds.running(change / total) - cdf * (moved / arms)[..., thresholds.cell]
    share, more = arms.sum(axis=0), moved.sum(axis=1)
    p = arms[1] / share
    shares = share + more - share * more.sum(axis=1, keepdims=True)
    return ThresholdCdfs(cdf, p + (moved[:, 1] - p * more) / share, shares)


class EmpiricalCdfs(ConditionalCdfs):
    """Sample analogues of the three functions that the bounds read.

    The numerical delta method perturbs these three, as they do, and not the joint table:
    there a long step could leave an arm with negative mass.
    """

    description = "empirical cdf in each arm"
    precision = 1e-12

    def __init__(
        self, table: Table, support: Support, cell: int | None = None, *, keep_means: bool = False
    ) -> None:
        self._table, self._support, self._cell = table, support, cell
        self._keep_means = keep_means
        cells = np.arange(table.n_cells) if cell is None else np.array([cell])
        self._buckets = list(_buckets(table, cells, support))
        self.estimate = self._finish(self._reduce(table.mass[None]))

    def _reduce(self, mass: Array) -> Array:
        """Return each entry's share of its arm, a zero, the propensities and the cells' shares."""
        table = self._table
        arms = table.by_arm(mass)
        if not arms.all():
            mass = (mass + FALLBACK_SHARE * table.mass) / (1 + FALLBACK_SHARE)
            arms = table.by_arm(mass)
        cells = arms.sum(axis=-1)
        within = mass / arms.reshape(len(mass), -1).take(2 * table.cell + table.treatment, axis=1)
        return np.hstack([within, np.zeros((len(mass), 1)), arms[..., 1] / cells, cells])

    def _arm(self, values: Array, masses: Array, chance: Array) -> ArmCdf:
        cdf = cdf_from_masses(masses)
        if self._keep_means and masses.min() < 0:
            # Mending a cdf pulls its mean back, most where few rows or clusters fill an arm.
            lost = (cdf - np.cumsum(masses, axis=-1))[..., :-1] * np.diff(values)
            values = values + lost.sum(axis=-1, keepdims=True)
        return ArmCdf(values, cdf, chance)

    def _finish(self, theta: Array) -> Blocks:
        propensity, share = np.split(theta[:, -2 * self._table.n_cells :], 2, axis=1)
        propensity = np.where(
            propensity <= 0, _EDGE, np.where(propensity >= 1, 1 - _EDGE, propensity)
        )
        # A share may be negative: the bounds are linear in the shares, so that does no harm.
        if self._cell is not None:
            share = np.ones_like(share)
        blocks = []
        for bucket in self._buckets:
            p = propensity[:, bucket.cells]
            control, treated = (
                self._arm(values, theta.take(entries, axis=1), chance)
                for values, entries, chance in zip(
                    bucket.values, bucket.entries, (1 - p, p), strict=True
                )
            )
            blocks.append(CellBlock(control, treated, share[:, bucket.cells]))
        return HeldBlocks(blocks)

    def sampler(self) -> Sampler:
        """See `ConditionalCdfs.sampler`."""
        return TableSampler(self._table.units, self._reduce, self._finish)

    def sampler_of_outcomes(self) -> Sampler:
        """Return a sampler that keeps the propensities and the cells' shares as estimated."""
        given = self._reduce(self._table.mass[None])[:, -2 * self._table.n_cells :]
        return TableSampler(self._table.units, self._reduce, partial(self._finish_at, given))

    def _finish_at(self, given: Array, theta: Array) -> Blocks:
        drawn = theta[:, : -given.size]
        return self._finish(np.hstack([drawn, np.repeat(given, len(theta), axis=0)]))

    @cached_property
    def held_out(self) -> Blocks | None:
        """See `ConditionalCdfs.held_out`. Only a sum over cells makes the bias matter."""
        if self._cell is not None or self._table.n_cells == 1:
            return None
        share = 1 / effective_sizes(self._table)[0]
        blocks = []
        for cells, block in self.by_cell():
            control, treated = (
                block.arm(d)._replace(unit_share=share[None, cells, d]) for d in (0, 1)
            )
            blocks.append(CellBlock(control, treated, block.share))
        return HeldBlocks(blocks)

    @cached_property
    def for_means(self) -> "EmpiricalCdfs":
        """See `ConditionalCdfs.for_means`."""
        table = self._table if len(self._table.cell) <= _MANY_ENTRIES else _coarsened(self._table)
        return EmpiricalCdfs(table, self._support, self._cell, keep_means=True)

    def caution(self, targets: Collection[str], c: float) -> str:
        """See `ConditionalCdfs.caution`."""
        table = self._table if self._cell is None else self._alone()
        if {"qte", "quantile"} & set(targets) and len(np.unique(table.outcome)) <= SCALE_VALUES:
            return (
                "A quantile of an outcome with so few values jumps between them, and the bootstrap "
                "misses that. Use the target cdf instead."
            )
        if not (table.units.clustered and (c > 0 or {"benefit", "dte"} & set(targets))):
            return ""
        several = table.units.copies @ (table.units.matrix @ indicators(table.cell) > 0) > 1
        few = several & (effective_sizes(table)[1].min(axis=1) < _FEW_CLUSTERS - 1e-6)
        share = table.mass @ few[table.cell]
        return (
            f"For {share:.0%} of the sample, an arm of the cell has fewer than {_FEW_CLUSTERS} "
            "clusters in effect. Their own luck then passes for the cell's distribution, and "
            "limits can be far too narrow. Coarsen or drop the covariates that form the cells."
        ) * bool(share > _TOLERATED_SHARE)

    def at_thresholds(self, contest: Contest) -> tuple[Thresholds, Sampler, float]:
        """See `ConditionalCdfs.at_thresholds`."""
        table = self._table if self._cell is None else self._alone()
        arm, arms = table.treatment.astype(int), table.by_arm(table.mass)
        rows, units = effective_sizes(table)
        atoms = table.cell, table.outcome - contest.threshold * arm, table.count
        size = 1 / (1 / rows).sum(axis=1)
        thresholds = Thresholds.of(contest, self._support, atoms, size, _MOST_THRESHOLDS)
        cell, slot = thresholds.cell, np.empty(len(arm), dtype=int)
        for d, cuts in enumerate(thresholds.cuts):
            # Complex numbers sort by cell, and then by outcome.
            keys = table.cell[arm == d] + 1j * table.outcome[arm == d]
            slot[arm == d] = d * len(cell) + np.searchsorted(cell + 1j * cuts.clip(max=1e300), keys)
        masses = np.bincount(slot, table.mass, 2 * len(cell)).reshape(2, -1)
        # A small arm shows too little noise, and none where it has no rows. As in Agresti and
        # Caffo's interval, it gets that of two more units, spread like both arms together.
        pooled = masses.sum(axis=0) / arms.sum(axis=1)[cell]
        extra = np.sqrt((arms**2 / rows * np.minimum(2 / units, 1))[cell].T * pooled)
        scores = Scores.grouped(slot, masses.size, np.ones((len(slot), 1)))
        finish = partial(_cdfs_at, thresholds, masses)
        sampler = SumSampler(table.units, [scores], finish, 4 * masses.size, [extra.ravel()])
        return thresholds, sampler, 1 / np.sum(arms.sum(axis=1) ** 2)

    def _alone(self) -> Table:
        """Return the table of the one cell, with the whole sample's units and their correction."""
        table = self._table
        kept, total = table.cell == self._cell, table.mass @ (table.cell == self._cell)
        select = sparse.eye_array(len(kept), format="csr")[:, np.flatnonzero(kept)] / total
        jackknife = table.units.jackknife and table.units.jackknife.merged(select)
        units = replace(table.units, matrix=table.units.matrix @ select, jackknife=jackknife)
        return replace(table.keep_cells(np.arange(table.n_cells) == self._cell), units=units)

    def effects(self) -> tuple[Array, Array]:
        """See `ConditionalCdfs.effects`."""
        table = self._table
        inside = (
            np.ones(len(table.cell)) if self._cell is None else 1.0 * (table.cell == self._cell)
        )
        outcome = table.outcome - table.mass @ table.outcome
        means = (table.by_arm(table.mass * outcome) / table.by_arm(table.mass))[table.cell]
        effect = means[:, 1] - means[:, 0]
        p, treated = CellAdjustment(table).propensity[table.cell], table.treatment == 1
        residual = np.where(treated, (outcome - means[:, 1]) / p, (means[:, 0] - outcome) / (1 - p))
        estimates, influence = [], []
        for member, chance in ((inside, inside), (inside * treated, inside * p)):
            total = table.mass @ member
            estimates.append(table.mass @ (member * effect) / total)
            influence.append((member * (effect - estimates[-1]) + chance * residual) / total)
        return np.array(estimates), np.column_stack(influence)

    def within(self, cell: int) -> "EmpiricalCdfs":
        """See `ConditionalCdfs.within`."""
        return EmpiricalCdfs(self._table, self._support, cell)

    def by_cell(self) -> Iterator[tuple[Array, CellBlock]]:
        """See `ConditionalCdfs.by_cell`."""
        return zip((bucket.cells for bucket in self._buckets), self.estimate.blocks(), strict=True)
