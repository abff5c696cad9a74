"""Turn a formula and a data frame, or plain arrays, into a `Sample`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from patsy import ContrastMatrix, EvalEnvironment

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError, FormulaError, check_choice
from ivsensitivity._core.input.coding import check_finite, code_role, code_weights
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.expression import Coded, Expression
from ivsensitivity._core.input.formula import Formula, split_formula
from ivsensitivity._core.input.grouping import ranks
from ivsensitivity._core.input.sample import Sample, SampleInfo
from ivsensitivity._core.input.source import Source, plain

_WEIGHTS = ("weights", "freq_weights")
_SHARED_OPTIONS = (*_WEIGHTS, "groups")


def caller_namespace(eval_env: int | EvalEnvironment) -> Mapping[str, Any]:
    """Return the names visible to the caller of the function that calls this one."""
    return EvalEnvironment.capture(eval_env, reference=2).namespace


def _unboxed(value: Any) -> Any:
    return value.values if isinstance(value, Coded) else value


def _as_column(value: Any, label: str) -> pd.Series:
    """Return an evaluated factor as a column; ``C(..., levels=)`` makes it ordered."""
    values = _unboxed(value)
    column = plain(Source({label: values}).column(label))
    if not isinstance(value, Coded) or value.levels is None:
        return column
    stray = column[~column.isin(list(value.levels))]
    if len(stray):
        raise DataError(f"{label} has the value {stray.iloc[0]!r}, which is not among its levels.")
    return column.astype(object).astype(pd.CategoricalDtype(list(value.levels), ordered=True))


def _as_factor(value: Any, label: str) -> Any:
    values = _unboxed(value)
    if np.ndim(values) == 2 and np.shape(values)[1] > 1:
        numbers = np.asarray(values, dtype=float)
    else:
        column = _as_column(value, label)
        if isinstance(value, Coded) or column.dtype.kind not in "if":
            return pd.Categorical(column)
        numbers = column.to_numpy()
    check_finite(numbers, f"The covariate {label!r}")
    return numbers


def _covariates(
    formula: Formula, values: dict[str, Any], parts: dict[str, Expression], labels: dict[str, str]
) -> Covariates:
    contrasts = {}
    for code in formula.factors:
        contrast = getattr(values[code], "contrast", None)
        if isinstance(contrast, list | np.ndarray | ContrastMatrix):
            contrasts[labels[code]] = np.asarray(getattr(contrast, "matrix", contrast))
    return Covariates(
        size=len(_unboxed(values[formula.outcome])),
        factors={labels[code]: _as_factor(values[code], labels[code]) for code in formula.factors},
        terms=tuple(tuple(labels[code] for code in term) for term in formula.terms),
        sources={labels[code]: frozenset(parts[code].columns) for code in formula.factors},
        contrasts=contrasts,
    )


def _check_roles(formula: Formula, parts: dict[str, Expression], labels: dict[str, str]) -> None:
    for role, code in formula.roles.items():
        columns = parts[code].columns.keys()
        for factor in formula.factors:
            if factor == code or (columns and columns == parts[factor].columns.keys()):
                raise FormulaError(
                    f"The {role} {labels[code]!r} is also a covariate, as {labels[factor]!r}. "
                    "Remove it from the covariates."
                )


class _Rows:
    """Which rows are still in, and why the others left."""

    def __init__(self, nrows: int, weights: dict[str, Array], missing: str) -> None:
        self._raises = check_choice("missing", missing, ("drop", "raise")) == "raise"
        self._freq = weights.get("freq_weights")
        self.keep = np.ones(nrows, dtype=bool)
        for values in weights.values():
            self.keep &= values != 0
        self._weightless = ~self.keep
        self._causes: list[str] = []

    def drop(self, name: Any, absent: Array) -> bool:
        """Drop the rows where a value is absent, and say whether there were any."""
        absent = absent & ~self._weightless
        if not absent.any():
            return False
        if self._raises:
            raise DataError(
                f"{name!r} is missing in {int(absent.sum()):,} rows. "
                "Fill them in, or pass missing='drop'."
            )
        self._causes.append(str(name))
        self.keep &= ~absent
        return True

    def notes(self) -> list[str]:
        """Describe the rows that left; raise if none is left."""
        notes = []
        if self._causes:
            gone = ~self.keep & ~self._weightless
            count = f"{int(gone.sum()):,} rows"
            if self._freq is not None:
                count += f" ({np.nansum(self._freq[gone]):,.0f} observations)"
            causes = ", ".join(dict.fromkeys(self._causes))
            notes.append(f"Dropped {count} with missing values in {causes}.")
        if self._weightless.any():
            notes.append(f"{int(self._weightless.sum()):,} rows have zero weight and do not count.")
        if not self.keep.any():
            raise DataError(f"No rows are left. {' '.join(notes) or 'The data are empty.'}")
        return notes


def _evaluate(parts: dict[str, Expression], rows: _Rows, labels: dict[str, str]) -> dict[str, Any]:
    """Evaluate every factor; a transform that yields NaN costs its row and another pass."""
    while True:
        rows.notes()
        kept = rows.keep.copy()
        values = {code: part.evaluate(kept) for code, part in parts.items()}
        for code, value in values.items():
            absent = np.zeros_like(kept)
            absent[kept] = np.asarray(pd.isna(_unboxed(value))).reshape(kept.sum(), -1).any(axis=1)
            if rows.drop(labels[code], absent):
                break
        else:
            return values


def _assemble(
    formula: Formula,
    source: Source,
    caller: Mapping[str, Any],
    labels: dict[str, str],
    options: dict[str, Any],
    missing: str,
    instrument_kind: str | None,
) -> Sample:
    parts = {code: Expression(code, source, caller) for code in labels}
    _check_roles(formula, parts, labels)
    given = {name: source.option(v, name) for name, v in options.items() if v is not None}
    weights = {name: code_weights(given[name], name) for name in _WEIGHTS if name in given}
    rows = _Rows(source.nrows, weights, missing)
    for code, part in parts.items():
        for name, column in part.columns.items():
            if name in part.required:
                rows.drop(name if isinstance(name, str) else labels[code], column.isna().to_numpy())
    for name, column in given.items():
        rows.drop(name, column.isna().to_numpy())
    values = _evaluate(parts, rows, labels)

    notes, coded = rows.notes(), {}
    for role, code in formula.roles.items():
        binary = role == "treatment" or (role == "instrument" and instrument_kind == "binary")
        column = _as_column(values[code], labels[code])
        coded[role], one = code_role(column, role, labels[code], binary=binary)
        if one is not None:
            notes.append(f"The {role} {labels[code]} is coded 1 where it is {one}.")
    kept = {name: plain(column[rows.keep].reset_index(drop=True)) for name, column in given.items()}
    groups = None
    if "groups" in kept:
        groups, n_groups = ranks(kept["groups"])
        if n_groups < 2:
            raise DataError("groups has only one cluster. Omit it, or cluster more finely.")
    by_row = _covariates(formula, values, parts, labels)
    cell, examples = by_row.group(by_row.factors)
    info = SampleInfo(
        outcome=labels[formula.outcome],
        treatment=labels[formula.treatment],
        instrument=None if formula.instrument is None else labels[formula.instrument],
        covariates=tuple(":".join(term) for term in by_row.terms),
        options={
            name: options[name] if isinstance(options[name], str) else _name(options[name], "array")
            for name in given
        },
        notes=tuple(notes),
    )
    return Sample(
        info=info,
        outcome=coded["outcome"],
        treatment=coded["treatment"],
        instrument=coded.get("instrument"),
        cell=cell,
        covariates=by_row.take(examples),
        weight=weights["weights"][rows.keep] if "weights" in weights else None,
        freq=weights["freq_weights"][rows.keep].astype(np.int64)
        if "freq_weights" in kept
        else None,
        groups=groups,
        extra={name: column for name, column in kept.items() if name not in _SHARED_OPTIONS},
    )


def read_formula(
    formula: str,
    data: Any,
    caller: Mapping[str, Any],
    *,
    missing: str = "drop",
    instrument_kind: str | None = "binary",
    **options: Any,
) -> Sample:
    """Read a formula's variables from ``data``.

    ``instrument_kind`` is "binary", "numeric", or None for a formula without one. Each of
    ``options`` is a column name, an array or None. Those other than weights, freq_weights and
    groups come back, aligned, in ``Sample.extra``.
    """
    parsed = split_formula(formula, instrument=instrument_kind is not None)
    labels = {code: code for code in (*parsed.roles.values(), *parsed.factors)}
    return _assemble(parsed, Source(data), caller, labels, options, missing, instrument_kind)


def _name(values: Any, default: str) -> str:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


def _exog_columns(exog: Any) -> list[tuple[str, Any]]:
    if exog is None:
        return []
    if isinstance(exog, pd.DataFrame):
        return [(str(name), column) for name, column in exog.items()]
    if isinstance(exog, Mapping) or hasattr(exog, "schema"):
        source = Source(exog)
        return [(str(name), exog[name]) for name in source.names]
    if np.ndim(exog) == 1:
        return [(_name(exog, "x1"), exog)]
    return [(f"x{k + 1}", column) for k, column in enumerate(np.asarray(exog).T)]


def read_arrays(
    endog: Any,
    treatment: Any,
    instrument: Any,
    exog: Any,
    *,
    missing: str = "drop",
    instrument_kind: str | None = "binary",
    **options: Any,
) -> Sample:
    """Read arrays, as `read_formula` reads a formula."""
    for option, value in options.items():
        if isinstance(value, str):
            raise TypeError(f"{option} must be an array here. Column names need from_formula.")
    roles = [(_name(endog, "y"), endog), (_name(treatment, "d"), treatment)]
    if instrument_kind is not None:
        roles.append((_name(instrument, "z"), instrument))
    covariates = _exog_columns(exog)
    names = [name for name, _ in covariates]
    for name, column in covariates:
        if names.count(name) > 1:
            raise DataError(f"exog has more than one column called {name!r}. Rename one.")
        if any(name == role and np.array_equal(column, values) for role, values in roles):
            raise DataError(f"{name!r} is also a covariate. Remove it from exog.")
    columns = roles + covariates
    source = Source({k: values for k, (_, values) in enumerate(columns)})
    for name, values in columns:
        source.align(values, repr(name))  # so that an error shows the name, not the position
    codes = [f"Q({k})" for k in source.names]
    formula = Formula(
        codes[0],
        codes[1],
        codes[2] if len(roles) == 3 else None,
        tuple((code,) for code in codes[len(roles) :]),
    )
    labels = {code: name for code, (name, _) in zip(codes, columns, strict=True)}
    return _assemble(formula, source, {}, labels, options, missing, instrument_kind)
