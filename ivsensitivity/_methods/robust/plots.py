"""Plots of a group's bounds against its share, and of the two arms' partial densities."""

from typing import TYPE_CHECKING

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.report.escape import label
from ivsensitivity._core.report.plots import ACCENT, DARK, FILL, GREY, legend, new_axes, plot_bounds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 8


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
    legend(ax)
    return ax


def plot_densities(
    masses: Array, edges: Array, *, turned: bool, outcome: str, instrument: str, ax: "Axes | None"
) -> "Axes":
    """Plot masses ``[z, d, bin]``. Bins are drawn equally wide, so atoms and tails both show."""
    points = bool(np.all(edges[:, 0] == edges[:, 1]))
    xlabel = outcome if points else f"{outcome} (left end of each bin)"
    ax = new_axes(ax, xlabel, "Share of the arm")
    size = len(edges)
    steps = np.arange(size + 1) - 0.5 * points
    for d, sign in ((1, 1), (0, -1)):
        hide = "" if d else "_"
        names = [f"{hide}Arm {label(instrument)} = {z}" for z in (0, 1)]
        ax.stairs(sign * masses[1, d], steps, fill=True, color=FILL, lw=0, label=names[1])
        ax.stairs(sign * masses[0, d], steps, color=DARK, lw=1.4, zorder=3, label=names[0])
    violated = False
    for d, sign in ((1, 1), (0, -1)):
        own, other = masses[d ^ turned, d], masses[1 - (d ^ turned), d]
        if np.any(other > own + 1e-11):
            ax.stairs(
                sign * np.maximum(own, other),
                steps,
                baseline=sign * own,
                fill=True,
                color=ACCENT,
                lw=0,
                label="_" * violated + "Violation",
            )
            violated = True
    ax.axhline(0, color=GREY, lw=0.8)
    ticks = np.arange(0, size, -(-size // _MOST_TICKS))
    digits = next((n for n in range(3, 17) if _distinct(edges[ticks, 0], n)), 17)
    ax.set_xticks(ticks, [f"{value:.{digits}g}" for value in edges[ticks, 0]])
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):.3g}")
    below, above = masses.max(axis=(0, 2))
    room = 0.12 * (below + above)
    ax.set_ylim(-below - room, above + 2 * room)
    for height, text, side in (
        (above, "Treated", "bottom"),
        (-below - 0.2 * room, "Untreated", "top"),
    ):
        ax.text(steps[0], height, text, color=GREY, fontsize="small", va=side)
    ax.legend(loc="upper center", ncols=3, fontsize="small", frameon=False, columnspacing=1)
    return ax


def _distinct(values: Array, digits: int) -> bool:
    """Say whether labels with so many digits differ, and write thousands out in full."""
    texts = {f"{value:.{digits}g}" for value in values}
    return len(texts) == len(values) and (digits > 7 or not any("e+" in text for text in texts))
