"""Look for covariate groups in which the instrument moves the treatment the other way."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.basis import indicators
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.formats import pvalue_text
from ivsensitivity._core.input.covariates import Covariates

_LEVEL = 0.05
_MOST_VALUES = 20  # a numeric covariate with more is cut at its quintiles
_PEEK = 20_000
_LEAST_UNITS = 2.5  # in effect, in each arm of a group

# A partition's names for its groups, and their shares, first stages and one-sided p-values.
Tested = tuple[Callable[[int], str], Array, Array, Array]


@dataclass(frozen=True)
class Reversal:
    """Groups whose first stage is significantly of the other sign, which refutes monotonicity."""

    pvalue: float  # of the worst group, adjusted for all that were tested
    defiers: float  # the least share of the whole sample that the groups' estimates imply
    groups: int
    share: float  # of the sample in those groups
    where: str  # the worst group
    first_stage: float  # in that group, with the sample's counted as positive

    @property
    def sentence(self) -> str:
        """What a summary says."""
        pvalue = pvalue_text(self.pvalue)
        more = self.groups - 1
        others = f", as it does in {more:,} other group{'s' * (more > 1)}" if more else ""
        return (
            f"The data contradict monotonicity. Where {self.where}, the instrument moves the "
            f"treatment the opposite way (first stage {self.first_stage:.3g}; {pvalue}, adjusted "
            f"for the number of groups tested){others}. That puts defiers at about "
            f"{float(f'{100 * self.defiers:.2g}'):g}% of the whole sample or more, and the "
            "baseline estimate need not be an average of anyone's effects."
        )


class Partition(NamedTuple):
    """One way of grouping the cells."""

    group: Array  # of each cell
    describe: Callable[[int], str]


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)


def _describe_cell(covariates: Covariates, cell: int) -> str:
    frame = covariates.take(np.array([cell])).to_frame()
    return " and ".join(f"{name} = {_text(column.iloc[0])}" for name, column in frame.items())


def _describe_level(name: str, levels: Any, level: int) -> str:
    return f"{name} = {_text(levels[level])}"


def _describe_bin(name: str, cuts: Array, position: int) -> str:
    if position == len(cuts):
        return f"{name} > {cuts[-1]:.4g}"
    return (f"{cuts[position - 1]:.4g} < " if position else "") + f"{name} <= {cuts[position]:.4g}"


def partitions(covariates: Covariates, by_cell: bool) -> Iterator[Partition]:
    """Yield the cells, if they are the first step, and the levels or bins of each covariate."""
    size = covariates.size
    if by_cell:
        yield Partition(np.arange(size), partial(_describe_cell, covariates))
    for name, values in covariates.factors.items():
        if values.ndim > 1:  # a spline's columns mean nothing one at a time
            continue
        peek = values[:: size // _PEEK + 1]
        if isinstance(values, pd.Categorical) or len(pd.unique(peek)) <= _MOST_VALUES:
            codes, levels = pd.factorize(values, sort=True)
            if len(levels) > 1 and not (by_cell and len(levels) == size):
                yield Partition(codes, partial(_describe_level, name, levels))
        else:
            cuts = np.unique(np.quantile(peek, [0.2, 0.4, 0.6, 0.8], method="lower"))
            codes = sum((values > cut for cut in cuts), np.zeros(size, dtype=np.int64))
            yield Partition(codes, partial(_describe_bin, name, cuts))


class GroupContrasts:
    """The arms' difference in a dose from 0 to 1 within groups of cells, tested one-sidedly."""

    def __init__(self, design: Design, dose: Array) -> None:
        table, units = design.table, design.table.units
        propensity = design.adjustment.propensity[table.cell]
        self.table, self.dose, self.arm = table, dose, table.instrument.astype(np.int64)
        self.weight = 1 / np.where(self.arm, propensity, 1 - propensity)
        self.mass = self.weight * table.mass
        if units.clustered:  # rows of one entry are then taken to weigh the same
            self.square = self.mass**2 / table.count
        else:
            self.square = self.weight**2 * (units.copies @ units.matrix.power(2))

    def __call__(self, group: Array) -> tuple[Array, Array, Array]:
        """Return each group's share, first stage and p-value; NaN where it has too few units."""
        size, group = int(group.max()) + 1, group[self.table.cell]
        slot = 2 * group + self.arm

        def total(values: Array) -> Array:
            return np.bincount(slot, values, 2 * size).reshape(size, 2)

        mass = np.maximum(total(self.mass), 1e-150)
        mean = total(self.mass * self.dose) / mass
        residual = self.dose - mean.ravel()[slot]
        concentration, squares = total(self.square) / mass**2, residual**2
        own = total(self.square * squares) / mass**2 / np.maximum(1 - concentration, 1e-9)
        gap = mean[:, 1] - mean[:, 0]
        # In a small arm the dose may not vary at all, so the pooled variance is a floor.
        pooled = np.mean(total(self.mass * squares) / mass, axis=1) + gap**2 / 4
        variance = np.maximum(own.sum(axis=1), pooled * concentration.sum(axis=1))
        if self.table.units.clustered:
            clustered, concentration = self._clustered(slot, mass.ravel(), residual)
            variance = np.maximum(variance, clustered)
        effective = np.where(concentration > 0, 1 / np.maximum(concentration, 1e-300), 0).min(
            axis=1
        )
        df = np.where(effective >= _LEAST_UNITS, effective - 1, np.nan)
        pvalue = stdtr(df, gap / np.sqrt(np.maximum(variance, 1e-20)))
        return np.bincount(group, self.table.mass, size), gap, pvalue

    def _clustered(self, slot: Array, mass: Array, residual: Array) -> tuple[Array, Array]:
        """Return each group's jackknife variance, and each arm's sum of squared cluster shares."""
        matrix, weight, size = self.table.units.matrix, self.weight / mass[slot], len(mass)
        shares = matrix @ indicators(slot, size, weight)
        inflation = shares.copy()
        inflation.data = 1 / np.maximum(1 - shares.data, 1e-9)
        moves = (matrix @ indicators(slot, size, weight * residual)).multiply(inflation).tocsc()
        variance = (moves[:, 1::2] - moves[:, ::2]).power(2).sum(axis=0)
        return variance, shares.power(2).sum(axis=0).reshape(-1, 2)


