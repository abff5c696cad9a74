"""The summary of IVRobustBounds."""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.results import Results
from ivsensitivity._core.base.sections import (
    design_facts,
    estimates_section,
    first_stage_fact,
    numbered,
)
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.report.summary import Section, Summary, number
from ivsensitivity._core.search.claims import Claim, parse_claim
from ivsensitivity._core.search.sets import unions
from ivsensitivity._methods.robust.sets import MENUS, TARGETS, RobustSets, bound_name
from ivsensitivity._methods.robust.strata import GROUP_OF, SHARES, Ends

KEPT = {
    "both": "exclusion and monotonicity",
    "exclusion": "exclusion alone",
    "monotonicity": "monotonicity alone",
}
_SHOWN = (*GROUP_OF, "ate", "acde_0", "acde_1", *SHARES)
_LABELS = {"acde_0": "acde(0)", "acde_1": "acde(1)"}


def _tests(sets: RobustSets) -> Section:
    rows = [
        [
            menu,
            test.method,
            number(test.statistic),
            f"{test.pvalue:.3f}",
            "yes" if test.rejected else "no",
            "hold" if sets.menus.fits(menu) else "fail",
        ]
        for menu, test in sets.tests.items()
    ]
    run = sets.bootstrap
    title = f"Tests at the {100 * run.alpha:g}% level ({run.reps:,} draws)"
    return Section(title, rows, ["assume", "test", "statistic", "p-value", "rejected", "in sample"])


def _cell(ends: Array, limits: tuple[float, float]) -> str:
    found = unions([ends.tolist()], ())
    if len(found.intervals) == 1 and np.allclose(tuple(found), limits, rtol=1e-9, atol=0):
        return "any"
    pieces = [(number(low), number(high)) for low, high in found.intervals]
    return " U ".join(low if low == high else f"[{low}, {high}]" for low, high in pieces)


def _bounds(sets: RobustSets) -> list[Section]:
    def table(title: str, menus: tuple[str, ...]) -> Section:
        ends = [sets.ends(menu, _SHOWN, None)[:, 0] for menu in menus]
        rows = [
            [_LABELS.get(name, name), *(_cell(end[k], sets.limits(name)) for end in ends)]
            for k, name in enumerate(_SHOWN)
        ]
        return Section(title, rows, ["", *menus])

    found = [table("Identified sets, by what is assumed", tuple(filter(sets.fits, MENUS)))]
    if len(sets.retained) > 1:
        found.append(table("Misspecification-robust bound: the union of these", ("robust",)))
    return found


def _verdict(sets: RobustSets) -> str:
    by_test = sets.decide == "test"
    if sets.fits("both"):
        lead = "The tests do not reject" if by_test else "The sample's inequalities allow"
        return (
            f"{lead} exclusion and monotonicity together, so the robust bound keeps both. That "
            "does not confirm them: the other columns show what is left if one fails."
        )
    lead = "The tests reject" if by_test else "The sample's inequalities rule out"
    if sets.fits("exclusion"):
        return (
            f"{lead} exclusion and monotonicity together. Either alone fits the data, so the "
            "robust bound is the union of their sets."
        )
    return (
        f"{lead} exclusion, whatever the share of defiers. The robust bound keeps monotonicity "
        "alone, which cannot be tested."
    )


def holds(claim: Claim, sets: RobustSets, menu: str) -> bool:
    """Return whether the estimated sets under a menu imply a claim."""
    ends = sets.ends(menu, [bound_name(atom.target) for atom in claim.atoms], None)[:, 0, 0]
    held = []
    for atom, pair in zip(claim.atoms, ends, strict=True):
        margin = np.min(atom.sign * (pair - atom.threshold))
        held.append([margin > 0 if atom.strict else margin >= 0])
    return bool(claim.combine(np.array(held))[0])


def _claim_sentence(claim: Claim, sets: RobustSets) -> str:
    held = {menu: holds(claim, sets, menu) for menu in filter(sets.fits, MENUS)}
    yes, no = ([KEPT[menu] for menu in held if held[menu] == side] for side in (True, False))
    parts = [f"imply it under {' and under '.join(yes)}"] if yes else []
    parts += [f"do not imply it under {' or under '.join(no)}"] if no else []
    return f"Claim: {claim}. The estimated sets {', but '.join(parts)}."


def _signs(sets: RobustSets) -> str:
    """Name the direct effects whose sign is known without exclusion."""
    ends = sets.ends("monotonicity", ["always_direct", "never_direct"], None)[:, 0, 0]
    found = [
        f"{'raises' if low > 0 else 'lowers'} the {group}' outcome by at least "
        + number(min(abs(low), abs(high)))
        for group, (low, high) in zip(("always-takers", "never-takers"), ends, strict=True)
        if low > 0 or high < 0
    ]
    if not found or sets.fits("both"):
        return ""
    return f"Under monotonicity alone, the instrument directly {' and '.join(found)}."


def _notes(baseline: Baseline, sets: RobustSets) -> list[str]:
    width = sets.limits("late")[1]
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
        and sets.fits("both")
        and abs(baseline.itt / baseline.first_stage) > width
    ):
        notes.append("The Wald ratio is beyond the outcome's range, so its set is the nearest end.")
    if sets.decide == "sample":
        notes.append(
            "The sample's inequalities decide what fits, and noise alone can break them. "
            "fit(decide='test') leaves it to the tests."
        )
    elif any(sets.fits(menu) and not sets.menus.fits(menu) for menu in MENUS):
        notes.append(
            "Inequalities that fail in the sample without being rejected are put down to noise. "
            "fit(decide='sample') takes them at face value."
        )
    if sets.menus.printed:
        notes.append("The published trimming does not split ties, so its sets can miss the truth.")
    return [*sets.design.info.notes, *notes]


def summarise(
    results: Results, baseline: Baseline, sets: RobustSets, support: Ends, claim: str | None
) -> Summary:
    """Assemble the summary."""
    if claim is None and not baseline.is_zero:
        moved = "late" if baseline.first_stage > 0 else "defier_late"
        claim = f"{moved} {'>=' if baseline.itt / baseline.first_stage >= 0 else '<='} 0"
    parsed = None if claim is None else parse_claim(claim, TARGETS, {})
    facts = [
        *design_facts(sets.design),
        first_stage_fact(baseline),
        ("Outcome range", f"{number(support[0])} to {number(support[1])}"),
        ("Outcome bins", sets.bins.label),
        ("Method", sets.menus.method),
        ("What fits", "decided by " + ("the tests" if sets.decide == "test" else "the sample")),
    ]
    sentences = [_verdict(sets), _signs(sets), _claim_sentence(parsed, sets) if parsed else ""]
    return Summary(
        "IV bounds without exclusion or monotonicity",
        [
            Section("", facts),
            estimates_section(results),
            _tests(sets),
            *_bounds(sets),
            " ".join(filter(None, sentences)),
            *numbered(_notes(baseline, sets)),
        ],
    )
