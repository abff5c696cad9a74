"""The results of TreatmentBreakdown."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.base.claim_results import ClaimResults
from ivsensitivity._core.base.yardsticks import Calibrated
from ivsensitivity._core.errors import check_between, check_choice, check_count, warn
from ivsensitivity._core.inference.bands import BANDS
from ivsensitivity._core.inference.epsilon import REPS, SAMPLES, STEPS, check_steps, simulate_steps
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.limits import MAX_REPS
from ivsensitivity._core.report.findings import Findings
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.frontier import FrontierBand
from ivsensitivity._core.search.parameters import flatten
from ivsensitivity._methods.treatment.conditional_cdfs import HeldBlocks, stacked
from ivsensitivity._methods.treatment.fit import TreatmentFit
from ivsensitivity._methods.treatment.report import findings
from ivsensitivity._methods.treatment.targets import JOINT


class TreatmentBreakdownResults(Calibrated, ClaimResults):
    """Bounds, breakdown points and frontiers in ``c`` and ``t``.

    The targets, with their options, are:

    - ``ate`` and ``att``, which are also the entries of ``params``;
    - ``qte`` (``quantile=0.5``), the difference between the potential outcomes' quantiles;
    - ``benefit`` (``threshold=0``), the share whose effect exceeds the threshold, and ``dte``,
      the share whose effect does not. Only these two depend on ``t``;
    - ``mean``, ``quantile`` (``quantile=0.5``) and ``cdf`` (``outcome=``) of the potential outcome
      that ``treatment`` names: 1 by default, or 0.
    """

    _fit: TreatmentFit

    def _findings(self, claim: Claim, options: Mapping[str, Any]) -> Findings:
        return findings(self._fit, claim, options)

    def by_cell(self, target: str, **sensitivity: Any) -> pd.DataFrame:
        """Return a target's identified set given each covariate value.

        Parameters
        ----------
        target : str
            One of the model's targets: ``"ate"`` gives the conditional average effects.
        **sensitivity : float
            ``c``, ``t`` and any option of the target.

        Returns
        -------
        DataFrame
            Indexed by the covariates, with columns ``cell`` (the number that `conditional`
            takes), ``nobs``, ``share``, ``propensity``, ``lower`` and ``upper``.
        """
        fit = self._fit
        chosen = fit.target(target, sensitivity)
        values, shape = flatten(fit.settings(sensitivity, [chosen]))
        if shape:
            raise ValueError("by_cell takes single numbers. For arrays, use conditional(cell).")
        table = fit.design.table
        ends = np.zeros((table.n_cells, 2))
        for cells, block in fit.cdfs.by_cell():
            ends[cells] = np.hstack(fit.bounds(HeldBlocks([stacked(block)]), chosen, values))
        lower, upper = ends.clip(*fit.range(chosen)).T
        columns = {
            "cell": np.arange(table.n_cells),
            "nobs": table.by_arm(table.count).sum(axis=1).astype(np.int64),
            "share": np.bincount(table.cell, table.mass),
            "propensity": fit.design.adjustment.propensity,
            "lower": lower,
            "upper": upper,
        }
        frame = pd.DataFrame(columns, index=fit.design.covariates.to_index())
        return frame if fit.cell is None else frame.iloc[[fit.cell]]

    def conditional(self, cell: int) -> "TreatmentBreakdownResults":
        """Return the results given one covariate value, with every method of these.

        Parameters
        ----------
        cell : int
            A number from the ``cell`` column of `by_cell`.

        Returns
        -------
        TreatmentBreakdownResults
            Its ``nobs`` is still the whole sample's, which is what the bootstrap redraws. With
            cells, the correction for few clusters counts the cell's own, and an arm with only one
            leaves no standard error.
        """
        fit = self._fit
        cell = check_count("cell", cell, 0, fit.design.table.n_cells - 1)
        return type(self)(self.model, fit.within(cell))

    def choose_epsilon(
        self,
        claim: str | None = None,
        *,
        grid: Any = None,
        axes: tuple[str, str] | None = None,
        alpha: float = 0.05,
        reps: int = REPS,
        rng: Seed = None,
        band: str = "studentized",
        ratios: Any = STEPS,
        samples: int = SAMPLES,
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
        plane = self._fit.plane(self._fit.claim(claim, fixed), axes, fixed)
        experiment = self._fit.experiment(plane, plane.grid(grid), band)
        coverage, area, best = simulate_steps(experiment, bootstrap, steps, samples)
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
        """Return a frontier with Masten and Poirier's smoothed band, which needs no epsilon.

        The bounds on ``benefit`` and ``dte`` are replaced by smooth ones that lie outside them.
        The ordinary bootstrap gives a band for that lower frontier, and so for the true one.
        That needs large cells and a clear effect, so this method warns.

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
        plane = self._fit.plane(self._fit.claim(claim, fixed), axes, fixed)
        if not any(atom.target.name in JOINT for atom in plane.search.claim.atoms):
            raise ValueError(
                "smoothed_band needs a claim about benefit or dte. The other bounds are smooth "
                "already: use frontier_band."
            )
        points = plane.grid(grid)
        bootstrap.check_size(len(points))
        warn(
            "smoothed_band can cover far less often than it states where an effect is small or "
            "cells are many: noise alone then makes people seem to benefit. frontier_band is "
            "valid there."
        )
        smooth = replace(self._fit, evaluator=replace(self._fit.evaluator, kappa=kappa))
        found = smooth.band(
            replace(plane, search=smooth.search(plane.search.claim)), points, bootstrap, band
        )
        values = plane.search.solve(plane.paths(points))
        return replace(
            found,
            values=values,
            _plane=plane,
            lower=np.minimum(found.lower, values),
            band=f"{band}, smoothed with kappa={kappa:g}",
        )
