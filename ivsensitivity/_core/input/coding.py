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


def _read_labels(labels: list[Any]) -> Array | None:
    """Return the number that each label stands for, or None where that is not evident."""
    words = [str(label).strip().lower() for label in labels]
    if any(set(words) <= {*pair, "0", "1"} for pair in _PAIRS):
        return np.array([_WORDS.get(word, word) for word in words], dtype=float)
    try:
        return np.array(words, dtype=float)
    except ValueError:
        return None


def _too_many(role: str, name: str, example: Any) -> str:
    """Say what to do with a treatment or an instrument that has more than two values."""
    cut = f"I({name} {'==' if isinstance(example, str) else '>='} {_shown(example)})"
    if role == "instrument":
        return f"LinearIV takes any instrument. Or cut it in two, which is harmless, as in {cut}."
    return (
        "With an instrument, IVBreakdown takes an ordered treatment, and LinearIV any numeric one. "
        f"Cutting a treatment in two, as in {cut}, can break exclusion."
    )


def _numbers(column: pd.Series, role: str, name: str, kind: str) -> tuple[Array, list[Any] | None]:
    """Return the values as floats, and where they were text, the labels from least to greatest."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float), None
    label = f"The {role} {name!r}"
    codes, labels = _distinct(column)
    values = _read_labels(labels)
    scored = len(labels) == 2 or (role == "treatment" and kind != "binary")
    if values is None and scored and getattr(column.dtype, "ordered", False):
        values = np.arange(float(len(labels)))
    if values is not None:
        return values[codes], [labels[k] for k in np.argsort(values, kind="stable")]
    if len(labels) == 1:
        raise DataError(f"{label} is constant: it is always {_some(labels)}.")
    example = f"I({name} == {labels[-1]!r})"
    if len(labels) == 2:
        raise DataError(
            f"{label} has two labels, {_some(labels)}, with no evident order. "
            f"Say which is 1, as in {example}."
        )
    advice = f"Recode it, as in {example}."
    if role != "outcome":
        advice = _too_many(role, name, labels[-1])
    raise DataError(
        f"{label} has {len(labels):,} labels ({_some(labels)}), but must be "
        f"{'binary' if kind == 'binary' else 'numeric or binary'}. {advice}"
    )


def check_finite(values: Array, label: str) -> None:
    """Raise if there are infinite values."""
    bad = int(np.count_nonzero(~np.isfinite(values)))
    if bad:
        raise DataError(f"{label} is infinite in {bad:,} rows. Drop or recode those rows.")


def code_role(
    column: pd.Series, role: str, name: str, kind: str, constant: bool = False
) -> tuple[Array, str | None]:
    """Code a role as one of the `Kinds`: 0/1 integers, or floats. Also say how it was recoded."""
    label = f"The {role} {name!r}"
    values, labels = _numbers(plain(column), role, name, kind)
    check_finite(values, label)
    low, high = float(values.min()), float(values.max())
    top = _shown(labels[-1] if labels else high)
    if low == high and constant:
        return values, None
    if low == high:
        raise DataError(f"{label} is constant: it is always {top}.")
    if not np.all((values == low) | (values == high)):
        if kind == "binary":
            distinct = np.unique(values).tolist()
            raise DataError(
                f"{label} takes {len(distinct):,} values ({_some(distinct)}), but must be binary. "
                + _too_many(role, name, distinct[len(distinct) // 2])
            )
        if labels and _read_labels(labels) is None:
            return values, f"The {role} {name} is scored 0, 1, 2, ... for {_some(labels)}."
        return values, None
    zero_one = (low, high) == (0, 1)
    note = None if zero_one and not labels else f"The {role} {name} is coded 1 where it is {top}."
    if kind in ("binary", "ordered"):
        return (values == high).astype(np.int64), note
    if zero_one or (kind == "linear" and (low, high) in ((1, 2), (-1, 1))):
        return (values == high).astype(float), note
    if kind == "linear":
        return values, f"The {role} {name} is {low:g} or {high:g}, and keeps that scale."
    return values, None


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
