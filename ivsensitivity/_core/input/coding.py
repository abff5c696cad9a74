"""Turn a column into an outcome, a treatment, an instrument or weights, and say how."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.input.column import MAYBE_MISSING, Column, Name, Notes, shown, some
from ivsensitivity._core.input.expression import Expression
from ivsensitivity._core.input.sample import Kinds

_NO = {"no", "false", "n", "f", "0", "control", "untreated", "nein", "non", "não", "nao", "nee"}
_YES = {"yes", "true", "y", "t", "1", "treated", "treatment", "ja", "oui", "sí", "sì", "si", "sim"}
# The code that Stata's numlabel, SPSS and codebooks put beside a label: "1. Yes", "Yes (1)".
_CODE = re.compile(r"^[(\[]?-?\d+[)\]]?[ .:=-]*(?=[^\W\d]{2})| ?[(\[]-?\d+[)\]]$")
_NO_ANSWER = re.compile(
    r"(don.?t|do not|doesn.?t|does not) know.*|dk|refus\w+|missing|unknown|no (answer|response)"
    r"|not (applicable|asked|stated|sure|in universe)|inapplicable|niu|prefer not.*|#.*[!?]"
)
# What surveys use for an answer that is missing.
_MISSING_CODES = {8, 9, 88, 97, 98, 99, 998, 999, 9999, -7, -8, -9, -88, -98, -99, -999, -9999}


def _words(column: Column) -> list[str]:
    return [] if column.words is None else [_CODE.sub("", word) for word in column.words]


def _answers(words: list[str]) -> Array:
    """Return 1 for each word that says yes, 0 for each that says no, and NaN for the others."""
    short = [re.sub(r"^([01])\.0$", r"\1", word) for word in words]
    if len(words) == 2:  # among more, "Yes, once" and "Yes, often" may be doses
        short = [re.sub(r"^(yes|no),.*", r"\1", word) for word in short]
    values = np.array([1.0 if w in _YES else 0.0 if w in _NO else np.nan for w in short])
    for k, word in enumerate(words if len(words) == 2 else []):
        if word in (f"not {words[1 - k]}", f"no {words[1 - k]}"):
            return np.array([k, 1.0 - k])
        if word in ("yes", "no") and re.fullmatch(r"-?\d(\.0)?", words[1 - k]):
            values[1 - k] = 1 - values[k]  # a file that labels only one of two codes
    return values


def has_answers(column: Column) -> bool:
    """Say whether labels that are not numbers include both a yes and a no."""
    if column.words is None or len(column.words) > 20 or column.is_numeric():
        return False
    return {0.0, 1.0} <= set(_answers(_words(column)))


def _too_many(role: str, name: Name, comparison: str, kinds: Kinds) -> str:
    """Say what to do with a role that has more than two values."""
    cut = name.compared(comparison)
    if role == "instrument":
        return f"LinearIV takes any instrument. Or cut it in two, which is harmless, as in {cut}."
    if role == "outcome":
        return f"Replace them by numbers, or choose one, as in {cut}."
    if kinds.instrument is None:
        return (
            f"Compare two of its values, or cut it in two, as in {cut}. If there is an instrument, "
            "use IVBreakdown or LinearIV instead: there a cut can break exclusion."
        )
    return (
        "IVBreakdown takes an ordered treatment, and LinearIV any numeric one: give it as numbers "
        f"or an ordered categorical. Cutting a treatment in two, as in {cut}, can break exclusion."
    )


def _scores(column: Column, role: str, part: Expression, kind: str, kinds: Kinds) -> Array:
    """Return the number that each label stands for, where the labels are not all numbers."""
    name, labels, words = part.name, column.labels, _words(column)
    label, answers = f"The {role} {name.label!r}", _answers(words)
    if not np.isnan(answers).any():
        return answers
    if len(labels) == 1:
        raise DataError(f"{label} is constant: it is always {some(labels)}.")
    unknown = [bool(_NO_ANSWER.fullmatch(word)) or word in MAYBE_MISSING for word in words]
    others = np.isnan(answers) if has_answers(column) else np.array(unknown)
    scored = len(labels) == 2 or (role == "treatment" and kind != "binary")
    ordered = scored and column.values.cat.ordered
    # No, Sometimes, Yes is a scale; No, Yes, Maybe is not.
    is_scale = len(labels) == 2 or (not any(unknown) and (answers[0], answers[-1]) == (0, 1))
    if others.any() and not (ordered and is_scale):
        left = [value for value, other in zip(labels, others, strict=True) if other]
        raise DataError(
            f"{label} has the labels {some(labels)}. If {some(left)} is not an answer, set it to "
            f"missing, as in {name.without(left)}."
        )
    if ordered:
        if re.fullmatch(rf"(un|non|in|dis)[- ]?{re.escape(words[0])}", words[-1]):
            part.notes.warn(
                f"The {role} {name.label} is highest where it is {labels[-1]!r}, the later of its "
                f"levels. For the reverse write {name.compared(f'== {labels[0]!r}')}."
            )
        if len(labels) > 2:
            part.notes.add(f"The {role} {name.label} is scored 0, 1, 2, ... for {some(labels)}.")
        return np.arange(float(len(labels)))
    if len(labels) == 2:
        raise DataError(
            f"{label} has two labels, {some(labels)}, with no evident order. "
            f"Say which is 1, as in {name.compared(f'== {labels[-1]!r}')}."
        )
    raise DataError(
        f"{label} has {len(labels):,} labels ({some(labels)}), but must be "
        f"{'binary' if kind == 'binary' else 'numeric or binary'}. "
        + _too_many(role, name, f"== {labels[-1]!r}", kinds)
    )


def _numbers(
    column: Column, role: str, part: Expression, kind: str, kinds: Kinds
) -> tuple[Array, Any]:
    """Return the values as floats, with the label of the largest if they were labels."""
    if column.values.dtype.kind in "mM" or isinstance(column.values.dtype, pd.PeriodDtype):
        column = Column.of(column.values.astype(object), column.name, part.notes)
    column = column.used()
    if column.words is None:
        return column.values.to_numpy(dtype=float), None
    codes, few = column.values.cat.codes.to_numpy(), len(column.words) <= 2
    numeric = not column.strays() if few or has_answers(column) else column.is_numeric()
    if numeric and not (len(column.words) <= 20 and _all_answers(column)):
        values = column.numbers(Notes() if few else part.notes).to_numpy()
        if np.isnan(values).any():
            raise DataError(
                f"The {role} {part.name.label!r} has the text 'NA' or the like. Set it to missing, "
                f"as in pd.to_numeric({part.name.series}, errors='coerce')."
            )
    else:
        values = _scores(column, role, part, kind, kinds)[codes]
    return values, column.labels[codes[values.argmax()]]


def _all_answers(column: Column) -> bool:
    return not np.isnan(_answers(_words(column))).any()


def _missing_codes(values: Array) -> list[Any]:
    """Return the values that look like codes for missing among those of a yes-or-no question."""
    if len(np.unique(values[:100])) > 5:
        return []
    found = set(np.unique(values).tolist())
    binary = found - _MISSING_CODES in ({0, 1}, {1, 2})
    return sorted(map(int, found & _MISSING_CODES)) if binary else []


def check_finite(values: Array, label: str) -> None:
    """Raise if there are infinite values."""
    bad = int(np.count_nonzero(~np.isfinite(values)))
    if bad:
        raise DataError(f"{label} is infinite in {bad:,} rows. Drop or recode those rows.")


def _many_valued(values: Array, role: str, part: Expression, kind: str, kinds: Kinds) -> Array:
    name, codes = part.name, _missing_codes(values)
    advice = f"If {some(codes)} stands for missing, write {name.without(codes)}." if codes else ""
    if kind == "binary":
        distinct = np.unique(values).tolist()
        middle = float(np.clip(np.median(values), distinct[1], distinct[-1]))
        raise DataError(
            f"The {role} {name.label!r} takes {len(distinct):,} values ({some(distinct)}), but "
            f"must be binary. {advice or _too_many(role, name, f'>= {middle:g}', kinds)}"
        )
    if codes:
        part.notes.warn(f"The {role} {name.label} is two-valued but for {some(codes)}. {advice}")
    return values


def code_role(column: Column, role: str, part: Expression, kind: str, kinds: Kinds) -> Array:
    """Code a role as one of the `Kinds`, which gives 0/1 integers or floats, and note how."""
    label, notes = part.name.label, part.notes
    values, top = _numbers(column, role, part, kind, kinds)
    check_finite(values, f"The {role} {label!r}")
    low, high = float(values.min()), float(values.max())
    one = shown(high if top is None else top)
    if low == high and not (role == "treatment" and kinds.constant_treatment):
        raise DataError(f"The {role} {label!r} is constant: it is always {one}.")
    if low == high:
        return values
    if not np.all((values == low) | (values == high)):
        return _many_valued(values, role, part, kind, kinds)
    zero_one = (low, high) == (0, 1)
    if kind == "linear" and (low, high) not in ((0, 1), (1, 2), (-1, 1)):
        notes.add(f"The {role} {label} is {low:g} or {high:g}, and 2SLS keeps that scale.")
        return values
    if kind == "numeric" and not zero_one:
        return values
    if (low, high) == (-1, 1) and top is None:
        notes.add(f"The {role} {label} is coded 1 where it is 1, and 0 where it is -1.")
    elif top is not None or not zero_one:
        notes.add(f"The {role} {label} is coded 1 where it is {one}.")
    return (values == high).astype(np.int64 if kind in ("binary", "ordered") else float)


def code_weights(column: Column, option: str, notes: Notes) -> Array:
    """Return weights or row counts as floats, with NaN where they are missing."""
    given = column.take(np.ones(len(column.values), dtype=bool)).numbers(notes)
    if given.dtype.kind not in "biuf":
        raise DataError(f"{option} must be numbers; they have type {given.dtype}.")
    values = given.to_numpy(dtype=float, na_value=np.nan)
    known = values[~np.isnan(values)]
    check_finite(known, option)
    if np.any(known < 0):
        raise DataError(f"{option} must not be negative; the smallest is {known.min():g}.")
    if option == "freq_weights" and np.any(known != np.round(known)):
        raise DataError(
            "freq_weights are row counts and must be whole numbers. "
            "Pass sampling weights as weights."
        )
    if option == "freq_weights" and known.sum() > 2**53:
        raise DataError("freq_weights add up to more than 2**53 rows, too many to count exactly.")
    return values
