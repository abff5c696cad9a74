"""An audit in words, in tables and as a data frame."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivsensitivity._audit.findings import Findings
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
from ivsensitivity._core.search.sets import IdentifiedSet

_PARTS = {
    "breakdown": "IVBreakdown",
    "monotonicity": "IVMonotonicity",
    "robust": "IVRobustBounds",
    "calibration": "Calibration",
}
MENUS = ("both", "exclusion", "monotonicity")
KEPT = dict(zip(MENUS, MENUS, strict=True))
_NOISE = "Sampling error alone could overturn it."
_POINTS = {
    ("breakdown", "c"): "c, with no defiers",
    ("breakdown", "defiers"): "defiers, with c = 0",
    ("monotonicity", "defiers"): "defiers, at any delta",
}


def _level(found: Findings) -> str:
    return f"{100 * (1 - found.alpha):g}%"


def _estimate(found: Findings) -> str:
    info, res = found.design.info, found.robust
    if found.baseline.is_zero:
        return f"The instrument {info.instrument} does not move {info.treatment}."
    lower, upper = map(number, res.conf_int(found.alpha).loc["late"])
    precision = f"{_level(found)} interval {lower} to {upper}"
    if found.baseline.is_weak:
        precision = f"imprecise: the instrument is weak, with F = {found.baseline.f_statistic:.1f}"
    turned = " (turned round, so that it raises take-up)" * found.design.is_turned
    return (
        f"With {info.instrument} as the instrument{turned}, the effect of {info.treatment} on "
        f"{info.outcome} among compliers is estimated at {number(res.params['late'])} "
        f"({precision})."
    )


def _tests(found: Findings) -> str:
    joint = [found.tests[name] for name in ("kitagawa", "mourifie_wan")]
    values = " and ".join(pvalue_text(test.pvalue) for test in joint)
    opening = [
        "Neither test rejects random assignment, exclusion and monotonicity together",
        "One of two tests rejects random assignment, exclusion and monotonicity together",
        "Both tests reject random assignment, exclusion and monotonicity together",
    ][sum(test.rejected for test in joint)]
    if found.tests["exclusion"].rejected:
        return f"{opening} ({values}), and no share of defiers explains the data."
    caution = "" if any(test.rejected for test in joint) else ", which does not confirm them"
    return f"{opening} ({values}){caution}."


def _independence(found: Findings) -> str:
    if found.breakdown is None:
        return ""
    return str(found.breakdown.breakdown_points(str(found.claim)).loc["c", "meaning"])


def _lower_limit(found: Findings, part: str) -> str:
    result = found.breakdowns[part]
    point, limit = result.points["defiers"], result.limits["defiers"]
    if not (point > 0 and limit < 1):
        return ""
    if limit == 0:
        return f" {_NOISE}"
    return f" With {_level(found)} confidence the claim holds with up to {percent(limit)} defiers."


def _monotonicity(found: Findings) -> str:
    if found.monotonicity is None:
        share = found.breakdowns["breakdown"].points["defiers"] if found.breakdown else 0
        if not share:
            return ""
        extent = "any share of" if share == 1 else f"up to {percent(share)}"
        limit = _lower_limit(found, "breakdown")
        return f"Monotonicity: the claim holds with {extent} defiers.{limit}"
    if found.monotonicity.defier_bounds.is_empty:
        return "Monotonicity: no share of defiers fits this sample."
    if "monotonicity" in found.skipped:
        return f"Monotonicity: {found.skipped['monotonicity']}."
    words = found.monotonicity.breakdown_points(str(found.claim))["meaning"].iloc[0]
    return f"Monotonicity: {words[0].lower()}{words[1:]}{_lower_limit(found, 'monotonicity')}"


def _sets(found: Findings) -> Iterator[tuple[str, dict[str, IdentifiedSet]]]:
    """Yield the claim's targets, and the effects that matter without exclusion, with their sets."""
    judged = found.claim is not None and "robust" not in found.skipped
    targets = [atom.target for atom in found.claim.atoms] if found.claim and judged else []
    calls = {str(target): (target.name, dict(target.options)) for target in targets}
    for name in ("late", "complier_total", "always_direct", "never_direct", "defiers"):
        calls.setdefault(name, (name, {}))
    for label, (name, options) in calls.items():
        yield label, {m: found.robust.identified_set(name, assume=m, **options) for m in MENUS}


