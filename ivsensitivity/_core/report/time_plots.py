"""Plots of a marginal treatment effect curve and of estimates by lag."""

from typing import TYPE_CHECKING

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.report.plots import DARK, FILL, GREY, legend, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_curve(
    grid: Array,
    values: Array,
    *,
    labels: tuple[str, str],
    bands: tuple[Array, Array, float] | None,
    ax: "Axes | None",
) -> "Axes":
    """Plot a curve. ``bands`` holds pointwise and uniform limits ``[2, point]``, and alpha."""
    ax = new_axes(ax, *labels)
    ax.plot(grid, values, color=DARK, lw=1.8, label="Estimate", zorder=3)
    if bands is not None:
        pointwise, uniform, alpha = bands
        level = f"{100 * (1 - alpha):g}%"
        ax.fill_between(grid, *pointwise, color=FILL, lw=0, label=f"{level} pointwise band")
        lines = ax.plot(grid, uniform.T, color=DARK, lw=1, ls="--")
        lines[0].set_label(f"{level} uniform band")
        legend(ax)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.margins(x=0)
    return ax


def plot_by_lag(
    lags: Array, values: Array, limits: Array, *, ylabel: str, alpha: float, ax: "Axes | None"
) -> "Axes":
    """Plot estimates with their confidence limits ``[2, lag]``, as in an event study."""
    ax = new_axes(ax, "Lag (periods)", ylabel)
    text = f"Estimate and {100 * (1 - alpha):g}% interval"
    ax.errorbar(lags, values, np.abs(limits - values), fmt="o", color=DARK, capsize=4, label=text)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set_xticks(lags)
    ax.set_xlim(lags.min() - 0.5, lags.max() + 0.5)
    legend(ax)
    return ax
