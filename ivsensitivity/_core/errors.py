"""Errors, warnings and the checks on options that every layer uses."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parents[1])


class FormulaError(ValueError):
    """A formula cannot be read or evaluated."""


class DataError(ValueError):
    """The data cannot support the analysis."""


class ClaimError(ValueError):
    """A claim cannot be read."""


class SensitivityWarning(UserWarning):
    """Base class of this package's warnings."""


class OverlapWarning(SensitivityWarning):
    """Part of the sample has few or no rows in one arm."""


class WeakInstrumentWarning(SensitivityWarning):
    """The first stage is too weak for the usual standard errors."""


class SmallSampleWarning(SensitivityWarning):
    """Too few clusters, or too few rows per cell, for the asymptotic approximations."""


def caller_depth() -> int:
    """Count the frames from the function that asks up to the first outside this package."""
    frame, depth = inspect.currentframe(), -1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return depth


def warn(message: str, category: type[Warning] = SensitivityWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    warnings.warn(message, category, stacklevel=caller_depth() + 1)


def suggest(name: Any, valid: Iterable[Any]) -> str:
    """Return a sentence with the valid names nearest to a misspelt one."""
    names = [str(item) for item in valid]
    by_lower = {item.lower(): item for item in names}
    near = [by_lower[item] for item in difflib.get_close_matches(str(name).lower(), by_lower)]
    hint = f"Did you mean {' or '.join(map(repr, near))}? " if near else ""
    more = ", ..." if len(names) > 12 else ""
    return f"{hint}Valid names: {', '.join(map(repr, names[:12]))}{more}."


def check_choice(option: str, value: Any, valid: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``valid``; else raise with the nearest names."""
    names = list(valid)
    if not isinstance(value, str) or value not in names:
        raise ValueError(f"Unknown {option} {value!r}. {suggest(value, names)}")
    return value


def check_keywords(given: Iterable[str], valid: Iterable[str]) -> None:
    """Raise on a keyword that is not one of ``valid``."""
    names = list(valid)
    for name in given:
        if name not in names:
            raise ValueError(f"Unknown option {name!r}. {suggest(name, names)}")


def check_between(option: str, value: Any, low: float, high: float) -> float:
    """Return ``value`` as a float if it lies strictly between ``low`` and ``high``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{option} must be a number, not {value!r}.")
    if not low < float(value) < high:
        raise ValueError(f"{option} must lie strictly between {low:g} and {high:g}; got {value}.")
    return float(value)


def check_count(option: str, value: Any, least: int, most: int) -> int:
    """Return ``value`` as an int if it is a whole number from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{option} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise ValueError(f"{option} must be from {least:,} to {most:,}; got {int(value):,}.")
    return int(value)
