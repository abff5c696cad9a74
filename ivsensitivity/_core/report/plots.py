"""Plots of bounds and frontiers, and the style that every plot shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.report.escape import label, pretty_claim

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Distinguishable in grey and by colour-blind readers.
DARK, FILL, ACCENT, GREY = "#1f3f66", "#c9dcef", "#b5481f", "#666666"
REFUTED: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": GREY,
    "hatch": "////",
    "lw": 0,
    "label": "Refuted in the sample",
}
_MOST_MARKS = 6


@dataclass(frozen=True)
class Band:
    """A lower confidence band on a frontier's grid."""

    lower: Array
    alpha: float


def new_axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    """Return labelled axes, in a new figure if none are given. matplotlib loads only now."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.set_xlabel(label(xlabel))
    ax.set_ylabel(label(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: "Axes") -> None:
    """Add a legend in the shared style."""
    ax.legend(fontsize="small", edgecolor="none", framealpha=0.9)


def _span(ax: "Axes", grid: Array) -> None:
    if len(grid) > 1:
        ax.set_xlim(grid[0], grid[-1])


def _draw_marks(ax: "Axes", marks: Mapping[str, float], horizontal: bool) -> None:
    """Draw a line for each calibration value in view, and name all of them in the legend."""
    end = (ax.get_xlim() if horizontal else ax.get_ylim())[1]
    ordered = sorted(marks.items(), key=lambda item: item[1], reverse=True)
    draw = ax.axvline if horizontal else ax.axhline
    for position, (name, value) in enumerate(ordered[:_MOST_MARKS]):
        text = f"Leaving out {label(name)}: c = {value:.3g}"
        if value <= end:
            draw(value, color=GREY, lw=0.9, dashes=(1 + 2 * position, 2), label=text)
        else:
            ax.plot([], [], ls="", marker=">" if horizontal else "^", color=GREY, ms=4, label=text)
    if len(ordered) > _MOST_MARKS:
        ax.plot([], [], ls="", label=f"and {len(ordered) - _MOST_MARKS} smaller values")


def plot_frontier(
    grid: Array,
    values: Array,
    *,
    labels: tuple[str, str],
    claim: str,
    band: Band | None,
    floor: Array | None,
    marks: Mapping[str, float],
    marks_horizontal: bool,
    ax: "Axes | None",
) -> "Axes":
    """Plot a frontier. ``floor`` is the least vertical value that the data allow."""
    ax = new_axes(ax, *labels)
    top = 1.15 * values.max() or 0.1
    ax.plot(grid, values, color=DARK, lw=1.8, label="Breakdown frontier")
    ax.fill_between(grid, values, color=FILL, lw=0, label=f"Robust region: {pretty_claim(claim)}")
    if band is not None:
        text = f"{100 * (1 - band.alpha):g}% uniform lower band"
        text += "" if band.lower.any() else " (zero throughout)"
        ax.step(grid, band.lower, where="pre", color=ACCENT, lw=1.4, label=text, zorder=3)
    if floor is not None and np.any(floor > 0):
        ax.fill_between(grid, np.minimum(floor, top), **REFUTED)
    _span(ax, grid)
    ax.set_ylim(0, top)
    _draw_marks(ax, marks, marks_horizontal)
    legend(ax)
    return ax


def plot_falsification(
    grid: Array, values: Array, *, labels: tuple[str, str], ax: "Axes | None"
) -> "Axes":
    """Plot the least vertical value that the data allow, which may be infinite."""
    ax = new_axes(ax, *labels)
    top = 1.15 * values[np.isfinite(values)].max(initial=0) or 0.1
    ax.plot(grid, values, color=DARK, lw=1.8, label="Falsification frontier", clip_on=False)
    ax.fill_between(grid, np.minimum(values, top), **REFUTED)
    _span(ax, grid)
    ax.set_ylim(0, top)
    legend(ax)
    return ax


def plot_bounds(
    grid: Array, lower: Array, upper: Array, *, labels: tuple[str, str], ax: "Axes | None"
) -> "Axes":
    """Plot an identified set against a sensitivity parameter. NaN ends mean an empty set."""
    ax = new_axes(ax, *labels)
    ax.fill_between(grid, lower, upper, color=FILL, lw=0, label="Identified set")
    for end in (lower, upper):
        ax.plot(grid, end, color=DARK, lw=1.6)
    ax.axhline(0, color=GREY, lw=0.8)
    if np.isnan(lower).any():
        empty = np.isnan(lower).tolist()
        ax.fill_between(grid, 0, 1, where=empty, transform=ax.get_xaxis_transform(), **REFUTED)
        legend(ax)
    _span(ax, grid)
    return ax
