"""Plots of a group's bounds against its share, and of the two arms' partial densities."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.bins import Bins
from ivsensitivity._core.input.sample import SampleInfo
from ivsensitivity._core.report.escape import label
from ivsensitivity._core.report.plots import ACCENT, DARK, FILL, GREY, legend, new_axes, plot_bounds
from ivsensitivity._core.report.summary import number
from ivsensitivity._core.theory.trimming import TINY

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 12


def plot_group_bounds(
    grid: Array,
    ends: Array,
    confidence: Array | None = None,
    *,
    level: float,
    wald: float | None,
    labels: tuple[str, str],
    ax: "Axes | None",
) -> "Axes":
    """Plot identified sets ``[2, share]``, any confidence sets, and the Wald ratio."""
    text = f"{100 * level:g}% confidence set at each share"
    if len(grid) > 1:
        ax = plot_bounds(grid, ends[0], ends[1], labels=labels, ax=ax)
        if confidence is not None:
            ax.plot(grid, confidence.T, color=DARK, lw=1, ls=":", label=[text, "_upper"])
    else:
        ax = new_axes(ax, *labels)
        ax.axhline(0, color=GREY, lw=0.8)
        ax.set_xticks(grid, [f"{grid[0]:.3g}"])
        found = "Refuted in the sample" if np.isnan(ends).any() else "Identified set, at one share"
        ax.plot(grid.repeat(2), ends[:, 0], color=DARK, lw=2.5, marker="o", label=found)
        if confidence is not None:
            ax.plot(grid.repeat(2), confidence[:, 0], ":_", color=DARK, lw=1, ms=12, label=text)
    if wald is not None:
        ax.axhline(wald, color=ACCENT, lw=1.4, ls="--", label=f"Wald ratio: {wald:.3g}")
    # The core's plot fixes its view before these lines are added.
    ax.autoscale(axis="y")
    legend(ax)
    return ax


def _spans(bins: Bins) -> tuple[Array, Array]:
    """Return the edges at which bins are drawn, and which of the spans between them are bins."""
    left, right = bins.edges.T
    if bins.are_points:
        half = 0.4 * np.diff(left).min()
        edges = np.column_stack([left - half, left + half]).ravel()
        return edges, 2 * np.arange(len(left))
    if bins.by_quantile:  # these end at values of the sample, and meet halfway
        return np.r_[left[0], (left[1:] + right[:-1]) / 2, right[-1]], np.arange(len(left))
    edges = np.unique(bins.edges)
    return edges, np.minimum(np.searchsorted(edges, left), len(edges) - 2)


def plot_densities(
    masses: Array, bins: Bins, violated: Array, info: SampleInfo, ax: "Axes | None"
) -> "Axes":
    """Plot masses ``[z, d, bin]`` at their true widths, marking those ``violated[d, bin]``."""
    edges, place = _spans(bins)
    widths = np.diff(edges)[place]
    # A bin of one value has no density: it is drawn as high as it would be at a typical width.
    single = (bins.edges[:, 0] == bins.edges[:, 1]) & (not bins.are_points)
    typical = float(np.median(widths))
    divisor = 1.0 if bins.are_points else np.where(single, np.maximum(widths, typical), widths)
    heights = np.zeros((2, 2, len(edges) - 1))
    heights[..., place] = masses / divisor * np.array([[-1], [1]])
    marked = np.zeros(heights.shape[1:], dtype=bool)
    marked[:, place] = violated & (np.abs(masses[0] - masses[1]) > TINY)

    ax = new_axes(ax, info.outcome, "Share of the arm" if bins.are_points else "Density in the arm")
    for d in (1, 0):
        names = ["_" * (1 - d) + f"Arm {label(str(info.instrument))} = {z}" for z in (0, 1)]
        ax.stairs(heights[1, d], edges, fill=True, color=FILL, lw=0, label=names[1])
        ax.stairs(heights[0, d], edges, color=DARK, lw=1.2, zorder=3, label=names[0])
    for order, d in enumerate(np.flatnonzero(marked.any(axis=1)).tolist()):
        top = np.where(marked[d], heights[0, d], heights[1, d])
        text = "_" * order + "Violation beyond noise"
        ax.stairs(top, edges, baseline=heights[1, d], fill=True, color=ACCENT, lw=0, label=text)
    ax.axhline(0, color=GREY, lw=0.8)
    if bins.are_points and len(bins) <= _MOST_TICKS:
        ax.set_xticks(bins.edges[:, 0])
    elif bins.by_quantile and len(bins) > 4:
        # A long tail would squeeze every other bin, so the outer two may run off the axes.
        reach = (edges[-2] - edges[1]) / 2
        low, high = max(edges[0], edges[1] - reach), min(edges[-1], edges[-2] + reach)
        ax.set_xlim(low, high)
        if (low, high) != (edges[0], edges[-1]):
            ax.set_xlabel(
                label(f"{info.outcome} (runs from {number(edges[0])} to {number(edges[-1])})")
            )
    below, above = np.abs(heights).max(axis=(0, 2))
    room = 0.1 * (below + above)
    ax.set_ylim(-below - room, above + room)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    for height, text, side in ((1, "Treated", "top"), (0, "Untreated", "bottom")):
        style: dict[str, Any] = {"color": GREY, "fontsize": "small", "transform": ax.transAxes}
        ax.text(0.01, 0.01 + 0.98 * height, text, va=side, **style)
    legend(ax)
    return ax
