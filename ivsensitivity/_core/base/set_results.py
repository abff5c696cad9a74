"""Results of a partly identified model: identified sets, confidence sets and their plot."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ivsensitivity._core.aliases import Array, Seed
from ivsensitivity._core.base.results import Results
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import check_choice, check_keywords
from ivsensitivity._core.inference.intervals import imbens_manski
from ivsensitivity._core.inference.resampling import Bootstrap, Sampler, delta_step
from ivsensitivity._core.report.plots import plot_bounds
from ivsensitivity._core.search.claims import Target, Targets
from ivsensitivity._core.search.parameters import Parameter, Values, flatten, grid_size
from ivsensitivity._core.search.sets import IdentifiedSet, interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ACRONYMS = {"late", "ate", "att", "itt", "qte", "acde", "cdf", "dte"}


def target_label(target: Target) -> str:
    """Return a target's name as it should read on an axis."""
    words = " ".join(w.upper() if w in _ACRONYMS else w for w in target.name.split("_"))
    return words[0].upper() + words[1:] + str(target)[len(target.name) :].replace("(", " (", 1)


class SetResults(Results, ABC):
    """Results whose targets are identified up to a set.

    A model supplies the attributes below, `_bounds` and `_sampler`. A *state* is whatever its
    bounds read, for a batch of draws; the estimate is a batch of one.
    """

    _design: Design
    _estimate: Any
    _targets: Targets  # the first is the main one
    _parameters: Mapping[str, Parameter]  # the first is the default to move along

    @abstractmethod
    def _bounds(self, state: Any, target: Target, values: Values) -> tuple[Array, Array]:
        """Return both ends, ``[draw, point]``. They may cross, and may lie outside `_range`."""

    @abstractmethod
    def _sampler(self, values: Values) -> Sampler:
        """Return a source of states that are good at least at these values."""

    def _range(self, target: Target) -> tuple[float, float]:
        """Return the values that the target can take whatever the data."""
        return -np.inf, np.inf

    def _defaults(self, named: Collection[str]) -> dict[str, float]:
        """Return the default of every parameter in force when the user has named these."""
        return {name: parameter.default for name, parameter in self._parameters.items()}

    def _settings(
        self, given: Mapping[str, Any], targets: Iterable[Target], moving: Collection[str] = ()
    ) -> dict[str, Any]:
        """Check a user's keywords, and return a value for each parameter that is not moving."""
        options = [key for target in targets for key, _ in target.options]
        check_keywords(given, [*self._parameters, *options])
        chosen = {k: p.check(given[k]) for k, p in self._parameters.items() if k in given}
        for name in moving:
            check_choice("sensitivity parameter", name, self._parameters)
            if name in chosen:
                raise ValueError(f"{name} cannot both vary and be held fixed.")
        settings = self._defaults([*chosen, *moving]) | chosen
        for name, value in chosen.items():
            if moving and value.ndim:
                raise ValueError(f"{name} is held fixed here, so it must be a single number.")
        return {name: value for name, value in settings.items() if name not in moving}

    def _bootstrap(self, epsilon: float | str | None, **options: Any) -> Bootstrap:
        if isinstance(epsilon, str):
            raise ValueError(
                f"epsilon must be a number here, not {epsilon!r}. Only frontier_band of "
                "TreatmentBreakdown can choose it, with epsilon='auto'."
            )
        return Bootstrap.of(step=delta_step(epsilon, self.nobs), **options)

    def _ends(self, target: Target, values: Values, state: Any) -> Array:
        return np.stack(self._bounds(state, target, values), axis=1)

    def _end_deviations(self, target: Target, values: Values, bootstrap: Bootstrap) -> Array:
        return bootstrap.deviations(self._sampler(values), partial(self._ends, target, values))

    def _identified(self, target: Target, values: Values, shape: tuple[int, ...]) -> IdentifiedSet:
        lower, upper = self._bounds(self._estimate, target, values)
        return interval(lower.reshape(shape), upper.reshape(shape), self._range(target))

    def _confidence(
        self, target: Target, values: Values, shape: tuple[int, ...], bootstrap: Bootstrap
    ) -> IdentifiedSet:
        ends = self._ends(target, values, self._estimate)[0]
        deviations = self._end_deviations(target, values, bootstrap)
        lower, upper = imbens_manski(ends, deviations, bootstrap.alpha)
        return interval(lower.reshape(shape), upper.reshape(shape), self._range(target))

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
        chosen = Target.of(target, self._targets, sensitivity)
        return self._identified(chosen, *flatten(self._settings(sensitivity, [chosen])))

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
            Whether to show a progress bar. By default it appears after three seconds.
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
        chosen = Target.of(target, self._targets, sensitivity)
        values, shape = flatten(self._settings(sensitivity, [chosen]))
        bootstrap = self._bootstrap(
            epsilon, alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress
        )
        return self._confidence(chosen, values, shape, bootstrap)

    def _plot_grid(self, target: Target, along: str, fixed: Mapping[str, Any], size: int) -> Array:
        """Return the default grid for `plot_bounds`."""
        return np.linspace(0, self._parameters[along].limit, size)

    def plot_bounds(
        self,
        target: str,
        along: str | None = None,
        *,
        grid: Any = None,
        ax: "Axes | None" = None,
        **fixed: Any,
    ) -> "Axes":
        """Plot the identified set as one sensitivity parameter grows.

        Parameters
        ----------
        target : str
            One of the model's targets.
        along : str, optional
            The parameter on the horizontal axis. By default, the model's first.
        grid : int or array_like, optional
            Its values, or how many to use.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        **fixed : float
            The other sensitivity parameters, and any option of the target.

        Returns
        -------
        matplotlib.axes.Axes
        """
        along = next(iter(self._parameters)) if along is None else along
        chosen = Target.of(target, self._targets, fixed)
        settings = self._settings(fixed, [chosen], [along])
        parameter, size = self._parameters[along], grid_size(grid)
        if size is None:
            points = parameter.check_grid(grid)
        else:
            points = self._plot_grid(chosen, along, settings, size)
        found = self._identified(chosen, *flatten({**settings, along: points}))
        labels = parameter.label, target_label(chosen)
        return plot_bounds(points, found.lower, found.upper, labels=labels, ax=ax)
