"""An audit in words and tables."""

import math
import re
from collections.abc import Sequence

import pandas as pd

from ivsensitivity._audit.findings import AuditFindings
from ivsensitivity._audit.opening import opening
from ivsensitivity._audit.parts import MODELS
from ivsensitivity._core.errors import listed
from ivsensitivity._core.formats import level
from ivsensitivity._core.report.findings import Status
from ivsensitivity._core.report.summary import Section, Summary, number
from ivsensitivity._core.report.wording import conditionally, numbered
from ivsensitivity._core.search.sets import set_text

_VERDICTS = {
    Status.ALWAYS: "never breaks",
    Status.HOLDS: "significant",
    Status.NOT_SIGNIFICANT: "not significant",
    Status.FAILS: "not established",
    Status.VACUOUS: "not established",
    Status.REFUTED: "nothing fits",
}
_BY_YARDSTICK = {
    "robust": "the limit exceeds the yardstick",
    "borderline": "the breakdown point exceeds the yardstick, but its limit does not",
    "fragile": "the yardstick exceeds the breakdown point, which matters only if the design "
    "leaves room for an omitted variable that strong",
}
_WITHOUT_EXCLUSION = {
    "complier_total": "the effect on compliers of the treatment and the instrument together",
    "always_direct": "the instrument's effect on those who always take the treatment",
    "never_direct": "the instrument's effect on those who never take the treatment",
}
_OTHER_TARGETS = {
    "ate": "the average effect on everyone",
    "itt": "the effect of the instrument on the outcome",
    "first_stage": "the effect of the instrument on the treatment",
}
_OPTIONS = {
    "absorb": "Fixed effects",
    "groups": "Clusters",
    "weights": "Sampling weights",
    "freq_weights": "Frequency weights",
}


def _is_moot(found: AuditFindings, row: pd.Series) -> bool:
    """Say whether a row's claim holds only on a baseline that the data reject."""
    holds = row["status"] in (Status.HOLDS, Status.ALWAYS, Status.NOT_SIGNIFICANT)
    return holds and row["falsification"] == 0 and found.is_rejected


def _verdict(found: AuditFindings, row: pd.Series) -> str:
    if _is_moot(found, row):
        return "baseline rejected"
    if row["status"] != Status.HOLDS or math.isnan(row["benchmark"]):
        return _VERDICTS[Status(row["status"])]
    passed = int(row["breakdown"] >= row["benchmark"]) + int(row["lower"] >= row["benchmark"])
    return ("fragile", "borderline", "robust")[passed]


def _table(found: AuditFindings) -> Section | str:
    rows = []
    for name, row in found.answers.iterrows():
        ends = [
            "none" if math.isnan(end) else "any" if end >= row["ceiling"] else number(end)
            for end in (row["breakdown"], row["lower"])
        ]
        rows.append(
            [
                f"{row['assumption']} ({name})",
                *ends,
                row["yardstick"] or "none",
                _verdict(found, row),
            ]
        )
    header = ["", "holds up to", f"{level(found.alpha)} limit", "yardstick", "verdict"]
    title = f"How far each assumption can fail while the claim {found.claim} still holds"
    return Section(title, rows, header) if rows else ""


def _meanings(found: AuditFindings) -> list[str]:
    """Give each row its sentence and its source. Rows that say the same share one."""
    by_text: dict[tuple[str, str], list[str]] = {}
    for _, row in found.answers.iterrows():
        text = conditionally(row["meaning"]) if _is_moot(found, row) else row["meaning"]
        by_text.setdefault((text, MODELS[row["part"]]), []).append(row["assumption"])
    return [
        f"{listed(dict.fromkeys(names)).capitalize()} ({model}). {text}"
        for (text, model), names in by_text.items()
    ]


