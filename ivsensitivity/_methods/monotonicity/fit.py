"""What IVMonotonicity estimates, and how its bounds serve the shared search."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.claim_fit import ClaimFit, for_claim
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.reversals import find_reversal
from ivsensitivity._core.errors import ClaimError, check_between, check_choice
from ivsensitivity._core.formats import percent
from ivsensitivity._core.inference.intervals import accepted_intervals
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.inference.sample_range import warn_if_range_is_open
from ivsensitivity._core.report.findings import Phrases, Yardstick
from ivsensitivity._core.search.breakdown import Search, beyond_start
from ivsensitivity._core.search.claims import Claim, Target
from ivsensitivity._core.search.frontier import Plane
from ivsensitivity._core.search.parameters import Parameter, Paths, Values, grid_size
from ivsensitivity._core.search.sets import IdentifiedSet, interval, unions
from ivsensitivity._methods.monotonicity.arm_masses import ArmMasses
from ivsensitivity._methods.monotonicity.cells import Population
from ivsensitivity._methods.monotonicity.draws import BoundaryDraws
from ivsensitivity._methods.monotonicity.effects import Curves
from ivsensitivity._methods.monotonicity.estimation import Recipe
from ivsensitivity._methods.monotonicity.frontier import (
    MonotonicityBand,
    MonotonicityFrontier,
    share_grid,
)
from ivsensitivity._methods.monotonicity.kinks import Directional, Smoothed
from ivsensitivity._methods.monotonicity.limits import (
    band_limits,
    breakdown_limit,
    share_limits,
    target_limits,
)
from ivsensitivity._methods.monotonicity.search import RegionSearch, region_search
from ivsensitivity._methods.monotonicity.targets import (
    TARGETS,
    TargetRules,
    needs_range,
    place_of,
    take,
)

_DELTA_LABELS = {
    "defiers": "Distance from compliers (delta)",
    "all": "Distance between any two groups (delta)",
    "effect": "Gap between the average effects (delta)",
}
_SHARES_SCANNED = 257


@dataclass(frozen=True, eq=False)
class MonotonicityFit(ClaimFit):
    """The estimated population, and what led from the table to it."""

    state: Population
    design: Design
    baseline: Baseline
    recipe: Recipe
    arms: ArmMasses
    raw_least: float  # the least share of defiers before denoising
    # How maxima are bootstrapped, once `tuned` has said.
    kinks: str = ""
    eta: float = 0.0

    targets = TARGETS
    axes = ("defiers", "delta")

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """See `BoundsFit.parameters`."""
        limit, capped = self.state.delta_limit, self.state.capped
        phrases = Phrases(
            "Monotonicity",
            "share of defiers",
            f"with up to {{percent}} defiers in {'each cell' if capped else 'the population'}, "
            "however much they differ from compliers",
            "with any share of defiers that the sample allows, however much they differ from "
            "compliers",
        )
        share = "Cap on each cell's share of defiers" if capped else "Share of defiers"
        return {
            "defiers": Parameter("defiers", share, phrases=phrases),
            "delta": Parameter("delta", _DELTA_LABELS[self.state.pairs], limit, limit, unit=limit),
        }

    @cached_property
    def rules(self) -> TargetRules:
        """The targets on this support."""
        atoms = np.pad(self.recipe.grid.atoms, self.recipe.padding, constant_values=True)
        return TargetRules(Curves(self.state.support, atoms), self.state.pairs == "effect")

    @cached_property
    def searched(self) -> Population:
        """The population in which claims are judged.

        Pooled masses can hide the defiers of a group whose first stage is reversed.
        """
        reversal = None if self.state.capped else find_reversal(self.design, self.baseline)
        if reversal is None:
            return self.state
        return replace(self.state, fewest=min(reversal.defiers, self.state.defier_range()[1]))

    @property
    def nested(self) -> bool:
        """Whether ``defiers`` is a cap. Sets at exact shares are not nested."""
        return self.state.capped

    def range(self, target: Target) -> tuple[float, float]:
        """See `BoundsFit.range`."""
        return self.rules.range(target)

    def settings(
        self, given: Mapping[str, Any], targets: Iterable[Target], moving: Collection[str] = ()
    ) -> dict[str, Any]:
        """See `BoundsFit.settings`."""
        if foreign := given.keys() & {"band", "epsilon"}:
            raise ValueError(
                f"IVMonotonicity has no {min(foreign)}. Its bootstrap takes method and eta."
            )
        targets = list(targets)
        for target in targets:
            self.rules.check(target)
            if target.name == "defiers" and "defiers" in (*given, *moving):
                raise ValueError("The target 'defiers' depends on delta alone: leave out defiers.")
        settings = super().settings(given, targets, moving)
        # Outside claims and plots, a target's quantile or outcome broadcasts like a parameter.
        return settings if moving else settings | place_of(targets[0])

    def claim(self, text: str | None, options: Mapping[str, Any]) -> Claim:
        """See `ClaimFit.claim`."""
        _require_numbers(options)
        parsed = super().claim(text, options)
        if any(atom.target.name == "defiers" for atom in parsed.atoms):
            raise ClaimError(
                "A claim cannot be about defiers, which is a sensitivity parameter here. "
                "Use defier_bounds or conf_set('defiers')."
            )
        return parsed

    def search(self, claim: Claim) -> RegionSearch:
        """See `ClaimFit.search`."""
        return region_search(claim, self.searched, self.rules)

    def bounds(self, state: Population, target: Target, values: Values) -> tuple[Array, Array]:
        """See `BoundsFit.bounds`."""
        ends = np.empty((2, 1, len(values["delta"])))
        for rows in state.blocks(ends.shape[-1]):
            block = take(values, rows)
            candidates, delta = state.at(block["defiers"]), block["delta"]
            found = [s * self.rules.end(target, s, block).value(candidates, delta) for s in (1, -1)]
            ends[:, 0, rows] = np.where(candidates.feasible(delta), np.sort(found, axis=0), np.nan)
        return ends[0], ends[1]

    def identified(self, target: Target, values: Values, shape: tuple[int, ...]) -> IdentifiedSet:
        """See `BoundsFit.identified`."""
        if target.name == "defiers":
            return unions(map(self._shares_at, values["delta"]), shape)
        if any(np.ndim(place) and key not in values for key, place in place_of(target).items()):
            _require_numbers(dict(target.options))
        return super().identified(target, values, shape)

    def _shares_at(self, delta: float) -> list[tuple[float, float]]:
        population = self.state
        least, greatest, fits = population.defier_range()
        if not fits:
            return []
        greatest = max(least, greatest)
        if delta >= population.delta_limit:
            return [(least, greatest)]
        shares = np.linspace(least, greatest, 2 if population.capped else _SHARES_SCANNED)
        reach = delta + 1e-12 * population.delta_limit
        return accepted_intervals(lambda points: population.delta_range(points)[0] - reach, shares)

    def plot_grid(self, target: Target, along: str, fixed: Mapping[str, Any], size: int) -> Array:
        """See `BoundsFit.plot_grid`."""
        if along == "delta":
            return np.linspace(0, self.parameters[along].limit, size)
        least, greatest, _ = self.state.defier_range()
        # The ends of the range belong to the grid, or the set would stop short of them.
        return np.union1d(np.linspace(0, greatest or 0.05, size), [min(least, greatest)])

    def frontier(self, plane: Plane, grid: Any) -> MonotonicityFrontier:
        """Solve a plane, by default over the shares that the sample allows."""
        size = grid_size(grid)
        if size is None:
            points = plane.horizontal.check_grid(grid)
        elif plane.horizontal.name == "delta":
            points = np.linspace(0, plane.horizontal.limit, size)
        else:
            points = share_grid(self.searched, size)
        return MonotonicityFrontier(points, plane.search.solve(plane.paths(points)), plane)

    def yardstick(self, claim: Claim, parameter: str, point: float) -> Yardstick:
        """Give the greatest share that the sample allows."""
        greatest = self.state.defier_range()[1]
        if greatest == 0:
            return Yardstick("none possible", "The sample leaves no room for defiers.")
        most = percent(greatest)
        return Yardstick(f"at most {greatest:.3g}", f"The sample leaves room for at most {most}.")

    @property
    def _cutoff(self) -> float:
        """Andrews and Soares's (2010) threshold for selecting inequalities."""
        return float(np.sqrt(np.log(self.estimates.nobs)))

    def tuned(self, method: str = "auto", eta: float | None = None) -> "MonotonicityFit":
        """Check the way of bootstrapping maxima, and fill in the defaults."""
        if check_choice("method", method, ("auto", "directional", "smoothed")) == "auto":
            # Among many support points near-ties abound, and counting each as a tie is too safe.
            method = "directional" if len(self.recipe.grid.support) == 2 else "smoothed"
        if eta is None:
            eta = 1.0 if method == "smoothed" else self._cutoff
        return replace(self, kinks=method, eta=check_between("eta", eta, 0, np.inf))

    def draws(self, bootstrap: Bootstrap, targets: Iterable[Target] = ()) -> BoundaryDraws:
        """Run the bootstrap, for limits on these targets."""
        if not self.recipe.bounded and any(map(needs_range, targets)):
            warn_if_range_is_open(self.design, "A limit on everyone's average")
        bootstrap.check_size(self.state.masses.size)
        sampler = self.arms.sampler()
        flat = np.vstack([sampler.centre, bootstrap.draws(sampler, np.asarray)])
        masses, weights = self.arms.unflattened(flat)
        # With the draws next to each other in memory, numpy's inner loops run over them.
        masses = np.asfortranarray(np.pad(masses, [(0, 0)] * 4 + [self.recipe.padding]))
        drawn = replace(self.state, masses=masses, weights=weights)
        extrema = {"smoothed": Smoothed, "directional": Directional}[self.kinks](
            self.eta, self._cutoff
        )
        return BoundaryDraws(self.state, drawn, extrema, self.rules, bootstrap)

    def end_deviations(self, target: Target, values: Values, bootstrap: Bootstrap) -> Array:
        """See `BoundsFit.end_deviations`."""
        draws = self.draws(bootstrap)
        if target.name == "defiers":
            series = draws.shares()[..., None].repeat(len(values["delta"]), axis=-1)
        else:
            series = np.stack([draws.tests(target, s, None, values)[1][:, 0] for s in (1, -1)], 1)
        return (series[1:] - series[0]) * [[1], [-1]]

    def confidence(
        self, target: Target, values: Values, shape: tuple[int, ...], bootstrap: Bootstrap
    ) -> IdentifiedSet:
        """See `BoundsFit.confidence`."""
        bootstrap.check_size(2 * len(values["delta"]))
        draws = self.draws(bootstrap, [target])
        if target.name == "defiers":
            lower, upper = share_limits(draws, values["delta"])
        else:
            lower, upper = np.clip(target_limits(draws, target, values), *self.range(target))
        return interval(lower.reshape(shape), upper.reshape(shape), self.range(target))

    def lower_limit(self, search: Search, path: Paths, bootstrap: Bootstrap) -> float:
        """See `ClaimFit.lower_limit`."""
        draws = self.draws(bootstrap, (atom.target for atom in search.claim.atoms))
        lower = breakdown_limit(draws, self.search(search.claim), path)
        return float(_under(np.array([lower]), search.solve(path), search.start(path))[0])

    def joint_band(self, plane: Plane, grid: Any, run: Bootstrap, joint: bool) -> MonotonicityBand:
        """Return a frontier with its band and, if ``joint``, an outer set for its region."""
        found, search = self.frontier(plane, grid), self.search(plane.search.claim)
        run.check_size(4 * len(found.grid))
        paths, targets = plane.paths(found.grid), (atom.target for atom in search.claim.atoms)
        draws = self.draws(for_claim(run, search.claim), targets)
        lower, region = band_limits(draws, search, paths, joint=joint)
        lower = _under(lower, found.values, search.start(paths))
        common = run.alpha, run.reps, self.estimates.nobs**-0.5, "studentized"
        return MonotonicityBand(
            found.grid, found.values, plane, lower, *common, self.kinks, self.eta, region
        )


def _under(lower: Array, estimate: Array, start: Array) -> Array:
    """Keep limits under their estimates. Where the sample allows nothing, a limit stands alone."""
    lower = beyond_start(lower, np.where(np.isinf(start), 0, start))
    return np.where(estimate < lower, estimate, lower)


def _require_numbers(options: Mapping[str, Any]) -> None:
    for name in ("quantile", "outcome", "treatment", "group"):
        if np.ndim(options.get(name, 0)):
            raise ValueError(f"{name} must be a single value here, not an array.")
