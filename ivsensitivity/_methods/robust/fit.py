"""Which menus of assumptions fit the data, and the sets that follow from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.bins import Bins, Distinct
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import check_choice
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.inference.sample_range import open_ends
from ivsensitivity._core.validity.assumption_test import AssumptionTest
from ivsensitivity._core.validity.instrument_tests import InstrumentTests
from ivsensitivity._methods.robust.bounds import Identification
from ivsensitivity._methods.robust.compliance import share_kind
from ivsensitivity._methods.robust.targets import Quantity, invert

ASSUMPTIONS = ("both", "exclusion", "monotonicity")
# A share that a user gives may be this far outside the range that fits.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Rule:
    """How ``IVRobustBounds.fit`` was told to decide what fits. Its tests run when first read."""

    decide: str
    test: str
    bins: object
    runner: InstrumentTests

    @cached_property
    def tests(self) -> dict[str, AssumptionTest]:
        """The tests of the two menus that can be tested."""
        run = self.runner
        return {"both": run.run(self.test, self.bins), "exclusion": run.exclusion(self.bins)}


@dataclass(frozen=True, eq=False)
class RobustFit:
    """A sample's distributions, and the rule that says which assumptions fit them.

    Attributes
    ----------
    outcome, bins
        The outcome's values, and the bins by which the arms' densities are compared.
    support : tuple
        The least and greatest possible outcome, from the user if ``support_given``.
    identification : Identification
        The bounds on means of a function of the outcome: itself, or an event's indicator.
    response : ndarray
        That function at each entry of the table, less ``centre``.
    corrected : bool
        Whether confidence sets allow for small samples.
    """

    design: Design
    baseline: Baseline
    rule: Rule
    outcome: Distinct
    bins: Bins
    support: tuple[float, float]
    support_given: bool
    identification: Identification
    response: Array
    centre: float
    corrected: bool

    @property
    def estimates(self) -> Estimates:
        """The Wald ratio and its parts."""
        return Estimates(*self.baseline.estimates(), self.design.table.nobs, self.baseline.df)

    def fits(self, menu: str) -> bool:
        """Say whether a menu fits. Whatever rejects exclusion also rejects "both"."""
        if menu == "monotonicity" or self.rule.decide == "sample":
            return self.identification.fits(menu)
        return not (self.rule.tests[menu].rejected or self.rule.tests["exclusion"].rejected)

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
        """Return the values that a bound can take whatever the data."""
        low, high = self.identification.support
        if name.startswith("mu_"):
            return low, high
        return (0.0, 1.0) if share_kind(name) else (low - high, high - low)

    def _menu_ends(self, menu: str, names: Sequence[str], defiers: Array | None) -> Array:
        if not self.fits(menu):
            return np.full((len(names), 1, 2), np.nan)
        given = self.without_monotonicity if menu == "exclusion" else self.identification
        if defiers is None:
            return given.union(menu, tuple(names))[:, None]
        nearest = defiers.clip(*given.defier_shares(menu))
        outside = np.where(np.abs(nearest - defiers) <= _ROUNDING, 0.0, np.nan)
        types = given.types(menu, nearest)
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

    def of_event(self, above: float, most: float) -> "RobustFit":
        """Return the fit for whether the outcome is above ``above`` and at most ``most``."""
        inside = (above < self.outcome.values) & (self.outcome.values <= most)
        low, high = self.support
        certain, possible = (
            above < low and high <= most,
            max(above, low) <= most and above < min(high, most),
        )
        identification = self.identification.of_event(inside, (1.0 * certain, 1.0 * possible))
        response = 1.0 * inside[self.outcome.position]
        return replace(self, identification=identification, response=response, centre=0.0)

    def evaluate(self, quantity: Quantity, ends: Callable[["RobustFit", str], Array]) -> Array:
        """Return a quantity's intervals, given how to find those of a named bound from a fit."""
        name = quantity.name
        if quantity.quantile is not None:
            points = np.union1d(self.outcome.values, self.support)
            return invert(
                lambda y: ends(self.of_event(-np.inf, y), name), points, quantity.quantile
            )
        if quantity.event is not None:
            return ends(self.of_event(*quantity.event), name)
        found = ends(self, name)
        return (found + self.centre).clip(*self.support) if name.startswith("mu_") else found

    def intervals(self, assume: str, quantity: Quantity, defiers: Array | None) -> Array:
        """Return a quantity's identified intervals ``[share, menu, 2]``."""
        return self.evaluate(quantity, lambda fit, name: fit.ends(assume, [name], defiers)[0])

    def uses_range(self, assume: str, quantity: Quantity, defiers: Array | None) -> list[bool]:
        """Say whether a set leans on the sample's least outcome, and on its greatest."""
        settled = self.support_given or not any(open_ends(self.design.table))
        if settled or quantity.event is not None or share_kind(quantity.name):
            return [False, False]
        found, width, moved = self.intervals(assume, quantity, defiers), np.ptp(self.support), []
        for change in ((-width, 0), (0, width)):
            low, high = np.add(self.support, change)
            wider = replace(self.identification, support=(low - self.centre, high - self.centre))
            fit = replace(self, support=(low, high), identification=wider)
            moved.append(
                bool(
                    np.any(np.abs(fit.intervals(assume, quantity, defiers) - found) > 1e-9 * width)
                )
            )
        return moved
