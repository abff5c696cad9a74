"""Compute a part of a factor as its user would in the whole frame, before any row is dropped."""

from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import FormulaError
from ivsensitivity._core.input.expression import Expression, agree


def _on(part: Expression, rows: Array) -> Any:
    result = part.evaluate(rows, part.take(rows))
    if isinstance(result, list) and part.columns and len(result) == rows.sum():
        return pd.Series(result, dtype=object)
    return result


def has_rows(value: Any, nrows: int) -> bool:
    """Say whether a result has a value, or a row of values, for each row."""
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (nrows,)


def in_order(value: Any, given: pd.Index | None) -> Any:
    """Undo the reordering of rows that sorting or a grouped window leaves in a result's index."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    position = value.index.get_level_values(-1)
    moved = position.dtype.kind == "i" and not position.is_monotonic_increasing
    if moved and position.is_unique and (given is None or not value.index.equals(given)):
        value = value.iloc[np.argsort(position)]
    return value.reset_index(drop=True)


def _pick(value: Any, rows: Array) -> Any:
    return np.asarray(in_order(value, None))[rows]


def reads_other_rows(part: Expression) -> bool:
    """Say whether a row's result changes when others are left out."""
    if part.is_across or any(map(reads_other_rows, part.earlier)):
        return True
    rows = part.complete
    fewer = rows & (np.cumsum(rows) % 3 > 0)
    try:
        result, other = _on(part, rows), _on(part, fewer)
    except FormulaError:
        return True
    by_row = has_rows(result, int(rows.sum())) and has_rows(other, int(fewer.sum()))
    return by_row and not agree(_pick(result, fewer[rows]), in_order(other, None))


def _spread(value: Any, rows: Array) -> Any:
    """Put results back in their rows, and leave the other rows missing."""
    value = in_order(value, None)
    values = pd.DataFrame(value) if np.ndim(value) == 2 else pd.Series(value)
    if isinstance(values, pd.Series) and values.dtype.kind in "biu":
        values = values.convert_dtypes()  # integers with gaps would become floats
    spread = values.set_axis(np.flatnonzero(rows)).reindex(range(len(rows)))
    return spread.to_numpy() if isinstance(value, np.ndarray) and value.ndim == 2 else spread


def precompute(part: Expression) -> Any:
    """Return a part's value on all the rows.

    A lag has a value where its column has none, but a function of each row alone has not. Where
    there are missing values and the function is not known, it is tried with and without them.
    """
    everything, complete = np.ones(part.nrows, dtype=bool), part.complete
    if part.is_across or complete.all():
        return _on(part, everything)
    known = _on(part, complete)
    if isinstance(known, int) and known == complete.sum():  # len(x), as in a trend
        return _on(part, everything)
    if not has_rows(known, int(complete.sum())):
        return known
    try:
        whole = _on(part, everything)
    except FormulaError:
        return _spread(known, complete)
    # A NumPy median of a column with gaps is NaN, which leaves one value in every row.
    if has_rows(whole, part.nrows) and pd.DataFrame(whole).nunique().max() > 1:
        differs = not agree(_pick(whole, complete), in_order(known, None))
        if (differs or np.asarray(whole).dtype.kind == "f") and reads_other_rows(part):
            return whole
    return _spread(known, complete)
