"""The summary of `IVMonotonicityResults`."""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.sections import (
    Facts,
    design_facts,
    estimates_section,
    first_stage_fact,
    numbered,
    percent,
    set_text,
)
from ivsensitivity._core.report.summary import Section, Summary, number
from ivsensitivity._core.search.sets import IdentifiedSet
from ivsensitivity._methods.monotonicity.sets import MonotonicitySets

_ROUND_SHARES = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4])
_MOST_ROUND = 4
_DELTA = {
    "defiers": "Kolmogorov-Smirnov distance between compliers and defiers",
    "all": "Kolmogorov-Smirnov distance between any two groups",
    "effect": "gap between the compliers' and defiers' average effects",
}


def _facts(results: MonotonicitySets) -> Facts:
    fit = results._fit
    population, ends = fit.population, fit.population.support[[0, -1]]
    source = "given" if fit.bounded else "the sample's"
    return [
        *design_facts(results._design),
        first_stage_fact(results._baseline),
        ("Outcome support", fit.grid.describe()),
        ("Outcome range", f"{ends[0]:.6g} to {ends[1]:.6g} ({source})"),
        ("defiers", "cap on each cell's share" if population.capped else "exact share"),
        ("delta", "limit on the " + _DELTA[population.pairs] + ", by cell" * population.capped),
        ("Defiers allowed", set_text(results.defier_bounds)),
    ]


def _shares(least: float, greatest: float) -> Array:
    inside = _ROUND_SHARES[(1.02 * least < _ROUND_SHARES) & (0.98 * greatest > _ROUND_SHARES)]
    return np.unique([0, least, *inside[:_MOST_ROUND], max(least, greatest)])


def _tables(results: MonotonicitySets, claim: str | None, shares: Array) -> list[Section]:
    frontier = results.frontier(claim, grid=shares)
    frame, limit = frontier.to_frame(), results._estimate.delta_limit
    holds = frontier.contains(shares, limit)
    region = []
    for (share, point, least, greatest), always in zip(frame.to_numpy(), holds, strict=True):
        if np.isnan(point):
            cells = ["refuted"] * 3
        else:
            reach = "nowhere" if point <= least + 1e-10 * limit else f"up to {number(point)}"
            cells = [number(least), number(greatest), "at any delta" if always else reach]
        region.append([number(share), *cells])
    deltas = limit * (np.array([0.05, 0.2, 1]) if limit != 1 else np.array([0.1, 0.3, 1]))
    lower, upper = results.identified_set("late", defiers=shares[:, None], delta=deltas)
    sets = [
        [number(share), *(set_text(IdentifiedSet(*ends)) for ends in zip(*row, strict=True))]
        for share, *row in zip(shares, lower, upper, strict=True)
    ]
    return [
        Section(
            f"Sensitivity region, and where {frontier.claim} holds",
            region,
            ["defiers", "least delta", "greatest delta", "claim holds"],
        ),
        Section(
            "Identified set of the LATE", sets, ["defiers", *(f"delta = {d:.4g}" for d in deltas)]
        ),
    ]


def verdict(results: MonotonicitySets, claim: str | None) -> str:
    """Say how many defiers a claim survives, however much they differ from compliers."""
    frontier = results.frontier(claim, grid=[0.0])
    least, greatest = results.defier_bounds
    point, opening = results.breakdown_point(claim, along="defiers"), f"The claim {frontier.claim}"
    if greatest == 0:
        state = "holds" if frontier.contains(0.0) else "fails"
        return f"{opening} {state}. The sample leaves no room for defiers."
    if point == 1:
        return f"{opening} holds at every share of defiers that the sample allows, at any delta."
    if point <= least:
        fewest = f"the fewest defiers that the sample allows, {percent(least)}"
        where = fewest if least else "no defiers"
        if frontier.contains(least):
            return f"{opening} holds with {where}, but needs a limit on delta with any more."
        return f"{opening} does not hold with {where}{', at some delta' * bool(least)}."
    each = " of each cell" if results._estimate.capped else " of the population"
    return (
        f"{opening} holds, however much defiers differ from compliers, if they are at most "
        f"{percent(point)}{each}. More defiers can need a limit on that difference, delta."
    )


def _notes(results: MonotonicitySets, some_empty: bool) -> list[str]:
    least, greatest, fits = results._estimate.defier_range()
    raw, notes = results._fit.raw_least, []
    if not fits:
        where = "in some cell" if results._estimate.capped else f"({number(least)})"
        room = "" if results._estimate.capped else f" ({number(greatest)})"
        notes.append(
            f"Every set is empty: the sample needs more defiers {where} than it has room for"
            f"{room}. That points to noise, or to a failure of random assignment or exclusion."
        )
    elif least > 0:
        notes.append(
            f"The sample needs a share of at least {number(least)} defiers, so smaller shares give "
            "empty sets: for some outcomes, the arm that discourages a treatment has more people "
            "taking it than the arm that encourages it."
        )
    if results._estimate.capped and (least > 0 or not fits):
        notes.append(
            "By cell, noise in one small cell is enough for that. Use fewer cells, or leave out "
            "by_cell."
        )
    if some_empty:
        notes.append(
            "A set is also empty where delta is below the least value at that share: no two "
            "groups so alike reproduce the sample."
        )
    if not fits or least > 0 or some_empty:
        notes.append(
            "Empty in this sample does not mean rejected. conf_set('defiers'), conf_set('late') "
            "and test_validity() allow for sampling error."
        )
    if raw > least + 1e-9:
        notes.append(
            f"The raw masses need a share of {number(raw)} defiers. Violations that sampling noise "
            "explains were removed, which leaves the Wald ratio unchanged; fit(denoise=False) "
            "keeps them."
        )
    return numbered([*notes, *results._design.info.notes])


def summarise(results: MonotonicitySets, claim: str | None) -> Summary:
    """Describe the sample, the sensitivity region and the robustness of a claim."""
    results._claim(claim, {})
    blocks: list[Section | str] = [Section("", _facts(results)), estimates_section(results)]
    least, greatest, fits = results._estimate.defier_range()
    some_empty = False
    if fits:
        region, sets = _tables(results, claim, _shares(least, greatest))
        blocks += [region, sets, verdict(results, claim)]
        some_empty = any("empty" in row and row[-1] != "empty" for row in sets.rows)
    return Summary(
        "Sensitivity to violations of monotonicity", [*blocks, *_notes(results, some_empty)]
    )
