"""The targets of IVRobustBounds, and what each asks of the bounds."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_between, check_choice
from ivsensitivity._core.search.claims import REQUIRED, Target, Targets
from ivsensitivity._methods.robust.compliance import GROUP_OF, PARAMETERS, SHARES

_OF_TYPE = {"treatment": 1, "group": "compliers", "instrument": None}
TARGETS: Targets = {
    **{name: {} for name in (*GROUP_OF, "ate")},
    "acde": {"treatment": 0},
    "mean": _OF_TYPE,
    "quantile": {"quantile": 0.5, **_OF_TYPE},
    "cdf": {"outcome": REQUIRED, **_OF_TYPE, "above": None},
    **{name: {} for name in (*SHARES, *PARAMETERS)},
}


def _held(target: Target, option: str) -> int:
    value = target[option]
    if np.ndim(value) or value not in (0, 1):
        raise ValueError(f"{option} must be 0 or 1, the value at which it is held; got {value!r}.")
    return int(value)


def _outcome(target: Target, option: str) -> float:
    value = target[option]
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or np.isnan(float(value)):
        raise TypeError(f"{option} must be a single number, not {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Quantity:
    """A target as the bounds see it.

    Attributes
    ----------
    name : str
        Its name in `TypeBounds.bounds`.
    event : tuple or None
        If given, the outcome is replaced by whether it is above the first and at most the second.
    quantile : float or None
        If given, this quantile is wanted of the outcome whose mean ``name`` is.
    """

    name: str
    event: tuple[float, float] | None = None
    quantile: float | None = None

    @classmethod
    def of(cls, target: Target) -> "Quantity":
        """Check a target's options."""
        if target.name == "acde":
            return cls(f"acde_{_held(target, 'treatment')}")
        if "group" not in TARGETS[target.name]:
            return cls(target.name)
        kind, d = SHARES[check_choice("group", target["group"], SHARES)], _held(target, "treatment")
        usual = 1 - d if kind == "df" else d
        name = (
            f"mu_{d}{usual if target['instrument'] is None else _held(target, 'instrument')}{kind}"
        )
        if target.name == "quantile":
            return cls(name, quantile=check_between("quantile", target["quantile"], 0, 1))
        if target.name == "mean":
            return cls(name)
        above = -np.inf if target["above"] is None else _outcome(target, "above")
        if above > (outcome := _outcome(target, "outcome")):
            raise ValueError(f"above={above:g} must be at most outcome={outcome:g}.")
        return cls(name, (above, outcome))


def invert(cdf: Callable[[float], Array], points: Array, level: float) -> Array:
    """Return bounds ``[..., 2]`` on a quantile, from bounds ``[..., 2]`` on the cdf at a point.

    Each end is the first of the increasing ``points`` at which the cdf's other end reaches the
    level. Bisection finds it, and sets that are empty at the last point stay empty.
    """
    at = cache(lambda position: cdf(float(points[position]))[..., ::-1])
    last = at(len(points) - 1)
    found = np.full(last.shape, np.nan)
    for place in zip(*np.nonzero(~np.isnan(last)), strict=True):
        low, high = 0, len(points) - 1
        while low < high:
            middle = (low + high) // 2
            value = at(middle)[place]
            # A set that is empty at this point alone says nothing: move outwards.
            if value >= level - 1e-10 or (np.isnan(value) and place[-1] == 0):
                high = middle
            else:
                low = middle + 1
        found[place] = points[low]
    return np.sort(found)
