"""An audit in words and tables."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._audit.findings import AuditFindings
from ivsensitivity._audit.parts import MODELS
from ivsensitivity._core.errors import listed
from ivsensitivity._core.formats import level, pvalue_text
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
# By whether tests reject, and whether there is only one.
_REJECTS = {
    (True, True): "rejects",
    (True, False): "reject",
    (False, True): "does not reject",
    (False, False): "do not reject",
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
# Two baselines this many standard errors apart are worth explaining.
_NOTICEABLE = 0.1


def _interval(res: Any, name: str, alpha: float) -> str:
    lower, upper = map(number, res.conf_int(alpha).loc[name])
    return (
        f"{number(res.params[name])} (standard error {number(res.bse[name])}; {level(alpha)} "
        f"interval {lower} to {upper})"
    )


def _opening(found: AuditFindings) -> str:
    info, res = found.parts.info, found.parts.fits.get("linear")
    if res is None:
        return f"There is no 2SLS estimate of the effect of {info.treatment} on {info.outcome}."
    text = (
        f"Instrumenting with {info.instrument}, the 2SLS estimate of the effect of "
        f"{info.treatment} on {info.outcome} is {_interval(res, 'effect', found.alpha)}, from "
        f"{res.nobs:,} observations."
    )
    if found.parts.usual_se is not None:
        text += (
            f" That is a jackknife's standard error, used with {res.df['effect']:,.1f} degrees of "
            f"freedom, because the usual one ({number(found.parts.usual_se)}) is unreliable here."
        )
    if math.isinf(res.effective_f):
        return text
    text += f" The first stage's effective F is {res.effective_f:,.1f}"
    if found.weak_set is None:
        return f"{text}."
    valid = set_text(found.weak_set)
    return (
        f"{text}, under its critical value of {res.effective_f_critical:.1f}, so that interval may "
        f"mislead. The {level(found.alpha)} set that stays valid with a weak instrument is {valid}."
    )


def _other_baseline(found: AuditFindings) -> str:
    """Give the reweighted Wald ratio, and say why it is not the 2SLS estimate."""
    res, linear, design = found.parts.reweighted, found.parts.fits.get("linear"), found.parts.design
    if res is None or design is None or "late" not in res.params:
        return ""
    turned = (
        " The instrument is turned round for them, so that it raises the treatment."
        * design.is_turned
    )
    unit = f" per unit of {design.info.treatment}" * (design.table.treatment.dtype.kind == "f")
    if (step := found.parts.step) != 1:
        unit = f" of the whole rise in {design.info.treatment}, which is {step:g} of 2SLS's units,"
    text = (
        "The models that let effects differ between people estimate late, the average effect"
        f"{unit} on those whom the instrument moves (the compliers),"
    )
    gap = np.inf if linear is None else abs(res.params["late"] / step - linear.params["effect"])
    if linear is not None and gap <= _NOTICEABLE * linear.bse["effect"]:
        same = number(res.params["late"]) == number(linear.params["effect"])
        return f"{text} at {'the same value' if same else number(res.params['late'])}.{turned}"
    text += f" at {_interval(res, 'late', found.alpha)}."
    if found.parts.weak_f is not None:
        text += f" Their first stage's F is only {found.parts.weak_f:.1f}, so that may mislead."
    if linear is None:
        return text + turned
    how = (
        "within each cell of the covariates" if design.adjustment.kind == "cells" else "by a logit"
    )
    text += (
        f" They differ from 2SLS because they reweight the instrument's two arms {how}, so that "
        "every complier counts equally, while 2SLS controls linearly and favours covariate values "
        "at which the instrument varies most."
    )
    if design.check is not None and any(miss.matters for miss in design.check.misses):
        text += " That logit misses a term, as the notes say, so late may be biased."
    if res.nobs < linear.nobs:
        text += " They also leave out some observations, as the notes say."
    return text + turned


def _tests(found: AuditFindings) -> str:
    """Name each test with its null and its p-value."""
    results: dict[tuple[str, bool], list[str]] = {}
    for test in found.tests.values():
        # The test of exclusion alone adds nothing unless a stronger null is rejected.
        if test.method != "exclusion" or any(t.rejected for t in found.tests.values()):
            named = f"{test.name} ({pvalue_text(test.pvalue)})"
            results.setdefault((f"{test.null} taken together", test.rejected), []).append(named)
    linear = found.parts.fits.get("linear")
    if linear is not None and not math.isnan(linear.j_pvalue):
        key = "that the instruments agree on one effect", linear.j_pvalue <= found.alpha
        results[key] = [f"Hansen's J test ({pvalue_text(linear.j_pvalue)})"]
    sentences = [
        f"{listed(names)} {_REJECTS[rejected, len(names) == 1]} {null}."
        for (null, rejected), names in results.items()
    ]
    if not sentences:
        return ""
    if not found.is_rejected:
        sentences.append("Tests can refute an instrument, but cannot confirm it.")
    elif any(rejected for _, rejected in results):
        sentences.append("The baseline estimate therefore need not be a causal effect.")
    return "Tests. " + " ".join(text[0].upper() + text[1:] for text in sentences)


def _refutations(found: AuditFindings) -> list[str]:
    """Say what in the sample contradicts the baseline, beside the tests."""
    said = [found.parts.reversal.sentence] if found.parts.reversal else []
    if found.parts.is_out_of_range:
        said.append(
            "The Wald ratio is larger than the outcome's range allows, so the sample refutes the "
            "baseline assumptions."
        )
    return said


def _significance(found: AuditFindings) -> str:
    """Say so if sampling error alone could overturn the claim, about either estimate or both."""
    if found.answers.empty:
        return ""
    doubted = [
        rows["claim"].iloc[0]
        for _, rows in found.answers.groupby(found.answers["part"] != "linear")
        if Status.NOT_SIGNIFICANT in (statuses := set(rows["status"]))
        and not statuses & {Status.HOLDS, Status.ALWAYS}
    ]
    if not doubted:
        return ""
    return (
        f"The claim {doubted[-1]} is not significant at the {100 * found.alpha:g}% level even with "
        f"no assumption relaxed{', by either estimate' * (len(doubted) > 1)}, so its breakdown "
        "points describe only this sample."
    )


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
    return [*notes, *cautions]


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
            _opening(found),
            _other_baseline(found),
            *_refutations(found),
            _tests(found),
            _significance(found),
            _table(found),
            *_meanings(found),
            _without_exclusion(found),
            _specification(found),
            *numbered(_notes(found, cautions)),
        ],
    )
