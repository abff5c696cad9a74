"""Sensitivity parameters, grids of them, and straight paths through their space."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_count
from ivsensitivity._core.limits import MAX_GRID, MAX_POINTS
from ivsensitivity._core.report.findings import Phrases

# A vector of equal length for each sensitivity parameter.
Values = dict[str, Array]
DEFAULT_GRID = 50


@dataclass(frozen=True)
class Parameter:
    """A sensitivity parameter. It runs from 0 to ``limit``, which may be infinite."""

    name: str
    label: str
    default: float = 0.0
    limit: float = 1.0
    calibrated: bool = False  # whether calibrate() gives values on its scale
    unit: float = 1.0  # a large but ordinary value, which guides searches and grids
    phrases: Phrases | None = None

    def check(self, value: Any) -> Array:
        """Return a user's value or values as floats."""
        values = np.asarray(value)
        if values.dtype.kind not in "iuf":
            raise TypeError(f"{self.name} must be a number or an array of numbers, not {value!r}.")
        outside = ~((values >= 0) & (values <= self.limit) & np.isfinite(values))
        if outside.any():
            allowed = (
                f"lie in [0, {self.limit:g}]" if self.limit < np.inf else "be finite and at least 0"
            )
            raise ValueError(f"{self.name} must {allowed}; got {values[outside].flat[0]:g}.")
        return values.astype(float)

    def check_grid(self, grid: Any) -> Array:
        """Return a user's grid, which must increase."""
        if np.size(grid) > MAX_GRID:
            raise ValueError(f"grid has {np.size(grid):,} points; the limit is {MAX_GRID:,}.")
        values = self.check(grid)
        if values.ndim != 1 or not values.size or np.any(np.diff(values) <= 0):
            raise ValueError(
                f"grid must be a number of points, or strictly increasing values of {self.name}."
            )
        return values


def grid_size(grid: Any) -> int | None:
    """Return the number of points where the grid is ours to choose, else None."""
    if grid is None:
        return DEFAULT_GRID
    return check_count("grid", grid, 2, MAX_GRID) if isinstance(grid, numbers.Integral) else None


def flatten(values: Mapping[str, Any]) -> tuple[Values, tuple[int, ...]]:
    """Broadcast the values together; return them as vectors, with their common shape."""
    try:
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
    except ValueError:
        shapes = ", ".join(f"{name} has {np.shape(value)}" for name, value in values.items())
        raise ValueError(f"The shapes do not broadcast together: {shapes}.") from None
    if not 0 < np.prod(shape) <= MAX_POINTS:
        raise ValueError(f"Got {np.prod(shape):,} points; use from 1 to {MAX_POINTS:,}.")
    flat = {k: np.broadcast_to(np.asarray(v, float), shape).ravel() for k, v in values.items()}
    return flat, shape


@dataclass(frozen=True)
class Paths:
    """Parallel paths ``origin + distance * direction``, for distances from 0 to ``limit``."""

    origin: Values
    direction: Mapping[str, float]
    limit: float
    unit: float = 1.0

    def __len__(self) -> int:
        return len(next(iter(self.origin.values())))

    def at(self, distance: Array, rows: Array) -> Values:
        """Return the parameters at one distance along each of the given paths."""
        return {
            name: start[rows] + distance * self.direction.get(name, 0.0)
            for name, start in self.origin.items()
        }
