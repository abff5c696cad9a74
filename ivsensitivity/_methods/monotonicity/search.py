"""Where a claim first fails among the pairs (defiers, delta) that the data allow.

``defiers`` is an exact share, so sets are not nested in it and the search must scan. Pairs that
the data refute cannot make a claim fail, so the search starts where they end.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.search.breakdown import SCAN, Search, first_failure
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.parameters import Paths, Values
from ivsensitivity._methods.monotonicity.cells import Population
from ivsensitivity._methods.monotonicity.targets import TargetRules, group_of, take

# A claim about defiers is judged from this share on: at zero it is about nobody.
_FEWEST = 1e-7

# From distances and the paths' rows to each atom's slack, [functional, point].
Slack = Callable[[Array, Array], Sequence[Array]]


@dataclass(frozen=True)
class Margins:
    """By how much each of a claim's inequalities holds, as a share of its target's range."""

    claim: Claim
    population: Population
    rules: TargetRules

    def __call__(self, values: Values, slack: Sequence[Array] | None = None) -> Array:
        """Return ``[atom, point]``; 1 at a refuted pair, unless there is slack to take off."""
        result = np.empty((len(self.claim.atoms), len(values["delta"])))
        for rows in self.population.blocks(result.shape[1]):
            block = take(values, rows)
            candidates = self.population.at(block["defiers"], relaxed=slack is not None)
            for k, atom in enumerate(self.claim.atoms):
                end = self.rules.end(atom.target, atom.sign, block)
                value = end.value(candidates, block["delta"], slack[k][:, rows] if slack else None)
                low, high = sorted(atom.sign * limit for limit in self.rules.range(atom.target))
                room = (np.maximum(value, low) - atom.sign * atom.threshold) / (high - low)
                result[k, rows] = room + atom.tolerance
            if slack is None:
                result[:, rows] = np.where(
                    candidates.feasible(block["delta"]), result[:, rows], 1.0
                )
        return result


def feasible(population: Population, values: Values) -> Array:
    """Return whether the data allow each pair."""
    defiers, delta = values["defiers"], values["delta"]
    blocks = population.blocks(len(delta))
    return np.concatenate([population.at(defiers[rows]).feasible(delta[rows]) for rows in blocks])


@dataclass(frozen=True)
class RegionSearch(Search):
    """A `Search` within the sensitivity region."""

    margins: Margins

    def stretch(self, paths: Paths, least: float, greatest: float) -> tuple[Array, Array]:
        """Return the distances between which each path's share lies in a range; NaN if never."""
        greatest = np.inf if self.margins.population.capped else greatest
        rate, shares = paths.direction.get("defiers", 0.0), paths.origin["defiers"]
        if rate:
            if any(group_of(atom.target) == "defiers" for atom in self.claim.atoms):
                least = max(least, min(_FEWEST, greatest))
            start, stop = least / rate, min(greatest / rate, paths.limit)
            inside = np.full(len(paths), start <= stop + 1e-11)
        else:
            start, stop = 0.0, paths.limit
            inside = (least - 1e-11 <= shares) & (shares <= greatest + 1e-11)
        return np.where(inside, min(start, stop), np.nan), np.where(inside, stop, np.nan)

    def first(self, paths: Paths, start: Array, stop: Array, slack: Slack | None = None) -> Array:
        """Return the first failure between two distances on each path, else the paths' limit."""
        result, live = np.full(len(paths), np.nan), np.flatnonzero(~np.isnan(start))
        if not live.size:
            return result
        # Squaring crowds the scan towards small shares, where the bounds move fastest.
        scanned = bool(paths.direction.get("defiers"))
        power, scan = (2, self.scan) if scanned else (1, 2)

        def distance(part: Array, rows: Array) -> Array:
            return np.minimum(start[rows] + part**power * (stop - start)[rows], stop[rows])

        def margin(part: Array, position: Array) -> Array:
            rows = live[position]
            at = distance(part, rows)
            return self.claim.combine(self.margins(paths.at(at, rows), slack and slack(at, rows)))

        part = first_failure(margin, len(live), 1.0, scan)
        found = distance(part, live)
        rate = paths.direction.get("defiers", 0.0)
        found = np.where(scanned & (part == 0) & (found * rate <= _FEWEST * 1.01), 0.0, found)
        found = np.where(found < 1e-11 * paths.limit, 0.0, found)  # a tie, up to rounding
        result[live] = np.where(part < 1, found, paths.limit)
        return result

    def start(self, paths: Paths) -> Array:
        """See `Search.start`."""
        population, rate = self.margins.population, paths.direction.get("defiers", 0.0)
        least, greatest, fits = population.defier_range()
        if not fits:
            return np.full(len(paths), np.inf)
        if not rate:
            first = population.delta_range(paths.origin["defiers"])[0] / paths.direction["delta"]
            return np.nan_to_num(first, nan=np.inf)
        low, high = self.stretch(paths, least, greatest)

        def refuted(part: Array, rows: Array) -> Array:
            at = np.nan_to_num(low)[rows] + part * np.nan_to_num(high - low)[rows]
            return np.where(feasible(population, paths.at(at, rows)), -1.0, 1.0)

        part, every = np.zeros(len(paths)), np.arange(len(paths))
        if (refuted(part, every) > 0).any():
            part = first_failure(refuted, len(paths), 1.0, SCAN)
        first = np.where(
            (part == 1) & (refuted(part, every) > 0), np.nan, low + part * (high - low)
        )
        return np.where(first * rate <= _FEWEST * 1.01, 0.0, np.nan_to_num(first, nan=np.inf))

    def solve(self, paths: Paths) -> Array:
        """Return the breakdown distance along each path; NaN if the data refute all of it."""
        population, start = self.margins.population, self.start(paths)
        begin, stop = self.stretch(paths, *population.defier_range()[:2])
        begin = begin if paths.direction.get("defiers") else start
        found = self.first(paths, np.where(np.isinf(start), np.nan, begin), stop)
        at_start = np.flatnonzero((found > 0) & (found <= start + 1e-9 * paths.unit))
        if at_start.size:
            values = paths.at(start[at_start], at_start)
            found[at_start] *= feasible(population, values) & (self.margin(values) >= 0)
        return found


def region_search(claim: Claim, population: Population, rules: TargetRules) -> RegionSearch:
    """Return the search for a claim. Under a cap the sets are nested, so it need not scan."""
    return RegionSearch(claim, Margins(claim, population, rules), nested=population.capped)
