"""Studentise margins that are linear along a frontier's vertical axis, as Fieller does a ratio.

The usual band takes the standard error at the estimated frontier. Where the noise differs much
between the two ends of the axis, an estimate that is too high brings a standard error that is too
small, and the band under-covers. Here each height is tested with its own.
"""

from dataclasses import replace

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.search.breakdown import Search
from ivsensitivity._core.search.confidence import Deviations
from ivsensitivity._core.search.parameters import Paths, Values


class LinearMargins:
    """The draws at both ends of each vertical path, which give those at any height.

    ``search`` and `deviations` are in standard errors, and stand in for the plane's own.
    """

    def __init__(self, search: Search, paths: Paths, deviations: Deviations) -> None:
        self._search, self._grid, size = search, paths.origin["c"], len(paths)
        ends = paths.at(np.repeat([0.0, paths.limit], size), np.tile(np.arange(size), 2))
        self._foot, top = np.split(deviations(ends), 2, axis=-1)
        self._rise = (top - self._foot) / paths.limit
        foot, rise = (draws - draws.mean(axis=0) for draws in (self._foot, self._rise))
        self._variance = np.array(
            [(a * b).mean(axis=0) for a, b in [(foot, foot), (foot, rise), (rise, rise)]]
        )
        self.search = replace(search, margins=self._margins)

    def _locate(self, values: Values) -> tuple[Array, Array, Array]:
        """Return each point's path, its height, and the standard errors there."""
        path = np.searchsorted(self._grid, values["c"])
        height = values["t"]
        foot, cross, rise = self._variance[..., path]
        return path, height, np.sqrt(np.maximum(foot + height * (2 * cross + height * rise), 1e-18))

    def _margins(self, values: Values) -> Array:
        return self._search.margins(values) / self._locate(values)[2]

    def deviations(self, values: Values) -> Array:
        """Return the draws ``[draw, atom, point]`` at points above the grid."""
        path, height, error = self._locate(values)
        return (self._foot[..., path] + height * self._rise[..., path]) / error
