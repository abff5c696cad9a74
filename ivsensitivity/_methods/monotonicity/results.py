"""The results of `IVMonotonicity`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.base.calibration import Calibrated
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.report.summary import Summary
from ivsensitivity._core.search.claims import Target
from ivsensitivity._core.search.parameters import flatten
from ivsensitivity._core.search.sets import IdentifiedSet, interval
from ivsensitivity._core.validity.instrument_tests import ValidityTests
from ivsensitivity._methods.monotonicity.frontier import MonotonicityBand
from ivsensitivity._methods.monotonicity.limits import (
    band_limits,
    breakdown_limit,
    share_limits,
    target_limits,
)
from ivsensitivity._methods.monotonicity.report import summarise
from ivsensitivity._methods.monotonicity.sets import MonotonicitySets


class IVMonotonicityResults(Calibrated, ValidityTests, MonotonicitySets):
    """Sets, regions and frontiers in the share of defiers and their distance from compliers.

    The sensitivity parameters are ``defiers``, an exact share that defaults to 0, and ``delta``,
    which defaults to no limit. A pair that the sample refutes gives an empty set. A breakdown
    point is the first value that the sample allows and at which the claim fails; it is NaN if the
    sample allows none.

    The targets are

    - ``"late"``, ``"defier_late"`` and ``"ate"``: the average effect on compliers, on defiers and
      on everyone;
    - ``"qte"``: a quantile effect, with options ``quantile=0.5`` and ``group="compliers"``;
    - ``"cdf"``: P(Y(treatment) <= outcome), with options ``outcome``, ``treatment=1`` and
      ``group="compliers"``;
    - ``"defiers"``: their share, given ``delta``.

    ``group`` is as in `cdf_bounds`.
    """

    def conf_set(  # type: ignore[override]
        self,
        target: str,
        *,
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        method: str = "auto",
        eta: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **sensitivity: Any,
    ) -> IdentifiedSet:
        """Return a set that holds the true value of a target with probability ``1 - alpha``.

        For an effect, it is empty only if the pair is rejected at level ``alpha / 10``. So it can
        be non-empty where the estimated set is empty.

        Parameters
        ----------
        target : str
            One of the model's targets.
        alpha : float
            One minus the confidence level.
        reps : int
            The number of bootstrap draws.
        rng : int or numpy.random.Generator, optional
            Seed or generator. One seed gives one result, whatever ``n_jobs``.
        method : {"auto", "directional", "smoothed"}
            Whether to bootstrap the directional derivative of each maximum in the bounds, or a
            smooth function that lies on its safe side. ``"auto"`` takes the first for a binary
            outcome and the second for any other.
        eta : float, optional
            In standard errors: how close two arguments of a maximum must be to count as tied
            (default ``sqrt(log(nobs))``), or the width over which it is smoothed (default 1).
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool, optional
            Whether to show a progress bar. By default it appears after three seconds.
        **sensitivity : float or array_like
            As in `identified_set`. With arrays, each set covers on its own.

        Returns
        -------
        IdentifiedSet
        """
        chosen = Target.of(target, self._targets, sensitivity)
        values, shape = flatten(self._settings(sensitivity, [chosen]))
        run = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        run.check_size(2 * len(values["delta"]))
        draws = self._fit.draws(run, method, eta)
        if chosen.name == "defiers":
            lower, upper = share_limits(draws, values["delta"])
        else:
            lower, upper = np.clip(target_limits(draws, chosen, values), *self._range(chosen))
        return interval(lower.reshape(shape), upper.reshape(shape), self._range(chosen))

    def breakdown_conf_int(  # type: ignore[override]
        self,
        claim: str | None = None,
        *,
        along: str | Mapping[str, float],
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        method: str = "auto",
        eta: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **fixed: Any,
    ) -> tuple[float, float]:
        """Return a one-sided confidence interval for a breakdown point.

        Parameters
        ----------
        claim, along, **fixed
            As in `breakdown_point`.
        alpha, reps, rng, method, eta, n_jobs, progress
            As in `conf_set`.

        Returns
        -------
        lower, upper : float
            The true breakdown point is at least ``lower`` with probability ``1 - alpha``; NaN if
            the share of defiers is rejected. ``upper`` is the parameter's limit.
        """
        line, path = self._line(claim, along, fixed)
        run = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        search = self._search(line.claim)
        lower = breakdown_limit(self._fit.draws(run, method, eta), search, path)
        estimate = search.solve(path)[0]
        return (float(estimate) if estimate < lower else lower), path.limit

    def frontier_band(  # type: ignore[override]
        self,
        claim: str | None = None,
        *,
        grid: Any = None,
        axes: tuple[str, str] | None = None,
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        joint: bool | None = None,
        method: str = "auto",
        eta: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **fixed: Any,
    ) -> MonotonicityBand:
        """Return a frontier with joint confidence sets for the robust and sensitivity regions.

        Parameters
        ----------
        claim, grid, axes, **fixed
            As in `frontier`.
        joint : bool, optional
            Whether to add the outer set for the sensitivity region, as is the default with
            ``defiers`` on the horizontal axis. The band alone is narrower and quicker.
        alpha, reps, rng, method, eta, n_jobs, progress
            As in `conf_set`.

        Returns
        -------
        MonotonicityBand
        """
        plane = self._plane(claim, axes, fixed)
        upright = plane.horizontal.name == "defiers"
        if joint not in (None, True, False):
            raise TypeError(f"joint must be True, False or None, not {joint!r}.")
        if joint and not upright:
            raise ValueError("joint=True needs axes=('defiers', 'delta').")
        run = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        method, eta = self._fit.tuning(method, eta)
        points = self._grid(plane, grid)
        run.check_size(4 * len(points))
        search, paths = self._search(plane.search.claim), plane.paths(points)
        values, draws = search.solve(paths), self._fit.draws(run, method, eta)
        lower, region = band_limits(draws, search, paths, joint=upright if joint is None else joint)
        lower, step = np.where(values < lower, values, lower), self.nobs**-0.5
        return MonotonicityBand(
            points, values, plane, lower, run.alpha, reps, step, "studentized", method, eta, region
        )

    def summary(self, claim: str | None = None) -> Summary:
        """Return the estimates, what the data allow, and where a claim breaks down.

        Parameters
        ----------
        claim : str, optional
            As in `breakdown_point`. By default, the sign of the Wald ratio.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summarise(self, claim)
