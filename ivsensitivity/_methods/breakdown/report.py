"""IVBreakdown's summary."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ivsensitivity._core.base.facts import design_facts, first_stage_fact, instrument_cautions
from ivsensitivity._core.report.findings import Findings, Tolerance
from ivsensitivity._core.report.summary import Section
from ivsensitivity._core.report.wording import percent, pvalue_text
from ivsensitivity._core.search.claims import Claim, Target
from ivsensitivity._core.search.parameters import flatten
from ivsensitivity._core.search.sets import set_texts
from ivsensitivity._methods.breakdown.events import Relaxation
from ivsensitivity._methods.breakdown.fit import ORIGIN, BreakdownFit
from ivsensitivity._methods.breakdown.refutation import LEVEL


def _round_below(value: float) -> float:
    """Return a round number a little under half of a breakdown point."""
    if not 0 < value < 1:
        return 0.01
    scale = 10 ** math.floor(math.log10(value / 2))
    return max(step for step in (1, 2, 5) if step * scale <= value / 2 * (1 + 1e-9)) * scale


def _round_above(value: float) -> float:
    scale = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / scale) * scale


def _sets(fit: BreakdownFit, claim: Claim, along_c: Tolerance, along_defiers: Tolerance) -> Section:
    c, defiers = _round_below(along_c.point), _round_below(along_defiers.point)
    pairs = [(0, 0), (c, 0), (0, defiers), (c, defiers), (2 * c, 2 * defiers)]
    if fit.method == "sharp" and fit.is_refuted:
        # Show where the sets stop being empty.
        needed = (np.clip(found.falsification, 1e-6, 1) for found in (along_c, along_defiers))
        c, defiers = map(_round_above, needed)
        pairs = [(0, 0), (c, 0), (0, defiers), (c, defiers)]
    points = np.minimum(pairs, 1)
    values, shape = flatten({"c": points[:, 0], "defiers": points[:, 1]})
    names = dict.fromkeys([*(atom.target.name for atom in claim.atoms), "late", "compliers"])
    shown = list(names)[:2]
    columns = [set_texts(fit.identified(Target(name), values, shape)) for name in shown]
    rows = [
        [f"{c:g}", f"{defiers:g}", *(column[k] for column in columns)]
        for k, (c, defiers) in enumerate(points)
    ]
    return Section("Identified sets", rows, ["c", "defiers", *shown])


def _is_out_of_range(fit: BreakdownFit) -> bool:
    return abs(fit.estimates.params["late"]) > fit.width * (1 + 1e-10)


def _fit_to_data(fit: BreakdownFit) -> str:
    """Say whether the sample contradicts the baseline assumptions."""
    refutation, sentences = fit.refutation, []
    if _is_out_of_range(fit):
        sentences.append(
            "The Wald ratio is larger than the outcome's range allows, so the sample refutes the "
            "baseline assumptions and the LATE's set is empty there."
        )
    if refutation is None:
        return " ".join(sentences)
    needed, failing = refutation.least_defiers(Relaxation.of(ORIGIN))[0], refutation.failing_cells
    if needed > 0:
        cause = "no share of" if np.isinf(needed) else f"it takes {percent(needed)}"
        sentences.append(
            f"The baseline assumptions fail in this sample: with an independent instrument, {cause}"
            f" defiers {'fits' if np.isinf(needed) else 'to fit'} the data."
        )
    if failing.size:
        sentences.append(
            f"{failing.size:,} of {fit.design.table.n_cells:,} cells contradict the baseline "
            "assumptions in the sample."
        )
    if needed == 0 and not failing.size:
        return " ".join(sentences) or "The sample does not contradict the baseline assumptions."
    pvalue = refutation.pvalue
    verb = "cannot" if pvalue < LEVEL else "can"
    sentences.append(f"Sampling noise {verb} explain this ({pvalue_text(pvalue)}).")
    if fit.method == "sharp" and failing.size > refutation.counted_cells.size:
        sentences.append(
            "A cell whose misfit is not significant does not empty the sharp sets: it keeps the "
            "least negative share of compliers that fits it."
        )
    return " ".join(sentences)


def findings(fit: BreakdownFit, claim: Claim, options: Mapping[str, Any]) -> Findings:
    """Return what the summary says."""
    facts = [*design_facts(fit.design), first_stage_fact(fit.baseline), ("Bounds", fit.method)]
    if fit.bounds_given or fit.refutation is None or fit.outcome_bounds != (0, 1):
        source = "as given" if fit.bounds_given else "the sample's"
        low, high = fit.outcome_bounds
        facts.append(("Outcome range", f"{low:g} to {high:g} ({source})"))
    tolerances, misfit = fit.tolerances(claim, options), _fit_to_data(fit)
    refuted = fit.is_refuted or _is_out_of_range(fit)
    return Findings(
        title="Breakdown analysis of an instrumental-variables estimate",
        facts=facts,
        estimates=fit.estimates,
        cautions=[*instrument_cautions(fit.design, fit.baseline), misfit * refuted],
        tables=[_sets(fit, claim, *tolerances)],
        claim=str(claim),
        thresholds=fit.thresholds(claim),
        tolerances=tolerances,
        remarks=[misfit * (not refuted), fit.yardsticks.section()],
        notes=fit.design.info.notes,
    )
