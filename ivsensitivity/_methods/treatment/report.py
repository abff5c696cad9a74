"""The summary of TreatmentBreakdown."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.facts import Facts, design_facts
from ivsensitivity._core.report.findings import Findings
from ivsensitivity._core.report.summary import Section, number
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.parameters import flatten
from ivsensitivity._core.search.sets import set_texts
from ivsensitivity._methods.treatment.cautions import range_note
from ivsensitivity._methods.treatment.fit import TreatmentFit


def _facts(fit: TreatmentFit) -> Facts:
    ends = "{:g} to {:g}".format(*fit.support) if fit.support else "each arm and cell's own"
    facts = [
        *design_facts(fit.design),
        ("Outcome model", fit.cdfs.description),
        ("Outcome range", ends),
    ]
    if fit.no_errors:  # the whole sample's count would mislead
        facts = [fact for fact in facts if fact not in fit.design.table.units.facts()]
    if fit.cell is not None:
        row = fit.design.covariates.take(np.array([fit.cell])).to_frame()
        values = ", ".join(f"{name} = {column.iloc[0]}" for name, column in row.items())
        facts.append(("Conditional on", f"cell {fit.cell}: {values or 'the whole sample'}"))
    return facts


def _sets(fit: TreatmentFit, c: Array) -> Section:
    ate = set_texts(fit.identified(fit.target("ate", {}), *flatten({"c": c, "t": 0})))
    benefit = fit.identified(fit.target("benefit", {}), *flatten({"c": c[:, None], "t": [0, 1]}))
    rows = [
        [f"{value:g}", text, *(f"[{a:.3f}, {b:.3f}]" for a, b in zip(*ends, strict=True))]
        for value, text, *ends in zip(c, ate, *benefit, strict=True)
    ]
    return Section("Identified sets", rows, ["c", "ate", "benefit, t = 0", "benefit, t = 1"])


def _reweighting_note(fit: TreatmentFit) -> str:
    """Set the regression's ATE beside one that does not lean on the outcome's model alone."""
    adjustment, table = fit.design.adjustment, fit.design.table
    if adjustment.kind != "logit" or fit.cell is not None:
        return ""
    (ate,), influence = adjustment.contrast((table.outcome - table.mass @ table.outcome)[:, None])
    error = float(np.sqrt(table.units.covariance(influence)[0, 0]))
    text = (
        "The bounds rest on the outcome model. As a check, reweighting the arms gives an ATE of "
        f"{number(ate)} (std err {number(error)})."
    )
    if abs(ate - fit.estimates.params["ate"]) <= 2 * error:
        return text
    return f"{text} The two are far apart: try more flexible terms, or change interact in fit."


def findings(fit: TreatmentFit, claim: Claim, options: Mapping[str, Any]) -> Findings:
    """Return what the summary says."""
    tolerances = fit.tolerances(claim, options)
    reach = tolerances[0].point
    c = np.array([0, 0.5, 1, 1.5]) * (float(f"{reach:.1g}") if 0 < reach < 0.5 else 0.1)
    return Findings(
        title="Breakdown analysis of a treatment effect",
        facts=_facts(fit),
        estimates=fit.estimates,
        cautions=[fit.no_errors],
        tables=[_sets(fit, c)],
        claim=str(claim),
        thresholds=fit.thresholds(claim),
        tolerances=tolerances,
        remarks=[fit.yardsticks.section()],
        notes=[
            "benefit is the share whose outcome is strictly higher with treatment. t is the share "
            "whose rank may differ between the two potential outcomes.",
            "Sets and breakdown points are estimates. conf_set, breakdown_conf_int and "
            "frontier_band allow for sampling error. They matter most for benefit: with no effect "
            "at all, noise alone puts its estimate near 0.5 at t = 0." * (not fit.no_errors),
            _reweighting_note(fit),
            range_note(fit.design, fit.support, fit.cell, max(c[-1], reach)),
            *fit.design.info.notes,
        ],
    )
