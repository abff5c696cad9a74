"""Which doses the instrument moves: the weights of Angrist and Imbens (1995)."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ivsensitivity._core.design.bins import quantile_index
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.report.plots import ACCENT, DARK, FILL, GREY, legend, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOSES, _RANGES = 50, 20
_AT_ONCE = 8  # columns of influence


def dose_weights(design: Design) -> pd.DataFrame:
    """See `IVBreakdownResults.dose_weights`."""
    table = design.table
    doses, position = np.unique(table.treatment, return_inverse=True)
    if len(doses) > _MOST_DOSES:
        cuts = quantile_index(np.bincount(position, table.mass), np.arange(1, _RANGES) / _RANGES)
        doses = doses[np.unique([0, *cuts, len(doses) - 1])]
    low, rise = doses[:-1], np.diff(doses)
    shifts, variances = [], []
    for first in range(0, len(low), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        passed = np.clip((table.treatment[:, None] - low[part]) / rise[part], 0, 1)
        shift, influence = design.adjustment.contrast(passed)
        shifts.append(shift)
        variances.append(table.units.variances(influence))
    shift, error = np.concatenate(shifts), np.sqrt(np.concatenate(variances))
    columns = {"from": low, "to": doses[1:], "shift": shift, "std_err": error}
    return pd.DataFrame(columns | {"weight": shift * rise / (shift @ rise)})


def plot_dose_weights(design: Design, ax: "Axes | None") -> "Axes":
    """See `IVBreakdownResults.plot_dose_weights`."""
    frame = dose_weights(design)
    rise = (frame["to"] - frame["from"]).to_numpy()
    first_stage, centres = frame["shift"] @ rise, frame["from"] + rise / 2
    heights = frame["shift"] / first_stage
    half = stdtrit(design.table.units.df, 0.975) * frame["std_err"] / first_stage
    name = design.info.treatment
    ax = new_axes(ax, name, f"Weight in the LATE, per unit of {name}")
    ax.bar(centres, heights, rise, color=FILL, edgecolor=DARK, lw=0.8, label="Weight of the rise")
    ax.errorbar(
        centres, heights, half, ls="", color=ACCENT, label="95% interval, given the first stage"
    )
    ax.axhline(0, color=GREY, lw=0.8)
    if (frame["to"] % 1 == 0).all():
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    legend(ax)
    return ax
