"""Plots of bounds and frontiers, and the style that every plot shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.report.escape import label, pretty_claim

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONG_LABEL = 44  # characters; more do not fit beside a panel
# Distinguishable in grey and by colour-blind readers.
DARK, FILL, ACCENT, GREY = "#1f3f66", "#c9dcef", "#b5481f", "#666666"
REFUTED: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": GREY,
    "hatch": "////",
    "lw": 0,
    "label": "Refuted in the sample",
}
_MOST_MARKS = 4


@dataclass(frozen=True)
class Band:
    """A confidence band on a grid."""

    lower: Array
    alpha: float
    upper: Array | None = None

    @property
    def sides(self) -> str:
        """Whether it is one-sided, in words."""
        return "one-sided" if self.upper is None else "two-sided"

    @property
    def label(self) -> str:
        """Its text in a legend."""
        side = "lower band (one-sided)" if self.upper is None else "band"
        return f"{100 * (1 - self.alpha):g}% uniform {side}"


class Mark(NamedTuple):
    """Where a claim breaks along a parameter, and the thresholds that it sets for the target."""

    text: str
    point: float
    thresholds: list[float]


def new_axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    """Return labelled axes, in a new figure if none are given. matplotlib loads only now."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 4.6), layout="constrained")
    ax.set_xlabel(label(xlabel))
    ax.set_ylabel(label(ylabel))
    if len(ylabel) > _LONG_LABEL:
        ax.yaxis.label.set_fontsize("small")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: "Axes") -> None:
    """Add a legend below the axes, where it hides nothing."""
    from matplotlib.transforms import ScaledTranslation

    labels = ax.get_legend_handles_labels()[1]
    if labels:
        ax.legend(
            fontsize="small",
            frameon=False,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans),
            ncols=2 if max(map(len, labels)) <= 42 else 1,
        )


def _span(ax: "Axes", grid: Array) -> None:
    if len(grid) > 1:
        ax.set_xlim(grid[0], grid[-1])


def _top(*curves: Array | None) -> float:
    """Return a height a little above the curves' finite values."""
    highest = (c[np.isfinite(c)].max(initial=0) for c in curves if c is not None)
    return 1.15 * float(max(highest)) or 0.1


def _draw_marks(ax: "Axes", marks: Mapping[str, float], horizontal: bool) -> None:
    """Mark the largest calibration values."""
    end = (ax.get_xlim() if horizontal else ax.get_ylim())[1]
    ordered = sorted(marks.items(), key=lambda item: item[1], reverse=True)
    draw = ax.axvline if horizontal else ax.axhline
    for position, (text, value) in enumerate(ordered[:_MOST_MARKS]):
        if value <= end:
            draw(value, color=GREY, lw=0.9, dashes=(1 + 2 * position, 2), label=label(text))
        else:  # an arrow at the edge points to a value beyond it
            along = 0.95 - 0.06 * position
            ax.plot(
                *((1, along) if horizontal else (along, 1)),
                ls="",
                marker=">" if horizontal else "^",
                color=GREY,
                ms=5,
                transform=ax.transAxes,
                clip_on=False,
                label=label(text),
            )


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
    above = None if band is None else band.upper
    top = _top(values, above, None if values.any() else floor)
    values = np.minimum(values, 2 * top)
    ax.plot(grid, values, color=DARK, lw=1.8, label="Breakdown frontier")
    if values.any():
        ax.fill_between(
            grid, values, color=FILL, lw=0, label=f"Robust region: {pretty_claim(claim)}"
        )
    if band is not None:
        text = band.label + ("" if band.lower.any() else ": zero throughout")
        style: dict[str, Any] = {"color": ACCENT, "lw": 1.4, "ls": "--", "zorder": 3}
        ax.step(
            grid,
            np.minimum(band.lower, 2 * top),
            where="pre",
            label=text,
            clip_on=bool(band.lower.any()),
            **style,
        )
        if above is not None:
            ax.step(grid, np.minimum(above, 2 * top), where="post", **style)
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
    top = _top(values)
    ax.plot(grid, values, color=DARK, lw=1.8, label="Falsification frontier", clip_on=False)
    if values.any():
        ax.fill_between(grid, np.minimum(values, top), **REFUTED)
    _span(ax, grid)
    ax.set_ylim(0, top)
    legend(ax)
    return ax


def _view(ends: Array, band: Array) -> tuple[float, float]:
    """Return vertical limits that show zero and the sets, but not an end that explodes."""
    values = np.concatenate([ends, band])
    finite = values[np.isfinite(values)]
    if not finite.size:
        return -1.0, 1.0
    # The band counts only where it starts, since it can run off to infinity long before the sets.
    early = np.append(ends[:, : 2 * ends.shape[1] // 3 + 1], band[:, :1])
    core = np.append(early[np.isfinite(early)], 0)
    room = np.ptp(core) or np.inf
    low = min(max(finite.min(), core.min() - room), 0)
    high = max(min(finite.max(), core.max() + room), 0)
    pad = 0.06 * (high - low) or 1.0
    return low - pad, high + pad


def plot_bounds(
    grid: Array,
    lower: Array,
    upper: Array,
    *,
    labels: tuple[str, str],
    band: Band | None = None,
    breakdown: Mark | None = None,
    ax: "Axes | None",
) -> "Axes":
    """Plot an identified set against a sensitivity parameter. NaN ends mean an empty set."""
    ax = new_axes(ax, *labels)
    ends = np.array([lower, upper])
    outer = ends[:0] if band is None else np.array([band.lower, band.upper])
    low, high = _view(ends, outer)
    ends, outer = (
        np.nan_to_num(v, nan=np.nan, posinf=2 * high - low, neginf=2 * low - high)
        for v in (ends, outer)
    )
    if not np.isnan(lower).all():
        ax.fill_between(grid, *ends, color=FILL, lw=0, label="Identified set")
    ax.plot(grid, ends.T, color=DARK, lw=1.6)
    if band is not None:
        ax.plot(grid, outer.T, color=ACCENT, lw=1.3, ls="--")[0].set_label(band.label)
    ax.axhline(0, color=GREY, lw=0.8)
    if breakdown is not None and grid[0] <= breakdown.point <= grid[-1]:
        ax.axvline(breakdown.point, color="black", lw=1, ls=":", label=breakdown.text)
        for threshold in filter(None, breakdown.thresholds):
            ax.axhline(threshold, color="black", lw=1, ls=":")
    if np.isnan(lower).any():
        empty = np.isnan(lower).tolist()
        ax.fill_between(grid, 0, 1, where=empty, transform=ax.get_xaxis_transform(), **REFUTED)
    _span(ax, grid)
    ax.set_ylim(low, high)
    legend(ax)
    return ax
