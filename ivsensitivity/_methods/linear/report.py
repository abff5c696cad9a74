"""LinearIV's summary."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ivsensitivity._core.base.facts import Facts, sample_facts
from ivsensitivity._core.design.baseline import WEAK_F
from ivsensitivity._core.formats import percent, pvalue_text
from ivsensitivity._core.report.findings import Findings, Tolerance
from ivsensitivity._core.report.summary import Section, number
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.parameters import flatten
from ivsensitivity._core.search.sets import IdentifiedSet, set_text, set_texts
from ivsensitivity._methods.linear.analyses import robustness_value
from ivsensitivity._methods.linear.fit import EFFECT, LinearFit
from ivsensitivity._methods.linear.parameters import reduced_form
from ivsensitivity._methods.linear.regression import shortened

_ALPHA = 0.05
_MOST_INSTRUMENTS = 10
_MOST_CONTROLS = 4


def _facts(fit: LinearFit) -> Facts:
    regression, baseline, tests = fit.regression, fit.baseline, fit.tests
    correction, count = baseline.sandwich.correction, fit.state.count
    facts = sample_facts(regression.info, regression.nobs, None)
    if regression.absorbed:
        levels = (f"{name} ({size:,} levels)" for name, size in regression.absorbed.items())
        facts.append(("Fixed effects", ", ".join(levels)))
    if regression.groups:
        sizes = " and ".join(f"{codes.max() + 1:,}" for codes in regression.groups)
        facts.append(("Clusters", f"{sizes} ({regression.info.options['groups']})"))
    if tests.classical:
        facts.append(
            ("Standard errors", "unadjusted" + f", t with {tests.df:,} df" * correction.applied)
        )
    else:
        facts += correction.facts() or [("Standard errors", "robust")]
        if tests.df != correction.df:
            facts.append(("Sets and limits", f"jackknife, {tests.df:,.1f} df"))
    strength = "infinite (no sampling error)"
    if math.isfinite(baseline.effective_f):
        strength = (
            f"{baseline.effective_f:,.1f} (critical value {baseline.effective_f_critical:.1f})"
        )
    facts.append(("Effective F", strength))
    if count > 1:
        test = "not available"
        if not math.isnan(baseline.j_stat):
            test = f"{baseline.j_stat:.2f} on {count - 1} df ({pvalue_text(baseline.j_pvalue)})"
        facts.append(("Sargan's test" if tests.classical else "Hansen's J", test))
        facts.append(("Bounds", "sharp" if fit.sharp else "analytic"))
    if (fit.state.box != [[-1], [1]]).any():
        ranges = zip(regression.instruments, *fit.state.box + 0.0, strict=True)
        listed = ", ".join(f"{name} {low:g} to {high:g}" for name, low, high in ranges)
        facts.append(("Direct effects", f"{listed}, times direct"))
    return facts


def _cautions(fit: LinearFit, claim: Claim, plain: IdentifiedSet) -> list[str]:
    baseline, said = fit.baseline, []
    robust = f"The {100 * (1 - _ALPHA):g}% Anderson-Rubin set is {set_text(plain)}."
    if fit.state.count > 1 and not fit.tests.has_joint:
        said.append(
            "There are too few clusters or observations in effect to test the instruments jointly, "
            "so the confidence sets below are valid only if the instruments are strong."
        )
        said.append(baseline.weak_note())
    elif baseline.weak_note():
        said.append(f"{baseline.weak_note()} {robust}")
    elif baseline.effective_f < baseline.effective_f_critical:
        said.append(
            "The effective F is below its critical value, so prefer a set that allows for a weak "
            f"first stage to the effect's interval above. {robust}"
        )
    pvalues = fit.estimates.pvalues
    if doubted := [
        v for _, v in fit.thresholds(claim) if v in plain and pvalues(v)["effect"] <= _ALPHA
    ]:
        said.append(
            f"By the Anderson-Rubin test the effect is not significantly different from "
            f"{doubted[0]:g}, even with no assumption relaxed."
        )
    if baseline.j_pvalue < _ALPHA:
        said.append(
            "The instruments disagree by more than noise explains "
            f"({pvalue_text(baseline.j_pvalue)}). Either one is invalid, or they move people whose "
            "effects differ."
        )
    return said


def _round(value: float, up: bool) -> float:
    scale = 10.0 ** (math.floor(math.log10(value)) - up)
    return (math.ceil if up else math.floor)(value / scale) * scale


def _sets(fit: LinearFit, tolerances: Sequence[Tolerance]) -> Section:
    """Tabulate sets at round values short of the breakdown points, or where they first exist."""
    whole, steps = reduced_form(fit.state), []
    for found, usual in zip(
        tolerances, (whole or fit.parameters["direct"].unit, 0.04), strict=True
    ):
        if 0 < found.falsification < math.inf:
            steps.append(_round(found.falsification, up=True))
        else:
            steps.append(
                _round((found.point if 0 < found.point < found.ceiling else usual) / 4, up=False)
            )
    direct, r2 = np.array([[0, 1, 0, 1, 2], [0, 0, 1, 1, 2]]) * np.array(steps)[:, None]
    values, shape = flatten({"direct": direct, "r2": np.minimum(r2, 1)})
    columns = [
        [f"{value:g}" for value in direct],
        [percent(value / whole) if whole else "" for value in direct],
        [f"{value:g}" for value in values["r2"]],
        set_texts(fit.identified(EFFECT, values, shape)),
        set_texts(fit.accepted(values, shape, _ALPHA, quiet=True)),
    ]
    header = ["direct", "of reduced form", "r2", "identified set", "95% confidence set"]
    return Section("The effect with assumptions relaxed", list(zip(*columns, strict=True)), header)


def _instruments(fit: LinearFit) -> list[Section | str]:
    if fit.state.count == 1:
        return []
    frame = fit.instruments
    shown = (
        frame
        if len(frame) <= _MOST_INSTRUMENTS
        else frame.nlargest(_MOST_INSTRUMENTS, "f_statistic")
    )
    rows = [[name, *map(number, row)] for name, row in shown.iterrows()]
    header = ["", "first stage", "std err", "reduced form", "std err", "effect", "F"]
    title = "Each instrument, given the others"
    if len(shown) < len(frame):
        title += f" (the strongest {len(shown)} of {len(frame)})"
    relevant = frame.effect[frame.f_statistic >= WEAK_F]
    sentence = ""
    if len(relevant) > 1:
        which = (
            "The instruments"
            if len(relevant) == len(frame)
            else f"The {len(relevant)} instruments with F of {WEAK_F:g} or more"
        )
        sentence = (
            f"{which} give effects from {number(relevant.min())} to {number(relevant.max())}: the "
            "falsification adaptive set."
        )
    return [Section(title, rows, header), sentence]


def _benchmarks(fit: LinearFit) -> Section | str:
    frame = fit.benchmarks.head(_MOST_CONTROLS)
    if frame.empty:
        return ""
    values, shape = flatten(
        {"direct": 0.0, **{k: frame[k] for k in ("r2_instrument", "r2_outcome")}}
    )
    sets = set_texts(fit.accepted(values, shape, _ALPHA, quiet=True))
    rows = [
        [name, number(row.r2_instrument), number(row.r2_outcome), text]
        for (name, row), text in zip(frame.iterrows(), sets, strict=True)
    ]
    title = "An omitted variable as strong as a control"
    if len(frame) < len(fit.benchmarks):
        title += f" (the strongest {len(frame)} of {len(fit.benchmarks)})"
    return Section(title, rows, ["", "r2_instrument", "r2_outcome", "95% confidence set"])


def _too_strong(fit: LinearFit) -> str:
    terms = dict.fromkeys(fit.regression.with_controls.terms)
    names = [term for term in terms if term not in fit.benchmarks.index]
    return (
        f"Not used as a yardstick: {shortened(names)}. Each explains over half of what the other "
        "controls leave of the instrument, so no omitted variable could be as strong."
    ) * bool(names)


def _robustness(fit: LinearFit, claim: Claim) -> str:
    """Say how strong an omitted variable would have to be to take away significance."""
    atom = claim.atoms[0]
    holds = atom.sign * (fit.estimates.params["effect"] - atom.threshold) > 0
    if len(claim.atoms) > 1 or not holds or (fit.state.count > 1 and not fit.tests.has_joint):
        return ""
    value = robustness_value(fit, atom.threshold, _ALPHA, extreme=False)
    if value == 0:
        return ""
    return (
        f"The robustness value is {percent(value)}: an omitted variable that explains that much of "
        f"both could make the effect not significantly different from {atom.threshold:g} at the "
        f"{100 * _ALPHA:g}% level."
    )


def findings(fit: LinearFit, claim: Claim, options: Mapping[str, Any]) -> Findings:
    """Return what the summary says."""
    tolerances = fit.tolerances(claim, options)
    plain = fit.accepted(*flatten({"direct": 0.0, "r2": 0.0}), _ALPHA, quiet=True)
    return Findings(
        title="Sensitivity analysis of a two-stage least squares estimate",
        facts=_facts(fit),
        estimates=fit.estimates,
        cautions=_cautions(fit, claim, plain),
        tables=[*_instruments(fit), _sets(fit, tolerances), _benchmarks(fit)],
        claim=str(claim),
        thresholds=fit.thresholds(claim),
        tolerances=tolerances,
        remarks=[_robustness(fit, claim)],
        notes=[*fit.regression.info.notes, _too_strong(fit)],
    )
