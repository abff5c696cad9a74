"""A logit for the treatment and a regression for the outcome: Masten and Poirier's appendix B."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import expit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import LogitAdjustment
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.bins import SCALE_VALUES
from ivsensitivity._core.inference.resampling import Sampler
from ivsensitivity._methods.treatment.conditional_cdfs import Blocks, ConditionalCdfs, HeldBlocks
from ivsensitivity._methods.treatment.distributions import ArmCdf, CellBlock, Support
from ivsensitivity._methods.treatment.outcome_regression import (
    PRECISION,
    OutcomeRegression,
    residual_scores,
)
from ivsensitivity._methods.treatment.sums import Scores, SumSampler
from ivsensitivity._methods.treatment.thresholds import Contest, ThresholdCdfs, Thresholds

# Numbers in one arm of one block.
_BLOCK = 2**18
# Draws average over about this many covariate values, and a root search starts from more.
_REPRESENTATIVES, _FOR_THRESHOLDS, _FOR_SEARCH = 256, (25, 100), 2_000
_MOST_THRESHOLDS = 60


@dataclass
class _FittedBlocks(Blocks):
    """Coefficients, from which the distributions are built a block at a time."""

    regression: OutcomeRegression
    support: Support
    cells: Array
    propensity: Array  # [draw, cell]
    coefficients: Array  # [draw, coefficient]
    share: Array  # [draw, cell]

    def __post_init__(self) -> None:
        self.size = self.share.size
        self.atoms = self.size * self.regression.atoms

    def fitted(self, treatment: int, some: slice = slice(None)) -> tuple[Array, Array]:
        columns = self.regression.columns(self.cells[some], treatment)
        return self.regression.distribution(self.coefficients, columns)

    def _arm(self, treatment: int, some: slice) -> ArmCdf:
        values, cdf = self.fitted(treatment, some)
        if self.support is not None:
            ends = [(0, 0), (0, 0), (1, 1)]
            values, cdf = np.pad(values, ends), np.pad(cdf, ends)
            # A linear quantile can pass the known range. It is left there, so means do not move.
            values[..., 0] = np.minimum(values[..., 1], self.support[0])
            values[..., -1] = np.maximum(values[..., -2], self.support[1])
            cdf[..., -1] = 1.0
        p = self.propensity[:, some]
        return ArmCdf(values, cdf, p if treatment else 1 - p)

    def blocks(self) -> Iterator[CellBlock]:
        step = max(1, _BLOCK * len(self.cells) // self.atoms)
        for some in (slice(i, i + step) for i in range(0, len(self.cells), step)):
            yield CellBlock(self._arm(0, some), self._arm(1, some), self.share[:, some])


def _cdfs_at(
    fitted: Array, read: list[tuple[Array, Any]], p: Array, coefficients: Array, share: Array
) -> ThresholdCdfs:
    """Move each arm's cdf linearly. Sorting perturbed quantiles would smooth their noise away."""
    cdfs = [cdf + (coefficients - fitted) @ jacobian.T for cdf, jacobian in read]
    return ThresholdCdfs(np.stack(cdfs, axis=1), p, share)


def _runs(group: Array, key: Array, weight: Array, pieces: int) -> tuple[Array, Array, Array]:
    """Cut each group into runs of equal weight, in the order of ``key``.

    Return each item's run, the order, and in that order each item's end within its group.
    """
    order = np.lexsort((key, group))
    total = np.bincount(group, weight)
    end = np.cumsum(weight[order] / total[group[order]])
    run = np.empty(len(key), dtype=int)
    run[order] = (end - weight[order] / total[group[order]] / 2) * pieces
    return np.unique(run, return_inverse=True)[1], order, end


