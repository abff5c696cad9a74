"""What an audit says before its table: the estimates, the tests, and any doubt about them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._audit.findings import AuditFindings
from ivsensitivity._core.design.baseline import WEAK_F
from ivsensitivity._core.errors import ClaimError, listed
from ivsensitivity._core.formats import level, pvalue_text
from ivsensitivity._core.report.findings import Status
from ivsensitivity._core.report.summary import number
from ivsensitivity._core.search.claims import parse_claim
from ivsensitivity._core.search.sets import set_text

# By whether tests reject, and whether there is only one.
_REJECTS = {
    (True, True): "rejects",
    (True, False): "reject",
    (False, True): "does not reject",
    (False, False): "do not reject",
}
# Two baselines this many standard errors apart are worth explaining.
_NOTICEABLE = 0.1


def _interval(res: Any, name: str, alpha: float) -> str:
    lower, upper = map(number, res.conf_int(alpha).loc[name])
    return (
        f"{number(res.params[name])} (standard error {number(res.bse[name])}; {level(alpha)} "
        f"interval {lower} to {upper})"
    )


def _estimate(found: AuditFindings) -> str:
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
    valid = set_text(found.weak_set).replace("[-inf, inf]", "the whole line")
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
    if (strength := res.tvalues["first_stage"] ** 2) < WEAK_F:
        text += f" Their first stage's F is only {strength:.1f}, so that may mislead."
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


def _interval_supports(found: AuditFindings, row: pd.Series) -> bool:
    """Say whether a row's claim holds throughout its model's usual interval."""
    main = found.parts.fits[row["part"]].conf_int(found.alpha).iloc[0]
    try:
        claim = parse_claim(row["claim"], {str(main.name): {}}, {})
    except ClaimError:  # it is about another target
        return False
    return claim.is_implied(lambda _: main)


def _significance(found: AuditFindings) -> str:
    """Say so if sampling error alone could overturn the claim, about either estimate or both."""
    if found.answers.empty:
        return ""
    doubted = [
        rows.iloc[0]
        for _, rows in found.answers.groupby(found.answers["part"] != "linear")
        if Status.NOT_SIGNIFICANT in (statuses := set(rows["status"]))
        and not statuses & {Status.HOLDS, Status.ALWAYS}
    ]
    if not doubted:
        return ""
    stricter = (
        " The limits use a test that is stricter than the interval above, since it allows for weak "
        "or several instruments and for a small sample."
    ) * any(_interval_supports(found, row) for row in doubted)
    return (
        f"The claim {doubted[-1]['claim']} is not significant at the {100 * found.alpha:g}% level "
        f"even with no assumption relaxed{', by either estimate' * (len(doubted) > 1)}, so its "
        f"breakdown points describe only this sample.{stricter}"
    )


def opening(found: AuditFindings) -> list[str]:
    """Return the paragraphs, some of them empty."""
    estimates = [_estimate(found), _other_baseline(found)]
    return [*estimates, *_refutations(found), _tests(found), _significance(found)]
