"""Doubts about labels and identifiers: spellings that differ, and text that is not a label."""

import datetime
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.errors import DataError
from ivsensitivity._core.input.column import EXACT, MAYBE_MISSING, Column, Notes, some

_FAILED = {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#spill!", "#calc!", "err:502"}
_NAMES = ("Na", "Nan", "Nat")  # people and places
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?([/.-])\d\d?\1\d{4}|\d\d?[a-z]{3}\d{4}")
_AMOUNT = re.compile(r"[.,]\d*[1-9]|\d[,'\s]\d|[$€£¥%]")  # a fraction, thousands or a unit
_FEW = 10  # numbered categories
_MANY = 100


def _twins(column: Column, literal: Collection[Any]) -> list[Any]:
    """Return two labels that differ only in case, spacing or type."""
    assert column.words is not None
    if len(set(column.words)) == len(column.words):
        return []
    seen: dict[str, Any] = {}
    for label, word in zip(column.labels, column.words, strict=True):
        # Codes such as aB3 and Ab3 are told apart by their case.
        key = "".join(str(label).split()) if re.fullmatch(r"\S*\d\S*", word) else word
        if key in seen and not (label in literal and seen[key] in literal):
            return [seen[key], label]
        seen[key] = label
    return []


def check_labels(column: Column, notes: Notes, literal: Collection[Any] = ()) -> None:
    """Warn of labels that may be missing or the same, unless the factor spells them out."""
    if column.words is None:
        return
    column = column.used()
    name = column.name
    if failed := [label for label in column.among(_FAILED) if label not in literal]:
        raise DataError(
            f"{name.label!r} has {some(failed)}, which is a spreadsheet's error. Mend it, or set "
            f"it to missing, as in {name.without(failed)}."
        )
    doubted = [v for v in column.among(MAYBE_MISSING) if v not in literal and v not in _NAMES]
    if doubted:
        notes.warn(
            f"{name.label} has the text {some(doubted)}, which is read as a label. If it means "
            f"missing, write {name.without(doubted)}; if not, rename it."
        )
    if twins := _twins(column, literal):
        notes.warn(
            f"{name.label} has both {twins[0]!r} and {twins[1]!r}, which are read as two labels. "
            f"To make them one, write {name.series}.astype(str).str.strip().str.lower()."
        )


def check_identifier(column: Column, notes: Notes) -> None:
    """Warn of identifiers that came as floats too short to tell them apart."""
    dtype = column.values.dtype
    if dtype.kind == "f":
        exact = 2**24 if getattr(dtype, "itemsize", 8) == 4 else EXACT
        if (np.abs(column.values.to_numpy(dtype=float, na_value=0)) >= exact).any():
            notes.warn(
                f"{column.name.label} holds identifiers as floats above {exact:,}, where "
                "neighbours may already have merged. Load it as text or as integers."
            )


def _as_number_of_days(column: Column) -> str | None:
    """Return the code that turns dates into numbers, if the column holds dates."""
    dtype, code = column.values.dtype, column.name.series
    if isinstance(dtype, pd.PeriodDtype):
        return f"{code}.astype('int64')"
    if dtype.kind == "m":
        return f"{code}.dt.total_seconds()"
    if dtype.kind != "M":
        if column.words is None or column.declared:
            return None
        first = column.labels[0]
        if not isinstance(first, datetime.date) and not all(
            map(_DATE.fullmatch, column.words[:50])
        ):
            return None
    return f"pd.to_datetime({code}).map(pd.Timestamp.toordinal)"


def as_covariate(column: Column, notes: Notes) -> pd.Series:
    """Read a covariate that is neither numbers nor inside ``C()``, and warn if it is in doubt."""
    column, name = column.used(), column.name
    count = column.values.nunique() if column.words is None else len(column.words)
    if count <= 2:  # either reading gives the same model
        return column.values
    keep = f"C({name.code})" if name.in_formula else f"C({name.code}) in a formula"
    if days := _as_number_of_days(column):
        notes.warn(
            f"The covariate {name.label} holds dates, and is read as {count:,} categories. "
            f"Write {keep} to say so, or {days} for a trend."
        )
    if not column.is_numeric():
        return column.values
    strays = column.strays()
    numbers = (
        [label for label in column.labels if label not in set(strays)] if strays else column.labels
    )
    as_text = sum(isinstance(label, str | bytes) for label in numbers)
    # Stata labels some values and leaves the others as numbers; "0", "1", "2+" are just labels.
    mixed = bool(strays) and not as_text
    deliberate = len(numbers) <= _FEW if column.declared else bool(strays) and len(numbers) < 5
    if not (as_text or strays) or (deliberate and not mixed):
        return column.values
    amounts = any(_AMOUNT.search(str(label)) for label in numbers[:_MANY])
    if (amounts and not (strays and len(numbers) <= _FEW)) or (strays and len(numbers) > _MANY):
        values = column.numbers(notes)
        notes.warn(
            f"The covariate {name.label} is text, and is read as numbers. Convert it to numbers to "
            f"say so, or write {keep} for categories."
        )
        return values
    held = f"numbers and the label {some(strays)}" if strays else "numbers as text"
    convert = f"pd.to_numeric({name.series})"
    if strays:
        convert = f"pd.to_numeric({name.series}, errors='coerce'), which drops the labelled rows,"
    notes.warn(
        f"The covariate {name.label} holds {held}, and is read as {count:,} categories. "
        f"Write {keep} to say so, or {convert} for numbers."
    )
    return column.values
