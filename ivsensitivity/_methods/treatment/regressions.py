"""A logit for the treatment and a regression for the outcome: Masten and Poirier's appendix B."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import LogitAdjustment
from ivsensitivity._core.design.table import sum_by
from ivsensitivity._core.inference.resampling import Sampler, TableSampler
from ivsensitivity._methods.treatment.conditional_cdfs import Blocks, ConditionalCdfs, Support
from ivsensitivity._methods.treatment.distributions import ArmCdf, CellBlock
from ivsensitivity._methods.treatment.outcome_regression import (
    PRECISION,
    OutcomeRegression,
    QuantileRegression,
)

# Numbers in one arm of one block.
_BLOCK = 2**19
# Bootstrap draws average over about this many covariate values.
_REPRESENTATIVES = 250


@dataclass
class _FittedBlocks(Blocks):
    """Coefficients, from which the distributions are built a block at a time."""

    regression: OutcomeRegression
    support: Support
    basis: Array  # [cell, column]
    logit: Array  # [draw, column]
    coefficients: Array  # [draw, level, column]
    share: Array  # [draw, cell]

    def __post_init__(self) -> None:
        self.size = self.share.size
        self.atoms = self.size * self.coefficients.shape[1]

    def _arm(self, basis: Array, treatment: int) -> ArmCdf:
        columns = self.regression.columns(basis, treatment)
        values, cdf = self.regression.distribution(self.coefficients, columns)
        if self.support is not None:
            ends = [(0, 0), (0, 0), (1, 1)]
            values, cdf = np.pad(values, ends), np.pad(cdf, ends)
            # A linear quantile can pass the known range. It is left there, so means do not move.
            values[..., 0] = np.minimum(values[..., 1], self.support[0])
            values[..., -1] = np.maximum(values[..., -2], self.support[1])
            cdf[..., -1] = 1.0
        return ArmCdf(values, cdf, expit((2 * treatment - 1) * self.logit @ basis.T))

    def blocks(self) -> Iterator[CellBlock]:
        step = max(1, _BLOCK * len(self.basis) // self.atoms)
        for i in range(0, len(self.basis), step):
            basis = self.basis[i : i + step]
            yield CellBlock(self._arm(basis, 0), self._arm(basis, 1), self.share[:, i : i + step])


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
        self.estimate = _FittedBlocks(
            regression,
            support,
            adjustment.basis[self._cells],
            adjustment.logit.params[None],
            regression.coefficients[None],
            self._share[None],
        )
        levels = len(regression.coefficients)
        quantiles = isinstance(regression, QuantileRegression)
        self.description = f"linear regression at {levels} quantiles" if quantiles else "logit"
        self.description += ", by arm" if regression.interact else ", additive in the treatment"

    def _representatives(self) -> tuple[Array, Array]:
        """Return a group for each cell, and the cell that stands for each group in the draws.

        The cells are cut into runs by propensity, and the one at the middle of a run stands for
        it. That is a systematic sample, so the spread of the draws is kept at a cost that does
        not grow with the rows. Clusters are left whole, as runs would mix them.
        """
        table = self._adjustment.table
        if self._cell is not None:
            return np.zeros(table.n_cells, dtype=int), self._cells
        if table.n_cells <= _REPRESENTATIVES or table.units.clustered:
            return self._cells, self._cells
        p = self._adjustment.propensity
        order = np.argsort(p, kind="stable")
        # Bounds move most where one arm is rare, so the runs are shorter there.
        weight = (self._share / np.minimum(p, 1 - p))[order]
        weight *= _REPRESENTATIVES / weight.sum()
        end = np.cumsum(weight)
        chosen = np.unique(np.searchsorted(end, np.arange(_REPRESENTATIVES) + 0.5))
        middle = end - weight / 2
        group = np.empty(table.n_cells, dtype=int)
        group[order] = np.searchsorted((end[chosen[:-1]] + middle[chosen[1:]]) / 2, middle)
        return group, order[chosen]

    def _logit_scores(self) -> Array:
        table = self._adjustment.table
        return table.treatment - self._adjustment.propensity[table.cell]

    def _reduce(self, group: Array, size: int, mass: Array) -> Array:
        """Return both sets of coefficients after one Newton step, and the groups' shares."""
        adjustment, regression = self._adjustment, self._regression
        table = adjustment.table
        change = mass - table.mass
        score = sum_by(change * self._logit_scores(), table.cell, table.n_cells) @ adjustment.basis
        logit = adjustment.logit.params + score @ adjustment.logit.bread
        coefficients = (regression.coefficients + regression.shift(change)).reshape(len(mass), -1)
        return np.hstack([logit, coefficients, sum_by(mass, group[table.cell], size)])

    def _finish(self, cells: Array, theta: Array) -> Blocks:
        basis, shape = self._adjustment.basis[cells], self._regression.coefficients.shape
        logit, coefficients, share = np.split(theta, [basis.shape[1], -len(cells)], axis=1)
        coefficients = coefficients.reshape(-1, *shape)
        return _FittedBlocks(self._regression, self._support, basis, logit, coefficients, share)

    def sampler(self) -> Sampler:
        """See `ConditionalCdfs.sampler`."""
        units = self._adjustment.table.units
        group, cells = self._representatives()
        reduce, finish = partial(self._reduce, group, len(cells)), partial(self._finish, cells)
        sampler = TableSampler(units.matrix, units.copies, reduce, finish)
        sampler.width = max(sampler.width, len(cells) * len(self._regression.coefficients))
        return sampler

    def effects(self) -> tuple[Array, Array]:
        """See `ConditionalCdfs.effects`."""
        adjustment, regression = self._adjustment, self._regression
        table, basis, p = adjustment.table, adjustment.basis, adjustment.propensity
        control, treated = (regression.columns(basis, arm) for arm in (0, 1))
        (mean0, slope0), (mean1, slope1) = regression.mean(control), regression.mean(treated)
        share = np.zeros(table.n_cells)
        share[self._cells] = self._share
        estimates, influences = [], []
        for tilt, tilt_slope in ((np.ones_like(p), np.zeros_like(p)), (p, p * (1 - p))):
            weight = share * tilt / (share @ tilt)
            estimates.append(weight @ (mean1 - mean0))
            gap = (mean1 - mean0 - estimates[-1]) * (share > 0) / (share @ tilt)
            through_logit = basis @ (adjustment.logit.bread @ ((share * tilt_slope * gap) @ basis))
            influences.append(
                regression.influence((weight * slope1) @ treated - (weight * slope0) @ control)
                + (tilt * gap)[table.cell]
                + through_logit[table.cell] * self._logit_scores()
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
