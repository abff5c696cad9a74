"""Read a user's treatment paths, lags, periods and impulse-response weights."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_choice, check_count, suggest
from ivsensitivity._methods.dynamic_iv.windows import MAX_LAG, path_name

DEFAULT_LAGS = 2


def _digits(option: str, path: Any) -> list[int]:
    digits = np.atleast_1d(path)
    if digits.ndim != 1 or digits.dtype.kind not in "biuf" or not np.isin(digits, (0, 1)).all():
        raise ValueError(f"{option} must be zeros and ones, earliest period first; got {path!r}.")
    return [int(digit) for digit in digits]


def _code(digits: list[int]) -> int:
    return sum(digit << place for place, digit in enumerate(reversed(digits)))


def read_path(option: str, path: Any) -> tuple[int, int]:
    """Return a path's code and length."""
    digits = _digits(option, path)
    if not 1 <= len(digits) <= MAX_LAG + 1:
        raise ValueError(f"{option} must cover 1 to {MAX_LAG + 1} periods; got {len(digits)}.")
    return _code(digits), len(digits)


def read_paths(path: Any, versus: Any) -> tuple[int, int, int]:
    """Return the codes of two paths to compare, and their length."""
    code, length = read_path("path", path)
    other, other_length = (0, length) if versus is None else read_path("versus", versus)
    if length != other_length or code == other:
        raise ValueError(
            f"path and versus must be different paths of the same length; got "
            f"{path_name(code, length)} and {path_name(other, other_length)}."
        )
    return code, other, length


def read_period(period: Any, labels: pd.Index) -> int | None:
    """Return the position of a period's label, or None for all periods."""
    if period is None:
        return None
    if not pd.api.types.is_scalar(period):
        raise TypeError(f"period must be one value of time, not {period!r}.")
    if isinstance(period, datetime.date):
        period = pd.Timestamp(period)
    matches = np.flatnonzero(labels == period)
    if len(matches) != 1:
        raise ValueError(f"Unknown period {period!r}. {suggest(period, labels)}")
    return int(matches[0])


def read_lags(lags: Any, least: int, available: int) -> range:
    """Return the lags from ``least`` to ``lags``, by default to 2 or as far as the panel goes."""
    if lags is None:
        lags = max(min(DEFAULT_LAGS, available), least)
    if check_count("lags", lags, least, MAX_LAG) > available:
        raise ValueError(
            f"A lag of {lags} is longer than the panel allows: the longest here is {available}."
        )
    return range(least, lags + 1)


def impulse_coefficients(weights: Any, lag: int) -> Array:
    """Return each treatment path's coefficient in the response to treatment ``lag`` periods ago."""
    later = np.zeros(2**lag)
    if not isinstance(weights, Mapping):
        check_choice("weights", weights, ("uniform", "untreated", "treated"))
        if weights == "uniform":
            later[:] = 1 / len(later)
        else:
            later[-1 if weights == "treated" else 0] = 1
    elif lag == 0:
        later[0] = 1
    else:
        for path, weight in weights.items():
            if len(digits := _digits("A key of weights", path)) == lag:
                later[_code(digits)] += weight
        if not (np.all(later >= 0) and abs(later.sum() - 1) < 1e-8):
            raise ValueError(
                f"At lag {lag}, the weights of the later paths of length {lag} must not be "
                f"negative and must sum to 1; they sum to {later.sum():g}."
            )
    return np.r_[-later, later]
