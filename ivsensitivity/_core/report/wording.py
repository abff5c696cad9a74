"""The one place that turns findings into sentences and tables, so that no two reports disagree."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from ivsensitivity._core.errors import listed
from ivsensitivity._core.formats import level, percent, pvalue_text
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.report.findings import Findings, Status, Tolerance
from ivsensitivity._core.report.summary import Section, Summary, number


def numbered(notes: Iterable[str]) -> list[str]:
    """Number the footnotes."""
    return [f"[{k}] {note}" for k, note in enumerate(dict.fromkeys(filter(None, notes)), 1)]


def estimates_section(
    estimates: Estimates, title: str = "Baseline estimates", alpha: float = 0.05
) -> Section:
    """Tabulate point estimates as statsmodels does."""
    columns = estimates.values, estimates.se, estimates.tvalues(), estimates.pvalues()
    limits = estimates.conf_int(alpha)
    rows = [
        [
            name,
            number(value),
            number(se),
            f"{ratio:.2f}" if abs(ratio) < 1e9 else f"{ratio * math.inf}",
            f"{pvalue:.3f}",
            *map(number, limits.loc[name]),
        ]
        for name, value, se, ratio, pvalue in zip(estimates.params, *columns, strict=True)
    ]
    t = "z" if np.isinf(estimates.df).all() else "t"
    ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    return Section(title, rows, ["", "coef", "std err", t, f"P>|{t}|", *ends])


def significance_sentence(
    estimates: Estimates, thresholds: Sequence[tuple[str, float]] = (), alpha: float = 0.05
) -> str:
    """Say which estimates cannot be told from their thresholds: by default, the first from zero."""
    tested = dict.fromkeys(thresholds) or [(name, 0.0) for name in list(estimates.params)[:1]]
    doubts = [
        f"{name} is not significantly different from {value:g} (two-sided {pvalue_text(pvalue)})"
        for name, value in tested
        if (pvalue := estimates.pvalues(value)[name]) > alpha
    ]
    if not doubts:
        return ""
    return (
        f"The baseline is not significant at the {100 * alpha:g}% level: {listed(doubts)}, even "
        "with no assumption relaxed."
    )


def _extent(found: Tolerance, value: float) -> str:
    if value >= found.ceiling:
        return found.phrases.unlimited
    words = {"value": number(value), "percent": percent(value), "points": number(100 * value)}
    return found.phrases.extent.format(**words)


def _confidence(found: Tolerance) -> str:
    if found.lower is None:
        return ""
    if found.lower == 0:
        return "Sampling error alone could overturn it."
    if found.lower >= found.ceiling:
        return f"That is so with {level(found.alpha)} confidence."
    size = percent(found.lower) if "{percent}" in found.phrases.extent else number(found.lower)
    if "{points}" in found.phrases.extent:
        size = f"{number(100 * found.lower)} points"
    return f"The one-sided {level(found.alpha)} lower limit is {size}."


def tolerance_sentence(claim: str, found: Tolerance) -> str:
    """Say what a breakdown point means."""
    noun, least = found.phrases.noun, number(found.falsification)
    if found.status is Status.REFUTED:
        return f"No {noun} alone fits the sample, so none supports the claim {claim}."
    if found.status is Status.FAILS:
        return f"The claim {claim} is not established even with no assumption relaxed."
    if found.status is Status.VACUOUS:
        return (
            f"The sample needs a {noun} of at least {least}, and the claim {claim} is not "
            "established there."
        )
    if found.point <= found.falsification * (1 + 1e-9):
        where = (
            f"{least}, the least that fits the sample" if found.falsification else "exactly zero"
        )
        return f"The claim {claim} holds only while the {noun} is {where}."
    parts = [
        f"The claim {claim} holds {_extent(found, found.point)}.",
        f"The sample needs a {noun} of at least {least}." * (found.falsification > 0),
        _confidence(found),
        found.yardstick.sentence,
    ]
    return " ".join(filter(None, parts))


def conditionally(sentence: str) -> str:
    """Recast a `tolerance_sentence` for a baseline that the data reject."""
    lead = r"Starting from the rejected baseline, the claim \1 would hold"
    return re.sub(r"^The claim (.*?) holds", lead, sentence)


def tolerance_sentences(claim: str, tolerances: Sequence[Tolerance]) -> list[str]:
    """Give each assumption its sentence, or all of them one if the claim fails from the start."""
    if tolerances and all(found.status is Status.FAILS for found in tolerances):
        return [tolerance_sentence(claim, tolerances[0])]
    return [f"{t.phrases.assumption}. {tolerance_sentence(claim, t)}" for t in tolerances]


def point_text(value: float, ceiling: float) -> str:
    """Format a breakdown point or its limit for a table."""
    return "never" if value >= ceiling else "refuted" if math.isnan(value) else number(value)


def _tolerance_section(claim: str, tolerances: Sequence[Tolerance]) -> Section | str:
    rows = [[t.phrases.assumption, t.parameter, point_text(t.point, t.ceiling)] for t in tolerances]
    header = ["", "parameter", "claim breaks at"]
    if any(found.falsification > 0 for found in tolerances):
        header.append("sample needs at least")
        for row, found in zip(rows, tolerances, strict=True):
            row.append(
                "none fits" if math.isinf(found.falsification) else number(found.falsification)
            )
    title = f"Breakdown points of {claim}" + ", one assumption at a time" * (len(rows) > 1)
    return Section(title, rows, header) if rows else ""


def summarise(findings: Findings) -> Summary:
    """Lay out one model's findings."""
    claim = findings.claim or ""
    return Summary(
        findings.title,
        [
            Section("", findings.facts),
            estimates_section(findings.estimates, findings.estimates_title),
            significance_sentence(findings.estimates, findings.thresholds),
            *findings.cautions,
            *findings.tables,
            _tolerance_section(claim, findings.tolerances),
            *tolerance_sentences(claim, findings.tolerances),
            *findings.remarks,
            *numbered(findings.notes),
        ],
    )
