"""Breakdown frontiers, with and without a confidence band."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_keywords
from ivsensitivity._core.formats import level
from ivsensitivity._core.report.plots import Band, plot_frontier
from ivsensitivity._core.report.summary import Section, Summary, number
from ivsensitivity._core.search.breakdown import Search
from ivsensitivity._core.search.parameters import Parameter, Paths, flatten, grid_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OVERSHOOT = 1.1
_SUMMARY_ROWS = 11


@dataclass(frozen=True)
class Plane:
    """A claim over two sensitivity parameters, with the others held fixed."""

    search: Search
    horizontal: Parameter
    vertical: Parameter
    fixed: Mapping[str, float]
    # For plots: calibration values by covariate, and the least vertical value that fits the data.
    marks: Callable[[], Mapping[str, float]] = dict
    floor: Callable[[Array], Array] | None = None

    def paths(self, grid: Array) -> Paths:
        """Return the vertical path above each grid point."""
        origin, up = {**self.fixed, self.horizontal.name: grid}, self.vertical
        return Paths(flatten({**origin, up.name: 0.0})[0], {up.name: 1.0}, up.limit, up.unit)

    @cached_property
    def reach(self) -> float:
        """Where the frontier meets the horizontal axis."""
        origin, along = self.paths(np.zeros(1)).origin, self.horizontal
        path = Paths(origin, {along.name: 1.0}, along.limit, along.unit)
        start = self.search.start(path)
        return float(
            np.minimum(np.maximum(self.search.failure(path, start), start), along.limit)[0]
        )

    def grid(self, grid: Any) -> Array:
        """Check a user's grid, or choose one that ends a little past the frontier."""
        size = grid_size(grid)
        if size is None:
            return self.horizontal.check_grid(grid)
        end = min(_OVERSHOOT * self.reach, self.horizontal.limit) or self.horizontal.unit / 10
        return np.linspace(0, end if end < np.inf else self.horizontal.unit, size)


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """The boundary of the assumptions under which a claim holds.

    Attributes
    ----------
    grid : ndarray
        Values of the horizontal parameter.
    values : ndarray
        At each of them, the breakdown point of the vertical parameter: 0 where the claim fails
        at the first value that the data allow, and the parameter's ceiling where it never fails.
    """

    grid: Array
    values: Array
    _plane: Plane = field(repr=False)

    @property
    def axes(self) -> tuple[str, str]:
        """The names of the horizontal and vertical parameters."""
        return self._plane.horizontal.name, self._plane.vertical.name

    @property
    def claim(self) -> str:
        """The claim."""
        return str(self._plane.search.claim)

    @cached_property
    def area(self) -> float:
        """The area of the whole robust region, whatever the grid."""
        plane = self._plane
        end = plane.reach if plane.search.nested else plane.horizontal.limit
        if np.isinf(end):
            return np.inf
        if end == 0:
            return 0.0
        nodes, weights = np.polynomial.legendre.leggauss(64)
        return float(plane.search.solve(plane.paths(end * (nodes + 1) / 2)) @ weights * end / 2)

    def contains(self, *point: Any, **named: Any) -> Any:
        """Return whether the claim holds at a point, which need not be on the grid.

        Parameters
        ----------
        *point, **named : float or array_like
            The horizontal and vertical values, in that order or by name. An omitted one is 0.

        Returns
        -------
        bool or ndarray
        """
        check_keywords(named, self.axes)
        if len(point) > 2 or named.keys() & set(self.axes[: len(point)]):
            raise TypeError(f"contains takes one value for each of {' and '.join(self.axes)}.")
        given = dict(zip(self.axes, point, strict=False)) | named
        plane = self._plane
        both = plane.horizontal, plane.vertical
        moving = {p.name: p.check(given.get(p.name, 0)) for p in both}
        values, shape = flatten({**plane.fixed, **moving})
        # Breakdown points are rounded at the 11th decimal, and the frontier itself belongs.
        nudged = values | {p.name: np.maximum(values[p.name] - 1e-11 * p.unit, 0) for p in both}
        holds = plane.search.margin(nudged) >= 0
        if plane.search.refutation is not None:  # a refuted point goes with the first allowed one
            paths = plane.paths(nudged[plane.horizontal.name])
            refuted = nudged[plane.vertical.name] < plane.search.start(paths)
            holds = np.where(refuted, plane.search.solve(paths) > 0, holds)
        return holds.reshape(shape) if shape else bool(holds[0])

    def to_frame(self) -> pd.DataFrame:
        """Return a row per grid point, with a column for each axis."""
        return pd.DataFrame(dict(zip(self.axes, (self.grid, self.values), strict=True)))

    def _facts(self) -> list[tuple[str, str]]:
        fixed = [(f"{name} held at", f"{value:g}") for name, value in self._plane.fixed.items()]
        return [("Claim", self.claim), *fixed, ("Area of the robust region", number(self.area))]

    def summary(self) -> Summary:
        """Return the frontier at up to eleven grid points, as a table."""
        frame = self.to_frame()
        shown = np.unique(np.linspace(0, len(frame) - 1, _SUMMARY_ROWS).round().astype(int))
        rows = [[number(value) for value in row] for row in frame.to_numpy()[shown]]
        horizontal, vertical = self.axes
        note = (
            f"At each value of {horizontal}, the claim holds for {vertical} up to the value shown; "
            f"0 means that it fails at once. {len(shown)} of {len(frame)} grid points are shown."
        )
        return Summary(
            "Breakdown frontier",
            [Section("", self._facts()), Section("", rows, list(frame.columns)), note],
        )

    def _band(self) -> Band | None:
        return None

    def plot(self, *, ax: "Axes | None" = None, calibration: bool = True) -> "Axes":
        """Plot the frontier, the robust region, any band, and what the data refute.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        calibration : bool
            Whether to mark what leaving out each covariate amounts to.

        Returns
        -------
        matplotlib.axes.Axes
        """
        plane = self._plane
        marked = plane.horizontal.calibrated or plane.vertical.calibrated
        return plot_frontier(
            self.grid,
            self.values,
            labels=(plane.horizontal.label, plane.vertical.label),
            claim=self.claim,
            band=self._band(),
            floor=None if plane.floor is None else plane.floor(self.grid),
            marks=plane.marks() if calibration and marked else {},
            marks_horizontal=plane.horizontal.calibrated,
            ax=ax,
        )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.claim!r}: {self.axes[1]} against {self.axes[0]}, "
            f"{len(self.grid)} points>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class FrontierBand(Frontier):
    """A `Frontier` with a uniform lower confidence band.

    Attributes
    ----------
    lower : ndarray
        With probability ``1 - alpha``, the true frontier is at least this at every grid point.
    alpha : float
        One minus the confidence level.
    reps : int
        The number of bootstrap draws.
    epsilon : float
        The step of the numerical delta method.
    band : str
        The shape of the band.
    upper : ndarray or None
        If it was asked for, the true frontier lies between ``lower`` and this at every grid point.
    """

    lower: Array
    alpha: float
    reps: int
    epsilon: float
    band: str
    upper: Array | None = field(default=None, kw_only=True)

    def lower_at(self, value: Any) -> Any:
        """Return the band between grid points: its value at the next one, and 0 past the last.

        A frontier never rises, so this step function keeps the band's coverage.
        """
        position = np.searchsorted(self.grid, self._plane.horizontal.check(value))
        lower = np.append(self.lower, 0.0)[position]
        return lower if lower.ndim else float(lower)

    @property
    def lower_area(self) -> float:
        """The area under the band's step function: a lower confidence limit for ``area``."""
        widths = np.diff(self.grid, prepend=0)
        return float(widths[widths > 0] @ self.lower[widths > 0])

    def to_frame(self) -> pd.DataFrame:
        """Return a row per grid point, with a column for each axis and each band."""
        upper = {} if self.upper is None else {"upper": self.upper}
        return super().to_frame().assign(lower=self.lower, **upper)

    def _facts(self) -> list[tuple[str, str]]:
        return [
            *super()._facts(),
            ("Area under the band", number(self.lower_area)),
            ("Band", f"{level(self.alpha)} uniform, {self._band().sides}, {self.band}"),
            ("Draws", f"{self.reps:,}"),
            ("Epsilon", number(self.epsilon)),
        ]

    def _band(self) -> Band:
        return Band(self.lower, self.alpha, self.upper)