def _without_exclusion(found: AuditFindings) -> str:
    """Mention what is known with no limit on direct effects, where anything is."""
    res, sentences = found.parts.fits.get("robust"), []
    if res is None or found.parts.reversal is not None:
        return ""
    if found.robust_claim is not None:
        if found.robust_claim.is_implied(
            lambda target: res.identified_set(
                target.name, assume="monotonicity", **dict(target.options)
            )
        ):
            sentences.append(f"The claim {found.robust_claim} holds whatever the direct effect.")
        elif found.answers.empty:
            sentences.append(f"The claim {found.robust_claim} is not established.")
    table = found.parts.design.table  # type: ignore[union-attr]
    sets = {name: res.identified_set(name, assume="monotonicity") for name in _WITHOUT_EXCLUSION}
    signed = {name: ends for name, ends in sets.items() if ends.lower > 0 or ends.upper < 0}
    narrowest = min(sets, key=lambda name: sets[name].upper - sets[name].lower)
    if not signed and sets[narrowest].upper - sets[narrowest].lower < table.outcome_sd:
        signed = {narrowest: sets[narrowest]}
    if signed:
        known = [
            f"{_WITHOUT_EXCLUSION[name]} lies in {set_text(ends)}" for name, ends in signed.items()
        ]
        sentences.append(f"Sampling error aside, {listed(known)}.")
    lead = "With no exclusion at all, and no defiers (IVRobustBounds). "
    return lead + " ".join(sentences) if sentences else ""


def _notes(found: AuditFindings, cautions: Sequence[str]) -> list[str]:
    notes = []
    if not found.answers.empty:
        mixed = len(set(found.answers["part"] == "linear")) == 2
        chosen = None in found.claims.values()
        notes.append(
            "Each row relaxes one assumption and keeps the others. "
            + "LinearIV's rows are about the 2SLS effect, and the others about late. " * mixed
            + "Limits are one-sided lower confidence limits for the breakdown points"
            + ", and allow for the claim's sign having come from the data" * chosen
            + "."
        )
        given = {_verdict(found, row) for _, row in found.answers.iterrows()}
        notes[0] += "".join(
            f" {word.capitalize()}: {meaning}."
            for word, meaning in _BY_YARDSTICK.items()
            if word in given
        )
    if (step := found.parts.step) != 1:
        notes.append(
            f"A threshold for effect is per unit of {found.parts.info.treatment}. One for late is "
            f"for its whole rise, and so {step:g} times as large; that rise is also the unit of "
            "first_stage in a claim."
        )
    words = (found.claim or "").replace("(", " ").split()
    notes += [
        f"{name} is {text}."
        for name, text in (_OTHER_TARGETS | _WITHOUT_EXCLUSION).items()
        if name in words
    ]
    reasons: dict[str, list[str]] = {}
    for part, why in found.skipped.items():
        if part in MODELS:
            # What follows the cause in an error is advice, which a reader does not need.
            reasons.setdefault(re.split(r"(?<=\.) (?=[A-Z])", why)[0], []).append(MODELS[part])
    for why, names in reasons.items():
        notes.append(f"{listed(names)} {'does' if len(names) == 1 else 'do'} not apply. {why}")
    design, linear = found.parts.design, found.parts.fits.get("linear")
    notes += [*getattr(linear, "notes", ()), *(design.info.notes if design else ())]
    # The options of a model's fit are the audit's own.
    return [*notes, *(re.sub(r"\bfit\(((?:[^()]|\([^()]*\))+)\)", r"\1", c) for c in cautions)]


def _specification(found: AuditFindings) -> Section:
    """List what a reader needs to repeat the audit."""
    info, design = found.parts.info, found.parts.design
    facts = [("Controls", ", ".join(info.covariates) or "none")]
    facts += [(text, info.options[key]) for key, text in _OPTIONS.items() if key in info.options]
    if design is not None and design.covariates.terms:
        facts.append(("Reweighting", design.facts[0][1].partition(" (auto")[0]))
    if res := found.parts.fits.get("breakdown"):
        facts.append(("Outcome range", "{:g} to {:g}".format(*res.outcome_bounds)))
        facts.append(("Draws", f"{found.draws['reps']:,} (seed {found.draws['rng']})"))
    return Section("", facts)


def summarise(found: AuditFindings, cautions: Sequence[str]) -> Summary:
    """See `Audit.summary`."""
    return Summary(
        "Sensitivity audit of an instrumental-variables estimate",
        [
            *opening(found),
            _table(found),
            *_meanings(found),
            _without_exclusion(found),
            _specification(found),
            *numbered(_notes(found, cautions)),
        ],
    )
