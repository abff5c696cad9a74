"""Number the distinct combinations of several columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array


def ranks(values: Any) -> tuple[Array, int]:
    """Return each value's rank among the distinct values, and their number."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "if" and values.size:
        values = values.astype(np.int64, copy=False) if values.dtype.kind == "i" else values
        low, high = values.min(), values.max()
        if np.isfinite([low, high]).all() and int(high) - int(low) < 4 * values.size:
            offset = (values - low).astype(np.int64)
            if values.dtype.kind == "i" or np.array_equal(offset + low, values):
                # Whole numbers in a narrow range are counted, which beats hashing.
                rank = np.cumsum(np.bincount(offset) > 0) - 1
                return rank[offset], int(rank[-1]) + 1
        probe = values[:: max(values.size // 1000, 1)]
        if len(np.unique(probe)) > 0.9 * probe.size:  # sorting beats hashing if few values repeat
            distinct, codes = np.unique(values, return_inverse=True)
            return codes.astype(np.int64, copy=False), len(distinct)
    codes, distinct = pd.factorize(values, sort=True)
    return codes.astype(np.int64, copy=False), len(distinct)


def group_rows(columns: Iterable[Any], nrows: int) -> tuple[Array, Array]:
    """Return each row's group, numbered in sorted order, and one row of each group.

    Sorted numbering makes everything downstream independent of the order of the rows.
    """
    key, size, count = np.zeros(nrows, dtype=np.int64), 1, 1
    for column in columns:
        codes, count = ranks(column)
        if size * count > 2**62:
            key, size = ranks(key)
        key, size = key * count + codes, size * count
        if count == nrows:  # no later column can split a group or change their order
            break
    if size != count:
        key, size = ranks(key)
    example = np.empty(size, dtype=np.int64)
    example[key] = np.arange(nrows)
    return key, example