class RegressionCdfs(ConditionalCdfs):
    """Fitted distributions at each distinct covariate value."""

    precision = PRECISION

    def __init__(
        self,
        adjustment: LogitAdjustment,
        regression: OutcomeRegression,
        support: Support,
        cell: int | None = None,
    ) -> None:
        self._adjustment, self._regression = adjustment, regression
        self._support, self._cell = support, cell
        table = adjustment.table
        self._cells = np.arange(table.n_cells) if cell is None else np.array([cell])
        share = np.bincount(table.cell, table.mass)[self._cells]
        self._share = share / share.sum()
        self.estimate = self._fitted(self._cells, self._share)
        self.description = regression.description
        self.description += ", by arm" if regression.interact else ", additive in the treatment"

    @cached_property
    def rough(self) -> Blocks | None:
        """See `ConditionalCdfs.rough`."""
        if len(self._cells) <= 2 * _FOR_SEARCH:
            return None
        return HeldBlocks(list(self._fitted(*self._representatives(_FOR_SEARCH)[1:]).blocks()))

    def caution(self, targets: Collection[str], c: float) -> str:
        """See `ConditionalCdfs.caution`."""
        values = len(np.unique(self._adjustment.table.outcome))
        return (
            f"The outcome has only {values} values, and quantile regressions need a continuous "
            "one, so limits can be too narrow. Coarsen the covariates and use adjust='cells'."
        ) * (2 < values <= SCALE_VALUES)

    def _fitted(self, cells: Array, share: Array) -> _FittedBlocks:
        regression, p = self._regression, self._adjustment.propensity[None, cells]
        return _FittedBlocks(
            regression, self._support, cells, p, regression.coefficients[None], share[None]
        )

    @cached_property
    def _means(self) -> list[tuple[CovariateBasis, Array, Array]]:
        """Each arm's regressors in every cell, the fitted means, and their slopes."""
        every = np.arange(self._adjustment.table.n_cells)
        arms = (self._regression.columns(every, arm) for arm in (0, 1))
        return [(columns, *self._regression.mean(columns)) for columns in arms]

    def _representatives(self, most: int) -> tuple[Array, Array, Array]:
        """Return each cell's group, the cell that stands for each group, and the groups' shares.

        Cells with a like propensity, mean and effect form a group. That is a stratified sample,
        so the draws keep their spread at a cost that does not grow with the rows.
        """
        p, share = self._adjustment.propensity, self._share
        group = np.zeros(len(p), dtype=int)
        if len(self._cells) <= most:
            return group if self._cell is not None else self._cells, self._cells, share
        control, treated = (mean for _, mean, _ in self._means)
        keys = [p, control, treated - control] if self._regression.interact else [p, control]
        for key in keys:
            # Bounds move most where one arm is rare, so the groups are smaller there.
            pieces = round(most ** (1 / len(keys)))
            group = _runs(group, key, share / np.minimum(p, 1 - p), pieces)[0]
        _, order, end = _runs(group, p, share, 1)
        number = np.arange(group.max() + 1)
        # Multiples of the golden ratio spread the places of the chosen cells evenly.
        place = 0.001 + 0.998 * ((number + 1) * 0.6180339887 % 1)
        return group, order[np.searchsorted(end, number + place)], np.bincount(group, share)

    def _sampler(
        self,
        representatives: tuple[Array, Array, Array],
        finish: Callable[[Array, Array, Array], Any],
        width: int,
        extra: Array | None = None,
    ) -> Sampler:
        """Draw propensities, coefficients and shares, by one Newton step, and finish them."""
        table, fit = self._adjustment.table, self._adjustment.logit
        group, cells, share = representatives
        parts = [
            self._regression.scores(),
            residual_scores(fit.basis[table.cell], table.treatment - fit.fitted[table.cell]),
            Scores.grouped(group[table.cell], len(cells), np.ones((len(table.cell), 1))),
        ]
        moved = partial(self._moved, cells, share, finish)
        return SumSampler(table.units, parts, moved, width, [None, None, extra])

    def _moved(self, cells: Array, share: Array, finish: Callable[..., Any], *sums: Array) -> Any:
        (outcome, logit, mass), fit = sums, self._adjustment.logit
        index = fit.basis[cells] @ (fit.params + logit @ fit.bread).T
        coefficients = self._regression.coefficients + self._regression.shift(outcome)
        share = share + mass - share * mass.sum(axis=1, keepdims=True)
        return finish(expit(index.T), coefficients, share)

    def sampler(self) -> Sampler:
        """See `ConditionalCdfs.sampler`."""
        _, cells, _ = chosen = self._representatives(_REPRESENTATIVES)
        finish = partial(_FittedBlocks, self._regression, self._support, cells)
        return self._sampler(chosen, finish, len(cells) * self._regression.atoms)

    def at_thresholds(self, contest: Contest) -> tuple[Thresholds, Sampler, float]:
        """See `ConditionalCdfs.at_thresholds`. All cells share the coefficients' noise."""
        table = self._adjustment.table
        most = int(np.clip(table.nobs**0.5, *_FOR_THRESHOLDS))
        _, cells, share = chosen = self._representatives(most)
        state, counts, atoms = self._fitted(cells, share), table.by_arm(table.count).sum(axis=0), []
        for arm in (0, 1):
            values, cdf = state.fitted(arm)
            count = counts[arm] * np.diff(cdf, prepend=0)
            parts = np.arange(len(cells))[:, None], values - arm * contest.threshold, count
            atoms.append([part.ravel() for part in np.broadcast_arrays(*parts)])
        owner, values, count = map(np.concatenate, zip(*atoms, strict=True))
        size = np.full(len(cells), 1 / np.sum(1 / counts))
        thresholds = Thresholds.of(
            contest, self._support, (owner, values, count), size, _MOST_THRESHOLDS
        )
        regression, rows = self._regression, cells[thresholds.cell]
        read = [
            regression.cdf_at(regression.columns(rows, arm), cuts, arm != contest.upper)
            for arm, cuts in enumerate(thresholds.cuts)
        ]
        finish = partial(_cdfs_at, regression.coefficients, read)
        # Here the representatives give the bounds too, which adds an error of its own.
        extra = share if len(cells) < len(self._cells) else None
        return thresholds, self._sampler(chosen, finish, 4 * len(rows), extra), 1.0

    def effects(self) -> tuple[Array, Array]:
        """See `ConditionalCdfs.effects`."""
        adjustment, regression = self._adjustment, self._regression
        table, p = adjustment.table, adjustment.propensity
        (control, mean0, slope0), (treated, mean1, slope1) = self._means
        share = np.zeros(table.n_cells)
        share[self._cells] = self._share
        estimates, influences = [], []
        for tilt, tilt_slope in ((np.ones_like(p), np.zeros_like(p)), (p, p * (1 - p))):
            weight = share * tilt / (share @ tilt)
            estimates.append(weight @ (mean1 - mean0))
            gap = (mean1 - mean0 - estimates[-1]) * (share > 0) / (share @ tilt)
            influences.append(
                regression.influence((weight * slope1) @ treated - (weight * slope0) @ control)
                + (tilt * gap)[table.cell]
                + adjustment.through_propensity((share * tilt_slope * gap)[:, None])[:, 0]
            )
        influence = np.column_stack(influences)
        return np.array(estimates), influence - table.mass @ influence

    def within(self, cell: int) -> "RegressionCdfs":
        """See `ConditionalCdfs.within`."""
        return RegressionCdfs(self._adjustment, self._regression, self._support, cell)

    def by_cell(self) -> Iterator[tuple[Array, CellBlock]]:
        """See `ConditionalCdfs.by_cell`."""
        done = 0
        for block in self.estimate.blocks():
            size = block.share.shape[1]
            yield self._cells[done : done + size], block
            done += size
