"""The targets of `IVMonotonicity`: their options, their ranges and the ends of their sets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_choice
from ivsensitivity._core.search.claims import REQUIRED, Target, Targets
from ivsensitivity._core.search.parameters import Values
from ivsensitivity._methods.monotonicity.effects import Curves, Functional
from ivsensitivity._methods.monotonicity.ends import End, LinearEnd, QuantileEnd

TARGETS: Targets = {
    "late": {},
    "defier_late": {},
    "ate": {},
    "mean": {"treatment": 1, "group": "compliers"},
    "qte": {"quantile": 0.5, "group": "compliers"},
    "cdf": {"outcome": REQUIRED, "treatment": 1, "group": "compliers"},
    "cdf_effect": {"outcome": REQUIRED, "group": "compliers"},
    "defiers": {},
}
# The treatments under which each group is ever seen.
SEEN = {
    "compliers": (0, 1),
    "defiers": (0, 1),
    "always_takers": (1,),
    "never_takers": (0,),
    "everyone": (0, 1),
}
_AVERAGES = {"late": "compliers", "defier_late": "defiers", "ate": "everyone"}


def bounds_group(group: str) -> str:
    """Return the name that the bounds use for a group."""
    return group if len(SEEN[check_choice("group", group, SEEN)]) == 2 else "stayers"


def group_of(target: Target) -> str:
    """Return the group that a target describes."""
    return _AVERAGES.get(target.name) or target["group"]


def needs_range(target: Target) -> bool:
    """Say whether a target averages outcomes that are never seen."""
    return target.name in ("ate", "mean") and group_of(target) == "everyone"


def place_of(target: Target) -> dict[str, Array]:
    """Return the checked quantile or outcome at which a target is read. It may be an array."""
    if not target.options or target.name == "mean":
        return {}
    name, given = target.options[0]
    place = np.asarray(given)
    if place.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or an array of numbers, not {given!r}.")
    if name == "quantile" and not np.all((place > 0) & (place < 1)):
        raise ValueError(f"quantile must lie strictly between 0 and 1; got {given}.")
    if not np.isfinite(place).all():
        raise ValueError(f"{name} must be finite; got {given}.")
    return {name: place.astype(float)}


def take(values: Mapping[str, Array], rows: Any) -> Values:
    """Return some of the points."""
    return {name: vector[rows] for name, vector in values.items()}


@dataclass(frozen=True)
class TargetRules:
    """Turns a target into the functionals that bound it."""

    curves: Curves
    averages_only: bool

    def require_distributions(self) -> None:
        """Refuse quantiles and distribution functions where delta says nothing about them."""
        if self.averages_only:
            raise ValueError(
                "With heterogeneity='effect', delta limits average effects only. For means, "
                "quantiles and distribution functions, fit with heterogeneity='distribution'."
            )

    def check(self, target: Target) -> None:
        """Check a target's options."""
        if not target.options:
            return
        self.require_distributions()
        place_of(target)
        group = check_choice("group", target["group"], SEEN)
        one_arm = target.name in ("cdf", "mean")
        if one_arm and not (np.ndim(target["treatment"]) == 0 and target["treatment"] in (0, 1)):
            raise ValueError(f"treatment must be 0 or 1; got {target['treatment']!r}.")
        needed = (target["treatment"],) if one_arm else (0, 1)
        if not set(needed) <= set(SEEN[group]):
            seen = SEEN[group][0]
            raise ValueError(
                f"The {group} are never seen with treatment={1 - seen}, so the data say nothing "
                f"about this {target.name}. Their 'mean' and 'cdf' with treatment={seen} are "
                "bounded."
            )

    def range(self, target: Target) -> tuple[float, float]:
        """Return the values that a target can take whatever the data."""
        low, high = map(float, self.curves.support[[0, -1]])
        own = {"mean": (low, high), "cdf": (0.0, 1.0), "defiers": (0.0, 1.0)}
        widest = 1.0 if target.name == "cdf_effect" else high - low
        return own.get(target.name, (-widest, widest))

    def end(self, target: Target, sign: int, values: Values) -> End:
        """Return the lower bound on ``sign`` times a target. ``values`` may hold its place."""
        group = bounds_group(group_of(target))
        place = place_of(target) | values
        if target.name == "qte":
            return QuantileEnd(self.curves, group, int(sign > 0), place["quantile"])
        if target.name == "cdf":
            functional = self.curves.cdf(group, int(target["treatment"]), place["outcome"])
        elif target.name == "cdf_effect":
            functional = self.curves.cdf_effect(group, place["outcome"])
        elif target.name == "mean":
            functional = Functional.mean(group, int(target["treatment"]), self.curves.support)
        else:
            functional = Functional.effect(group, self.curves.support)
        return LinearEnd(functional if sign > 0 else -functional)
