"""What the summary of a fuzzy difference-in-differences fit says."""

import numpy as np

from ivsensitivity._core.base.facts import sample_facts
from ivsensitivity._core.report.findings import Findings
from ivsensitivity._core.report.summary import Section, number
from ivsensitivity._methods.fuzzy_did.checks import reversed_first_stage, selection_checks
from ivsensitivity._methods.fuzzy_did.curve import flat_note, standard_errors
from ivsensitivity._methods.fuzzy_did.fit import DiDFit

_MEANINGS = {
    "wald_did": "The effect on those whom exposure moves into treatment, if effects are stable "
    "over time. It is 2SLS with exposure times period as the instrument.",
    "tc_wald": "The effect on those who switch into treatment among rows with exposure above "
    "{cutoff}, if take-up is stable among the rest.",
    "control_function": "The effect on those whom a rise in exposure from {low} to {high} would "
    "move into treatment, if each potential outcome's mean is a polynomial of degree {degree} "
    "in the resistance to treatment, the same in both periods up to a shift.",
    "ripw": "The average effect on everyone, by extrapolating those polynomials and reweighting. "
    "It needs the control function to be right: it is not doubly robust.",
}


def _facts(fit: DiDFit) -> list[tuple[str, str]]:
    data, info, nobs = fit.data, fit.data.sample.info, fit.estimates.nobs
    count = int(data.units.copies.sum())
    facts = sample_facts(info, nobs, count if "groups" in info.options else None)
    facts = [("Exposure" if key == "Instrument" else key, text) for key, text in facts]
    facts += fit.units.facts()
    design = "repeated cross-sections"
    if data.paired:
        design = f"panel of {nobs // 2:,} entities ({info.options['entity']})"
    facts += [
        ("Periods", f"{data.labels[0]}, then {data.labels[1]} ({info.options['time']})"),
        ("Design", design),
        ("First-stage F", f"{fit.f_statistic:,.1f}"),
    ]
    if fit.support[0] < fit.support[1]:
        span = " to ".join(map(number, fit.support))
        facts.append(("Common support", f"{span}, which leaves out {fit.trimmed:.1%}"))
    facts += [("Take-up", "logit")] * fit.options.logit
    if fit.degrees is not None:
        options = fit.options
        knots = f" with {options.knots} knot(s)" if options.knots else ""
        how = "as given" if options.degrees else "by cross-validation"
        degrees = "degrees {} (first stage) and {} (outcome)".format(*fit.degrees)
        facts.append(("Sieve", f"{options.basis}{knots}, {degrees}, {how}"))
    return facts


def _curve(fit: DiDFit) -> tuple[Section | str, list[str]]:
    """Return the account of the curve, and its notes."""
    curve, (low, high) = fit.curve, fit.support
    if curve is None:
        return f"The MTE curve is not identified: {fit.absent['mte']}.", []
    points = low + (high - low) * np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    value, gradient = curve.mte(points)
    columns = (points, curve.propensity(points), value, standard_errors(fit.units, curve, gradient))
    rows = [list(map(number, row)) for row in zip(*columns, strict=True)]
    where = " at mean covariates" * bool(fit.data.sample.info.covariates)
    source = "The MTE's standard errors take its degree as right; see mte_band()."
    if fit.degrees is None:
        source = (
            "With a binary exposure the curve is the control function's: its slope rests on "
            "that functional form and on the covariates."
        )
    elif fit.options.logit:
        source = "Under a logit the curve is the control function's, and rests on its form."
    header = ["exposure", "propensity", "mte", "std err"]
    section = Section(f"Marginal treatment effect{where}", rows, header)
    return section, [source, flat_note(fit.units, curve, points)]


def findings(fit: DiDFit) -> Findings:
    """Collect the four estimators, what each estimates, and the curve."""
    low, high, cutoff = (f"{value:.4g}" for value in (*fit.support, fit.cutoff))
    meanings = [
        [name, f"Not available: {fit.absent[name]}."]
        if name in fit.absent
        else [
            name,
            text.format(low=low, high=high, cutoff=cutoff, degree=fit.options.control_degree),
        ]
        for name, text in _MEANINGS.items()
    ]
    curve, notes = _curve(fit)
    return Findings(
        "Fuzzy difference-in-differences",
        _facts(fit),
        fit.estimates,
        cautions=[reversed_first_stage(fit), *fit.cautions, *selection_checks(fit)],
        tables=[Section("What each estimates", meanings), curve],
        notes=[*fit.data.sample.info.notes, *fit.notes, *notes],
        estimates_title="Average effects",
    )
