"""What `IVMonotonicity.fit` estimates, and how to draw it again."""

from dataclasses import dataclass, replace

import numpy as np

from ivsensitivity._core.errors import check_between, check_choice
from ivsensitivity._core.inference.resampling import Bootstrap, TableSampler
from ivsensitivity._methods.monotonicity.arm_masses import ArmMasses
from ivsensitivity._methods.monotonicity.cells import Population
from ivsensitivity._methods.monotonicity.draws import Draws
from ivsensitivity._methods.monotonicity.effects import Curves
from ivsensitivity._methods.monotonicity.kinks import Directional, Smoothed
from ivsensitivity._methods.monotonicity.outcome_grid import OutcomeGrid
from ivsensitivity._methods.monotonicity.targets import Reader


@dataclass(frozen=True)
class Fit:
    """The estimated population, and the steps that led from the table to it."""

    population: Population
    arms: ArmMasses
    grid: OutcomeGrid
    padding: tuple[int, int]  # support points added below and above for outcome_bounds
    raw_least: float  # the least share of defiers before denoising
    bounded: bool  # whether the user gave outcome_bounds

    @property
    def reader(self) -> Reader:
        """The reader of targets on this support."""
        atoms = np.pad(self.grid.atoms, self.padding, constant_values=True)
        return Reader(Curves(self.population.support, atoms), self.population.pairs == "effect")

    def sampler(self) -> TableSampler:
        """Return the source of draws of P(cell, D, Y | Z)."""
        units = self.arms.adjustment.table.units
        return TableSampler(units.matrix, units.copies, self.arms.joint)

    @property
    def _cutoff(self) -> float:
        """Andrews and Soares's (2010) threshold for selecting inequalities."""
        return float(np.sqrt(np.log(self.arms.adjustment.table.nobs)))

    def tuning(self, method: str, eta: float | None) -> tuple[str, float]:
        """Check the way of bootstrapping maxima, and fill in the defaults."""
        if check_choice("method", method, ("auto", "directional", "smoothed")) == "auto":
            # Among many support points near-ties abound, and counting each as a tie is too safe.
            method = "directional" if len(self.grid.support) == 2 else "smoothed"
        if eta is not None:
            return method, check_between("eta", eta, 0, np.inf)
        return method, 1.0 if method == "smoothed" else self._cutoff

    def draws(self, bootstrap: Bootstrap, method: str, eta: float | None) -> Draws:
        """Run the bootstrap."""
        method, eta = self.tuning(method, eta)
        bootstrap.check_size(self.population.masses.size)
        sampler = self.sampler()
        joint = np.vstack([sampler.centre, bootstrap.draws(sampler, np.asarray)])
        masses, weights = self.arms.split(joint)
        masses = np.pad(masses, [(0, 0)] * 4 + [self.padding])
        drawn = replace(self.population, masses=masses, weights=weights)
        extrema = (Smoothed if method == "smoothed" else Directional)(eta, self._cutoff)
        return Draws(self.population, drawn, extrema, self.reader, bootstrap)
