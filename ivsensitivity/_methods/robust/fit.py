"""Which menus of assumptions fit the data, and the sets that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.bins import Bins, Distinct
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import check_choice
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.search.claims import Target, Targets
from ivsensitivity._core.validity.assumption_test import AssumptionTest
from ivsensitivity._core.validity.instrument_tests import InstrumentTests
from ivsensitivity._methods.robust.bounds import Identification
from ivsensitivity._methods.robust.compliance import GROUP_OF, PARAMETERS, SHARES, share_kind

ASSUMPTIONS = ("both", "exclusion", "monotonicity")
TARGETS: Targets = {
    **{name: {} for name in (*GROUP_OF, "ate")},
    "acde": {"treatment": 0},
    **{name: {} for name in (*SHARES, *PARAMETERS)},
}
# A share that a user gives may be this far outside the range that fits.
_ROUNDING = 1e-9


def bound_name(target: Target) -> str:
    """Return the name under which `TypeBounds.bounds` knows a target."""
    if target.name != "acde":
        return target.name
    held = target["treatment"]
    if np.ndim(held) or held not in (0, 1):
        raise ValueError(f"treatment must be 0 or 1, the value at which it is held; got {held!r}.")
    return f"acde_{int(held)}"


@dataclass(frozen=True, eq=False)
class RobustFit:
    """A sample's masses, and the rule that says which assumptions fit them.

    Attributes
    ----------
    outcome : Distinct
        The outcome's values as the user gave them. Those in ``identification`` are centred.
    support : tuple
        The least and greatest possible outcome.
    asked_bins : int, array_like or None
        What ``bins`` were made from.
    decide, test, bootstrap
        The options of ``IVRobustBounds.fit``.
    """

    design: Design
    baseline: Baseline
    identification: Identification
    outcome: Distinct
    support: tuple[float, float]
    bins: Bins
    asked_bins: object
    decide: str
    test: str
    bootstrap: Bootstrap

    @property
    def estimates(self) -> Estimates:
        """The Wald ratio and its parts."""
        return Estimates(*self.baseline.estimates(), self.design.table.nobs, self.baseline.df)

    @cached_property
    def tests(self) -> dict[str, AssumptionTest]:
        """The tests of the two menus that can be tested."""
        tests = InstrumentTests(self.design, self.bootstrap)
        return {
            "both": tests.run(self.test, self.asked_bins),
            "exclusion": tests.exclusion(self.asked_bins),
        }

    def fits(self, menu: str) -> bool:
        """Say whether a menu fits. Whatever rejects exclusion also rejects "both"."""
        if menu == "monotonicity" or self.decide == "sample":
            return self.identification.fits(menu)
        return not (self.tests[menu].rejected or self.tests["exclusion"].rejected)

    @property
    def retained(self) -> tuple[str, ...]:
        """The least relaxations that fit."""
        return ASSUMPTIONS[:1] if self.fits("both") else tuple(filter(self.fits, ASSUMPTIONS[1:]))

    @cached_property
    def without_monotonicity(self) -> Identification:
        """The masses under exclusion alone, which allows whatever "both" allows."""
        return replace(self.identification, noisy=self.fits("both"))

    def chosen(self, assume: str, defiers: Array | None) -> dict[str, Array]:
        """Return the menus that ``assume`` stands for, and the shares at which each counts.

        A given share other than the one under monotonicity is itself a relaxation, and exclusion
        alone is the least that allows it.
        """
        check_choice("assume", assume, ("robust", *ASSUMPTIONS))
        everywhere = np.ones(1 if defiers is None else len(defiers), dtype=bool)
        if assume != "robust":
            return {assume: everywhere}
        if defiers is None:
            return dict.fromkeys(self.retained, everywhere)
        monotone = np.abs(defiers - self.identification.monotone_defiers) <= _ROUNDING
        where = {"exclusion": ~monotone, "both" if self.fits("both") else "monotonicity": monotone}
        return {menu: counts for menu, counts in where.items() if counts.any()}

    def limits(self, name: str) -> tuple[float, float]:
        """Return the values that a target can take whatever the data."""
        width = self.identification.support[1] - self.identification.support[0]
        return (0.0, 1.0) if share_kind(name) else (-width, width)

    def _menu_ends(self, menu: str, names: Sequence[str], defiers: Array | None) -> Array:
        if not self.fits(menu):
            return np.full((len(names), 1, 2), np.nan)
        identification = self.without_monotonicity if menu == "exclusion" else self.identification
        if defiers is None:
            return identification.union(menu, tuple(names))[:, None]
        nearest = defiers.clip(*identification.defier_shares(menu))
        outside = np.where(np.abs(nearest - defiers) <= _ROUNDING, 0.0, np.nan)
        types = identification.types(menu, nearest)
        return np.array([[end + outside for end in types.bounds(n)] for n in names]).swapaxes(1, 2)

    def ends(self, assume: str, names: Sequence[str], defiers: Array | None) -> Array:
        """Return each menu's interval ``[name, share, menu, 2]``; NaN where it is empty."""
        found = [
            np.where(counts[:, None], self._menu_ends(menu, names, defiers), np.nan)
            for menu, counts in self.chosen(assume, defiers).items()
        ]
        least, most = np.array([self.limits(name) for name in names]).T[..., None, None, None]
        # Rounding must not cross the ends of a point, nor decide whether a set holds zero.
        ends = np.sort(np.stack(found, axis=2).clip(least, most))
        return np.where(np.abs(ends) < 1e-13 * most, 0.0, ends)
