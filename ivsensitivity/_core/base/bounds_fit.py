"""What was estimated by a model whose targets are identified up to a set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_choice, check_keywords
from ivsensitivity._core.inference.bands import pointwise_alpha
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.inference.intervals import imbens_manski
from ivsensitivity._core.inference.resampling import Bootstrap, Sampler, delta_step
from ivsensitivity._core.report.plots import Mark
from ivsensitivity._core.search.claims import Target, Targets
from ivsensitivity._core.search.parameters import Parameter, Values, flatten
from ivsensitivity._core.search.sets import IdentifiedSet, interval

# From sensitivity parameters and a state to an array [draw, ..., point].
Statistic = Callable[[Values, Any], Array]


@dataclass(frozen=True, eq=False)
class BoundsFit(ABC):
    """A model's estimates, and the rules that turn them into sets.

    A *state* is whatever the bounds read, for a batch of draws. ``state`` is the sample's own, a
    batch of one. A method fills in the abstract members and `sampler`, and overrides others as
    it needs.
    """

    estimates: Estimates
    state: Any

    @property
    @abstractmethod
    def targets(self) -> Targets:
        """The targets and their options. The first is the main one."""

    @property
    @abstractmethod
    def parameters(self) -> Mapping[str, Parameter]:
        """The sensitivity parameters. The first is the default to move along."""

    @abstractmethod
    def bounds(self, state: Any, target: Target, values: Values) -> tuple[Array, Array]:
        """Return both ends, ``[draw, point]``. They may cross, and may lie outside `range`."""

    def sampler(self, values: Values) -> Sampler:
        """Return a source of states that are good at least at these values."""
        raise NotImplementedError(f"{type(self).__name__} does not resample states.")

    def errors(self, statistic: Statistic, values: Values, bootstrap: Bootstrap) -> Array:
        """Return draws ``[draw, ..., point]`` that mimic a statistic's estimation error."""
        return bootstrap.deviations(self.sampler(values), partial(statistic, values))

    @property
    def aliases(self) -> Mapping[str, str]:
        """Other names by which a user may call the targets."""
        return {"effect": "late"} if "late" in self.targets else {}

    @property
    def nested(self) -> bool:
        """Whether the sets only grow as a sensitivity parameter does."""
        return True

    def range(self, target: Target) -> tuple[float, float]:
        """Return the values that the target can take whatever the data."""
        return -np.inf, np.inf

    def target(self, name: str | None, options: Mapping[str, Any]) -> Target:
        """Look up a user's target; by default, the main one."""
        name = next(iter(self.targets)) if name is None else name
        return Target.of(self.aliases.get(str(name), name), self.targets, options)

    def defaults(self, named: Collection[str]) -> dict[str, float]:
        """Return the default of every parameter in force when the user has named these."""
        return {name: parameter.default for name, parameter in self.parameters.items()}

    def settings(
        self, given: Mapping[str, Any], targets: Iterable[Target], moving: Collection[str] = ()
    ) -> dict[str, Any]:
        """Check a user's keywords, and return a value for each parameter that is not moving."""
        options = [key for target in targets for key, _ in target.options]
        check_keywords(given, [*self.parameters, *options])
        chosen = {k: p.check(given[k]) for k, p in self.parameters.items() if k in given}
        for name in moving:
            check_choice("sensitivity parameter", name, self.parameters)
            if name in chosen:
                raise ValueError(f"{name} cannot both vary and be held fixed.")
        settings = self.defaults([*chosen, *moving]) | chosen
        for name, value in chosen.items():
            if moving and value.ndim:
                raise ValueError(f"{name} is held fixed here, so it must be a single number.")
        return {name: value for name, value in settings.items() if name not in moving}

    def point(self, given: Mapping[str, Any], targets: Iterable[Target] = ()) -> Values:
        """Check keywords that must name a single point."""
        values, shape = flatten(self.settings(given, targets))
        if shape:
            raise ValueError("Each sensitivity parameter and option must be a single number here.")
        return values

    def bootstrap(self, epsilon: float | str | None = None, **options: Any) -> Bootstrap:
        """Check a user's options for resampling."""
        if isinstance(epsilon, str):
            raise ValueError(
                f"epsilon must be a number here, not {epsilon!r}. Only frontier_band can choose "
                "it, with epsilon='auto'."
            )
        return Bootstrap.of(step=delta_step(epsilon, self.estimates.nobs), **options)

    def ends(self, target: Target, values: Values, state: Any) -> Array:
        """Return the bounds as one array, ``[draw, end, point]``."""
        return np.stack(self.bounds(state, target, values), axis=1)

    def end_deviations(self, target: Target, values: Values, bootstrap: Bootstrap) -> Array:
        """Return draws ``[draw, end, point]`` that mimic the bounds' estimation errors."""
        return self.errors(partial(self.ends, target), values, bootstrap)

    def identified(self, target: Target, values: Values, shape: tuple[int, ...]) -> IdentifiedSet:
        """Return the identified sets."""
        lower, upper = self.bounds(self.state, target, values)
        return interval(lower.reshape(shape), upper.reshape(shape), self.range(target))

    def confidence(
        self, target: Target, values: Values, shape: tuple[int, ...], bootstrap: Bootstrap
    ) -> IdentifiedSet:
        """Return confidence sets, each of which covers on its own."""
        ends = self.ends(target, values, self.state)[0]
        deviations = self.end_deviations(target, values, bootstrap)
        lower, upper = imbens_manski(ends, deviations, bootstrap.alpha)
        return interval(lower.reshape(shape), upper.reshape(shape), self.range(target))

    def uniform_band(self, target: Target, values: Values, bootstrap: Bootstrap) -> Array:
        """Return a band ``[end, point]`` that holds every set along an increasing grid at once.

        It is the model's own confidence sets, at the level at which both ends hold at all points.
        """
        outwards = self.end_deviations(target, values, bootstrap) * [[1], [-1]]
        strict = replace(bootstrap, alpha=pointwise_alpha(outwards, bootstrap.alpha))
        lower, upper = self.confidence(target, values, outwards.shape[-1:], strict)
        if self.nested:
            lower, upper = np.fmin.accumulate(lower), np.fmax.accumulate(upper)
        return np.array([lower, upper])

    def plot_grid(self, target: Target, along: str, fixed: Mapping[str, Any], size: int) -> Array:
        """Return the default grid on which to show a target's sets."""
        parameter = self.parameters[along]
        return np.linspace(
            0, parameter.limit if np.isfinite(parameter.limit) else parameter.unit, size
        )

    def breakdown_mark(
        self, target: Target, along: str, fixed: Mapping[str, Any], claim: str | None = None
    ) -> Mark | None:
        """Return a legend's text and the point at which a claim breaks, if it does."""
        return None
