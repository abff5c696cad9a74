"""Results with claims: breakdown points, frontiers and their confidence limits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.base.bounds_results import BoundsResults
from ivsensitivity._core.base.claim_fit import ClaimFit
from ivsensitivity._core.errors import check_choice
from ivsensitivity._core.inference.bands import BANDS
from ivsensitivity._core.report.findings import Findings
from ivsensitivity._core.report.frontier_family import plot_family
from ivsensitivity._core.report.summary import Summary
from ivsensitivity._core.report.wording import summarise, tolerance_sentence
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.frontier import Frontier, FrontierBand

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ClaimResults(BoundsResults, ABC):
    """Results for which one can ask where a claim fails: the public face of a `ClaimFit`."""

    _fit: ClaimFit

    @abstractmethod
    def _findings(self, claim: Claim, options: Mapping[str, Any]) -> Findings:
        """Return what the summary says."""

    def summary(self, claim: str | None = None, **options: Any) -> Summary:
        """Return the estimates, some identified sets, the breakdown points and their meaning.

        Parameters
        ----------
        claim : str, optional
            As in `breakdown_point`.
        **options
            Any option of the claim's targets.

        Returns
        -------
        Summary
            Print it, or export it with ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summarise(self._findings(self._fit.claim(claim, options), options))

    def breakdown_point(
        self, claim: str | None = None, *, along: str | Mapping[str, float], **fixed: Any
    ) -> float:
        """Return how far an assumption can fail before a claim does.

        Parameters
        ----------
        claim : str, optional
            Such as ``"late >= 0"``, ``"0 <= late <= 0.5"`` or ``"late > 0 & ate > -0.1"``.
            By default, the sign of the baseline estimate.
        along : str or dict
            The sensitivity parameter that grows. A dict such as ``{"c": 1, "defiers": 2}`` is a
            direction: the result is the largest multiple of it at which the claim holds.
        **fixed : float
            The other sensitivity parameters, and any option of the claim's targets.

        Returns
        -------
        float
            0 if the claim fails at the first value that the data allow (see
            `falsification_point`), and the parameter's ceiling if it never fails.
        """
        search, path = self._fit.line(self._fit.claim(claim, fixed), along, fixed)
        return float(search.solve(path)[0])

    def breakdown_conf_int(
        self,
        claim: str | None = None,
        *,
        along: str | Mapping[str, float],
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        epsilon: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **fixed: Any,
    ) -> tuple[float, float]:
        """Return a one-sided confidence interval for a breakdown point.

        Parameters
        ----------
        claim, along, **fixed
            As in `breakdown_point`.
        alpha, reps, rng, epsilon, n_jobs, progress
            As in `conf_set`.

        Returns
        -------
        lower, upper : float
            The true breakdown point is at least ``lower`` with probability ``1 - alpha``.
            ``upper`` is the parameter's ceiling. The default claim takes its sign from the data, so
            its limit is found at ``alpha / 2``.
        """
        search, path = self._fit.line(self._fit.claim(claim, fixed), along, fixed)
        bootstrap = self._fit.bootstrap(
            epsilon, alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress
        )
        return self._fit.reported_limit(search, path, bootstrap), path.limit

    def falsification_point(self, *, along: str | Mapping[str, float], **fixed: Any) -> float:
        """Return how far an assumption must fail for the model to fit the sample.

        Parameters
        ----------
        along, **fixed
            As in `breakdown_point`.

        Returns
        -------
        float
            0 if the sample does not contradict the baseline, as far as the model can tell, and
            infinity if no value fits. It ignores sampling error.
        """
        search, path = self._fit.line(self._fit.claim(None, {}), along, fixed)
        return float(search.start(path)[0])

    def breakdown_points(
        self,
        claim: str | None = None,
        *,
        along: Sequence[str] | None = None,
        conf: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Return a claim's breakdown point for each assumption, with the others kept.

        Parameters
        ----------
        claim : str, optional
            As in `breakdown_point`.
        along : list of str, optional
            The parameters wanted. By default, one for each assumption.
        conf : bool
            Whether to add the limits of `breakdown_conf_int`, as the column ``lower``.
        **options
            Any option of the claim's targets and, with ``conf``, of `conf_set`.

        Returns
        -------
        DataFrame
            A row per sensitivity parameter: the ``assumption`` that it relaxes, the ``claim``,
            the ``breakdown`` point (the parameter's ``ceiling`` if the claim never fails), the
            ``falsification`` point, a ``yardstick`` in words, the strongest covariate's value as
            a ``benchmark``, and the ``meaning`` in words. ``status`` is "holds" (up to that
            point), "never breaks", "not significant" (the limit is 0), "fails" (with nothing
            relaxed), "vacuous" (it fails at the falsification point) or "refuted" (nothing fits).
        """
        fit, bootstrap = self._resampling(options, conf)
        parsed = fit.claim(claim, options)
        rows = {
            found.parameter: {
                "assumption": found.phrases.assumption,
                "claim": str(parsed),
                "breakdown": found.point,
                **({"lower": found.lower} if conf else {}),
                "ceiling": found.ceiling,
                "falsification": found.falsification,
                "status": str(found.status),
                "yardstick": found.yardstick.short,
                "benchmark": found.yardstick.benchmark,
                "meaning": tolerance_sentence(str(parsed), found),
            }
            for found in fit.tolerances(parsed, options, bootstrap, along)
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")

    def frontier(
        self,
        claim: str | None = None,
        *,
        grid: Any = None,
        axes: tuple[str, str] | None = None,
        **fixed: Any,
    ) -> Frontier:
        """Return the breakdown point of one parameter at each value of another.

        Parameters
        ----------
        claim : str, optional
            As in `breakdown_point`.
        grid : int or array_like, optional
            Increasing values of the horizontal parameter, or how many to use. By default 50,
            ending a little past the point where the claim fails.
        axes : tuple of str, optional
            The horizontal and the vertical parameter.
        **fixed : float
            Any other sensitivity parameter, and any option of the claim's targets.

        Returns
        -------
        Frontier
        """
        return self._fit.frontier(self._fit.plane(self._fit.claim(claim, fixed), axes, fixed), grid)

    def frontier_band(
        self,
        claim: str | None = None,
        *,
        grid: Any = None,
        axes: tuple[str, str] | None = None,
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        band: str = "studentized",
        upper: bool = False,
        epsilon: float | str | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **fixed: Any,
    ) -> FrontierBand:
        """Return a frontier with a uniform lower confidence band.

        Parameters
        ----------
        claim, grid, axes, **fixed
            As in `frontier`.
        band : {"studentized", "equal_width", "min_area"}
            The band's width is proportional to the standard error, constant, or chosen to
            leave the least area between the band and the frontier.
        upper : bool
            Whether to add an upper band. Each side then gets half of ``alpha``.
        alpha, reps, rng, epsilon, n_jobs, progress
            As in `conf_set`. `IVBreakdown` and `TreatmentBreakdown` also take ``epsilon="auto"``,
            which picks it by simulation. The default claim's lower band is found at ``alpha / 2``.

        Returns
        -------
        FrontierBand

        References
        ----------
        Masten, M. and A. Poirier (2020), "Inference on Breakdown Frontiers", Quantitative
        Economics 11(1).
        """
        check_choice("band", band, BANDS)
        auto = isinstance(epsilon, str) and epsilon == "auto"
        bootstrap = self._fit.bootstrap(
            None if auto else epsilon,
            alpha=alpha,
            reps=reps,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
        plane = self._fit.plane(self._fit.claim(claim, fixed), axes, fixed)
        points = plane.grid(grid)
        bootstrap.check_size(len(points))
        if auto:
            bootstrap = self._fit.choose_step(plane, points, bootstrap, band)
        return self._fit.band(plane, points, bootstrap, band, bool(upper))

    def trade_off(
        self,
        claim: str | None = None,
        *,
        between: Sequence[str | float] | None = None,
        axes: tuple[str, str] | None = None,
        **options: Any,
    ) -> pd.Series:
        """Return how much of one relaxation a claim gives up as another grows.

        Parameters
        ----------
        claim, axes, **options
            As in `frontier`.
        between : pair of str or float, optional
            Two values of the horizontal parameter. For ``c`` they may be covariates, whose ``c``
            in `calibrate` is used, and by default are the two largest of those.

        Returns
        -------
        Series
            Both values and the frontier at each, named as in ``c_low``, ``c_high``, ``t_low`` and
            ``t_high``; the frontier's ``change`` from the first to the second; and its ``slope``.
        """
        plane = self._fit.plane(self._fit.claim(claim, options), axes, options)
        along, yardsticks = plane.horizontal, self._fit.yardsticks
        calibration = yardsticks.calibration if yardsticks and along.calibrated else None
        known = calibration.frame["c"].to_dict() if calibration else {}
        if between is None:
            between = sorted(calibration.covariates["c"])[-2:] if calibration else []
            if len(between) < 2:
                raise ValueError(
                    f"There is no pair of calibration values for {along.name}. Give two values of "
                    "it, as in between=(0.05, 0.1)."
                )
        if not isinstance(between, tuple | list | np.ndarray) or len(between) != 2:
            raise ValueError(
                f"between must be two covariates or values of {along.name}; got {between!r}."
            )
        named = [
            known[check_choice("covariate", item, known)]
            if known and isinstance(item, str)
            else item
            for item in between
        ]
        low, high = np.sort(along.check(named))
        if low == high:
            raise ValueError(
                f"Both values of {along.name} are {low:g}. Give two that differ, as between=."
            )
        first, second = self._fit.frontier(plane, [low, high]).values
        change = 0.0 if first == second else second - first
        names = [f"{p.name}_{end}" for p in (along, plane.vertical) for end in ("low", "high")]
        values = [low, high, first, second, change, change / (high - low)]
        return pd.Series(values, [*names, "change", "slope"])

    def plot_frontiers(
        self,
        claims: Sequence[str],
        *,
        grid: Any = 200,
        axes: tuple[str, str] | None = None,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        """Plot the frontiers of several claims together.

        Parameters
        ----------
        claims : list of str
            The claims, each as in `breakdown_point`.
        grid, axes, **options
            As in `frontier`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if isinstance(claims, str) or not len(claims):
            main = next(iter(self._fit.targets))
            raise ValueError(f"claims must be a list, such as ['{main} >= 0', '{main} >= 0.1'].")
        found = [self.frontier(claim, grid=grid, axes=axes, **options) for claim in claims]
        horizontal, vertical = (self._fit.parameters[name].label for name in found[0].axes)
        curves = {claim: (one.grid, one.values) for claim, one in zip(claims, found, strict=True)}
        return plot_family(curves, labels=(horizontal, vertical), ax=ax)
