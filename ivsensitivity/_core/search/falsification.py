"""The boundary between the assumptions that the data refute and those that they allow."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.report.plots import plot_falsification
from ivsensitivity._core.search.parameters import Parameter

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class FalsificationFrontier:
    """The least relaxation of one assumption that fits the sample, as another is relaxed.

    Attributes
    ----------
    grid : ndarray
        Values of the horizontal parameter, such as ``c``.
    values : ndarray
        The least value of the vertical one, such as ``defiers``, at each. Infinite if none fits.
    """

    grid: Array
    values: Array
    _parameters: tuple[Parameter, Parameter] = field(repr=False)

    @property
    def axes(self) -> tuple[str, str]:
        """The names of the horizontal and vertical parameters."""
        return self._parameters[0].name, self._parameters[1].name

    def to_frame(self) -> pd.DataFrame:
        """Return a row per grid point, with a column for each axis."""
        return pd.DataFrame(dict(zip(self.axes, (self.grid, self.values), strict=True)))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the frontier, and shade what the sample refutes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        labels = self._parameters[0].label, self._parameters[1].label
        return plot_falsification(self.grid, self.values, labels=labels, ax=ax)
