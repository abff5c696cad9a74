"""Results with claims: breakdown points, frontiers and their confidence limits."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array, Seed
from ivsensitivity._core.base.set_results import SetResults
from ivsensitivity._core.errors import check_between, check_choice
from ivsensitivity._core.inference.bands import BANDS
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.search.breakdown import Search
from ivsensitivity._core.search.claims import Atom, Claim, Target, parse_claim
from ivsensitivity._core.search.confidence import Deviations, lower_band, lower_limit
from ivsensitivity._core.search.frontier import Frontier, FrontierBand, Plane
from ivsensitivity._core.search.parameters import Paths, Values, flatten


class BreakdownResults(SetResults):
    """Results for which one can ask where a claim fails."""

    _axes: tuple[str, str]  # the default frontier: horizontal, vertical

    def _margin(self, state: Any, atom: Atom, values: Values) -> Array:
        """Return ``[draw, point]`` finite numbers that are not negative where the atom holds.

        Any smooth function with the right sign will do. It should be of order one, and should
        not be clipped, so that its draws vary even where the claim fails.
        """
        lower, upper = self._bounds(state, atom.target, values)
        low, high = self._range(atom.target)
        margin = lower - atom.threshold if atom.sign > 0 else atom.threshold - upper
        return margin / (high - low) if np.isfinite(high - low) else margin

    def _search(self, claim: Claim) -> Search:
        """Return the search for a claim. Override to scan a margin that is not monotone."""
        return Search(claim, partial(self._estimated_margins, claim))

    def _marks(self) -> Mapping[str, float]:
        """Return the calibration values to mark on a frontier."""
        return {}

    def _floor(
        self, axes: tuple[str, str], fixed: Mapping[str, float]
    ) -> Callable[[Array], Array] | None:
        """Return a picklable function for the least vertical value that the data allow."""
        return None

    def _band_margins(
        self, plane: Plane, points: Array, bootstrap: Bootstrap
    ) -> tuple[Search, Deviations]:
        """Return the margins that a band tests, and their bootstrap deviations."""
        return plane.search, partial(self._deviations, plane.search.claim, bootstrap)

    def _choose_step(
        self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str
    ) -> Bootstrap:
        """Return the options with the step that ``epsilon="auto"`` picks, if the model can."""
        raise ValueError(
            f"{type(self.model).__name__} cannot choose epsilon. Give a number, or leave it out "
            "for 2 / sqrt(nobs)."
        )

    def _margins(self, claim: Claim, values: Values, state: Any) -> Array:
        margins = []
        for atom in claim.atoms:
            margin = self._margin(state, atom, values) + atom.tolerance
            low, high = self._range(atom.target)
            room = low - atom.threshold if atom.sign > 0 else atom.threshold - high
            always = room > 0 or (room == 0 and not atom.strict)
            margins.append(np.ones_like(margin) if always else margin)
        return np.stack(margins, axis=1)

    def _estimated_margins(self, claim: Claim, values: Values) -> Array:
        return self._margins(claim, values, self._estimate)[0]

    def _deviations(self, claim: Claim, bootstrap: Bootstrap, values: Values) -> Array:
        return bootstrap.deviations(self._sampler(values), partial(self._margins, claim, values))

    def _claim(self, claim: str | None, options: Mapping[str, Any]) -> Claim:
        if claim is None:
            main = next(iter(self._targets))
            claim = f"{main} {'>=' if self._params[main] >= 0 else '<='} 0"
        return parse_claim(claim, self._targets, options)

    def _path(self, along: str | Mapping[str, float], settings: Mapping[str, Any]) -> Paths:
        direction = {along: 1.0} if isinstance(along, str) else dict(along)
        for name, rate in direction.items():
            if rate != 0:
                check_between(f"The rate of {name} in along", rate, 0, np.inf)
        limits = [self._parameters[name].limit / rate for name, rate in direction.items() if rate]
        if not limits:
            raise ValueError("along needs a positive rate for at least one parameter.")
        return Paths(
            flatten({**settings, **dict.fromkeys(direction, 0.0)})[0], direction, min(limits)
        )

    def _line(
        self, claim: str | None, along: str | Mapping[str, float], fixed: Mapping[str, Any]
    ) -> tuple[Search, Paths]:
        if not isinstance(along, str | Mapping):
            raise TypeError(f"along must be a parameter's name or a dict of rates, not {along!r}.")
        parsed = self._claim(claim, fixed)
        moving = [along] if isinstance(along, str) else list(along)
        settings = self._settings(fixed, (atom.target for atom in parsed.atoms), moving)
        return self._search(parsed), self._path(along, settings)

    def _plane(self, claim: str | None, axes: Any, fixed: Mapping[str, Any]) -> Plane:
        axes = self._axes if axes is None else axes
        if not isinstance(axes, tuple | list) or len(axes) != 2 or axes[0] == axes[1]:
            raise ValueError(
                f"axes must be two different parameters, such as {self._axes}; got {axes!r}."
            )
        parsed = self._claim(claim, fixed)
        settings = self._settings(fixed, (atom.target for atom in parsed.atoms), axes)
        held = {name: float(value) for name, value in settings.items()}
        horizontal, vertical = (self._parameters[name] for name in axes)
        floor = self._floor((axes[0], axes[1]), held)
        return Plane(self._search(parsed), horizontal, vertical, held, self._marks, floor)

    def _plot_grid(self, target: Target, along: str, fixed: Mapping[str, Any], size: int) -> Array:
        either_sign = Claim((Atom(target, 1, 0.0, True), Atom(target, -1, 0.0, True)), "|")
        path = self._path(along, fixed)
        point = float(self._search(either_sign).solve(path)[0])
        return np.linspace(0, min(1.5 * point, path.limit) or path.limit, size)

    def breakdown_point(
        self, claim: str | None = None, *, along: str | Mapping[str, float], **fixed: Any
    ) -> float:
        """Return how far an assumption can fail before a claim does.

        Parameters
        ----------
        claim : str, optional
            Such as ``"late >= 0"``, ``"0 <= late <= 0.5"`` or ``"late > 0 & ate > -0.1"``.
            By default, the sign of the baseline estimate.
        along : str or dict
            The sensitivity parameter that grows. A dict such as ``{"c": 1, "defiers": 2}`` is a
            direction: the result is the largest multiple of it at which the claim holds.
        **fixed : float
            The other sensitivity parameters, and any option of the claim's targets.

        Returns
        -------
        float
            0 if the claim fails at once, and the parameter's limit if it never fails.
        """
        search, path = self._line(claim, along, fixed)
        return float(search.solve(path)[0])

    def breakdown_conf_int(
        self,
        claim: str | None = None,
        *,
        along: str | Mapping[str, float],
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        epsilon: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **fixed: Any,
    ) -> tuple[float, float]:
        """Return a one-sided confidence interval for a breakdown point.

        Parameters
        ----------
        claim, along, **fixed
            As in `breakdown_point`.
        alpha, reps, rng, epsilon, n_jobs, progress
            As in `conf_set`.

        Returns
        -------
        lower, upper : float
            The true breakdown point is at least ``lower`` with probability ``1 - alpha``.
            ``upper`` is the parameter's limit.
        """
        search, path = self._line(claim, along, fixed)
        bootstrap = self._bootstrap(
            epsilon, alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress
        )
        deviations = partial(self._deviations, search.claim, bootstrap)
        return lower_limit(search, path, deviations, bootstrap), path.limit

    def frontier(
        self,
        claim: str | None = None,
        *,
        grid: Any = None,
        axes: tuple[str, str] | None = None,
        **fixed: Any,
    ) -> Frontier:
        """Return the breakdown point of one parameter at each value of another.

        Parameters
        ----------
        claim : str, optional
            As in `breakdown_point`.
        grid : int or array_like, optional
            Increasing values of the horizontal parameter, or how many to use. By default 50,
            ending a little past the point where the claim fails.
        axes : tuple of str, optional
            The horizontal and the vertical parameter.
        **fixed : float
            Any other sensitivity parameter, and any option of the claim's targets.

        Returns
        -------
        Frontier
        """
        plane = self._plane(claim, axes, fixed)
        points = plane.grid(grid)
        return Frontier(points, plane.search.solve(plane.paths(points)), plane)

    def frontier_band(
        self,
        claim: str | None = None,
        *,
        grid: Any = None,
        axes: tuple[str, str] | None = None,
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        band: str = "studentized",
        epsilon: float | str | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **fixed: Any,
    ) -> FrontierBand:
        """Return a frontier with a uniform lower confidence band.

        Parameters
        ----------
        claim, grid, axes, **fixed
            As in `frontier`.
        band : {"studentized", "equal_width", "min_area"}
            The band's width is proportional to the standard error, constant, or chosen to
            leave the least area between the band and the frontier. In simulations the last
            covers too seldom for `TreatmentBreakdown`'s ``benefit``.
        alpha, reps, rng, epsilon, n_jobs, progress
            As in `conf_set`. `TreatmentBreakdown` also takes ``epsilon="auto"``, which picks
            it by a smoothed bootstrap.

        Returns
        -------
        FrontierBand

        References
        ----------
        Masten, M. and A. Poirier (2020), "Inference on Breakdown Frontiers", Quantitative
        Economics 11(1).
        """
        check_choice("band", band, BANDS)
        auto = isinstance(epsilon, str) and epsilon == "auto"
        bootstrap = self._bootstrap(
            None if auto else epsilon,
            alpha=alpha,
            reps=reps,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
        plane = self._plane(claim, axes, fixed)
        points = plane.grid(grid)
        bootstrap.check_size(len(points))
        if auto:
            bootstrap = self._choose_step(plane, points, bootstrap, band)
        return self._band(plane, points, bootstrap, band)

    def _band(self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str) -> FrontierBand:
        search, paths = plane.search, plane.paths(points)
        values = search.solve(paths)
        tested, deviations = self._band_margins(plane, points, bootstrap)
        lower = lower_band(tested, paths, deviations, bootstrap, band, points)
        if search.nested:  # the true frontier never rises, so later limits hold earlier too
            lower = np.minimum(np.maximum.accumulate(lower[::-1])[::-1], values)
        step = bootstrap.step / self.nobs**0.5
        return FrontierBand(
            points, values, plane, lower, bootstrap.alpha, bootstrap.reps, step, band
        )
