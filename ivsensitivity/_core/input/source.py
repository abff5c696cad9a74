"""Find single columns in whatever holds the data."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.errors import DataError, suggest
from ivsensitivity._core.input.column import EXACT, Column, Name, Notes
from ivsensitivity._core.input.spelling import code_of


def _from_arrow(values: Any) -> Any:
    """Convert a polars or pyarrow column, through a list where pandas would round its integers."""
    try:
        converted = values.to_pandas()
        if np.ndim(converted) > 1 or converted.dtype.kind != "f":
            return converted
        if not (converted.abs() >= EXACT).any():
            return converted
    except (ImportError, ValueError, NotImplementedError):  # no pyarrow, or a type that it lacks
        pass
    return values.to_pylist() if hasattr(values, "to_pylist") else values.to_list()


def as_series(values: Any, label: str) -> pd.Series:
    """Return values as a Series on a default index, with every digit of their integers."""
    if hasattr(values, "to_pandas"):
        values = _from_arrow(values)
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    if isinstance(values, list | tuple):
        values = np.array(values, dtype=object)
    shape = np.shape(values)
    if len(shape) == 2 and shape[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
    elif len(shape) != 1:
        raise DataError(f"{label} must be one column of values; it has shape {shape}.")
    return pd.Series(values).reset_index(drop=True)


class Source:
    """A pandas, polars or pyarrow table, or a mapping of columns, read a column at a time."""

    def __init__(self, data: Any, shown: Mapping[Any, Name] | None = None) -> None:
        self._data, self._shown = data, shown or {}
        self._read: dict[Any, Column] = {}
        self.notes = Notes()
        self.index: pd.Index | None = None
        self._levels: list[Any] = []
        if isinstance(data, pd.DataFrame):
            self.index, self.nrows = data.index, len(data)
            self._levels = [n for n in data.index.names if n is not None and n not in data.columns]
            names = [*data.columns, *self._levels]
        elif isinstance(data, Mapping):
            names = list(data)
            indexed = (v for v in data.values() if isinstance(v, pd.Series | pd.DataFrame))
            self.index = next((values.index for values in indexed), None)
            self.nrows = len(data[names[0]]) if names and np.ndim(data[names[0]]) else 0
        elif hasattr(data, "shape") and hasattr(data, "schema"):
            names = list(getattr(data, "column_names", None) or data.columns)
            self.nrows = data.shape[0]
        else:
            raise TypeError(
                "data must be a pandas, polars or pyarrow table, or a dict of columns, "
                f"not {type(data).__name__}. Collect a lazy frame first."
            )
        self.names = names
        # Python's parser normalises identifiers, so the micro sign arrives as a Greek mu.
        self._keys = {unicodedata.normalize("NFKC", n): n for n in names if isinstance(n, str)}
        self._keys.update({name: name for name in names})

    def __contains__(self, name: Any) -> bool:
        return name in self._keys

    def column(self, name: Any, literal: Collection[Any] = frozenset()) -> Column:
        """Return a column by name; see `Column.of`."""
        if name not in self:
            raise DataError(f"The data have no column {name!r}. {suggest(name, self.names)}")
        key = self._keys[name]
        if self.names.count(key) > 1:
            raise DataError(f"The data have more than one column called {name!r}. Rename one.")
        if (key, literal) not in self._read:
            shown = self._shown.get(key) or Name(str(key), code_of(key))
            in_index = key in self._levels
            values = self._data.index.get_level_values(key) if in_index else self._data[key]
            aligned = self.align(values, f"Column {shown.label!r}")
            self._read[key, literal] = Column.of(aligned, shown, self.notes, literal)
        return self._read[key, literal]

    def align(self, values: Any, label: str) -> pd.Series:
        """Return outside values as a column, after checking that they line up with the rows."""
        column = as_series(values, label)
        if len(column) != self.nrows:
            raise DataError(f"{label} has {len(column):,} values for {self.nrows:,} rows.")
        indexed = isinstance(values, pd.Series | pd.DataFrame) and self.index is not None
        if indexed and not values.index.equals(self.index):
            raise DataError(
                f"{label} has an index that does not match the data's. Reindex it, or pass "
                ".to_numpy() to match rows by position."
            )
        return column

    def option(self, value: Any, option: str) -> Column:
        """Return the column that an option names, or the values that it holds."""
        if isinstance(value, str):
            return replace(self.column(value), name=Name(value, f"data[{value!r}]", False))
        name = Name(name_of(value, option), option, False)
        return Column.of(self.align(value, option), name, self.notes)

    def identifiers(self, value: Any, option: str) -> dict[str, list[Column]]:
        """Return each identifier that an option gives, as the columns that make it up.

        An identifier is a name, an interaction of names such as "a:b", or values.
        """
        if isinstance(value, str):
            value = [value] if value in self else [name.strip() for name in value.split("+")]
        listed = isinstance(value, list | tuple) and len(value) != self.nrows
        if listed and all(isinstance(item, str) or np.ndim(item) == 1 for item in value):
            found = [(name_of(item, f"array {k + 1}"), item) for k, item in enumerate(value)]
        else:
            found = named_columns(value, "array ") if is_table(value) else []
            found = found if len(found) > 1 else [(name_of(value, "array"), value)]
        named = {item if isinstance(item, str) else name: item for name, item in found}
        if len(named) < len(found):
            raise DataError(f"{option} has two columns with one name. Leave one out, or rename it.")
        return {
            name: [self.option(part, option) for part in self._interacted(item)]
            for name, item in named.items()
        }

    def _interacted(self, name: Any) -> list[Any]:
        if not isinstance(name, str) or name in self:
            return [name]
        parts = [part.strip() for part in re.split(r"[:^#]", name)]
        return [part if part in self else re.sub(r"^C\((.*)\)$", r"\1", part) for part in parts]


def name_of(values: Any, default: str) -> str:
    """Return the name that a column carries, if it has one."""
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


def is_table(values: Any) -> bool:
    """Say whether values come as columns, and not as one."""
    return isinstance(values, Mapping) or hasattr(values, "schema") or np.ndim(values) == 2


def named_columns(values: Any, prefix: str) -> list[tuple[str, Any]]:
    """Return the columns of a table, a matrix or a vector, with their own or numbered names."""
    if values is None:
        return []
    if isinstance(values, pd.DataFrame):
        return [(str(name), column) for name, column in values.items()]
    if not is_table(values):
        return [(name_of(values, f"{prefix}1"), values)]
    if isinstance(values, Mapping) or hasattr(values, "schema"):
        return [(str(name), values[name]) for name in Source(values).names]
    return [(f"{prefix}{k + 1}", column) for k, column in enumerate(np.asarray(values).T)]