def find_reversal(design: Design, baseline: Baseline) -> Reversal | None:
    """Test that no covariate group's first stage has the sign opposite to the sample's.

    Return None unless one does at the 5% level. The outcome plays no part.
    """
    table = design.table
    if table.n_cells == 1:
        return None
    span = float(np.ptp(table.treatment.astype(float)))
    sign = -1.0 if baseline.first_stage < 0 else 1.0
    contrasts = GroupContrasts(design, sign * (table.treatment - table.treatment.min()) / span)
    parts = partitions(design.covariates, design.adjustment.kind == "cells")
    return worst_reversal([(part.describe, *contrasts(part.group)) for part in parts], span)


def worst_reversal(tested: list[Tested], span: float = 1.0) -> Reversal | None:
    """Return the significant reversal that implies most defiers, if there is one.

    Bonferroni's adjustment gives each partition an equal part of the 5% level, which its groups
    share. The first stages are in units of ``span``, the treatment's range.
    """
    tested = [found for found in tested if np.isfinite(found[-1]).any()]
    reversals = []
    for describe, share, gap, pvalue in tested:
        adjusted = pvalue * np.isfinite(pvalue).sum() * len(tested)
        if (reverse := adjusted < _LEVEL).any():
            worst = int(np.nanargmin(adjusted))
            reversals.append(
                Reversal(
                    pvalue=float(adjusted[worst]),
                    # No defier's dose can fall by more than its whole range.
                    defiers=float(-share[reverse] @ gap[reverse]),
                    groups=int(reverse.sum()),
                    share=float(share[reverse].sum()),
                    where=describe(worst),
                    first_stage=float(gap[worst] * span),
                )
            )
    return max(reversals, key=lambda found: (round(found.defiers, 9), -found.groups), default=None)
