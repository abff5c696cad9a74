"""Plots of a sensitivity region with its robust region, and of bounds on distributions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.report.escape import pretty_claim
from ivsensitivity._core.report.plots import ACCENT, DARK, FILL, GREY, Band, legend, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HATCHED: dict[str, Any] = {"facecolor": "none", "edgecolor": "#aaaaaa", "hatch": "////", "lw": 0}
_VISIBLE = 0.003  # of the axis


@dataclass(frozen=True)
class Outline:
    """A region: its least and greatest share, and its range of delta on a grid of shares."""

    least: float
    greatest: float
    bottom: Array
    top: Array


def _draw_outer(ax: "Axes", grid: Array, outer: Outline, alpha: float) -> None:
    style: dict[str, Any] = {"color": "black", "lw": 0.9, "ls": ":"}
    text = f"{100 * (1 - alpha):g}% limits on what the data allow"
    ax.plot(grid, outer.top, label=text, **style)
    ax.plot(grid, outer.bottom, **style)
    for share in (outer.least, outer.greatest):
        if 0 < share < np.inf:
            ax.axvline(share, **style)


def plot_regions(
    grid: Array,
    values: Array,
    region: Outline,
    *,
    limit: float,
    labels: tuple[str, str],
    claim: str,
    band: Band | None,
    outer: Outline | None,
    ax: "Axes | None",
) -> "Axes":
    """Plot a frontier inside its sensitivity region, as in Noack's figures 2 to 4."""
    ax = new_axes(ax, *labels)
    values = np.maximum(values, region.bottom)
    left, right = grid[0], grid[-1]
    if right >= region.greatest:
        edge = right if outer is None else max(right, outer.greatest)
        right = 1.04 * edge
    right = right if right > left else left + 0.05
    # A single share has no width to fill, so it is drawn as a bar.
    alone = np.count_nonzero(~np.isnan(values)) == 1
    text = f"Robust region: {pretty_claim(claim)}"
    if alone:
        ax.vlines(grid, region.bottom, values, color=FILL, lw=10, label=text, clip_on=False)
    else:
        ax.fill_between(grid, region.bottom, values, color=FILL, lw=0, label=text)
    marks: dict[str, Any] = {"marker": "o" if alone else "", "clip_on": False, "zorder": 3}
    ax.plot(grid, values, color=DARK, lw=1.8, label="Breakdown frontier", **marks)
    if band is not None:
        lower = band.lower if outer is None else np.where(np.isnan(outer.top), np.nan, band.lower)
        ax.plot(grid, lower, color=ACCENT, lw=1.4, ls="--", ms=3, label=band.label, **marks)
    ax.plot(grid, region.top, color=GREY, lw=1, label="Largest delta that the data allow")
    if band is not None and outer is not None:
        _draw_outer(ax, grid, outer, band.alpha)
    hatched = []
    if np.any(region.bottom > _VISIBLE * limit):
        hatched.append(ax.fill_between(grid, 0, region.bottom, **_HATCHED))
    spans = [(left, region.least), (region.greatest, right)]
    for start, stop in [(left, right)] if np.isnan(values).all() else spans:
        if start < stop:
            hatched.append(ax.fill_between([start, stop], 0, limit, **_HATCHED))
    if hatched:
        hatched[0].set_label("Refuted in the sample")
    ax.set_xlim(left, right)
    ax.set_ylim(0, 1.02 * limit)
    legend(ax)
    return ax


def plot_distributions(
    outcomes: Array,
    bounds: Mapping[int, tuple[Array, Array]],
    *,
    labels: tuple[str, str],
    ax: "Axes | None",
) -> "Axes":
    """Plot the bounds on a distribution function under each treatment."""
    ax = new_axes(ax, *labels)
    for treatment, (lower, upper) in bounds.items():
        colour, name, dash = ((ACCENT, "Untreated", "--"), (DARK, "Treated", "-"))[treatment]
        ax.fill_between(outcomes, lower, upper, color=colour, alpha=0.18, lw=0)
        ax.plot(outcomes, lower, color=colour, lw=1.4, ls=dash, label=name)
        ax.plot(outcomes, upper, color=colour, lw=1.4, ls=dash)
    ax.set_ylim(0, 1.02)
    legend(ax)
    return ax
