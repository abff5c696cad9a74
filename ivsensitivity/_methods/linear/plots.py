"""Contours of one end of the effect's set over an omitted variable's two R2 values."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.formats import level
from ivsensitivity._core.report.escape import label, pretty_claim
from ivsensitivity._core.report.plots import ACCENT, DARK, FILL, GREY, REFUTED, legend, new_axes
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.parameters import flatten
from ivsensitivity._methods.linear.analyses import robustness_value
from ivsensitivity._methods.linear.fit import EFFECT, LinearFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "oDs^v"
_MOST_R2 = 0.99


def _limits(
    fit: LinearFit, claim: Claim, alpha: float | None, marks: pd.DataFrame, given: Any
) -> Any:
    """Return a user's limits, or ones that show the marks and where the claim fails."""
    if given is not None:
        limits = fit.parameters["r2"].check(given)
        if limits.shape != (2,) or not limits.all():
            raise ValueError(
                f"limits must be two R2 values above 0, as in (0.05, 0.1); got {given!r}."
            )
        return limits
    value = robustness_value(fit, claim.atoms[0].threshold, alpha or 1.0, extreme=False) or 0.01
    largest = marks[["r2_instrument", "r2_outcome"]].to_numpy().max(axis=0, initial=0)
    return np.minimum(np.maximum(1.2 * largest, 2 * value), _MOST_R2)


def contours(
    fit: LinearFit,
    claim: Claim,
    alpha: float | None,
    direct: float,
    marks: pd.DataFrame,
    times: float,
    limits: Any,
    ax: "Axes | None",
) -> "Axes":
    """Plot the identified set's end, or with ``alpha`` the confidence set's."""
    from matplotlib.ticker import MaxNLocator

    if len(claim.atoms) > 1:
        raise ValueError(
            f"Contours need one inequality, such as 'effect >= 0', not {str(claim)!r}."
        )
    (atom,) = claim.atoms
    marks = marks[marks.r2_instrument < 1].nlargest(len(_MARKERS), "r2")
    limits = _limits(fit, claim, alpha, marks, limits)
    # The bias grows as the root of each R2, so the grid is finest near zero.
    first, second = np.linspace(0, 1, 31 if alpha else 101) ** 2 * limits[:, None]
    values, shape = flatten(
        {"direct": direct, "r2_instrument": first, "r2_outcome": second[:, None]}
    )
    found = fit.accepted(values, shape, alpha) if alpha else fit.identified(EFFECT, values, shape)
    end = found.lower if atom.sign > 0 else found.upper

    ax = new_axes(ax, *(fit.parameters[name].label for name in ("r2_instrument", "r2_outcome")))
    kind = f"{level(alpha)} confidence set" if alpha else "identified set"
    finite = end[np.isfinite(end)]
    spread = np.ptp(np.quantile(finite, [0.1, 0.9])) if finite.size else 0.0
    if spread > 0:
        levels = np.array(MaxNLocator(7).tick_values(*np.quantile(finite, [0.05, 0.95])))
        levels = levels[np.abs(levels - atom.threshold) > 1e-6 * spread]
        lines = ax.contour(
            first,
            second,
            np.ma.masked_invalid(end),
            levels,
            colors=GREY,
            linewidths=0.8,
            linestyles="-",
        )
        ax.clabel(lines, fontsize="small", fmt="%.3g")
        ax.plot(
            [],
            [],
            color=GREY,
            lw=0.8,
            label=f"{'Lower' if atom.sign > 0 else 'Upper'} end of the {kind}",
        )
    margin = np.ma.masked_invalid(
        np.arctan(atom.sign * (end - atom.threshold) / (spread or fit.state.unit))
    )
    if np.any(margin > 0):
        ax.contourf(first, second, margin, [0, 2], colors=[FILL])
        ax.fill([], [], color=FILL, lw=0, label=f"Robust region: {pretty_claim(str(claim))}")
        if np.any(margin < 0):
            ax.contour(first, second, margin, [0], colors=DARK, linewidths=1.8)
    else:
        ax.plot([], [], ls="", label=f"{pretty_claim(str(claim))} holds nowhere in the {kind}")
    if (empty := np.isnan(end)).any():
        ax.contourf(first, second, empty * 1.0, [0.5, 2], colors="none", hatches=[REFUTED["hatch"]])
        ax.fill([], [], **REFUTED)
    for marker, (name, row) in zip(_MARKERS, marks.iterrows(), strict=False):
        if row.r2_instrument <= limits[0] and row.r2_outcome <= limits[1]:
            text = label(f"As strong as {name}" if times == 1 else f"{times:g} times {name}")
            ax.plot(
                row.r2_instrument,
                row.r2_outcome,
                marker,
                color=ACCENT,
                ms=5,
                label=text,
                clip_on=False,
            )
    ax.set_xlim(0, limits[0])
    ax.set_ylim(0, limits[1])
    legend(ax)
    return ax
