"""Turn a formula and a data frame, or plain arrays, into a `Sample`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from patsy import ContrastMatrix, EvalEnvironment

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError, FormulaError, caller_depth, check_choice
from ivsensitivity._core.input.coding import check_finite, code_role, code_weights
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.expression import Coded, Expression
from ivsensitivity._core.input.formula import Formula, factors_of, split_formula
from ivsensitivity._core.input.grouping import group_rows
from ivsensitivity._core.input.sample import Kinds, Sample, SampleInfo
from ivsensitivity._core.input.source import Source, is_table, name_of, named_columns, plain

Terms = tuple[tuple[str, ...], ...]

_WEIGHTS = ("weights", "freq_weights")
_IDENTIFIERS = ("groups", "absorb")


def caller_namespace(eval_env: int | EvalEnvironment) -> Mapping[str, Any]:
    """Return the names visible to the first caller outside this package, or to its callers."""
    return EvalEnvironment.capture(eval_env, reference=caller_depth()).namespace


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
    terms: Terms, values: dict[str, Any], parts: dict[str, Expression], labels: dict[str, str]
) -> Covariates:
    codes, contrasts = factors_of(terms), {}
    for code in codes:
        contrast = getattr(values[code], "contrast", None)
        if isinstance(contrast, list | np.ndarray | ContrastMatrix):
            contrasts[labels[code]] = np.asarray(getattr(contrast, "matrix", contrast))
    return Covariates(
        size=len(_unboxed(next(iter(values.values())))),
        factors={labels[code]: _as_factor(values[code], labels[code]) for code in codes},
        terms=tuple(tuple(labels[code] for code in term) for term in terms),
        sources={labels[code]: frozenset(parts[code].columns) for code in codes},
        contrasts=contrasts,
    )


def _check_roles(
    formula: Formula, parts: dict[str, Expression], labels: dict[str, str], linear: bool
) -> None:
    for term in formula.instruments:
        if set(term) in map(set, formula.terms):
            raise FormulaError(
                f"The instrument {':'.join(labels[code] for code in term)!r} is also a covariate. "
                "Remove it from the covariates."
            )
    for role, code in formula.roles.items():
        if linear and role == "instrument":
            continue  # a running variable, or its slope on each side, is a proper control
        columns = parts[code].columns.keys()
        for factor in formula.factors:
            if factor == code or (columns and columns == parts[factor].columns.keys()):
                other = " LinearIV takes a running variable." if role == "instrument" else ""
                raise FormulaError(
                    f"The {role} {labels[code]!r} is also a covariate, as {labels[factor]!r}. "
                    f"Remove it from the covariates.{other}"
                )


def _code_instruments(
    formula: Formula, values: dict[str, Any], labels: dict[str, str], notes: list[str]
) -> dict[str, Any]:
    """Code a regression's instruments as numbers, but for those that are sets of dummies."""
    coded = dict(values)
    for code in factors_of(formula.instruments):
        value = _unboxed(values[code])
        if np.ndim(value) == 2 and np.shape(value)[1] > 1:
            continue
        column = _as_column(values[code], labels[code])
        boxed = isinstance(values[code], Coded)
        if boxed or column.dtype.kind not in "biuf":
            alone = code == formula.instrument
            if (
                not alone and (boxed or (code,) not in formula.instruments)
            ) or column.nunique() > 2:
                continue
        elif (code,) not in formula.instruments:
            continue  # recoding one factor would change what an interaction spans
        kind = "binary" if boxed else "linear"
        numbers, note = code_role(column, "instrument", labels[code], kind)
        coded[code] = numbers.astype(float, copy=False)
        notes += [note] if note else []
    return coded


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
    kinds: Kinds,
) -> Sample:
    parts = {code: Expression(code, source, caller) for code in labels}
    _check_roles(formula, parts, labels, kinds.linear)
    options = {name: value for name, value in options.items() if value is not None}
    ids = {k: source.identifiers(options[k], k) for k in _IDENTIFIERS if k in options}
    if len(ids.get("groups", ())) > 1 + kinds.linear:
        most = "one or two ways" if kinds.linear else "one way; LinearIV offers two-way clusters"
        raise DataError(
            f"groups lists {', '.join(ids['groups'])}, but this model clusters {most}. "
            "Choose the level at which the instrument is assigned."
        )
    given = {name: source.option(v, name) for name, v in options.items() if name not in ids}
    weights = {name: code_weights(given[name], name) for name in _WEIGHTS if name in given}
    rows = _Rows(source.nrows, weights, missing)
    for code, part in parts.items():
        for name, column in part.columns.items():
            if name in part.required:
                rows.drop(name if isinstance(name, str) else labels[code], column.isna().to_numpy())
    for name, column in given.items():
        rows.drop(name, column.isna().to_numpy())
    for option, found in ids.items():
        for column in (column for columns in found.values() for column in columns):
            rows.drop(option, column.isna().to_numpy())
    values = _evaluate(parts, rows, labels)

    notes, coded = rows.notes(), {}
    kind = {"outcome": "numeric", "treatment": kinds.treatment, "instrument": kinds.instrument}
    for role, code in formula.roles.items():
        if role != "instrument" or not kinds.linear:
            column = _as_column(values[code], labels[code])
            coded[role], note = code_role(
                column,
                role,
                labels[code],
                str(kind[role]),
                role == "treatment" and kinds.constant_treatment,
            )
            notes += [note] if note else []

    def kept(column: pd.Series) -> pd.Series:
        return plain(column if rows.keep.all() else column[rows.keep].reset_index(drop=True))

    size = len(coded["outcome"])
    levels = {
        option: {name: group_rows(map(kept, found[name]), size)[0] for name in found}
        for option, found in ids.items()
    }
    groups = list(levels.get("groups", {}).values())
    if any(way.max() == 0 for way in groups):
        raise DataError("groups has only one cluster. Omit it, or cluster more finely.")
    covariates, instruments = _covariates(formula.terms, values, parts, labels), None
    if kinds.linear:
        numbers = _code_instruments(formula, values, labels, notes)
        cell, instruments = (
            np.arange(size),
            _covariates(formula.instruments, numbers, parts, labels),
        )
    else:
        cell, examples = covariates.group(covariates.factors)
        covariates = covariates.take(examples)
    names = {k: v if isinstance(v, str) else name_of(v, "array") for k, v in options.items()}
    names |= {option: ", ".join(found) for option, found in ids.items()}
    info = SampleInfo(
        outcome=labels[formula.outcome],
        treatment=labels[formula.treatment],
        instrument=" + ".join(":".join(map(labels.__getitem__, t)) for t in formula.instruments)
        or None,
        covariates=tuple(":".join(term) for term in covariates.terms),
        options={option: name for option, name in names.items() if name},
        notes=tuple(notes),
    )
    return Sample(
        info=info,
        outcome=coded["outcome"],
        treatment=coded["treatment"],
        instrument=coded.get("instrument"),
        cell=cell,
        covariates=covariates,
        weight=weights["weights"][rows.keep] if "weights" in weights else None,
        freq=weights["freq_weights"][rows.keep].astype(np.int64)
        if "freq_weights" in weights
        else None,
        groups=groups[0] if groups else None,
        extra={name: kept(column) for name, column in given.items() if name not in weights},
        instruments=instruments,
        absorb=levels.get("absorb", {}),
        second_groups=groups[1] if len(groups) > 1 else None,
    )


