"""What the summary of a dynamic panel's fit says."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from ivsensitivity._core.base.facts import sample_facts
from ivsensitivity._core.errors import DataError, listed
from ivsensitivity._core.formats import pvalue_text
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.report.findings import Findings
from ivsensitivity._core.report.summary import Section
from ivsensitivity._methods.dynamic_iv import diagnostics
from ivsensitivity._methods.dynamic_iv.estimates import LagEstimates, lag_section
from ivsensitivity._methods.dynamic_iv.fit import TODAY, DynamicFit
from ivsensitivity._methods.dynamic_iv.options import DEFAULT_LAGS

T = TypeVar("T")
_ON_TAKE_UP = "Past instrument on take-up"
_CHECKS: dict[str, Callable[[DynamicFit, int], LagEstimates]] = {
    "Instrument autocorrelation": diagnostics.serial_correlation,
    "Static weight on past effect": diagnostics.static_weights,
    _ON_TAKE_UP: lambda fit, lags: diagnostics.first_stage_check(fit, lags)[0],
}


def _facts(fit: DynamicFit, nobs: int) -> list[tuple[str, str]]:
    panel, propensity, info = fit.panel, fit.propensity, fit.panel.sample.info
    clusters = len(fit.units.copies) if "groups" in info.options else None
    entities, labels = panel.count(np.diff(panel.entity, prepend=-1) > 0), panel.labels
    how = f"known ({info.options.get('propensity')})"
    if propensity.kind != "known":
        terms = ["period"] + ["covariates"] * bool(info.covariates)
        if propensity.lags:
            terms.append(f"{propensity.lags} lag(s) of the {listed(propensity.history)}")
        how = f"{propensity.kind} {'of' if propensity.kind == 'cells' else 'on'} {', '.join(terms)}"
    p = np.abs(1 - panel.instrument - propensity.chance)[propensity.overlap]
    role = ", the clusters" * (not clusters)
    return [
        *sample_facts(info, nobs, clusters),
        ("Entities", f"{entities:,} ({info.options['entity']}){role}"),
        *fit.units.facts(),
        ("Periods", f"{len(labels):,} ({info.options['time']}), {labels[0]} to {labels[-1]}"),
        ("Propensity", f"{how}; {p.min():.3f} to {p.max():.3f}"),
    ]


def _sample_notes(fit: DynamicFit, first_stage: float) -> list[str]:
    propensity, info = fit.propensity, fit.panel.sample.info
    notes = list(info.notes)
    if fit.burn_in:
        notes.append(f"The first {fit.burn_in} period(s) serve only as history.")
    elif propensity.kind != "known" and len(fit.panel.labels) > 1:
        notes.append(
            "The first period is taken to have no past. If the instrument was at work before "
            f"it, use fit(burn_in={max(propensity.lags, 1)})."
        )
    if count := fit.panel.count(fit.rows(None) & ~propensity.observed):
        notes.append(
            f"{count:,} observations follow a gap or a late entry, and serve only as history."
        )
    if first_stage < 0:
        notes.append("The instrument lowers take-up: compliers are treated when it is 0.")
    if propensity.kind == "known" and info.covariates:
        notes.append("The propensity is known, so the covariates enter only static_wald.")
    return notes


def _longest(fit: DynamicFit, estimate: Callable[[int], T], notes: list[str]) -> T | None:
    """Estimate up to the longest of the summary's lags that the data support."""
    for lags in range(min(DEFAULT_LAGS, fit.longest_window(None)), 0, -1):
        try:
            return estimate(lags)
        except DataError as error:
            notes.append(f"Lag {lags} is not shown. {error}")
    return None


def _checks(fit: DynamicFit, notes: list[str]) -> Section | str:
    found = {title: _longest(fit, partial(check, fit), notes) for title, check in _CHECKS.items()}
    width = max((len(check.lags) for check in found.values() if check), default=0)
    rows = [
        [
            title,
            *(f"{a:.3f} ({b:.3f})" for a, b in zip(check.estimate, check.se, strict=True)),
            *[""] * (width - len(check.lags)),
            f"{check.pvalue:.3f}",
        ]
        for title, check in found.items()
        if check
    ]
    if (check := found[_ON_TAKE_UP]) and check.pvalue < 0.05:
        notes.append(
            f"Past instruments move today's take-up ({pvalue_text(check.pvalue)}), against the "
            "assumption of a static first stage on which effects beyond lag 0 rest."
        )
    header = ["", *(f"lag {lag + 1}" for lag in range(width)), "joint p"]
    return Section("Diagnostics (standard errors in brackets)", rows, header) if rows else ""


def findings(fit: DynamicFit, estimates: Estimates) -> Findings:
    """Collect the lag-0 estimates, the first impulse responses and the diagnostics."""
    today = fit.combine(TODAY, None)
    first_stage = estimates.params["first_stage"]
    notes, tables = _sample_notes(fit, first_stage), []
    if found := _longest(fit, fit.impulse_response, notes):
        tables.append(lag_section(found[0]))
        notes += [text for text in found[1] if text not in today.cautions]
        notes.append(
            "lag0 corrects static_wald for the instrument's history. The response at lag p is "
            "that of compliers in p + 1 periods running, averaged over later treatments."
        )
    return Findings(
        "Dynamic instrumental variables",
        [*_facts(fit, estimates.nobs), ("First-stage F", f"{today.f_statistic:,.1f}")],
        estimates,
        cautions=[
            diagnostics.reversed_first_stage(fit, first_stage),
            *today.cautions,
            *fit.cautions(),
        ],
        tables=[*tables, _checks(fit, notes)],
        notes=notes,
        estimates_title="Effect of today's treatment",
    )
