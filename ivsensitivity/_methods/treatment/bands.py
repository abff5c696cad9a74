"""Masten and Poirier's two refinements of the band: a chosen epsilon, and population smoothing."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array, Seed
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import check_between, check_choice, check_count
from ivsensitivity._core.inference.bands import BANDS
from ivsensitivity._core.inference.epsilon import STEPS, check_steps, simulate_steps
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.limits import MAX_REPS
from ivsensitivity._core.search.frontier import FrontierBand, Plane
from ivsensitivity._methods.treatment.cells import EmpiricalCdfs
from ivsensitivity._methods.treatment.core import TreatmentCore
from ivsensitivity._methods.treatment.smoothed_population import SmoothedPopulation
from ivsensitivity._methods.treatment.targets import JOINT

_SAMPLES, _REPS = 500, 199


@dataclass(frozen=True)
class _Experiment:
    """The band, run on samples from a smoothed population whose frontier is known."""

    results: TreatmentCore
    population: SmoothedPopulation
    plane: Plane
    points: Array
    band: str

    def refit(self, design: Design) -> tuple[TreatmentCore, Plane]:
        support = self.results._support
        fitted = TreatmentCore(
            self.results.model, design, EmpiricalCdfs(design.table, support), support
        )
        return fitted, replace(self.plane, search=fitted._search(self.plane.search.claim))

    def truth(self) -> Array:
        _, plane = self.refit(self.population.whole())
        return plane.search.solve(plane.paths(self.points))

    def draw(
        self, truth: Array, generator: np.random.Generator
    ) -> Callable[[Bootstrap], tuple[bool, float]]:
        fitted, plane = self.refit(self.population.sample(generator))

        def run(bootstrap: Bootstrap) -> tuple[bool, float]:
            found = fitted._band(plane, self.points, bootstrap, self.band)
            return bool(np.all(found.lower <= truth + 1e-9)), found.lower_area

        return run


class TreatmentBands(TreatmentCore):
    """Adds `choose_epsilon` and `smoothed_band`."""

    def _simulate(
        self,
        plane: Plane,
        points: Array,
        bootstrap: Bootstrap,
        band: str,
        steps: Array,
        samples: int,
    ) -> tuple[Array, Array, int]:
        if not isinstance(self._cdfs, EmpiricalCdfs) or self._cell is not None:
            raise ValueError(
                "Epsilon can be chosen only for the whole sample under adjust='cells': the "
                "smoothed bootstrap redraws outcomes within cells. Give epsilon as a number."
            )
        population = SmoothedPopulation(self._design, self._support)
        experiment = _Experiment(self, population, plane, points, band)
        return simulate_steps(
            partial(experiment.draw, experiment.truth()), bootstrap, steps, samples
        )

    def _choose_step(
        self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str
    ) -> Bootstrap:
        reps = min(bootstrap.reps, max(_REPS, math.ceil(10 / bootstrap.alpha) - 1))
        steps = np.array(STEPS)
        *_, best = self._simulate(
            plane, points, replace(bootstrap, reps=reps), band, steps, _SAMPLES
        )
        return replace(bootstrap, step=float(steps[best]))

    def choose_epsilon(
        self,
        claim: str | None = None,
        *,
        grid: Any = None,
        axes: tuple[str, str] | None = None,
        alpha: float = 0.05,
        reps: int = _REPS,
        rng: Seed = None,
        band: str = "studentized",
        ratios: Any = STEPS,
        samples: int = _SAMPLES,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **fixed: Any,
    ) -> pd.DataFrame:
        """Estimate the band's coverage at several values of epsilon, by a smoothed bootstrap.

        ``frontier_band(epsilon="auto")`` runs this and takes the chosen row. It computes
        ``samples * len(ratios)`` bands, which takes minutes at the defaults.

        Parameters
        ----------
        claim, grid, axes, alpha, rng, band, n_jobs, progress, **fixed
            As in `frontier_band`.
        reps : int
            The number of bootstrap draws in each simulated band.
        ratios : sequence of float
            The candidates for epsilon, as multiples of ``1 / sqrt(nobs)``.
        samples : int
            How many samples to draw from the kernel-smoothed data.

        Returns
        -------
        DataFrame
            A row per ratio, with ``epsilon``, ``coverage``, the mean area under the band as
            ``lower_area``, and ``chosen``, which marks the coverage nearest to ``1 - alpha``.
        """
        check_choice("band", band, BANDS)
        steps, samples = check_steps(ratios), check_count("samples", samples, 1, MAX_REPS)
        bootstrap = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        plane = self._plane(claim, axes, fixed)
        coverage, area, best = self._simulate(
            plane, plane.grid(grid), bootstrap, band, steps, samples
        )
        columns = {"epsilon": steps / self.nobs**0.5, "coverage": coverage, "lower_area": area}
        frame = pd.DataFrame(columns, index=pd.Index(steps, name="ratio"))
        return frame.assign(chosen=np.arange(len(steps)) == best)

    def smoothed_band(
        self,
        claim: str,
        *,
        kappa: float = 200.0,
        grid: Any = None,
        axes: tuple[str, str] | None = None,
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        band: str = "studentized",
        n_jobs: int | None = None,
        progress: bool | None = None,
        **fixed: Any,
    ) -> FrontierBand:
        """Return a frontier with the band of supplement D, which needs no epsilon.

        The bounds on ``benefit`` and ``dte`` are replaced by smooth ones that lie outside them.
        The ordinary bootstrap gives a band for that lower frontier, and so for the true one.

        Parameters
        ----------
        claim : str
            A claim that involves ``benefit`` or ``dte``.
        kappa : float
            The sharpness of every smooth maximum and step, above 1. A smaller value gives a
            smoother bound and a lower band.
        grid, axes, alpha, reps, rng, band, n_jobs, progress, **fixed
            As in `frontier_band`.

        Returns
        -------
        FrontierBand
            Its ``values`` are the estimated frontier itself, not the smooth one.
        """
        check_choice("band", band, BANDS)
        kappa = check_between("kappa", kappa, 1, np.inf)
        bootstrap = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        plane = self._plane(claim, axes, fixed)
        if not any(atom.target.name in JOINT for atom in plane.search.claim.atoms):
            raise ValueError(
                "smoothed_band needs a claim about benefit or dte. The other bounds are smooth "
                "already: use frontier_band."
            )
        points = plane.grid(grid)
        bootstrap.check_size(len(points))
        smooth = copy.copy(self)
        smooth._evaluator = replace(self._evaluator, kappa=kappa)
        found = smooth._band(
            replace(plane, search=smooth._search(plane.search.claim)), points, bootstrap, band
        )
        values = plane.search.solve(plane.paths(points))
        return replace(
            found,
            values=values,
            _plane=plane,
            lower=np.minimum(found.lower, values),
            band=f"{band}, smoothed with kappa={kappa:g}",
        )
