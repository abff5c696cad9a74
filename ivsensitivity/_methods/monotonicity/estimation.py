"""From a design to the population that the bounds read, pooled or cell by cell."""

from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.design.bins import RARELY_CROSSING_VALUES
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.limits import MAX_KEPT
from ivsensitivity._core.theory.monotonicity import TOLERANCE, defier_range
from ivsensitivity._methods.monotonicity.arm_masses import ArmMasses
from ivsensitivity._methods.monotonicity.cells import SHARE_FRACTIONS, Population
from ivsensitivity._methods.monotonicity.denoising import denoise
from ivsensitivity._methods.monotonicity.outcome_grid import OutcomeGrid


@dataclass(frozen=True)
class Recipe:
    """The choices of one fit, apart from ``by_cell``."""

    grid: OutcomeGrid
    pairs: str
    ends: tuple[float, float]  # the least and greatest possible outcome
    bounded: bool  # whether the user gave those
    denoise: bool | None

    @property
    def padding(self) -> tuple[int, int]:
        """How many support points ``ends`` adds below and above the grid."""
        support = self.grid.support
        return int(self.ends[0] < support[0]), int(self.ends[1] > support[-1])

    def estimate(self, design: Design, by_cell: bool) -> tuple[Population, ArmMasses, float]:
        """Return the population, its map from the table, and the defiers that raw masses need."""
        grid = self.grid
        if by_cell:
            _check_cells(design, len(grid.support))
        arms = ArmMasses.of(design.adjustment, grid, by_cell=by_cell)
        masses, weights = arms.split(arms.joint(design.table.mass))
        needed = float(defier_range(masses)[0].max())
        noisy = by_cell or grid.smooth != "none" or len(grid.support) > RARELY_CROSSING_VALUES
        if (noisy if self.denoise is None else self.denoise) and needed > TOLERANCE:
            cells = zip(masses, arms.covariances(), strict=True)
            masses = np.array([denoise(*cell, grid.support, arms.n_cells) for cell in cells])
        masses = np.pad(masses, [(0, 0)] * 3 + [self.padding])
        support = np.union1d(grid.support, self.ends)
        return Population(masses, weights, support, self.pairs, by_cell), arms, needed


def _check_cells(design: Design, size: int) -> None:
    cells = design.table.n_cells
    if design.adjustment.kind != "cells":
        raise ValueError(
            "by_cell needs covariate cells, but the first step is a logit. Coarsen the "
            "covariates and pass adjust='cells', or leave out by_cell."
        )
    if 4 * cells * size * len(SHARE_FRACTIONS) > MAX_KEPT // 5:
        raise ValueError(
            f"{cells:,} cells with {size:,} outcome values each are too many for "
            "by_cell. Coarsen the covariates, use fewer points, or leave out by_cell."
        )
