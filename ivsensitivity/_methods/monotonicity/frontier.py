"""Frontiers that live inside a sensitivity region."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.report.plots import plot_frontier
from ivsensitivity._core.report.summary import number
from ivsensitivity._core.search.frontier import Frontier, FrontierBand
from ivsensitivity._core.search.parameters import Paths, flatten
from ivsensitivity._core.search.sets import IdentifiedSet, interval, set_text
from ivsensitivity._methods.monotonicity.cells import Population
from ivsensitivity._methods.monotonicity.limits import OuterRegion
from ivsensitivity._methods.monotonicity.plots import Outline, plot_regions
from ivsensitivity._methods.monotonicity.search import RegionSearch, feasible

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class MonotonicityFrontier(Frontier):
    """A `Frontier` within the pairs (defiers, delta) that the data allow.

    It need not be monotone. Its value is NaN where the sample refutes every value of the vertical
    parameter, and 0 where the claim fails at the least value that the sample allows.
    """

    @property
    def _population(self) -> Population:
        search = self._plane.search
        assert isinstance(search, RegionSearch)
        return search.margins.population

    @property
    def _upright(self) -> bool:
        return self.axes[0] == "defiers"

    @cached_property
    def area(self) -> float:
        """The area of the pairs that the sample allows and at which the claim holds."""
        least, greatest, fits = self._population.defier_range()
        if not fits:
            return 0.0
        nodes, weights = np.polynomial.legendre.leggauss(96)
        shares = least + (greatest - least) * (nodes + 1) / 2
        origin = {"defiers": shares, "delta": np.zeros_like(shares)}
        top = self._plane.search.solve(Paths(origin, {"delta": 1.0}, self._population.delta_limit))
        heights = np.maximum(top - self._population.delta_range(shares)[0], 0)
        return float(heights @ weights * (greatest - least) / 2)

    def contains(self, *point: Any, **named: Any) -> Any:
        """Return whether the sample allows a pair and the claim holds at it.

        Parameters
        ----------
        *point, **named : float or array_like
            The horizontal and vertical values, in that order or by name. An omitted one takes
            its default: no defiers, and no limit on delta.

        Returns
        -------
        bool or ndarray
        """
        given = dict(zip(self.axes, point, strict=False)) | named
        if "delta" not in given:
            named = {**named, "delta": self._population.delta_limit}
        just_below = super().contains(*point, **named)
        values, shape = flatten({"defiers": 0.0} | given | named)
        # Stepping back allows for rounding on the frontier, but it can also leave the region.
        margin, nudge = self._plane.search.margin, 1e-10 * self._population.delta_limit
        lowered = margin(values | {"delta": np.maximum(values["delta"] - nudge, 0)}) >= 0
        nearly = (margin(values) > -_ROUNDING) & feasible(self._population, values)
        holds = ((np.ravel(just_below) | lowered) & nearly).reshape(shape)
        return holds if shape else bool(holds)

    def to_frame(self) -> pd.DataFrame:
        """Return a row per grid point: both axes, and against shares the range of delta."""
        frame = super().to_frame()
        if self._upright:
            frame["delta_min"], frame["delta_max"] = self._population.delta_range(self.grid)
        return frame

    def _outer(self) -> Outline | None:
        return None

    def plot(self, *, ax: "Axes | None" = None, calibration: bool = True) -> "Axes":
        """Plot the sensitivity region, the robust region and any confidence sets.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        calibration : bool
            As for other frontiers. This model has no calibration values to mark.

        Returns
        -------
        matplotlib.axes.Axes
        """
        labels = self._plane.horizontal.label, self._plane.vertical.label
        if not self._upright:
            return plot_frontier(
                self.grid,
                np.nan_to_num(self.values),
                labels=labels,
                claim=self.claim,
                band=self._band(),
                floor=None,
                marks={},
                marks_horizontal=False,
                ax=ax,
            )
        least, greatest, _ = self._population.defier_range()
        greatest = np.inf if self._population.capped else greatest
        return plot_regions(
            self.grid,
            self.values,
            Outline(least, greatest, *self._population.delta_range(self.grid)),
            limit=self._population.delta_limit,
            labels=labels,
            claim=self.claim,
            band=self._band(),
            outer=self._outer(),
            ax=ax,
        )


@dataclass(frozen=True, eq=False, repr=False)
class MonotonicityBand(MonotonicityFrontier, FrontierBand):
    """A frontier with an inner confidence set for the robust region, and an outer one around it.

    With probability ``1 - alpha``, at every grid point at once, the claim holds at each true pair
    below ``lower`` and, in a joint band, the outer set holds the true sensitivity region.

    Attributes
    ----------
    lower : ndarray
        The uniform lower band. It is also given at shares that only the sample refutes.
    method : str
        How maxima were bootstrapped: ``"directional"`` or ``"smoothed"``.
    eta : float
        That method's tuning parameter.
    """

    method: str
    eta: float
    _region: OuterRegion | None = field(repr=False)

    @property
    def _joint(self) -> OuterRegion:
        if self._region is None:
            raise ValueError("Only a joint band of delta against defiers has an outer set.")
        return self._region

    @property
    def defier_bounds(self) -> IdentifiedSet:
        """The shares of defiers in the outer set."""
        return interval(self._joint.least, self._joint.greatest)

    @property
    def sensitivity_region(self) -> pd.DataFrame:
        """The outer set: columns ``defiers``, ``delta_min`` and ``delta_max``."""
        least, greatest = self._joint.deltas
        return pd.DataFrame({"defiers": self.grid, "delta_min": least, "delta_max": greatest})

    def lower_at(self, value: Any) -> Any:
        """Return the lesser of the band's values on either side of a point; 0 outside the grid.

        The frontier need not be monotone in the share, so between points this is a guide only.
        """
        value = self._plane.horizontal.check(value)
        padded = np.r_[0.0, self.lower, 0.0]
        after = np.searchsorted(self.grid, value) + 1
        lower = np.minimum(padded[after], padded[np.searchsorted(self.grid, value, "right")])
        return lower if lower.ndim else float(lower)

    @property
    def lower_area(self) -> float:
        """The area, over the grid, of the pairs under the band that the sample allows."""
        floor = self._population.delta_range(self.grid)[0] if self._upright else None
        if floor is None:
            least, greatest, _ = self._population.defier_range()
            heights = np.minimum(self.lower, greatest) - least
        else:
            heights = self.lower - floor
        heights = np.fmax(heights, 0)
        return float(np.diff(self.grid) @ np.minimum(heights[1:], heights[:-1]))

    def to_frame(self) -> pd.DataFrame:
        """Add ``lower``, and in a joint band the outer set's ``outer_min`` and ``outer_max``."""
        frame = super().to_frame()
        if self._region is not None:
            frame["outer_min"], frame["outer_max"] = self._region.deltas
        return frame

    def _facts(self) -> list[tuple[str, str]]:
        facts = [fact for fact in super()._facts() if fact[0] != "Epsilon"]
        facts.append(("Bootstrap", f"{self.method}, eta = {number(self.eta)}"))
        if self._region is not None:
            facts.append(("Defiers in the outer set", set_text(self.defier_bounds)))
        return facts

    def _outer(self) -> Outline | None:
        if self._region is None:
            return None
        greatest = np.inf if self._population.capped else self._region.greatest
        return Outline(self._region.least, greatest, *self._region.deltas)


def share_grid(population: Population, size: int) -> Array:
    """Return shares from zero to the greatest, closest together just above the least."""
    least, greatest, fits = population.defier_range()
    if not fits or least == greatest:
        return np.unique(np.linspace(0, greatest, size))
    below = min(int(np.ceil(size * least / greatest / 2)), size - 2)
    steps = np.linspace(0, 1, size - below)
    above = least + (greatest - least) * steps * (0.1 + 0.9 * steps)
    return np.r_[np.linspace(0, least, below, endpoint=False), above]
