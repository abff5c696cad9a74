"""IVBreakdown's summary."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ivsensitivity._core.base.sections import (
    WEAK_NOTE,
    design_facts,
    estimates_section,
    first_stage_fact,
    numbered,
    percent,
    pvalue_text,
    set_text,
)
from ivsensitivity._core.report.summary import Section, Summary, number
from ivsensitivity._core.search.claims import Claim, Target
from ivsensitivity._core.search.parameters import flatten
from ivsensitivity._methods.breakdown.events import Relaxation
from ivsensitivity._methods.breakdown.refutation import LEVEL

if TYPE_CHECKING:
    from ivsensitivity._methods.breakdown.results import IVBreakdownResults

_ORIGIN = flatten({"c": 0.0, "defiers": 0.0})[0]


def _round_below(value: float) -> float:
    """Return a round number a little under half of a breakdown point."""
    if not 0 < value < 1:
        return 0.01
    scale = 10 ** math.floor(math.log10(value / 2))
    return max(step for step in (1, 2, 5) if step * scale <= value / 2 * (1 + 1e-9)) * scale


def _round_above(value: float) -> float:
    scale = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / scale) * scale


def least_fitting(res: "IVBreakdownResults", name: str) -> float:
    """Return the least c, or share of defiers, that alone fits the sample; 1 if there is none."""
    if res._refutation is None:
        return 0.0
    other = "defiers" if name == "c" else "c"
    return min(float(res._least_allowed((other, name), {}, np.zeros(1))[0]), 1.0)


def is_vacuous(res: "IVBreakdownResults", name: str, point: float) -> bool:
    """Return whether the sample refutes every value up to a breakdown point."""
    least = least_fitting(res, name)
    return least > 0 and point <= least + 1e-6


def _sets(res: "IVBreakdownResults", claim: Claim, c: float, defiers: float) -> Section:
    c, defiers = _round_below(c), _round_below(defiers)
    pairs = [(0, 0), (c, 0), (0, defiers), (c, defiers), (2 * c, 2 * defiers)]
    if res.method == "sharp" and (needed := least_fitting(res, "defiers")) > 0:
        # Show where the sets stop being empty.
        c, defiers = _round_above(max(least_fitting(res, "c"), 1e-6)), _round_above(needed)
        pairs = [(0, 0), (c, 0), (0, defiers), (c, defiers)]
    points = np.minimum(pairs, 1)
    values, shape = flatten({"c": points[:, 0], "defiers": points[:, 1]})
    names = dict.fromkeys([*(atom.target.name for atom in claim.atoms), "late", "compliers"])
    shown = list(names)[:2]
    columns = [res._identified(Target(name), values, shape) for name in shown]
    rows = [
        [f"{c:g}", f"{defiers:g}", *(set_text(found._row(k)) for found in columns)]
        for k, (c, defiers) in enumerate(points)
    ]
    return Section("Identified sets", rows, ["c", "defiers", *shown])


def _meaning(res: "IVBreakdownResults", claim: Claim, c: float, defiers: float) -> str:
    """Say in words what the two breakdown points mean."""
    if res._search(claim).margin(_ORIGIN)[0] < 0:
        return f"The claim {claim} is not established even if the instrument is valid."
    if c == defiers == 0:
        return f"The claim {claim} holds only if the instrument is exactly valid."
    first = "with any share of defiers"
    if is_vacuous(res, "defiers", defiers):
        first = "at no share of defiers that fits the sample"
    elif defiers < 1:
        first = f"with up to {percent(defiers)} defiers in the population"
    second = "however far the instrument is from random"
    if is_vacuous(res, "c", c):
        second = "at no c that fits the sample"
    elif c < 1:
        second = (
            "while unobservables move the chance of assignment by up to "
            f"{number(100 * c)} percentage points"
        )
    return (
        f"If the instrument is independent, the claim {claim} holds {first}. If there are no "
        f"defiers, it holds {second}. {res._calibration_sentence(c)}"
    ).strip()


def _is_out_of_range(res: "IVBreakdownResults") -> bool:
    return abs(res._params["late"]) > res._width * (1 + 1e-10)


def is_refuted(res: "IVBreakdownResults") -> bool:
    """Return whether the sample as a whole contradicts the baseline assumptions."""
    return _is_out_of_range(res) or least_fitting(res, "defiers") > 0


def fit_to_data(res: "IVBreakdownResults") -> str:
    """Say whether the sample contradicts the baseline assumptions."""
    refutation, sentences = res._refutation, []
    if _is_out_of_range(res):
        sentences.append(
            "The Wald ratio is larger than the outcome's range allows, so the sample refutes the "
            "baseline assumptions and the LATE's set is empty there."
        )
    if refutation is None:
        return " ".join(sentences)
    needed, failing = refutation.least_defiers(Relaxation.of(_ORIGIN))[0], refutation.failing_cells
    if needed > 0:
        cause = "no share of" if np.isinf(needed) else f"it takes {percent(needed)}"
        sentences.append(
            f"The baseline assumptions fail in this sample: with an independent instrument, {cause}"
            f" defiers {'fits' if np.isinf(needed) else 'to fit'} the data."
        )
    if failing.size:
        sentences.append(
            f"{failing.size:,} of {res._design.table.n_cells:,} cells contradict the baseline "
            "assumptions in the sample."
        )
    if needed == 0 and not failing.size:
        return " ".join(sentences) or "The sample does not contradict the baseline assumptions."
    pvalue = refutation.pvalue
    verb = "cannot" if pvalue < LEVEL else "can"
    sentences.append(f"Sampling noise {verb} explain this ({pvalue_text(pvalue)}).")
    if res.method == "sharp" and failing.size > refutation.counted_cells.size:
        sentences.append(
            "A cell whose misfit is not significant does not empty the sharp sets: it keeps the "
            "least negative share of compliers that fits it."
        )
    if res.method == "sharp" and needed > 0:
        sentences.append("Sharp sets are empty where the data refute, so no claim fails there.")
    return " ".join(sentences)


def summarise(res: "IVBreakdownResults", claim: Claim) -> Summary:
    """See `IVBreakdownResults.summary`."""
    facts = [*design_facts(res._design), first_stage_fact(res._baseline), ("Bounds", res.method)]
    if res._bounds_given or res._refutation is None or res.outcome_bounds != (0, 1):
        source = "as given" if res._bounds_given else "the sample's"
        low, high = res.outcome_bounds
        facts.append(("Outcome range", f"{low:g} to {high:g} ({source})"))
    search = res._search(claim)
    c, defiers = (
        float(search.solve(res._path(name, {other: 0.0}))[0])
        for name, other in (("c", "defiers"), ("defiers", "c"))
    )
    points = [["c, with no defiers", number(c)], ["defiers, with c = 0", number(defiers)]]
    sentences = [_meaning(res, claim, c, defiers), fit_to_data(res)]
    notes = list(res._design.info.notes)
    if res._baseline.is_weak:
        notes.append(WEAK_NOTE)
    return Summary(
        "Breakdown analysis of an instrumental-variables estimate",
        [
            Section("", facts),
            estimates_section(res),
            _sets(res, claim, c, defiers),
            Section(f"Breakdown points of {claim}", points, ["", "estimate"]),
            res._calibration_section(),
            *(sentences[::-1] if is_refuted(res) else sentences),
            *numbered(notes),
        ],
    )
