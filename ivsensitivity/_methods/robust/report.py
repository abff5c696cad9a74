"""The summary of IVRobustBounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.facts import design_facts, first_stage_fact, instrument_cautions
from ivsensitivity._core.errors import check_keywords
from ivsensitivity._core.inference.sample_range import open_ends
from ivsensitivity._core.report.findings import Findings
from ivsensitivity._core.report.summary import Section, number
from ivsensitivity._core.search.claims import Claim, read_claim
from ivsensitivity._core.search.sets import unions
from ivsensitivity._methods.robust.compliance import GROUP_OF, SHARES
from ivsensitivity._methods.robust.fit import ASSUMPTIONS, RobustFit
from ivsensitivity._methods.robust.targets import TARGETS, Quantity

_KEPT = {
    "both": "exclusion and monotonicity",
    "exclusion": "exclusion alone",
    "monotonicity": "monotonicity alone",
}
_SHOWN = (*GROUP_OF, "ate", "acde_0", "acde_1", *SHARES)
_LABELS = {"acde_0": "acde(0)", "acde_1": "acde(1)"}


def _tests(fit: RobustFit) -> Section:
    rows = [
        [
            menu,
            test.method,
            number(test.statistic),
            f"{test.pvalue:.3f}",
            "yes" if test.rejected else "no",
            "hold" if fit.identification.fits(menu) else "fail",
        ]
        for menu, test in fit.rule.tests.items()
    ]
    run = fit.rule.runner.bootstrap
    title = f"Tests at the {100 * run.alpha:g}% level ({run.reps:,} draws)"
    return Section(title, rows, ["assume", "test", "statistic", "p-value", "rejected", "in sample"])


def _cell(ends: Array, limits: tuple[float, float]) -> str:
    found = unions([ends.tolist()], ())
    if len(found.intervals) == 1 and np.allclose(tuple(found), limits, rtol=1e-9, atol=0):
        return "any"
    pieces = [(number(low), number(high)) for low, high in found.intervals]
    return " U ".join(low if low == high else f"[{low}, {high}]" for low, high in pieces)


def _bounds(fit: RobustFit) -> list[Section]:
    def table(title: str, menus: tuple[str, ...]) -> Section:
        ends = [fit.ends(menu, _SHOWN, None)[:, 0] for menu in menus]
        rows = [
            [_LABELS.get(name, name), *(_cell(end[k], fit.limits(name)) for end in ends)]
            for k, name in enumerate(_SHOWN)
        ]
        return Section(title, rows, ["", *menus])

    found = [table("Identified sets, by what is assumed", tuple(filter(fit.fits, ASSUMPTIONS)))]
    if len(fit.retained) > 1:
        found.append(table("Misspecification-robust bound: the union of these", ("robust",)))
    return found


def _verdict(fit: RobustFit) -> str:
    by_test = fit.rule.decide == "test"
    if fit.fits("both"):
        lead = "The tests do not reject" if by_test else "The sample's inequalities allow"
        return (
            f"{lead} exclusion and monotonicity together, so the robust bound keeps both. That "
            "does not confirm them: the other columns show what is left if one fails."
        )
    lead = "The tests reject" if by_test else "The sample's inequalities rule out"
    if fit.fits("exclusion"):
        return (
            f"{lead} exclusion and monotonicity together. Either alone fits the data, so the "
            "robust bound is the union of their sets."
        )
    return (
        f"{lead} exclusion, whatever the share of defiers. The robust bound keeps monotonicity "
        "alone, which cannot be tested."
    )


def _holds(claim: Claim, fit: RobustFit, menu: str) -> bool:
    """Return whether the estimated sets under a menu imply a claim."""
    return claim.is_implied(lambda target: fit.intervals(menu, Quantity.of(target), None)[0, 0])


def _claim_sentence(claim: Claim, fit: RobustFit) -> str:
    held = {menu: _holds(claim, fit, menu) for menu in filter(fit.fits, ASSUMPTIONS)}
    yes, no = ([_KEPT[menu] for menu in held if held[menu] == side] for side in (True, False))
    parts = [f"imply it under {' and under '.join(yes)}"] if yes else []
    parts += [f"do not imply it under {' or under '.join(no)}"] if no else []
    return f"Claim: {claim}. The estimated sets {', but '.join(parts)}."


def _signs(fit: RobustFit) -> str:
    """Name the direct effects whose sign is known without exclusion."""
    ends = fit.ends("monotonicity", ["always_direct", "never_direct"], None)[:, 0, 0]
    found = [
        f"{'raises' if low > 0 else 'lowers'} the {group}' outcome by at least "
        + number(min(abs(low), abs(high)))
        for group, (low, high) in zip(("always-takers", "never-takers"), ends, strict=True)
        if low > 0 or high < 0
    ]
    if not found or fit.fits("both"):
        return ""
    return f"Under monotonicity alone, the instrument directly {' and '.join(found)}."


def _notes(fit: RobustFit) -> list[str]:
    baseline, width = fit.baseline, fit.limits("late")[1]
    notes = [
        "Random assignment is assumed throughout. 'any' is every effect that the outcome's range "
        "allows. The sets ignore sampling error; conf_set() adds it."
    ]
    if baseline.is_zero:
        notes.append("The first stage is zero, so there is no Wald ratio.")
    elif baseline.first_stage < 0:
        notes.append(
            "The instrument lowers take-up and keeps its coding. Under monotonicity those whom "
            "it moves are the defiers, and the Wald ratio is defier_late."
        )
    if (
        not baseline.is_zero
        and fit.fits("both")
        and abs(baseline.itt / baseline.first_stage) > width
    ):
        notes.append("The Wald ratio is beyond the outcome's range, so its set is the nearest end.")
    if fit.rule.decide == "sample":
        notes.append(
            "The sample's inequalities decide what fits, and noise alone can break them. "
            "fit(decide='test') leaves it to the tests."
        )
    elif any(fit.fits(menu) and not fit.identification.fits(menu) for menu in ASSUMPTIONS):
        notes.append(
            "Inequalities that fail in the sample without being rejected are put down to noise. "
            "fit(decide='sample') takes them at face value."
        )
    if not fit.support_given and any(open_ends(fit.design.table)):
        notes.append(
            "The sets for ate, acde, always_late and never_late, and for late without exclusion, "
            "take the sample's range for the outcome's. If it can go further they are too narrow: "
            "give fit(outcome_bounds=(low, high))."
        )
    if fit.identification.printed:
        notes.append("The published trimming does not split ties, so its sets can miss the truth.")
    return [*fit.design.info.notes, *notes]


def findings(fit: RobustFit, text: str | None, options: Mapping[str, Any]) -> Findings:
    """Return what the summary says. Without a first stage there is no default claim."""
    baseline, estimates, claim = fit.baseline, fit.estimates, None
    moved = "late" if baseline.first_stage > 0 else "defier_late"
    if text is not None or not baseline.is_zero:
        claim = read_claim(text, TARGETS, options, (moved, estimates.params.get("late", 0.0)))
    atoms = claim.atoms if claim else ()
    check_keywords(options, {key for atom in atoms for key in TARGETS[atom.target.name]})
    facts = [
        *design_facts(fit.design),
        first_stage_fact(baseline),
        ("Outcome range", " to ".join(map(number, fit.support))),
        ("Outcome bins", fit.bins.label),
        ("Method", fit.identification.method),
        ("What fits", "decided by " + ("the tests" if fit.rule.decide == "test" else "the sample")),
    ]
    sentences = [_verdict(fit), _signs(fit), _claim_sentence(claim, fit) if claim else ""]
    return Findings(
        title="IV bounds without exclusion or monotonicity",
        facts=facts,
        estimates=estimates,
        cautions=instrument_cautions(fit.design, baseline),
        tables=[_tests(fit), *_bounds(fit)],
        thresholds=[
            ("late", a.threshold) for a in atoms if a.target.name == moved and not baseline.is_zero
        ],
        remarks=[" ".join(filter(None, sentences))],
        notes=_notes(fit),
    )
