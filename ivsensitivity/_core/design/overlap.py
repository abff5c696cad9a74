"""Find covariates that leave no overlap: in some of their levels, or at all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaln

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import fit_propensity
from ivsensitivity._core.design.noise import assigned_by_cluster
from ivsensitivity._core.design.splines import distinct_values
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.design.terms import build_basis
from ivsensitivity._core.input.covariates import Covariates, Term

_SCREENED = 1_000  # cells of each arm on which a rule is tried first
_PAIRED = 60  # covariates among which every pair is tried
_REFITTED = 40  # terms, each of which is left out to see whether it separates
_FREED = 1e-4  # a propensity this far from 0 and 1 is clearly no longer separated
_BY_CHANCE = 1e-4


def has_levels(covariates: Covariates, name: str) -> bool:
    """Whether a factor is categorical, or a number with few values."""
    value = covariates.factors[name]
    if covariates.is_vector(name):
        return distinct_values(value) is not None
    return isinstance(value, pd.Categorical)


def dummy_terms(covariates: Covariates) -> list[Term]:
    """Return the terms that give each of their levels its own coefficient."""

    def is_dummied(name: str, alone: bool) -> bool:
        if isinstance(covariates.factors[name], pd.Categorical):
            return name not in covariates.contrasts
        return alone and name in covariates.knots and has_levels(covariates, name)

    return [t for t in covariates.terms if all(is_dummied(name, len(t) == 1) for name in t)]


def one_valued_levels(covariates: Covariates, counts: Array) -> tuple[Array, dict[Term, str]]:
    """Return the cells in levels that hold one arm, and how many levels of each term do.

    ``counts[cell, arm]`` are observations. Leaving out one term's levels can strand another's.
    """
    codes = {term: covariates.group(term)[0] for term in dummy_terms(covariates)}
    gone, lost = np.zeros(covariates.size, dtype=bool), dict.fromkeys(codes, 0)
    while True:
        before = gone.sum()
        for term, level in codes.items():
            low, high = (np.bincount(level, counts[:, arm] * ~gone) > 0 for arm in (0, 1))
            lost[term] += int(np.count_nonzero(low != high))
            gone |= (low != high)[level]
        if gone.sum() == before:
            return gone, {t: f"{n:,} of {codes[t].max() + 1:,}" for t, n in lost.items() if n}


def separating_terms(table: Table, covariates: Covariates, separated: Array) -> list[str]:
    """Name the terms that make a logit predict these cells perfectly."""
    terms = covariates.terms

    def is_needed(term: Term) -> bool:
        if len(terms) > _REFITTED:  # most are dummies then: look for a level that is all separated
            level = covariates.group(term)[0]
            is_discrete = all(has_levels(covariates, name) for name in term)
            return is_discrete and not np.bincount(level, ~separated).all()
        basis = build_basis(covariates, (other for other in terms if other != term))
        fitted = fit_propensity(table, basis).fitted[separated]
        return bool(np.mean(np.minimum(fitted, 1 - fitted) > _FREED) > 0.5)

    return [":".join(term) for term in [*filter(is_needed, terms)] or terms]


@dataclass(frozen=True)
class Rule:
    """Covariates of which the instrument is a function in the sample."""

    names: tuple[str, ...]
    # Otherwise a number with many values may only mark the groups that were assigned.
    is_certain: bool


def _within_range(value: Any, own: Array, others: Array) -> tuple[Array, float]:
    """Say which of the ``others`` lie in the range of a factor's values in the cells ``own``.

    Also return the log of the number of such ranges that there could be.
    """
    if isinstance(value, pd.Categorical):
        return np.isin(value.codes[others], value.codes[own]), np.log(2) * len(value.categories)
    value = value.reshape(len(value), -1)
    inside = (value[others] >= value[own].min(axis=0)) & (value[others] <= value[own].max(axis=0))
    return inside.all(axis=1), 2 * value.shape[1] * np.log(len(value))


def _cutoffs(covariates: Covariates, own: Array, others: Array) -> tuple[list[str], float] | None:
    """Return the fewest factors whose ranges in the cells ``own`` shut out all the ``others``."""
    for stride in (max(1, min(len(own), len(others)) // _SCREENED), 1):
        found = {
            name: _within_range(value, own[::stride], others[::stride])
            for name, value in covariates.factors.items()
        }
        outside = np.sum([~inside for inside, _ in found.values()], axis=0)
        if not outside.all():
            return None
    for name in sorted(found, key=lambda name: -found[name][0].mean()):
        if (rest := outside - ~found[name][0]).all():
            outside = rest
            del found[name]
    return list(found), sum(ranges for _, ranges in found.values())


def _pure_groups(covariates: Covariates, names: Any, arm: Array) -> int | None:
    """Return how many groups some factors form, or None if one of them holds both arms."""
    group, examples = covariates.group(names)
    return len(examples) if np.array_equal(arm[examples][group], arm) else None


def _pure_sets(covariates: Covariates, arm: Array) -> Iterator[tuple[list[str], int]]:
    """Yield sets of factors whose groups each hold one arm, and their numbers of groups."""
    cells = [np.flatnonzero(arm == value) for value in (0, 1)]
    few = np.concatenate([part[:: max(1, len(part) // _SCREENED)] for part in cells])
    screen = covariates.take(few)
    sizes = {name: len(screen.group([name])[1]) for name in covariates.factors}
    names = sorted(sizes, key=sizes.__getitem__)
    # A factor that differs in nearly every cell makes any set pure.
    coarse = [name for name in names if sizes[name] < 0.9 * len(few) or has_levels(screen, name)]
    singles = names if len(few) == covariates.size else coarse
    small = [*combinations(singles, 1), *combinations(coarse[:_PAIRED], 2)]
    for chosen in [*small, coarse] if len(coarse) > 2 else small:
        if _pure_groups(screen, chosen, arm[few]) and (n := _pure_groups(covariates, chosen, arm)):
            yield list(chosen), n


def _only(covariates: Covariates, terms: Sequence[Term]) -> Covariates:
    """Return the covariates with these terms, and no factor that is in none of them."""
    used = {name for term in terms for name in term}
    factors = {name: value for name, value in covariates.factors.items() if name in used}
    return replace(covariates, factors=factors, terms=tuple(terms))


def find_rule(table: Table, covariates: Covariates) -> Rule | None:
    """Return covariates that decide the instrument in a way that chance cannot explain."""
    counts = table.by_arm(table.count)
    if np.minimum(counts[:, 0], counts[:, 1]).any():
        return None
    arm, covariates = counts[:, 1] > 0, _only(covariates, covariates.terms)
    if not covariates.terms:
        return None
    sizes = counts.sum(axis=0)
    if assigned_by_cluster(table):
        sizes = [np.count_nonzero(table.units.matrix @ (table.instrument == z)) for z in (0, 1)]
    # A rule is no accident if there are far fewer rules like it than ways to assign the units.
    ways = -betaln(sizes[0] + 1, sizes[1] + 1) - np.log(sum(sizes) + 1)
    room = ways + np.log(_BY_CHANCE) - 2 * np.log(len(covariates.factors))
    cells = [np.flatnonzero(arm), np.flatnonzero(~arm)]
    for own, others in (cells, cells[::-1]):
        if (found := _cutoffs(covariates, own, others)) and found[1] < room:
            return Rule(tuple(found[0]), is_certain=True)
    rule = None
    for names, groups in _pure_sets(covariates, arm):
        if groups * np.log(2) < room and 2 * groups <= sum(sizes):
            for name in names[::-1]:
                if _pure_groups(covariates, rest := [n for n in names if n != name], arm):
                    names = rest
            ordered = tuple(name for name in covariates.factors if name in names)
            if all(has_levels(covariates, name) for name in names):
                return Rule(ordered, is_certain=True)
            rule = rule or Rule(ordered, is_certain=False)
    return rule


def other_deciders(table: Table, covariates: Covariates, rule: Rule) -> list[str]:
    """Return the factors that would still decide the instrument once a rule's are dropped."""
    smaller = _only(covariates, [t for t in covariates.terms if not set(t) & set(rule.names)])
    found = find_rule(table, smaller)
    if found is None or not found.is_certain:
        return []
    return [*found.names, *other_deciders(table, smaller, found)]
