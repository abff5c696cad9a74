"""The results of a partly identified model: identified sets, confidence sets and their plot."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivsensitivity._core.aliases import Array, Seed
from ivsensitivity._core.base.bounds_fit import BoundsFit
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.base.results import Results
from ivsensitivity._core.report.plots import Band, plot_bounds
from ivsensitivity._core.search.claims import Target
from ivsensitivity._core.search.parameters import flatten, grid_size
from ivsensitivity._core.search.sets import IdentifiedSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESAMPLING = {"alpha": 0.05, "reps": 999, "rng": None, "n_jobs": None, "progress": None}


class BoundsResults(Results):
    """Results whose targets are identified up to a set: the public face of a `BoundsFit`."""

    # The model's own keywords for resampling, beside those that all models take.
    _tuning: tuple[str, ...] = ("epsilon",)

    def __init__(self, model: Model, fit: BoundsFit) -> None:
        super().__init__(model, fit.estimates)
        self._fit = fit

    def _resampling(self, options: dict[str, Any], conf: bool) -> tuple[Any, Any]:
        """Take the resampling keywords out of ``options``; return the fit and the run to use."""
        if conf not in (True, False):
            raise TypeError(f"conf must be True or False, not {conf!r}. For the level, use alpha.")
        given = {key: options.pop(key) for key in (*_RESAMPLING, *self._tuning) if key in options}
        if given and not conf:
            raise ValueError(f"{next(iter(given))} needs conf=True.")
        return self._tuned(_RESAMPLING | given) if conf else (self._fit, None)

    def _tuned(self, options: dict[str, Any]) -> tuple[Any, Any]:
        return self._fit, self._fit.bootstrap(**options)

    def identified_set(self, target: str, **sensitivity: Any) -> IdentifiedSet:
        """Return the values of a target that fit the data under relaxed assumptions.

        Parameters
        ----------
        target : str
            One of the model's targets.
        **sensitivity : float or array_like
            The model's sensitivity parameters, and any option of the target. Arrays broadcast.

        Returns
        -------
        IdentifiedSet
        """
        chosen = self._fit.target(target, sensitivity)
        return self._fit.identified(chosen, *flatten(self._fit.settings(sensitivity, [chosen])))

    def conf_set(
        self,
        target: str,
        *,
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        epsilon: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **sensitivity: Any,
    ) -> IdentifiedSet:
        """Return a set that holds the true value of a target with probability ``1 - alpha``.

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
        epsilon : float, optional
            The step of the numerical delta method, ``2 / sqrt(nobs)`` by default.
            ``1 / sqrt(nobs)`` is the ordinary bootstrap.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool, optional
            Whether to show a progress bar. By default, only at a terminal after three seconds.
        **sensitivity : float or array_like
            As in `identified_set`. With arrays, each set covers on its own.

        Returns
        -------
        IdentifiedSet

        References
        ----------
        Imbens, G. and C. Manski (2004), "Confidence Intervals for Partially Identified
        Parameters"; Stoye, J. (2009), "More on Confidence Intervals for Partially Identified
        Parameters". Both in Econometrica.
        """
        chosen = self._fit.target(target, sensitivity)
        values, shape = flatten(self._fit.settings(sensitivity, [chosen]))
        bootstrap = self._fit.bootstrap(
            epsilon, alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress
        )
        return self._fit.confidence(chosen, values, shape, bootstrap)

    def _along(
        self, target: Target, along: str | None, grid: Any, fixed: Mapping[str, Any]
    ) -> tuple[str, dict[str, Any], Array]:
        along = next(iter(self._fit.parameters)) if along is None else along
        settings, size = self._fit.settings(fixed, [target], [along]), grid_size(grid)
        if size is None:
            return along, settings, self._fit.parameters[along].check_grid(grid)
        return along, settings, self._fit.plot_grid(target, along, settings, size)

    def bounds_band(
        self,
        target: str | None = None,
        along: str | None = None,
        *,
        grid: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the identified sets along a parameter, with a band that holds them all at once.

        Parameters
        ----------
        target, along, grid
            As in `plot_bounds`.
        **options
            The other sensitivity parameters, and the options of the target and of `conf_set`.

        Returns
        -------
        DataFrame
            A row per grid point: the parameter, the set's ends ``lower`` and ``upper``, and the
            band's ends ``band_lower`` and ``band_upper``. With probability ``1 - alpha``, every
            true set lies inside the band.
        """
        fit, bootstrap = self._resampling(options, True)
        chosen = fit.target(target, options)
        along, settings, points = self._along(chosen, along, grid, options)
        values, shape = flatten({**settings, along: points})
        ends = *fit.identified(chosen, values, shape), *fit.uniform_band(chosen, values, bootstrap)
        names = along, "lower", "upper", "band_lower", "band_upper"
        return pd.DataFrame(dict(zip(names, (points, *ends), strict=True)))

    def plot_bounds(
        self,
        target: str | None = None,
        along: str | None = None,
        *,
        grid: Any = None,
        conf: bool = False,
        claim: str | None = None,
        ax: "Axes | None" = None,
        **fixed: Any,
    ) -> "Axes":
        """Plot the identified set as one sensitivity parameter grows.

        Parameters
        ----------
        target : str, optional
            One of the model's targets. By default, the first.
        along : str, optional
            The parameter on the horizontal axis. By default, the model's first.
        grid : int or array_like, optional
            Its values, or how many to use.
        conf : bool
            Whether to add the confidence band of `bounds_band`.
        claim : str, optional
            The claim whose breakdown point to mark. By default, that the target's sign is known.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        **fixed
            The other sensitivity parameters, any option of the target and, with ``conf``, any
            option of `conf_set`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit, bootstrap = self._resampling(fixed, conf)
        chosen = fit.target(target, fixed)
        along, settings, points = self._along(chosen, along, grid, fixed)
        values, shape = flatten({**settings, along: points})
        band = None
        if conf:
            lower, upper = fit.uniform_band(chosen, values, bootstrap)
            band = Band(lower, bootstrap.alpha, upper)
        return plot_bounds(
            points,
            *fit.identified(chosen, values, shape),
            labels=(fit.parameters[along].label, chosen.label),
            band=band,
            breakdown=fit.breakdown_mark(chosen, along, settings, claim),
            ax=ax,
        )
