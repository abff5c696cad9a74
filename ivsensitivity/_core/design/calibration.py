"""How far leaving out a covariate moves the propensity, and how far noise alone would."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, logit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import LogitAdjustment, fit_propensity
from ivsensitivity._core.design.basis import CovariateBasis, indicators
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.noise import Noise
from ivsensitivity._core.design.terms import build_basis, loose_dummies
from ivsensitivity._core.errors import suggest
from ivsensitivity._core.input.covariates import Covariates, Term
from ivsensitivity._core.seeds import generator_of

_QUANTILES = {"q50": 0.5, "q75": 0.75, "q90": 0.9}
_STATISTICS = ["c", *_QUANTILES, "rms"]
_COLUMNS = [*_STATISTICS, *(f"noise_{name}" for name in _STATISTICS), "pvalue", "signal"]
_LEVEL = 0.05  # of the test that any covariate is more than noise
_DRAWS = 400
_SOURCES = 4_000  # normal numbers in a draw, beyond ten for each coefficient
_SORTED = 200_000  # numbers sorted for one row's noise quantiles


def _describe(change: Array, share: Array) -> list[float]:
    """Return the largest of some absolute changes, their quantiles and root mean square."""
    levels = np.array([*_QUANTILES.values()]) - 1e-12
    order = np.argsort(change)
    positions = order[np.searchsorted(np.cumsum(share[order]), levels)]
    return [change[order[-1]], *change[positions], np.sqrt(share @ change**2)]


class _Comparison:
    """The first step with all terms, against which each smaller one is measured.

    Around a permuted instrument's constant propensity, a logit's fitted values and cell means are
    both least-squares projections of the residuals. So noise needs no refitting.
    """

    def __init__(self, design: Design, rng: Any) -> None:
        self._table, self._covariates = design.table, design.covariates
        table, adjustment = design.table, design.adjustment
        self._share = np.bincount(table.cell, table.mass)
        self._by_cell = adjustment.kind == "cells"
        if self._by_cell:
            basis, self._propensity = self._cells(np.arange(table.n_cells)), adjustment.propensity
        elif isinstance(adjustment, LogitAdjustment):
            basis, self._propensity = adjustment.logit.basis, adjustment.propensity
        else:  # a learner is too slow to refit for each term, so a logit stands in for it
            basis = build_basis(self._covariates)
            self._propensity = fit_propensity(table, basis).fitted
        self._rate = float(table.mass @ table.instrument)
        generator = generator_of(rng)
        noise = Noise.of(table, np.full(table.n_cells, self._rate))
        self._root = noise.root(_SOURCES + min(10 * basis.width, 5 * _SOURCES), generator)
        self._normal = generator.standard_normal((self._root.shape[0], _DRAWS))
        self._explained, self._fitted = self._project(basis)

    @staticmethod
    def _cells(group: Array) -> CovariateBasis:
        return CovariateBasis(np.empty((len(group), 0)), indicators(group))

    def _project(self, basis: CovariateBasis) -> tuple[Array, Array]:
        """Return each draw's mean square of fitted noise, and the first draws' fitted values."""
        sums = (self._root @ basis.dense).T @ self._normal
        if basis.levels is not None:
            sums = np.vstack([sums, (self._root @ basis.levels).T @ self._normal])
        coefficients = basis.inverse_gram(self._share) @ sums
        fitted = basis @ coefficients[:, : max(1, _SORTED // len(basis))]
        return np.sum(sums * coefficients, axis=0), fitted

    def _without(self, left_out: Iterable[Term]) -> tuple[CovariateBasis, Array]:
        """Return the basis and the propensity once some terms are left out."""
        covariates, share, gone = self._covariates, self._share, [set(term) for term in left_out]
        if self._by_cell:
            group, _ = covariates.group(
                k for k in covariates.factors if k not in set().union(*gone)
            )
            propensity = np.bincount(group, share * self._propensity) / np.bincount(group, share)
            return self._cells(group), propensity[group]
        others = [term for term in covariates.terms if not any(g <= set(term) for g in gone)]
        basis = build_basis(covariates, others)
        start = basis.regress(logit(np.clip(self._propensity, 0.02, 0.98)), share)
        return basis, fit_propensity(self._table, basis, start).fitted

    def row(self, left_out: Iterable[Term]) -> list[float]:
        """Return the statistics, their means under noise, the p-value and the signal."""
        basis, propensity = self._without(left_out)
        found = _describe(np.abs(self._propensity - propensity), self._share)
        explained, fitted = self._project(basis)
        squares = np.maximum(self._explained - explained, 0)
        mean = squares.mean()
        if mean <= 1e-7 * self._explained.mean():  # the other terms span these
            return [*found, *np.zeros(len(found)), 1.0, 0.0]
        full, smaller = (np.clip(self._rate + part.T, 0, 1) for part in (self._fitted, fitted))
        shapes = np.array([_describe(change, self._share) for change in np.abs(full - smaller)])
        # Few draws give the shape of the changes, and all of them give their size.
        sizes = np.sqrt(squares)
        noise = shapes.mean(axis=0) * sizes.mean() / sizes[: len(shapes)].mean()
        df = max(1.0, 2 * mean**2 / squares.var())  # Satterthwaite's chi-squared approximation
        square = found[-1] ** 2
        return [*found, *noise, chdtrc(df, df * square / mean), np.sqrt(max(square - mean, 0))]


def families(covariates: Covariates, rows: list[Term]) -> dict[str, list[Term]]:
    """Group the terms that are functions of one variable, as age and its square are."""
    names = [term[0] for term in rows if len(term) == 1]
    family = {name: {name} for name in names}
    for name in names:
        source = covariates.sources.get(name)
        same = [other for other in names if source and covariates.sources.get(other) == source]
        related = [*same, *(other for other in covariates.powers(name) if other in family)]
        joined = family[name].union(*(family[other] for other in related))
        family.update(dict.fromkeys(joined, joined))
    groups = dict.fromkeys(tuple(n for n in names if n in family[name]) for name in names)
    found: dict[str, list[Term]] = {
        " + ".join(group): [(name,) for name in group] for group in groups if len(group) > 1
    }
    if loose := loose_dummies(covariates, rows):
        found[f"{len(loose):,} dummies from {_label(loose[:1])}"] = loose
    return found


def _label(terms: Iterable[Term]) -> str:
    return " + ".join(":".join(term) for term in terms)


def read_together(together: Any, covariates: Covariates) -> dict[str, list[Term]]:
    """Return the sets of terms that a user named, by label."""
    if together is None:
        return {}
    example = "as in {'region': ['south', 'west']}"
    if isinstance(together, Mapping):
        given = [(str(label), names) for label, names in together.items()]
    elif isinstance(together, str) or not isinstance(together, Iterable):
        raise TypeError(f"together must list terms, or name lists of terms, {example}.")
    else:
        items = list(together)
        is_flat = all(isinstance(item, str) for item in items)
        given = [("", names) for names in ([items] if items and is_flat else items)]
    terms = [*covariates.terms, *((name,) for name in covariates.factors)]
    known = {"".join(_label([term]).split()): [term] for term in terms}
    for name, source in covariates.sources.items():
        for column in {str(column) for column in source} - {_label([term]) for term in terms}:
            known.setdefault(column, []).append((name,))  # "site" stands for C(site)
    sets = {}
    for label, names in given:
        if isinstance(names, str) or not isinstance(names, Iterable) or not (names := list(names)):
            raise TypeError(f"Each set in together must be a list of terms, {example}.")
        members: list[Term] = []
        for name in names:
            found = known.get(name) or known.get("".join(str(name).split()))
            if found is None:
                valid = dict.fromkeys(_label([term]) for term in terms)
                raise ValueError(
                    f"together names {name!r}, not a covariate. {suggest(name, valid)}"
                )
            members += found
        sets[label or _label(members)] = members
    return sets


class Calibration:
    """Changes in the propensity, with the columns that ``calibrate()`` documents."""

    def __init__(self, design: Design, named: dict[str, list[Term]], rng: Any) -> None:
        covariates, by_cell = design.covariates, design.adjustment.kind == "cells"
        terms = list(covariates.terms)
        if by_cell:
            terms = [(name,) for name in covariates.factors]
        rows = {_label([term]): frozenset([term]) for term in terms}
        if by_cell:  # age and I(age**2) make the same cells, so neither can leave alone
            for name, source in covariates.sources.items():
                rows[name] |= {
                    (k,) for k, its in covariates.sources.items() if source and its == source
                }
        sets = {label: frozenset(members) for label, members in named.items()}
        if clash := [
            label for label, members in sets.items() if rows.get(label, members) != members
        ]:
            raise ValueError(
                f"together's label {clash[0]!r} is a covariate's name. Choose another."
            )
        related = {k: frozenset(members) for k, members in families(covariates, terms).items()}
        taken = set[Term]().union(*sets.values())
        joint = {k: members for k, members in related.items() if taken.isdisjoint(members)} | sets
        taken.update(*joint.values())
        self._whole = {k: members for k, members in rows.items() if not members & taken} | joint
        self._rows = rows | {k: v for k, v in related.items() if v not in rows.values()} | sets
        self._comparison = _Comparison(design, rng) if terms else None
        self._found: dict[frozenset[Term], list[float]] = {}

    def _tabulate(self, rows: dict[str, frozenset[Term]]) -> pd.DataFrame:
        for members in rows.values():
            if self._comparison is not None and members not in self._found:
                self._found[members] = self._comparison.row(members)
        data = [self._found[members] for members in rows.values()]
        frame = pd.DataFrame(data, pd.Index(rows, name="covariate"), _COLUMNS, dtype=float)
        is_signal = frame["pvalue"] * len(self._whole) < _LEVEL
        return frame.assign(signal=frame["signal"].where(is_signal, 0.0))

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A row for each term, then one for each set that leaves together."""
        return self._tabulate(self._rows)

    @cached_property
    def covariates(self) -> pd.DataFrame:
        """A row for each covariate: its terms, such as a square, are one."""
        return self._tabulate(self._whole)


def calibrate(design: Design, *, together: Any = None, rng: Any = 0) -> Calibration:
    """Leave out each term, and each set of terms in ``together``, and compare with noise."""
    return Calibration(design, read_together(together, design.covariates), rng)
