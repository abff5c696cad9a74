"""The summary of TreatmentBreakdown."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.sections import (
    Facts,
    design_facts,
    estimates_section,
    numbered,
    set_text,
)
from ivsensitivity._core.report.summary import Section, Summary, number
from ivsensitivity._core.search.frontier import Plane
from ivsensitivity._methods.treatment.core import TreatmentCore
from ivsensitivity._methods.treatment.targets import JOINT


def _facts(results: TreatmentCore) -> Facts:
    support = results._support
    ends = (
        "each arm and cell's own" if support is None else " to ".join(map("{:g}".format, support))
    )
    facts = [
        *design_facts(results._design),
        ("Outcome model", results._cdfs.description),
        ("Outcome range", ends),
    ]
    if results._cell is not None:
        row = results._design.covariates.take(np.array([results._cell])).to_frame()
        values = ", ".join(f"{name} = {column.iloc[0]}" for name, column in row.items())
        facts.append(("Conditional on", f"cell {results._cell}: {values or 'the whole sample'}"))
    return facts


def _round_values(reach: float) -> Array:
    """Return round values of c on either side of the breakdown point."""
    middle = float(f"{reach:.1g}") if 0 < reach < 0.5 else 0.1
    return np.array([0, 0.5, 1, 1.5]) * middle


def _sets(results: TreatmentCore, c: Array) -> Section:
    rows = []
    for value in c:
        benefit = (results.identified_set("benefit", c=value, t=t) for t in (0, 1))
        ate = set_text(results.identified_set("ate", c=value))
        rows.append([f"{value:g}", ate, *(f"{found:.3f}" for found in benefit)])
    return Section("Identified sets", rows, ["c", "ate", "benefit, t = 0", "benefit, t = 1"])


def _reweighting_note(results: TreatmentCore) -> str:
    """Set the regression's ATE beside one that does not lean on the outcome's model alone."""
    adjustment, table = results._design.adjustment, results._design.table
    if adjustment.kind != "logit" or results._cell is not None:
        return ""
    (ate,), influence = adjustment.contrast((table.outcome - table.mass @ table.outcome)[:, None])
    error = float(np.sqrt(table.units.covariance(influence)[0, 0]))
    text = (
        "The bounds rest on the outcome model. As a check, reweighting the arms gives an ATE of "
        f"{number(ate)} (std err {number(error)})."
    )
    if abs(ate - results.params["ate"]) <= 2 * error:
        return text
    return f"{text} The two are far apart: try more flexible terms, or change interact in fit."


def _meaning(results: TreatmentCore, plane: Plane, t: float) -> str:
    claim, c = plane.search.claim, plane.reach
    if plane.search.margin(plane.paths(np.zeros(1)).origin)[0] < 0:
        return f"The claim {claim} fails in this sample even with no assumption relaxed."
    if c == 1:
        text = f"The claim {claim} holds however strong the selection on unobservables."
    else:
        text = (
            f"The claim {claim} holds as long as a potential outcome moves the chance of "
            f"treatment by at most {number(100 * c)} percentage points. "
            f"{results._calibration_sentence(c)}"
        ).strip()
    if not any(atom.target.name in JOINT for atom in claim.atoms):
        return f"{text} It does not rest on rank invariance."
    share = "everyone" if t == 1 else f"up to {100 * t:.3g}% of the population"
    return f"{text} That takes rank invariance. With no selection instead, {share} may change rank."


def summarise(results: TreatmentCore, claim: str | None, options: Mapping[str, Any]) -> Summary:
    """Build the summary for one claim."""
    plane = results._plane(claim, None, options)
    t = float(plane.search.solve(plane.paths(np.zeros(1)))[0])
    c = _round_values(plane.reach)
    points = [
        ("c, with t = 0", number(plane.reach)),
        ("t, with c = 0", number(t)),
    ]
    notes = [
        "benefit is the share whose outcome is strictly higher with treatment. t is the share "
        "whose rank may differ between the two potential outcomes.",
        "Sets and breakdown points are estimates. conf_set, breakdown_conf_int and frontier_band "
        "allow for sampling error.",
        _reweighting_note(results),
        results._range_note(max(c[-1], plane.reach)),
        *results._design.info.notes,
    ]
    return Summary(
        "Breakdown analysis of a treatment effect",
        [
            Section("", _facts(results)),
            estimates_section(results),
            _sets(results, c),
            Section(f"Breakdown points of {plane.search.claim}", points),
            results._calibration_section(),
            _meaning(results, plane, t),
            *numbered(notes),
        ],
    )