def _points(found: Findings) -> Iterator[tuple[str, str, float, float]]:
    for part, name in _POINTS:
        if part in found.breakdowns:
            result = found.breakdowns[part]
            yield part, name, result.points[name], result.limits[name]


def _tables(found: Findings) -> list[Section | str]:
    tests = [
        [name, number(test.statistic), f"{test.pvalue:.3f}", "yes" if test.rejected else "no"]
        for name, test in found.tests.items()
    ]
    points = [
        [
            _POINTS[part, name],
            _PARTS[part],
            *("refuted" if math.isnan(v) else number(v) for v in ends),
        ]
        for part, name, *ends in _points(found)
    ]
    header = ["", "model", "estimate", f"{_level(found)} lower limit"]
    sets = [[label, *map(set_text, by_menu.values())] for label, by_menu in _sets(found)]
    return [
        Section(
            f"Tests of the assumptions ({found.tests['kitagawa'].reps:,} draws)",
            tests,
            ["", "statistic", "p-value", f"rejected at {100 * found.alpha:g}%"],
        ),
        Section(f"Breakdown points of {found.claim}", points, header) if points else "",
        Section("Identified sets, by what is kept beside random assignment", sets, ["", *MENUS]),
    ]


def summarise(found: Findings) -> Summary:
    """See `Audit.summary`."""
    notes = [f"{_PARTS[part]} does not apply: {why}." for part, why in found.skipped.items()]
    notes += [
        *found.design.info.notes,
        WEAK_NOTE * (found.baseline.is_weak and "late" in found.robust.params),
    ]
    if any(point == 1 for _, _, point, _ in _points(found)):
        notes.append("A breakdown point of 1 means that no value that the data allow breaks it.")
    low, high = found.design.table.outcome.min(), found.design.table.outcome.max()
    facts = [*design_facts(found.design), first_stage_fact(found.baseline)]
    return Summary(
        "Sensitivity audit of an instrumental-variables estimate",
        [
            f"{_estimate(found)} {_tests(found)}",
            _independence(found),
            _monotonicity(found),
            Section("Sample", [*facts, ("Outcome range", f"{low:g} to {high:g}")]),
            estimates_section(found.robust, alpha=found.alpha),
            *_tables(found),
            *numbered(notes),
        ],
    )


def tabulate(found: Findings) -> pd.DataFrame:
    """See `Audit.to_frame`."""
    res, nan = found.robust, np.nan
    limits, level = res.conf_int(found.alpha), _level(found)
    rows = [
        ("baseline", name, value, *limits.loc[name], res.pvalues[name], f"{level} interval")
        for name, value in res.params.items()
    ]
    rows += [("tests", k, t.statistic, nan, nan, t.pvalue, t.null) for k, t in found.tests.items()]
    rows += [
        (part, name, point, limit, nan, nan, f"breakdown point, with its {level} lower limit")
        for part, name, point, limit in _points(found)
    ]
    rows += [
        ("robust", f"{label}, {menu}", nan, *ends, nan, f"identified set under {KEPT[menu]}")
        for label, by_menu in _sets(found)
        for menu, ends in by_menu.items()
    ]
    if found.breakdown is not None:
        rows += [
            ("calibration", name, value, nan, nan, nan, "largest change in the propensity")
            for name, value in found.breakdown.calibrate()["c"].items()
        ]
    rows += [(part, "skipped", nan, nan, nan, nan, why) for part, why in found.skipped.items()]
    columns = ["part", "quantity", "estimate", "lower", "upper", "pvalue", "note"]
    return pd.DataFrame(rows, columns=columns)
