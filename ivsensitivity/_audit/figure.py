"""An audit's figure: a panel for each doubt about the instrument."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ivsensitivity._audit.findings import AuditFindings
from ivsensitivity._core.report.findings import Status
from ivsensitivity._core.search.claims import parse_claim
from ivsensitivity._methods.breakdown.parameters import TARGETS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panels = dict[str, Callable[..., "Axes"]]
DEFIERS = "How far defiers may differ from compliers"
_PANEL = 5.6, 4.5  # inches
_POINTS = 25
# The frontier falls as one over the share, so little happens past this many breakdown points.
_DEFIERS_SHOWN = 8


def _along(found: AuditFindings, part: str, name: str, ax: "Axes") -> "Axes":
    """Plot the claim's first target against one parameter, with the claim's breakdown point."""
    res, row = found.parts.fits[part], found.points[part].loc[name]
    target = parse_claim(row["claim"], {"effect": {}, **TARGETS}, {}).atoms[0].target.name
    breaks = row["status"] == Status.HOLDS and row["breakdown"] > 0
    end = 1.5 * row["breakdown"] if name == "direct" else min(1.5 * row["breakdown"], 0.999)
    grid = np.linspace(0, end, _POINTS) if breaks else _POINTS
    return res.plot_bounds(
        target, name, grid=grid, conf=True, claim=row["claim"], ax=ax, **found.draws
    )


def _frontier(found: AuditFindings, part: str, ax: "Axes", **options: Any) -> "Axes":
    band = found.parts.fits[part].frontier_band(found.claims[part], **found.draws, **options)
    return band.plot(ax=ax)


def _defiers(found: AuditFindings, ax: "Axes") -> "Axes":
    res = found.parts.fits["monotonicity"]
    point = found.points["monotonicity"].loc["defiers", "breakdown"]
    least, greatest = np.nan_to_num([*res.defier_bounds])
    end = least + _DEFIERS_SHOWN * (point - least) if point > least else greatest
    # Points crowd just past the breakdown point, where the frontier falls fastest.
    falling = point + (end - point) * np.linspace(0, 1, _POINTS) ** 2
    grid = np.union1d(np.linspace(0, point, 9), [least, *falling]) if end < greatest else _POINTS
    return _frontier(found, "monotonicity", ax, grid=grid, joint=False)


def panels(found: AuditFindings) -> Panels:
    """Choose at most four panels, by their titles."""
    fits, judged = found.parts.fits, found.points
    chosen: Panels = {}
    if "direct" in found.answers.index:
        part = found.answers.loc["direct", "part"]
        chosen["Exclusion"] = partial(_along, found, part, "direct")
    if "breakdown" in judged:
        if (judged["breakdown"].loc[["c", "defiers"], "status"] == Status.HOLDS).all():
            chosen["Independence and monotonicity"] = partial(_frontier, found, "breakdown")
        else:  # the frontier would be a box or nothing
            chosen["Independence"] = partial(_along, found, "breakdown", "c")
    # Where no share of defiers breaks the claim, another panel says more.
    if "monotonicity" in judged and (
        judged["monotonicity"].loc["defiers", "status"] != Status.ALWAYS or "linear" not in judged
    ):
        chosen[DEFIERS] = partial(_defiers, found)
    elif "linear" in judged:
        chosen["An omitted variable"] = partial(_along, found, "linear", "r2")
    if "robust" in fits:
        chosen["What the tests compare"] = fits["robust"].plot_densities
    elif "breakdown" in judged:
        chosen["Which doses the instrument moves"] = fits["breakdown"].plot_dose_weights
    elif "linear" in judged:
        chosen["Exclusion and an omitted variable"] = partial(_frontier, found, "linear")
        chosen["The omitted variable's two R²"] = partial(
            fits["linear"].plot_contours, found.claims["linear"]
        )
    return chosen


def caption(chosen: Panels) -> str:
    """Say what the panels show."""
    titles = " ".join(f"({letter}) {title}." for letter, title in zip("abcd", chosen, strict=False))
    delta = (
        " Delta is the largest gap between the distribution functions of the defiers' and the "
        "compliers' potential outcomes."
    )
    return (
        f"{titles} An identified set holds every effect that fits the data under that much "
        "violation. The claim holds in a robust region." + delta * (DEFIERS in chosen)
    )


def draw(chosen: Panels, new_figure: Callable[..., "Figure"], axes: Any = None) -> "Figure":
    """Draw the panels on a user's axes, or in a new figure."""
    if axes is None:
        rows, columns = (2, 2) if len(chosen) == 4 else (1, len(chosen))
        figure = new_figure(figsize=(_PANEL[0] * columns, _PANEL[1] * rows), layout="constrained")
        axes = figure.subplots(rows, columns)
    axes = np.ravel(axes)
    if len(axes) < len(chosen):
        raise ValueError(f"This audit has {len(chosen)} panels, so ax needs as many axes.")
    for letter, (title, panel), ax in zip("abcd", chosen.items(), axes, strict=False):
        panel(ax=ax).set_title(f"({letter}) {title}", loc="left", fontsize="medium")
    return axes[0].figure
