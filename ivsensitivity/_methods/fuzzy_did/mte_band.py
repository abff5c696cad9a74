"""A marginal treatment effect curve with its confidence bands."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_choice
from ivsensitivity._core.report.time_plots import plot_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_mte(
    frame: pd.DataFrame, label: str, against: str, alpha: float | None, ax: "Axes | None"
) -> "Axes":
    """Plot a table of the curve, with its bands if ``alpha`` is given."""
    check_choice("against", against, ("propensity", "exposure"))
    frame = frame.sort_index()
    grid, xlabel = frame.index.to_numpy(), f"Exposure ({frame.index.name})"
    if against == "propensity":
        grid, xlabel = frame["propensity"].to_numpy(), "Propensity in the later period"
    bands = None
    if alpha is not None:
        limits = frame[["lower", "upper", "uniform_lower", "uniform_upper"]].to_numpy().T
        bands = (limits[:2], limits[2:], alpha)
    return plot_curve(grid, frame["mte"].to_numpy(), labels=(xlabel, label), bands=bands, ax=ax)


@dataclass(frozen=True, eq=False, repr=False)
class MTEBand:
    """The marginal treatment effect at some exposures, with confidence bands.

    Attributes
    ----------
    exposure, propensity, mte : ndarray
        The points, take-up there in the later period, and the estimates.
    lower, upper : ndarray
        The pointwise band.
    uniform_lower, uniform_upper : ndarray
        The band that covers the curve at all the points at once.
    alpha : float
        One minus the confidence level.
    """

    exposure: Array
    propensity: Array
    mte: Array
    lower: Array
    upper: Array
    uniform_lower: Array
    uniform_upper: Array
    alpha: float
    _names: tuple[str, str] = field(repr=False)  # the exposure's, and the vertical axis's label

    def to_frame(self) -> pd.DataFrame:
        """Return the curve and both bands, a row per exposure."""
        columns = ("propensity", "mte", "lower", "upper", "uniform_lower", "uniform_upper")
        index = pd.Index(np.array(self.exposure), name=self._names[0])
        return pd.DataFrame({name: getattr(self, name) for name in columns}, index=index)

    def plot(self, *, against: str = "propensity", ax: "Axes | None" = None) -> "Axes":
        """Plot the curve and both bands.

        Parameters
        ----------
        against : {"propensity", "exposure"}
            The horizontal axis.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_mte(self.to_frame(), self._names[1], against, self.alpha, ax)

    def __repr__(self) -> str:
        return f"MTE with {100 * (1 - self.alpha):g}% bands\n{self.to_frame()!r}"
