"""What was estimated by a model that can say where a claim fails."""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.bounds_fit import BoundsFit
from ivsensitivity._core.base.yardsticks import Yardsticks
from ivsensitivity._core.errors import check_between, check_choice, check_keywords, warn
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.report.escape import pretty_claim
from ivsensitivity._core.report.findings import Tolerance, Yardstick
from ivsensitivity._core.report.plots import Mark
from ivsensitivity._core.search.breakdown import Search, beyond_start
from ivsensitivity._core.search.claims import Atom, Claim, Target, read_claim
from ivsensitivity._core.search.confidence import Deviations, lower_band, lower_limit, upper_band
from ivsensitivity._core.search.frontier import Frontier, FrontierBand, Plane
from ivsensitivity._core.search.parameters import Paths, Values, flatten


def for_claim(bootstrap: Bootstrap, claim: Claim) -> Bootstrap:
    """Halve alpha if the data chose the claim's sign: either sign could then have been wrong."""
    return replace(bootstrap, alpha=bootstrap.alpha / 2) if claim.from_data else bootstrap


@dataclass(frozen=True, eq=False)
class ClaimFit(BoundsFit):
    """Adds the rules that turn sets into breakdown points, frontiers and their limits."""

    @property
    @abstractmethod
    def axes(self) -> tuple[str, str]:
        """The default frontier's horizontal and vertical parameters."""

    @property
    def relaxed(self) -> Sequence[str]:
        """The parameters that a summary moves, one at a time. Each needs its ``phrases``."""
        return [name for name in self.axes if self.parameters[name].default == 0]

    @property
    def yardsticks(self) -> Yardsticks | None:
        """The covariates' yardsticks for c-dependence, if the model has them."""
        return None

    def margin(self, state: Any, atom: Atom, values: Values) -> Array:
        """Return ``[draw, point]`` finite numbers that are not negative where the atom holds.

        Any smooth function with the right sign will do. It should be of order one, and should
        not be clipped, so that its draws vary even where the claim fails.
        """
        lower, upper = self.bounds(state, atom.target, values)
        low, high = self.range(atom.target)
        margin = lower - atom.threshold if atom.sign > 0 else atom.threshold - upper
        return margin / (high - low) if np.isfinite(high - low) else margin

    def margins(self, claim: Claim, values: Values, state: Any) -> Array:
        """Return the margins ``[draw, atom, point]``."""
        margins = []
        for atom in claim.atoms:
            margin = self.margin(state, atom, values) + atom.tolerance
            low, high = self.range(atom.target)
            room = low - atom.threshold if atom.sign > 0 else atom.threshold - high
            always = room > 0 or (room == 0 and not atom.strict)
            margins.append(np.ones_like(margin) if always else margin)
        return np.stack(margins, axis=1)

    def _estimated_margins(self, claim: Claim, values: Values) -> Array:
        return self.margins(claim, values, self.state)[0]

    def deviations(self, claim: Claim, bootstrap: Bootstrap, values: Values) -> Array:
        """Return draws ``[draw, atom, point]`` that mimic the margins' estimation errors."""
        return self.errors(partial(self.margins, claim), values, bootstrap)

    def search(self, claim: Claim) -> Search:
        """Return the search for a claim. Override to say which values the data refute."""
        return Search(claim, partial(self._estimated_margins, claim), nested=self.nested)

    def claim(self, text: str | None, options: Mapping[str, Any]) -> Claim:
        """Read a user's claim; by default, the sign of the main estimate."""
        main = next(iter(self.targets))
        if isinstance(text, str):
            text = re.sub(r"\w+", lambda word: self.aliases.get(word[0], word[0]), text)
        return read_claim(text, self.targets, options, (main, self.estimates.params[main]))

    def path(self, along: str | Mapping[str, float], settings: Mapping[str, Any]) -> Paths:
        """Return the path that starts where the moving parameters are zero."""
        direction = {along: 1.0} if isinstance(along, str) else dict(along)
        for name, rate in direction.items():
            if rate != 0:
                check_between(f"The rate of {name} in along", rate, 0, np.inf)
        moving = [(self.parameters[name], rate) for name, rate in direction.items() if rate]
        if not moving:
            raise ValueError("along needs a positive rate for at least one parameter.")
        origin = flatten({**settings, **dict.fromkeys(direction, 0.0)})[0]
        limit, unit = np.min([(p.limit / rate, p.unit / rate) for p, rate in moving], axis=0)
        return Paths(origin, direction, float(limit), float(unit))

    def line(
        self, claim: Claim, along: str | Mapping[str, float], fixed: Mapping[str, Any]
    ) -> tuple[Search, Paths]:
        """Check a user's question about one direction."""
        if not isinstance(along, str | Mapping):
            raise TypeError(f"along must be a parameter's name or a dict of rates, not {along!r}.")
        moving = [along] if isinstance(along, str) else list(along)
        settings = self.settings(fixed, (atom.target for atom in claim.atoms), moving)
        return self.search(claim), self.path(along, settings)

    def plane(self, claim: Claim, axes: Any, fixed: Mapping[str, Any]) -> Plane:
        """Check a user's question about two parameters."""
        axes = self.axes if axes is None else axes
        if not isinstance(axes, tuple | list) or len(axes) != 2 or axes[0] == axes[1]:
            raise ValueError(
                f"axes must be two different parameters, such as {self.axes}; got {axes!r}."
            )
        settings = self.settings(fixed, (atom.target for atom in claim.atoms), axes)
        held = {name: float(value) for name, value in settings.items()}
        horizontal, vertical = (self.parameters[name] for name in axes)
        floor = self.floor((axes[0], axes[1]), held)
        return Plane(self.search(claim), horizontal, vertical, held, self.marks, floor)

    def floor(
        self, axes: tuple[str, str], fixed: Mapping[str, float]
    ) -> Callable[[Array], Array] | None:
        """Return a picklable function for the least vertical value that the data allow."""
        return None

    def marks(self) -> Mapping[str, float]:
        """Return the values to mark on a calibrated axis, by their text in the legend."""
        return self.yardsticks.marks() if self.yardsticks else {}

    def frontier(self, plane: Plane, grid: Any) -> Frontier:
        """Solve a plane on a user's grid."""
        points = plane.grid(grid)
        return Frontier(points, plane.search.solve(plane.paths(points)), plane)

    def tested(
        self, search: Search, paths: Paths, bootstrap: Bootstrap, band: str | None
    ) -> tuple[Search, Deviations]:
        """Return the margins that a lower band or a limit (no ``band``) tests, with errors."""
        return search, partial(self.deviations, search.claim, bootstrap)

    def lower_limit(self, search: Search, path: Paths, bootstrap: Bootstrap) -> float:
        """Return a lower confidence limit for a breakdown point, at exactly the alpha given."""
        tested, deviations = self.tested(search, path, bootstrap, None)
        return min(lower_limit(tested, path, deviations, bootstrap), float(search.solve(path)[0]))

    def reported_limit(self, search: Search, path: Paths, bootstrap: Bootstrap) -> float:
        """Return the limit at a user's level, and warn if it rests on a falsification point."""
        lower = self.lower_limit(search, path, for_claim(bootstrap, search.claim))
        if lower > 0 and 0 < (start := search.start(path)[0]) < np.inf:
            warn(
                f"The sample fits only from {start:.3g} on, and the limit takes that point as "
                f"known. The claim holds at any value up to {lower:.3g} that fits the population, "
                "but there may be no such value."
            )
        return lower

    def lower_band(self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str) -> Array:
        """Return a uniform lower band for a frontier, at exactly the alpha given."""
        paths = plane.paths(points)
        tested, deviations = self.tested(plane.search, paths, bootstrap, band)
        return lower_band(tested, paths, deviations, bootstrap, band, points)

    def upper_band(self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str) -> Array:
        """Return a uniform upper band for a frontier, at exactly the alpha given."""
        deviations = partial(self.deviations, plane.search.claim, bootstrap)
        return upper_band(plane.search, plane.paths(points), deviations, bootstrap, band, points)

    def choose_step(
        self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str
    ) -> Bootstrap:
        """Return the options with the step that ``epsilon="auto"`` picks, if the model can."""
        raise ValueError(
            "This model cannot choose epsilon. Give a number, or leave it out for 2 / sqrt(nobs)."
        )

    def band(
        self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str, upper: bool = False
    ) -> FrontierBand:
        """Return a frontier with a uniform band: a lower one, or with ``upper`` a two-sided one."""
        search, paths = plane.search, plane.paths(points)
        values = search.solve(paths)
        each = replace(bootstrap, alpha=bootstrap.alpha / 2) if upper else bootstrap
        above = self.upper_band(plane, points, each, band) if upper else None
        lower = self.lower_band(plane, points, for_claim(each, search.claim), band)
        if search.nested:  # the true frontier never rises, so later limits hold earlier too
            lower = np.maximum.accumulate(lower[::-1])[::-1]
        lower = np.minimum(beyond_start(lower, search.start(paths)), values)
        step = bootstrap.step / self.estimates.nobs**0.5
        return FrontierBand(
            points, values, plane, lower, bootstrap.alpha, bootstrap.reps, step, band, upper=above
        )

    def breakdown_mark(
        self, target: Target, along: str, fixed: Mapping[str, Any], claim: str | None = None
    ) -> Mark | None:
        """See `BoundsFit.breakdown_mark`."""
        either_sign = Claim((Atom(target, 1, 0.0, True), Atom(target, -1, 0.0, True)), "|")
        parsed = either_sign if claim is None else self.claim(claim, dict(target.options))
        path = self.path(along, fixed)
        point = float(self.search(parsed).solve(path)[0])
        name = "Sign lost" if claim is None else f"{pretty_claim(str(parsed))} breaks"
        thresholds = [atom.threshold for atom in parsed.atoms if atom.target == target]
        return Mark(f"{name} at {point:.3g}", point, thresholds) if 0 < point < path.limit else None

    def plot_grid(self, target: Target, along: str, fixed: Mapping[str, Any], size: int) -> Array:
        """Return a grid that ends a little past the point where the sign is lost."""
        mark = self.breakdown_mark(target, along, fixed)
        if mark is None:
            return super().plot_grid(target, along, fixed, size)
        return np.linspace(0, min(1.5 * mark.point, self.parameters[along].limit), size)

    def yardstick(self, claim: Claim, parameter: str, point: float) -> Yardstick:
        """Return something to judge a breakdown point by. Override for other parameters."""
        if self.yardsticks and self.parameters[parameter].calibrated:
            return self.yardsticks.for_point(point)
        return Yardstick()

    def tolerances(
        self,
        claim: Claim,
        options: Mapping[str, Any],
        bootstrap: Bootstrap | None = None,
        along: Sequence[str] | None = None,
    ) -> list[Tolerance]:
        """Relax each assumption alone; with ``bootstrap``, add confidence limits."""
        check_keywords(options, [key for atom in claim.atoms for key, _ in atom.target.options])
        names = self.relaxed if along is None else [along] if isinstance(along, str) else along
        checked = [check_choice("sensitivity parameter", name, self.relaxed) for name in names]
        return [self._tolerance(claim, name, options, bootstrap) for name in checked]

    def _tolerance(
        self, claim: Claim, name: str, options: Mapping[str, Any], bootstrap: Bootstrap | None
    ) -> Tolerance:
        search, path = self.line(claim, name, options)
        start, point = search.start(path), float(search.solve(path)[0])
        first = path.at(np.where(np.isinf(start), 0, start), np.zeros(1, dtype=int))
        holds, phrases = point > 0 or search.margin(first)[0] >= 0, self.parameters[name].phrases
        assert phrases is not None
        yardstick = self.yardstick(claim, name, point) if point > 0 else Yardstick()
        found = Tolerance(name, phrases, point, path.limit, float(start[0]), holds, yardstick)
        if bootstrap is None:
            return found
        lower = self.reported_limit(search, path, bootstrap) if point > 0 else point
        return replace(found, lower=lower, alpha=bootstrap.alpha)

    def thresholds(self, claim: Claim) -> list[tuple[str, float]]:
        """Return the baseline estimates that a claim compares with a number."""
        pairs = ((str(atom.target), atom.threshold) for atom in claim.atoms)
        return [pair for pair in pairs if pair[0] in self.estimates.params]
