"""IVBreakdown's summary."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ivsensitivity._core.base.facts import design_facts, first_stage_fact, instrument_cautions
from ivsensitivity._core.formats import percent, pvalue_text
from ivsensitivity._core.report.findings import Findings, Tolerance
from ivsensitivity._core.report.summary import Section
from ivsensitivity._core.search.claims import Claim, Target
from ivsensitivity._core.search.parameters import flatten
from ivsensitivity._core.search.sets import set_texts
from ivsensitivity._methods.breakdown.fit import BreakdownFit
from ivsensitivity._methods.breakdown.parameters import ORIGIN
from ivsensitivity._methods.breakdown.refutation import LEVEL


def _round_below(found: Tolerance) -> float:
    """Return a round number a little under half of a breakdown point."""
    value = found.point if 0 < found.point < found.ceiling else 0.02 * found.ceiling
    scale = 10 ** math.floor(math.log10(value / 2))
    return max(step for step in (1, 2, 5) if step * scale <= value / 2 * (1 + 1e-9)) * scale


def _round_above(value: float) -> float:
    scale = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / scale) * scale


def _sets(fit: BreakdownFit, claim: Claim, tolerances: list[Tolerance]) -> Section:
    """Show the sets with nothing relaxed, each assumption relaxed alone, and all together."""
    sizes = np.array([_round_below(found) for found in tolerances])
    if fit.method == "sharp" and fit.is_refuted:  # show where the sets stop being empty
        needed = (np.clip(found.falsification, 1e-6, found.ceiling) for found in tolerances)
        sizes = np.minimum([*map(_round_above, needed)], [found.ceiling for found in tolerances])
    points = np.vstack([0 * sizes, np.diag(sizes), sizes])
    moved = [found.parameter for found in tolerances]
    values, shape = flatten(ORIGIN | dict(zip(moved, points.T, strict=True)))
    dose = "first_stage" if fit.is_ordered else "compliers"
    shown = list(dict.fromkeys([*(atom.target.name for atom in claim.atoms), "late", dose]))[:2]
    columns = [set_texts(fit.identified(Target(name), values, shape)) for name in shown]
    rows = [
        [*(f"{value:g}" for value in point), *(column[k] for column in columns)]
        for k, point in enumerate(points)
    ]
    return Section("Identified sets", rows, [*moved, *shown])


def _dose_note(fit: BreakdownFit) -> str:
    if not fit.is_ordered:
        return ""
    return (
        f"late is the compliers' effect per unit of {fit.design.info.treatment}. dose_weights() "
        "shows which doses the instrument moves."
    )


def _is_out_of_range(fit: BreakdownFit) -> bool:
    return abs(fit.estimates.params["late"]) > fit.range(Target("late"))[1] * (1 + 1e-10)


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
    needed, counted = refutation.least_defiers(fit.relaxation(ORIGIN))[0], refutation.counted_cells
    if needed > 0:
        cause = "no share of" if np.isinf(needed) else f"it takes {percent(needed)}"
        sentences.append(
            f"The baseline assumptions fail in this sample: with an independent instrument, {cause}"
            f" defiers {'fits' if np.isinf(needed) else 'to fit'} the data."
        )
        if counted.size:
            sentences.append(
                f"They fail in {counted.size:,} of {fit.design.table.n_cells:,} cells."
            )
        verb = "cannot" if refutation.pvalue < LEVEL else "can"
        sentences.append(f"Sampling noise {verb} explain this ({pvalue_text(refutation.pvalue)}).")
    noisy = refutation.failing_cells.size > counted.size
    if not sentences and not fit.is_refuted:
        sentences.append(
            f"The sample does not contradict the baseline assumptions{' beyond noise' * noisy}."
        )
    if fit.method == "sharp" and noisy:
        sentences.append(
            "A cell whose misfit is not significant does not empty the sharp sets: it keeps the "
            "least negative share of compliers that fits it."
        )
    return " ".join(sentences)


def findings(fit: BreakdownFit, claim: Claim, options: Mapping[str, Any]) -> Findings:
    """Return what the summary says."""
    facts = [*design_facts(fit.design), first_stage_fact(fit.baseline), ("Bounds", fit.method)]
    if fit.bounds_given or not np.isin(fit.design.table.outcome, (0, 1)).all():
        source = "as given" if fit.bounds_given else "the sample's"
        low, high = fit.outcome_bounds
        facts.append(("Outcome range", f"{low:g} to {high:g} ({source})"))
    if fit.is_ordered:
        facts.append(("Treatment range", "{:g} to {:g} (the sample's)".format(*fit.doses)))
    tolerances, misfit = fit.tolerances(claim, options), _fit_to_data(fit)
    refuted = fit.is_refuted or _is_out_of_range(fit)
    return Findings(
        title="Breakdown analysis of an instrumental-variables estimate",
        facts=facts,
        estimates=fit.estimates,
        cautions=[*instrument_cautions(fit.design, fit.baseline), misfit * refuted],
        tables=[_sets(fit, claim, tolerances)],
        claim=str(claim),
        thresholds=fit.thresholds(claim),
        tolerances=tolerances,
        remarks=[
            misfit * (not refuted),
            fit.yardsticks.section(),
        ],
        notes=[_dose_note(fit), *fit.design.info.notes],
    )
