"""The smoothed bootstrap's population: the sample, with logistic noise added to the outcome."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import logit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import CellAdjustment
from ivsensitivity._core.design.bins import SCALE_VALUES
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.input.sample import Sample

# The normal-reference bandwidth of a logistic kernel for a cdf, over sd * n ** (-1 / 3).
_RULE = (36 * np.pi**0.5 / np.pi**4) ** (1 / 3)
_ATOMS = 200_000
_MOST_ROWS = 100_000


class SmoothedPopulation:
    """Draws samples like the one in a design with cells and no instrument."""

    def __init__(self, design: Design, support: tuple[float, float] | None) -> None:
        table = design.table
        if table.nobs > _MOST_ROWS:
            raise ValueError(
                f"Choosing epsilon redraws the sample row by row, and {table.nobs:,} observations "
                f"are more than its limit of {_MOST_ROWS:,}. Give epsilon as a number."
            )
        self._design, self._support = design, support or (-np.inf, np.inf)
        arm = table.cell, table.treatment
        mass = table.by_arm(table.mass)
        centred = table.outcome - (table.by_arm(table.mass * table.outcome) / mass)[arm]
        spread = np.sqrt(table.by_arm(table.mass * centred**2) / mass)
        # Halved, as Masten and Poirier do.
        self.bandwidth = (_RULE / 2 * spread * table.by_arm(table.count) ** (-1 / 3))[arm]
        # Noise would change what is estimated of a discrete outcome.
        if len(np.unique(table.outcome)) <= SCALE_VALUES:
            self.bandwidth = np.zeros_like(self.bandwidth)

    def _table(self, entry: Array, noise: Array, weight: Array, groups: Array | None) -> Design:
        """Return the design of these entries, less any cell that lacks an arm."""
        design, table = self._design, self._design.table
        present = table.by_arm(np.bincount(entry, minlength=len(table.cell))).min(axis=1) > 0
        if not present.any():
            raise DataError("The sample is too small to choose epsilon. Give it as a number.")
        kept = present[table.cell[entry]]
        entry, covariates = entry[kept], design.covariates.take(np.flatnonzero(present))
        sample = Sample(
            info=design.info,
            outcome=np.clip(
                table.outcome[entry] + self.bandwidth[entry] * noise[kept], *self._support
            ),
            treatment=table.treatment[entry],
            instrument=None,
            cell=(np.cumsum(present) - 1)[table.cell[entry]],
            covariates=covariates,
            weight=weight[kept],
            freq=None,
            groups=None if groups is None else np.unique(groups[kept], return_inverse=True)[1],
        )
        return replace(design, covariates=covariates, adjustment=CellAdjustment(Table.of(sample)))

    def whole(self) -> Design:
        """Return the population, with each kernel cut into many slices of equal mass."""
        mass = self._design.table.mass
        size = int(np.clip(_ATOMS // len(mass), 16, 2_000))
        entry = np.repeat(np.arange(len(mass)), size)
        noise = np.tile(logit((np.arange(size) + 0.5) / size), len(mass))
        return self._table(entry, noise, mass[entry], None)

    def sample(self, generator: np.random.Generator) -> Design:
        """Draw as many rows, or whole clusters, as the sample has."""
        units = self._design.table.units
        total = units.copies.sum()
        picks = np.repeat(
            np.arange(len(units.copies)), generator.multinomial(total, units.copies / total)
        )
        rows = sparse.coo_array(units.matrix[picks])
        noise = generator.logistic(size=rows.nnz)
        return self._table(rows.col, noise, rows.data, rows.row if units.clustered else None)
