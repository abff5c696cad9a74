"""Factors and options on the rows that are kept, from which a model takes its sample."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError, FormulaError
from ivsensitivity._core.input.binding import bind
from ivsensitivity._core.input.coding import code_weights
from ivsensitivity._core.input.column import MAYBE_MISSING, Column, Notes
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.factors import covariates_of
from ivsensitivity._core.input.formula import Formula
from ivsensitivity._core.input.grouping import group_rows
from ivsensitivity._core.input.labels import check_identifier, check_labels
from ivsensitivity._core.input.roles import check_ratios, check_roles, code_instruments, code_roles
from ivsensitivity._core.input.rows import Rows
from ivsensitivity._core.input.sample import Kinds, Sample, SampleInfo
from ivsensitivity._core.input.scope import Scope
from ivsensitivity._core.input.source import name_of

_WEIGHTS = ("weights", "freq_weights")
_IDENTIFIERS = ("groups", "absorb")


def _identifier(column: Column, keep: Array, notes: Notes) -> Column:
    check_identifier(column, notes)
    kept = column.take(keep)
    check_labels(kept, notes)
    return kept


def _levels(columns: list[Column]) -> Array:
    """Number the distinct values of an identifier, or of several together, from 0."""
    keys = [(c.values if c.words is None else c.values.cat.codes).to_numpy() for c in columns]
    return group_rows(keys, len(keys[0]))[0]


def _extra(option: str, column: Column, keep: Array, notes: Notes) -> pd.Series:
    if option == "propensity":
        return column.take(keep).numbers(notes)
    return _identifier(column, keep, notes).as_given()


def _with_effects(covariates: Covariates, effects: dict[str, list[Column]]) -> Covariates:
    """Add fixed effects as categorical covariates, for a model that does not absorb them."""
    for name, columns in effects.items():
        if (label := f"C({name})") not in covariates.factors:
            values = pd.Categorical(columns[0].values if len(columns) == 1 else _levels(columns))
            read = frozenset(column.name.label for column in columns)
            covariates = replace(
                covariates,
                factors=covariates.factors | {label: values},
                terms=(*covariates.terms, (label,)),
                sources=covariates.sources | {label: read},
            )
    return covariates


class Evaluated:
    """The data, read once for the widest of the `Kinds` that will be asked for."""

    def __init__(
        self,
        formula: Formula,
        scope: Scope,
        labels: dict[str, str],
        options: dict[str, Any],
        missing: str,
        kinds: Kinds,
    ) -> None:
        source, notes, roles = scope.source, scope.source.notes, formula.roles.values()
        self._formula, self._labels, self._notes = formula, labels, notes
        self._parts = {k: bind(k, label, scope, is_role=k in roles) for k, label in labels.items()}
        options = {name: value for name, value in options.items() if value is not None}
        ids = {k: source.identifiers(options.pop(k), k) for k in _IDENTIFIERS if k in options}
        self._ids = ids
        self._check(kinds)
        given = {name: source.option(value, name) for name, value in options.items()}
        given |= {k: c.blanked(MAYBE_MISSING, notes) for k, c in given.items() if k != "entity"}
        weights = {k: code_weights(given[k], k, notes) for k in _WEIGHTS if k in given}

        rows = Rows(source.nrows, weights, missing)
        for part in self._parts.values():
            for alias, column in part.columns.items():
                if alias in part.required:
                    rows.drop(column.name.label, column.missing)
        for option, column in given.items():
            rows.drop(option, column.missing)
        for option, found in ids.items():
            for column in (column for columns in found.values() for column in columns):
                rows.drop(option, column.missing)
        self._factors, keep = rows.evaluate(self._parts), rows.keep
        notes.lines[:0] = rows.notes()

        for found in ids.values():
            found |= {k: [_identifier(c, keep, notes) for c in v] for k, v in found.items()}
        self._groups = list(map(_levels, ids.get("groups", {}).values()))
        if any(way.max() == 0 for way in self._groups):
            raise DataError("groups has only one cluster. Omit it, or cluster more finely.")
        self._weights = {name: values[keep] for name, values in weights.items()}
        self._extra = {k: _extra(k, c, keep, notes) for k, c in given.items() if k not in weights}
        self._names = {
            k: v if isinstance(v, str) else name_of(v, "array") for k, v in options.items()
        }
        self._names |= {option: ", ".join(found) for option, found in ids.items() if found}
        self._covariates = covariates_of(formula.terms, self._factors, {})
        check_ratios(formula, self._factors)
        self._shared_notes = list(notes.lines)

    def _check(self, kinds: Kinds) -> None:
        formula, ways = self._formula, list(self._ids.get("groups", ()))
        if formula.instruments and formula.instrument is None and not kinds.linear:
            terms = [":".join(term) for term in formula.instruments]
            found = f"{len(terms)} instruments" if terms[1:] else f"the instruments {terms[0]}"
            raise FormulaError(f"The formula has {found}, and only LinearIV takes several.")
        check_roles(formula, self._parts, kinds)
        if len(ways) > 1 + kinds.linear:
            most = (
                "one or two ways" if kinds.linear else "one way; LinearIV offers two-way clusters"
            )
            raise DataError(
                f"groups lists {', '.join(ways)}, but this model clusters {most}. "
                "Choose the level at which the instrument is assigned."
            )

    def sample(self, kinds: Kinds) -> Sample:
        """Code the roles and the covariates as a model takes them, or raise if it cannot."""
        self._check(kinds)
        formula, factors, labels = self._formula, self._factors, self._labels
        self._notes.lines[:] = self._shared_notes
        coded, effects = code_roles(formula, factors, kinds), self._ids.get("absorb", {})
        covariates, instruments = self._covariates, None
        if kinds.linear:
            cell, numbers = np.arange(covariates.size), code_instruments(formula, factors)
            instruments = covariates_of(formula.instruments, factors, numbers)
        else:
            covariates, effects = _with_effects(covariates, effects), {}
            cell, examples = covariates.group(covariates.factors)
            covariates = covariates.take(examples)
        terms = [":".join(labels[code] for code in term) for term in formula.instruments]
        info = SampleInfo(
            outcome=labels[formula.outcome],
            treatment=labels[formula.treatment],
            instrument=" + ".join(terms) or None,
            covariates=tuple(":".join(term) for term in covariates.terms),
            options={k: name for k, name in self._names.items() if effects or k != "absorb"},
            notes=tuple(self._notes.lines),
        )
        freq = self._weights.get("freq_weights")
        return Sample(
            info=info,
            outcome=coded["outcome"],
            treatment=coded["treatment"],
            instrument=coded.get("instrument"),
            cell=cell,
            covariates=covariates,
            weight=self._weights.get("weights"),
            freq=None if freq is None else freq.astype(np.int64),
            groups=self._groups[0] if self._groups else None,
            extra=dict(self._extra),
            instruments=instruments,
            absorb={name: _levels(columns) for name, columns in effects.items()},
            second_groups=self._groups[1] if len(self._groups) > 1 else None,
        )
