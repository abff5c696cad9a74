"""Several frontiers on one pair of axes."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.report.escape import pretty_claim
from ivsensitivity._core.report.plots import ACCENT, DARK, GREY, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_family(
    curves: Mapping[str, tuple[Array, Array]], *, labels: tuple[str, str], ax: "Axes | None"
) -> "Axes":
    """Plot each claim's grid and frontier, in styles that stay apart in grey."""
    ax = new_axes(ax, *labels)
    styles = zip(cycle([DARK, ACCENT, GREY]), cycle(["-", "--", "-.", ":"]))
    for (claim, curve), (color, dashes) in zip(curves.items(), styles, strict=False):
        ax.plot(*curve, color=color, ls=dashes, lw=1.6, label=pretty_claim(claim))
    ax.set_xlim(left=0)
    # Frontiers fill the plot, so the legend gets room of its own above them.
    top = max(values[np.isfinite(values)].max(initial=0) for _, values in curves.values()) or 1.0
    ax.set_ylim(0, top * (1.08 + 0.07 * len(curves)))
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= 1.08 * top])
    ax.legend(fontsize="small", loc="upper right", frameon=False)
    return ax
