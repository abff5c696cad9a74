"""Code the outcome, the treatment and the instrument as numbers, and say how."""

from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.input.source import plain

_PAIRS = [("no", "yes"), ("false", "true"), ("n", "y"), ("f", "t")]
_WORDS = {word: value for pair in _PAIRS for value, word in enumerate(pair)}


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else repr(value)


def _some(values: list[Any]) -> str:
    return ", ".join(map(_shown, values[:5])) + (", ..." if len(values) > 5 else "")


def _distinct(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return each row's position among the distinct values, and those values."""
    codes, labels = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    return codes, labels.tolist()


def _read_labels(labels: list[Any], ordered: bool) -> Array | None:
    """Return the number that each label stands for, or None where that is not evident."""
    words = [str(label).strip().lower() for label in labels]
    if any(set(words) <= {*pair, "0", "1"} for pair in _PAIRS):
        return np.array([_WORDS.get(word, word) for word in words], dtype=float)
    try:
        return np.array(words, dtype=float)
    except ValueError:
        return np.arange(2.0) if ordered and len(labels) == 2 else None


def _numbers(column: pd.Series, label: str, name: str, binary: bool) -> tuple[Array, str | None]:
    """Return the values as floats, with the label that became the largest where they were text."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float), None
    codes, labels = _distinct(column)
    values = _read_labels(labels, bool(getattr(column.dtype, "ordered", False)))
    if values is not None:
        return values[codes], _shown(labels[int(values.argmax())])
    if len(labels) == 1:
        raise DataError(f"{label} is constant: it is always {_some(labels)}.")
    example = f"I({name} == {labels[-1]!r})"
    if len(labels) == 2:
        raise DataError(
            f"{label} has two labels, {_some(labels)}, with no evident order. "
            f"Say which is 1, as in {example}."
        )
    raise DataError(
        f"{label} has {len(labels):,} labels ({_some(labels)}), but must be "
        f"{'binary' if binary else 'numeric or binary'}. Recode it, as in {example} or "
        "I(educ >= 16)."
    )


def check_finite(values: Array, label: str) -> None:
    """Raise if there are infinite values."""
    bad = int(np.count_nonzero(~np.isfinite(values)))
    if bad:
        raise DataError(f"{label} is infinite in {bad:,} rows. Drop or recode those rows.")


def code_role(column: pd.Series, role: str, name: str, *, binary: bool) -> tuple[Array, str | None]:
    """Code a role as 0/1 integers or as floats. Also return which value is 1, if recoded."""
    label = f"The {role} {name!r}"
    values, top = _numbers(plain(column), label, name, binary)
    check_finite(values, label)
    low, high = float(values.min()), float(values.max())
    if low == high:
        raise DataError(f"{label} is constant: it is always {top or _shown(low)}.")
    two_valued = bool(np.all((values == low) | (values == high)))
    zero_one = two_valued and (low, high) == (0, 1)
    if not binary:
        return values, top if zero_one else None
    if not two_valued:
        distinct = np.unique(values).tolist()
        raise DataError(
            f"{label} takes {len(distinct):,} values ({_some(distinct)}), but must be binary. "
            "Split it at a threshold in the formula, as in I(educ >= 16)."
        )
    return (values == high).astype(np.int64), top or (None if zero_one else _shown(high))


def code_weights(column: pd.Series, option: str) -> Array:
    """Return weights or row counts as floats, with NaN where they are missing."""
    column = plain(column)
    if column.dtype.kind not in "biuf" and column.notna().any():
        raise DataError(f"{option} must be numbers; they have type {column.dtype}.")
    values = column.to_numpy(dtype=float, na_value=np.nan)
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
