"""Read single columns from whatever holds the data, and give them plain NumPy types."""

import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.errors import DataError, suggest

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}


def _to_series(values: Any, label: str) -> pd.Series:
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if hasattr(values, "to_pandas"):
        try:
            values = values.to_pandas()
        except ImportError:  # polars converts through pyarrow, which may be absent
            values = values.to_list()
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    shape = np.shape(values)
    if len(shape) == 2 and shape[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
    elif len(shape) != 1:
        raise DataError(f"{label} must be one column of values; it has shape {shape}.")
    return pd.Series(values).reset_index(drop=True)


def plain(column: pd.Series) -> pd.Series:
    """Convert to bool, int64, float64, categorical, datetime or object: what patsy can read."""
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):  # an Arrow dictionary
        column = column.array.__arrow_array__().to_pandas()
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return column
    kind = column.dtype.kind
    if kind not in "biuf":
        inferred = pd.api.types.infer_dtype(column.dropna().astype(object))
        if inferred == "boolean":
            kind = "b"
        elif inferred in _NUMBERS:
            kind = "i" if inferred == "integer" else "f"
        else:
            return column.astype(object)
    if kind == "f" or column.hasnans:
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    return pd.Series(column.to_numpy(dtype=bool if kind == "b" else np.int64))


class Source:
    """A pandas, polars or pyarrow table, or a mapping of columns, read a column at a time."""

    def __init__(self, data: Any) -> None:
        self._data = data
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

    def column(self, name: Any) -> pd.Series:
        """Return a column by name, on a default index."""
        if name not in self:
            raise DataError(f"The data have no column {name!r}. {suggest(name, self.names)}")
        key = self._keys[name]
        if self.names.count(key) > 1:
            raise DataError(f"The data have more than one column called {name!r}. Rename one.")
        if key in self._levels:
            return pd.Series(self._data.index.get_level_values(key))
        return self.align(self._data[key], f"Column {name!r}")

    def align(self, values: Any, label: str) -> pd.Series:
        """Return outside values as a column, after checking that they line up with the rows."""
        column = _to_series(values, label)
        if len(column) != self.nrows:
            raise DataError(f"{label} has {len(column):,} values for {self.nrows:,} rows.")
        indexed = isinstance(values, pd.Series | pd.DataFrame) and self.index is not None
        if indexed and not values.index.equals(self.index):
            raise DataError(
                f"{label} has an index that does not match the data's. Reindex it, or pass "
                ".to_numpy() to match rows by position."
            )
        return column

    def option(self, value: Any, option: str) -> pd.Series:
        """Return the column that an option names, or the values that it holds."""
        return self.column(value) if isinstance(value, str) else self.align(value, option)
