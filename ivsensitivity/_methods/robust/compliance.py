"""Effects by compliance type, given each type's share and bounds on its outcome totals.

Each observed cell (Z=z, D=d) mixes *stayers*, who take treatment d in both arms, with *movers*:
compliers if z = d, else defiers. A *total* is a share times a mean. Everything here broadcasts.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.theory.trimming import TINY

Ends: TypeAlias = tuple[Any, Any]
Cells: TypeAlias = dict[tuple[int, int], Ends]

# Each type's treatment in arms 0 and 1.
TAKE_UP = {"a": (1, 1), "c": (0, 1), "df": (1, 0), "n": (0, 0)}
SHARES = {"always_takers": "a", "compliers": "c", "defiers": "df", "never_takers": "n"}
# The twenty parameters, in Kédagni, Wu and Cui's order.
PARAMETERS = (
    *(f"{effect}_{k}{kind}" for effect in ("theta", "delta") for kind in TAKE_UP for k in (0, 1)),
    *(f"p_{kind}" for kind in TAKE_UP),
)
# The type whose average each local target is.
GROUP_OF = {
    "late": "c",
    "defier_late": "df",
    "always_late": "a",
    "never_late": "n",
    "always_direct": "a",
    "never_direct": "n",
    "complier_total": "c",
    "defier_total": "df",
}


def type_shares(mass: Array, defiers: Any) -> dict[str, Array]:
    """Return the four types' shares from ``mass[..., z, d]`` = P(D=d | Z=z) and the defiers'."""
    return {
        "a": mass[..., 0, 1] - defiers,
        "c": mass[..., 1, 1] - mass[..., 0, 1] + defiers,
        "df": np.zeros_like(mass[..., 0, 0]) + defiers,
        "n": mass[..., 1, 0] - defiers,
    }


def _minus(left: Ends, right: Ends) -> Ends:
    return left[0] - right[1], left[1] - right[0]


def _mix(weight: Any, one: Ends, zero: Ends) -> Ends:
    return weight * one[0] + (1 - weight) * zero[0], weight * one[1] + (1 - weight) * zero[1]


@dataclass(frozen=True)
class TypeBounds:
    """What one set of assumptions says about the four types.

    Attributes
    ----------
    shares : dict
        Share of each type.
    total : ndarray
        E[Y 1{D=d} | Z=z], indexed ``[..., z, d]``.
    stayers, movers : dict
        Bounds on the two parts of ``total``, by ``(z, d)``.
    excluded : bool
        Whether the exclusion restriction holds.
    support : tuple
        Least and greatest possible outcome.
    assigned : float or ndarray
        P(Z=1).
    """

    shares: dict[str, Array]
    total: Array
    stayers: Cells
    movers: Cells
    excluded: bool
    support: tuple[float, float]
    assigned: Any

    def mean(self, kind: str, d: int, z: int) -> Ends:
        """Bound E[Y(d, z)] for one type: the whole support where it is unseen or absent."""
        take_up = TAKE_UP[kind]
        if self.excluded and take_up[z] != d:
            z = 1 - z
        if take_up[z] != d:
            return self.support
        low, high = (self.stayers if take_up[0] == take_up[1] else self.movers)[z, d]
        present = self.shares[kind] > TINY
        share = np.where(present, self.shares[kind], 1.0)
        return (
            np.where(present, low / share, self.support[0]),
            np.where(present, high / share, self.support[1]),
        )

    def population_mean(self, d: int, z: int) -> Ends:
        """Bound E[Y(d, z)] for everyone."""
        seen: Ends = (self.total[..., z, d],) * 2
        unseen = self.shares["n" if d else "a"]
        if self.excluded:
            low, high = self.movers[1 - z, d]
            seen = seen[0] + low, seen[1] + high
        else:
            unseen = unseen + self.shares["df" if z == d else "c"]
        return seen[0] + unseen * self.support[0], seen[1] + unseen * self.support[1]

    def treatment_effect(self, kind: str, z: int) -> Ends:
        """Bound the effect of treatment on one type, with the instrument held at ``z``."""
        return _minus(self.mean(kind, 1, z), self.mean(kind, 0, z))

    def direct_effect(self, kind: str, d: int) -> Ends:
        """Bound the effect of the instrument on one type, with treatment held at ``d``."""
        return (0.0, 0.0) if self.excluded else _minus(self.mean(kind, d, 1), self.mean(kind, d, 0))

    def bounds(self, name: str) -> Ends:
        """Bound a named target, one of `PARAMETERS`, ``acde_d`` or a type's mean ``mu_dzt``."""
        prefix, _, index = name.partition("_")
        if kind := share_kind(name):
            return (self.shares[kind],) * 2
        if prefix == "mu":
            return self.mean(index[2:], int(index[0]), int(index[1]))
        if prefix == "theta":
            return self.treatment_effect(index[1:], int(index[0]))
        if prefix == "delta":
            return self.direct_effect(index[1:], int(index[0]))
        if prefix == "acde":
            arms = (self.population_mean(int(index), z) for z in (1, 0))
            return (0.0, 0.0) if self.excluded else _minus(*arms)
        if name == "ate":
            one, zero = (
                _minus(self.population_mean(1, z), self.population_mean(0, z)) for z in (1, 0)
            )
        else:
            kind = GROUP_OF[name]
            if index == "direct":
                return self.direct_effect(kind, TAKE_UP[kind][0])
            if index == "total":
                treated_arm = TAKE_UP[kind].index(1)
                return _minus(self.mean(kind, 1, treated_arm), self.mean(kind, 0, 1 - treated_arm))
            one, zero = (self.treatment_effect(kind, z) for z in (1, 0))
        return one if self.excluded else _mix(self.assigned, one, zero)


def remainders(total: Array, stayers: Cells) -> Cells:
    """Return bounds on the movers' totals: what the stayers leave of each cell."""
    return {
        (z, d): (total[..., z, d] - high, total[..., z, d] - low)
        for (z, d), (low, high) in stayers.items()
    }


def share_kind(name: str) -> str | None:
    """Return the type whose share a target is, if it is a share."""
    return name[2:] if name.startswith("p_") else SHARES.get(name)


def averaged_over(name: str) -> str | None:
    """Return the type over which a bound is an average, if it is one."""
    prefix, _, index = name.partition("_")
    return index.lstrip("01") if prefix in ("mu", "theta", "delta") else GROUP_OF.get(name)


def group_name(kind: str) -> str:
    """Name a type in a sentence."""
    return next(group for group in SHARES if SHARES[group] == kind).replace("_", "-")


def describe(name: str) -> str:
    """Say in words what one of `PARAMETERS` is."""
    effect, _, index = name.partition("_")
    if effect == "p":
        return f"share of {group_name(index)}"
    cause, held = ("treatment", "z") if effect == "theta" else ("instrument", "d")
    return f"effect of the {cause} on {group_name(index[1:])} at {held} = {index[0]}"
