"""The summary of `IVMonotonicityResults`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.facts import (
    Facts,
    design_facts,
    first_stage_fact,
    instrument_cautions,
)
from ivsensitivity._core.report.findings import Findings
from ivsensitivity._core.report.summary import Section, number
from ivsensitivity._core.search.claims import Claim, Target
from ivsensitivity._core.search.parameters import flatten
from ivsensitivity._core.search.sets import interval, set_text, set_texts
from ivsensitivity._methods.monotonicity.fit import MonotonicityFit

_ROUND_SHARES = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4])
_MOST_ROUND = 4
_DELTA = {
    "defiers": "Kolmogorov-Smirnov distance between compliers and defiers",
    "all": "Kolmogorov-Smirnov distance between any two groups",
    "effect": "gap between the compliers' and defiers' average effects",
}


def _facts(fit: MonotonicityFit) -> Facts:
    least, greatest, fits = fit.searched.defier_range()
    population, ends = fit.state, fit.state.support[[0, -1]]
    source = "given" if fit.recipe.bounded else "the sample's"
    return [
        *design_facts(fit.design),
        first_stage_fact(fit.baseline),
        ("Outcome support", fit.recipe.grid.describe()),
        ("Outcome range", f"{ends[0]:.6g} to {ends[1]:.6g} ({source})"),
        ("defiers", "cap on each cell's share" if population.capped else "exact share"),
        ("delta", "limit on the " + _DELTA[population.pairs] + ", by cell" * population.capped),
        ("Defiers allowed", set_text(interval(least if fits else np.nan, greatest))),
    ]


def _shares(least: float, greatest: float) -> Array:
    inside = _ROUND_SHARES[(1.02 * least < _ROUND_SHARES) & (0.98 * greatest > _ROUND_SHARES)]
    return np.unique([0, least, *inside[:_MOST_ROUND], max(least, greatest)])


def _tables(
    fit: MonotonicityFit, claim: Claim, options: Mapping[str, Any], shares: Array
) -> list[Section]:
    frontier = fit.frontier(fit.plane(claim, None, options), shares)
    frame, limit = frontier.to_frame(), fit.state.delta_limit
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
    pairs = [flatten({"defiers": share, "delta": deltas}) for share in shares]
    sets = [
        [number(share), *set_texts(fit.identified(Target("late"), *pair))]
        for share, pair in zip(shares, pairs, strict=True)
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


def _notes(fit: MonotonicityFit, some_empty: bool) -> list[str]:
    least, greatest, fits = fit.state.defier_range()
    raw, notes = fit.raw_least, []
    if not fits:
        where = "in some cell" if fit.state.capped else f"({number(least)})"
        room = "" if fit.state.capped else f" ({number(greatest)})"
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
    if fit.searched.fewest > least:
        notes.append(
            f"Claims are judged from a share of {number(fit.searched.fewest)} defiers on, which "
            "the reversed first stage implies. The sets rest on the pooled arms, which hide it."
        )
    if fit.state.capped and (least > 0 or not fits):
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
    return [*notes, *fit.design.info.notes]


def findings(fit: MonotonicityFit, claim: Claim, options: Mapping[str, Any]) -> Findings:
    """Describe the sample, the sensitivity region and the robustness of a claim."""
    least, greatest, fits = fit.searched.defier_range()
    tolerances = fit.tolerances(claim, options)
    tables = _tables(fit, claim, options, _shares(least, greatest)) if fits else []
    some_empty = fits and any("empty" in row and row[-1] != "empty" for row in tables[1].rows)
    return Findings(
        title="Sensitivity to violations of monotonicity",
        facts=_facts(fit),
        estimates=fit.estimates,
        cautions=instrument_cautions(fit.design, fit.baseline),
        tables=tables,
        claim=str(claim),
        thresholds=fit.thresholds(claim),
        tolerances=tolerances,
        notes=_notes(fit, some_empty),
    )
