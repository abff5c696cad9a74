"""The results of `IVMonotonicity`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.base.claim_results import ClaimResults
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.base.yardsticks import Calibrated
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.report.findings import Findings
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.parameters import flatten, grid_size
from ivsensitivity._core.search.sets import IdentifiedSet, interval
from ivsensitivity._core.validity.instrument_tests import ValidityTests
from ivsensitivity._methods.monotonicity import tables
from ivsensitivity._methods.monotonicity.fit import MonotonicityFit
from ivsensitivity._methods.monotonicity.frontier import MonotonicityBand
from ivsensitivity._methods.monotonicity.plots import plot_distributions
from ivsensitivity._methods.monotonicity.report import findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class IVMonotonicityResults(Calibrated, ValidityTests, ClaimResults):
    """Sets, regions and frontiers in the share of defiers and their distance from compliers.

    The sensitivity parameters are ``defiers``, an exact share that defaults to 0, and ``delta``,
    which defaults to no limit. A pair that the sample refutes gives an empty set. A breakdown
    point is the first value that the sample allows and at which the claim fails. It is 0 if the
    claim fails at the first such value, and NaN if the sample allows none.

    The targets are

    - ``"late"``, ``"defier_late"`` and ``"ate"``: the average effect on compliers, on defiers and
      on everyone;
    - ``"mean"``: the mean of Y(treatment), with options ``treatment=1`` and ``group="compliers"``;
    - ``"qte"``: a quantile effect, with options ``quantile=0.5`` and ``group="compliers"``;
    - ``"cdf"``: P(Y(treatment) <= outcome), with options ``outcome``, ``treatment=1`` and
      ``group="compliers"``;
    - ``"cdf_effect"``: P(Y(1) <= outcome) - P(Y(0) <= outcome), with options ``outcome`` and
      ``group="compliers"``;
    - ``"defiers"``: their share, given ``delta``.

    ``group`` is as in `cdf_bounds`.
    """

    _fit: MonotonicityFit
    _tuning = ("method", "eta")

    def __init__(self, model: Model, fit: MonotonicityFit) -> None:
        super().__init__(model, fit)
        self._design = fit.design

    def _tuned(self, options: dict[str, Any]) -> tuple[MonotonicityFit, Bootstrap]:
        fit = self._fit.tuned(options.pop("method", "auto"), options.pop("eta", None))
        return fit, Bootstrap.of(**options)

    def _findings(self, claim: Claim, options: Mapping[str, Any]) -> Findings:
        return findings(self._fit, claim, options)

    @property
    def defier_bounds(self) -> IdentifiedSet:
        """The shares of defiers that the sample allows; by cell, the largest cell's share.

        ``conf_set("defiers")`` is its confidence set. Only that can reject monotonicity.
        """
        least, greatest, fits = self._fit.state.defier_range()
        return interval(least if fits else np.nan, greatest)

    def sensitivity_region(self, *, grid: Any = None) -> pd.DataFrame:
        """Return the values of delta that the sample allows at each share of defiers.

        Parameters
        ----------
        grid : int or array_like, optional
            Increasing shares, or how many to spread over `defier_bounds`; 50 by default.

        Returns
        -------
        DataFrame
            Columns ``defiers``, ``delta_min`` and ``delta_max``, which are NaN at a refuted share.
            Below ``delta_min`` every set is empty. Above ``delta_max``, delta no longer restricts
            any group that is observed.
        """
        size = grid_size(grid)
        if size is None:
            shares = self._fit.parameters["defiers"].check_grid(grid)
        else:
            least, greatest, fits = self._fit.state.defier_range()
            shares = np.unique(np.linspace(min(least, greatest) if fits else 0, greatest, size))
        least_delta, greatest_delta = self._fit.state.delta_range(shares)
        return pd.DataFrame(
            {"defiers": shares, "delta_min": least_delta, "delta_max": greatest_delta}
        )

    def by_cell(self, target: str = "late", **sensitivity: Any) -> pd.DataFrame:
        """Return a target's identified set within each covariate cell.

        Parameters
        ----------
        target : str
            One of the model's targets.
        **sensitivity
            The target's options, and ``defiers`` and ``delta``. Here those two are caps on each
            cell, as under ``fit(by_cell=True)``.

        Returns
        -------
        DataFrame
            Indexed by the covariates, with columns ``nobs``, ``share``, the cell's least and
            greatest share of defiers (``defiers_min``, ``defiers_max``), ``lower``, ``upper`` and
            ``is_empty``.
        """
        chosen = self._fit.target(target, sensitivity)
        return tables.by_cell(self._fit, chosen, self._fit.point(sensitivity, [chosen]))

    def cdf_bounds(self, group: str = "compliers", **sensitivity: float) -> pd.DataFrame:
        """Return the bounds on a group's whole distribution functions.

        Parameters
        ----------
        group : {"compliers", "defiers", "always_takers", "never_takers", "everyone"}
            Always-takers are seen only when treated, and never-takers only when not.
        **sensitivity : float
            ``defiers`` and ``delta``.

        Returns
        -------
        DataFrame
            Columns ``treatment``, ``outcome``, ``lower`` and ``upper``: the bounds on
            P(Y(treatment) <= outcome) at each support point. NaN if the sample refutes the pair.
        """
        curves, frames = self._fit.rules.curves, []
        for d, ends in tables.cdfs(self._fit, group, sensitivity).items():
            reading = curves.cdf("compliers", d, curves.support)
            lower, upper = ends @ reading.weights[:, d].T + reading.constant
            columns = {"outcome": curves.support, "lower": lower, "upper": upper}
            frames.append(pd.DataFrame({"treatment": d, **columns}))
        return pd.concat(frames, ignore_index=True)

    def plot_cdf(
        self, group: str = "compliers", *, ax: "Axes | None" = None, **sensitivity: float
    ) -> "Axes":
        """Plot the bounds on a group's distribution functions, treated and untreated.

        Parameters
        ----------
        group, **sensitivity
            As in `cdf_bounds`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        curves, found = self._fit.rules.curves, tables.cdfs(self._fit, group, sensitivity)
        if any(np.isnan(ends).any() for ends in found.values()):
            raise ValueError(
                "The sample refutes this share and delta, so there are no bounds to plot. "
                "sensitivity_region() lists the pairs that it allows."
            )
        bounds = {d: tuple(curves.heights(ends)) for d, ends in found.items()}
        labels = self.model.endog_names, f"Distribution function: {group.replace('_', '-')}"
        return plot_distributions(curves.outcomes, bounds, labels=labels, ax=ax)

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
            Whether to show a progress bar. By default, only at a terminal after three seconds.
        **sensitivity : float or array_like
            As in `identified_set`. With arrays, each set covers on its own.

        Returns
        -------
        IdentifiedSet
        """
        chosen = self._fit.target(target, sensitivity)
        values, shape = flatten(self._fit.settings(sensitivity, [chosen]))
        run = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        return self._fit.tuned(method, eta).confidence(chosen, values, shape, run)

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
            the share of defiers is rejected. ``upper`` is the parameter's ceiling. The default
            claim takes its sign from the data, so its limit is found at ``alpha / 2``.
        """
        fit = self._fit.tuned(method, eta)
        search, path = fit.line(fit.claim(claim, fixed), along, fixed)
        run = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        return fit.reported_limit(search, path, run), path.limit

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
        plane = self._fit.plane(self._fit.claim(claim, fixed), axes, fixed)
        upright = plane.horizontal.name == "defiers"
        if joint not in (None, True, False):
            raise TypeError(f"joint must be True, False or None, not {joint!r}.")
        if joint and not upright:
            raise ValueError("joint=True needs axes=('defiers', 'delta').")
        run = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        return self._fit.tuned(method, eta).joint_band(
            plane, grid, run, upright if joint is None else joint
        )