def read_formula(
    formula: str,
    data: Any,
    caller: Mapping[str, Any],
    *,
    missing: str = "drop",
    kinds: Kinds | None = None,
    instrument_kind: Any = "binary",
    **options: Any,
) -> Sample:
    """Read a formula's variables from ``data``.

    Each of ``options`` is a column name, an array or None; groups and absorb may list several.
    Those that a `Sample` has no field for come back, aligned, in ``Sample.extra``.
    """
    kinds = kinds or Kinds(instrument=instrument_kind)
    parsed = split_formula(formula, instrument=kinds.instrument is not None, many=kinds.linear)
    labels = {code: code for code in parsed.codes}
    return _assemble(parsed, Source(data), caller, labels, options, missing, kinds)


def read_arrays(
    endog: Any,
    treatment: Any,
    instrument: Any,
    exog: Any,
    *,
    missing: str = "drop",
    kinds: Kinds | None = None,
    instrument_kind: Any = "binary",
    **options: Any,
) -> Sample:
    """Read arrays, as `read_formula` reads a formula."""
    kinds = kinds or Kinds(instrument=instrument_kind)
    for option, value in options.items():
        few = isinstance(value, list | tuple) and 0 < len(value) < min(10, len(endog))
        if isinstance(value[0] if few else value, str):
            raise TypeError(f"{option} must be an array here. Column names need from_formula.")
    roles = [(name_of(endog, "y"), endog), (name_of(treatment, "d"), treatment)]
    if kinds.instrument is not None:
        several = named_columns(instrument, "z") if is_table(instrument) else []
        if len(several) > 1 and not kinds.linear:
            raise DataError(
                f"The instrument must be one column of values; it has {len(several)}. "
                "LinearIV takes several instruments."
            )
        roles += several if len(several) > 1 else [(name_of(instrument, "z"), instrument)]
    covariates = named_columns(exog, "x")
    for option, found in (("exog", covariates), ("instrument", roles[2:])):
        names = [name for name, _ in found]
        if twice := [name for name in names if names.count(name) > 1]:
            raise DataError(f"{option} has more than one column called {twice[0]!r}. Rename one.")
    for name, column in covariates:
        if any(name == role and np.array_equal(column, values) for role, values in roles):
            raise DataError(f"{name!r} is also a covariate. Remove it from exog.")
    columns = roles + covariates
    source = Source({k: values for k, (_, values) in enumerate(columns)})
    for name, values in columns:
        source.align(values, repr(name))  # so that an error shows the name, not the position
    codes = [f"Q({k})" for k in source.names]
    terms = tuple((code,) for code in codes)
    formula = Formula(codes[0], codes[1], terms[2 : len(roles)], terms[len(roles) :])
    labels = {code: name for code, (name, _) in zip(codes, columns, strict=True)}
    return _assemble(formula, source, {}, labels, options, missing, kinds)
