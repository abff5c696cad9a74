"""The point estimates of `IVMonotonicityResults`: sets, regions and frontiers."""

from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.breakdown_results import BreakdownResults
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import ClaimError
from ivsensitivity._core.inference.intervals import accepted_intervals
from ivsensitivity._core.inference.resampling import Sampler
from ivsensitivity._core.search.claims import Claim, Target
from ivsensitivity._core.search.frontier import Plane
from ivsensitivity._core.search.parameters import Parameter, Values, flatten, grid_size
from ivsensitivity._core.search.sets import IdentifiedSet, interval, unions
from ivsensitivity._methods.monotonicity.cells import Population
from ivsensitivity._methods.monotonicity.fit import Fit
from ivsensitivity._methods.monotonicity.frontier import MonotonicityFrontier, share_grid
from ivsensitivity._methods.monotonicity.plots import plot_distributions
from ivsensitivity._methods.monotonicity.search import RegionSearch, region_search
from ivsensitivity._methods.monotonicity.targets import SEEN, TARGETS, bounds_group, place_of, take

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DELTA_LABELS = {
    "defiers": "Distance from compliers (delta)",
    "all": "Distance between any two groups (delta)",
    "effect": "Gap between the average effects (delta)",
}
_SHARES_SCANNED = 257


class MonotonicitySets(BreakdownResults):
    """All that needs no resampling. The state is a `Population`."""

    _targets = TARGETS
    _axes = ("defiers", "delta")

    def __init__(self, model: Model, design: Design, baseline: Baseline, fit: Fit) -> None:
        super().__init__(model, *baseline.estimates(), design.table.nobs)
        self._design, self._baseline, self._fit = design, baseline, fit
        self._estimate, self._reader = fit.population, fit.reader
        limit = fit.population.delta_limit
        share = "Cap on each cell's share of defiers" if fit.population.capped else None
        self._parameters = {
            "defiers": Parameter("defiers", share or "Share of defiers"),
            "delta": Parameter("delta", _DELTA_LABELS[fit.population.pairs], limit, limit),
        }

    def _range(self, target: Target) -> tuple[float, float]:
        return self._reader.range(target)

    def _sampler(self, values: Values) -> Sampler:
        return self._fit.sampler()

    def _settings(
        self, given: Mapping[str, Any], targets: Iterable[Target], moving: Collection[str] = ()
    ) -> dict[str, Any]:
        if foreign := given.keys() & {"band", "epsilon"}:
            raise ValueError(
                f"IVMonotonicity has no {min(foreign)}. Its bootstrap takes method and eta."
            )
        targets = list(targets)
        for target in targets:
            self._reader.check(target)
            if target.name == "defiers" and "defiers" in (*given, *moving):
                raise ValueError("The target 'defiers' depends on delta alone: leave out defiers.")
        settings = super()._settings(given, targets, moving)
        # Outside claims and plots, a target's quantile or outcome broadcasts like a parameter.
        return settings if moving else settings | place_of(targets[0])

    def _claim(self, claim: str | None, options: Mapping[str, Any]) -> Claim:
        _require_numbers(options)
        parsed = super()._claim(claim, options)
        if any(atom.target.name == "defiers" for atom in parsed.atoms):
            raise ClaimError(
                "A claim cannot be about defiers, which is a sensitivity parameter here. "
                "Use defier_bounds or conf_set('defiers')."
            )
        return parsed

    def _search(self, claim: Claim) -> RegionSearch:
        return region_search(claim, self._estimate, self._reader)

    def _bounds(self, state: Population, target: Target, values: Values) -> tuple[Array, Array]:
        ends = np.empty((2, 1, len(values["delta"])))
        for rows in state.blocks(ends.shape[-1]):
            block = take(values, rows)
            choices, delta = state.at(block["defiers"]), block["delta"]
            found = [s * self._reader.end(target, s, block).value(choices, delta) for s in (1, -1)]
            ends[:, 0, rows] = np.where(choices.feasible(delta), np.sort(found, axis=0), np.nan)
        return ends[0], ends[1]

    def _identified(self, target: Target, values: Values, shape: tuple[int, ...]) -> IdentifiedSet:
        if target.name == "defiers":
            return unions(map(self._shares_at, values["delta"]), shape)
        if any(np.ndim(place) and key not in values for key, place in place_of(target).items()):
            _require_numbers(dict(target.options))
        return super()._identified(target, values, shape)

    def _shares_at(self, delta: float) -> list[tuple[float, float]]:
        population = self._estimate
        least, greatest, fits = population.defier_range()
        if not fits:
            return []
        greatest = max(least, greatest)
        if delta >= population.delta_limit:
            return [(least, greatest)]
        shares = np.linspace(least, greatest, 2 if population.capped else _SHARES_SCANNED)
        reach = delta + 1e-12 * population.delta_limit
        return accepted_intervals(lambda points: population.delta_range(points)[0] - reach, shares)

    @property
    def defier_bounds(self) -> IdentifiedSet:
        """The shares of defiers that the sample allows; by cell, the largest cell's share.

        ``conf_set("defiers")`` is its confidence set. Only that can reject monotonicity.
        """
        least, greatest, fits = self._estimate.defier_range()
        return interval(least if fits else np.nan, greatest)

    def sensitivity_region(self, *, grid: Any = None) -> pd.DataFrame:
        """Return the values of delta that the sample allows at each share of defiers.

        Parameters
        ----------
        grid : int or array_like, optional
            Increasing shares, or how many to spread over `defier_bounds`; 50 by default.

        Returns
        -------
        DataFrame
            Columns ``defiers``, ``delta_min`` and ``delta_max``, which are NaN at a refuted share.
            Below ``delta_min`` every set is empty. Above ``delta_max``, delta no longer restricts
            any group that is observed.
        """
        size = grid_size(grid)
        if size is None:
            shares = self._parameters["defiers"].check_grid(grid)
        else:
            least, greatest, fits = self._estimate.defier_range()
            shares = np.unique(np.linspace(min(least, greatest) if fits else 0, greatest, size))
        least_delta, greatest_delta = self._estimate.delta_range(shares)
        return pd.DataFrame(
            {"defiers": shares, "delta_min": least_delta, "delta_max": greatest_delta}
        )

    def _grid(self, plane: Plane, grid: Any) -> Array:
        size = grid_size(grid)
        if size is None:
            return plane.horizontal.check_grid(grid)
        if plane.horizontal.name == "delta":
            return np.linspace(0, plane.horizontal.limit, size)
        return share_grid(self._estimate, size)

    def frontier(
        self,
        claim: str | None = None,
        *,
        grid: Any = None,
        axes: tuple[str, str] | None = None,
        **fixed: Any,
    ) -> MonotonicityFrontier:
        """Return the greatest delta at which a claim holds, at each share of defiers.

        Parameters
        ----------
        claim : str, optional
            As in `breakdown_point`.
        grid : int or array_like, optional
            Increasing values of the horizontal parameter, or how many to use. By default 50
            shares, up to the greatest that the sample allows.
        axes : tuple of str, optional
            The horizontal and the vertical parameter.
        **fixed
            Options of the claim's targets.

        Returns
        -------
        MonotonicityFrontier
            Its ``plot`` shows the sensitivity region and the robust region.
        """
        plane = self._plane(claim, axes, fixed)
        points = self._grid(plane, grid)
        return MonotonicityFrontier(points, plane.search.solve(plane.paths(points)), plane)

    def _plot_grid(self, target: Target, along: str, fixed: Mapping[str, Any], size: int) -> Array:
        if along == "delta":
            return np.linspace(0, self._parameters[along].limit, size)
        least, greatest, _ = self._estimate.defier_range()
        # The ends of the range belong to the grid, or the set would stop short of them.
        return np.union1d(np.linspace(0, greatest or 0.05, size), [min(least, greatest)])

    def _cdfs(self, group: str, sensitivity: Mapping[str, Any]) -> dict[int, Array]:
        """Return both bounds, ``[2, j]``, under each treatment at which the group is seen."""
        self._reader.require_distributions()
        name = bounds_group(group)
        values, shape = flatten(self._settings(sensitivity, [Target("late")]))
        if shape:
            raise ValueError("defiers and delta must be single numbers here.")
        choices = self._estimate.at(values["defiers"])
        ends = np.clip(np.sort(choices.cdfs(name, values["delta"]), axis=0)[:, 0], 0, 1)
        return {
            d: np.where(choices.feasible(values["delta"]), ends[:, d], np.nan) for d in SEEN[group]
        }

    def cdf_bounds(self, group: str = "compliers", **sensitivity: float) -> pd.DataFrame:
        """Return the bounds on a group's whole distribution functions.

        Parameters
        ----------
        group : {"compliers", "defiers", "always_takers", "never_takers", "everyone"}
            Always-takers are seen only when treated, and never-takers only when not.
        **sensitivity : float
            ``defiers`` and ``delta``.

        Returns
        -------
        DataFrame
            Columns ``treatment``, ``outcome``, ``lower`` and ``upper``: the bounds on
            P(Y(treatment) <= outcome) at each support point. NaN if the sample refutes the pair.
        """
        curves, frames = self._reader.curves, []
        for d, ends in self._cdfs(group, sensitivity).items():
            reading = curves.cdf("compliers", d, curves.support)
            lower, upper = ends @ reading.weights[:, d].T + reading.constant
            columns = {"outcome": curves.support, "lower": lower, "upper": upper}
            frames.append(pd.DataFrame({"treatment": d, **columns}))
        return pd.concat(frames, ignore_index=True)

    def plot_cdf(
        self, group: str = "compliers", *, ax: "Axes | None" = None, **sensitivity: float
    ) -> "Axes":
        """Plot the bounds on a group's distribution functions, treated and untreated.

        Parameters
        ----------
        group, **sensitivity
            As in `cdf_bounds`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        curves, found = self._reader.curves, self._cdfs(group, sensitivity)
        if any(np.isnan(ends).any() for ends in found.values()):
            raise ValueError(
                "The sample refutes this share and delta, so there are no bounds to plot. "
                "sensitivity_region() lists the pairs that it allows."
            )
        bounds = {d: tuple(curves.heights(ends)) for d, ends in found.items()}
        labels = self.model.endog_names, f"Distribution function: {group.replace('_', '-')}"
        return plot_distributions(curves.outcomes, bounds, labels=labels, ax=ax)


def _require_numbers(options: Mapping[str, Any]) -> None:
    for name in ("quantile", "outcome", "treatment", "group"):
        if np.ndim(options.get(name, 0)):
            raise ValueError(f"{name} must be a single value here, not an array.")
