"""Put periods in order of time, whether they are numbers, dates, categories or text."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError, warn

_PAIRS = [("pre", "post"), ("before", "after"), ("no", "yes"), ("false", "true")]
# Halves, quarters, months and weeks as Stata and statistical offices write them: 2019q1, Q1 2019.
_PER_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}
_PARTS = (
    r"(?P<year>\d{4})[-/:. ]?(?P<unit>[hsqmw])(?P<part>\d\d?)",
    r"(?P<unit>[hsqmw])(?P<part>\d\d?)[-/:. ]+(?P<year>\d{4})",
)
_DAYS = ["%Y %m %d", "%Y %m", "%m %Y", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"]
_DAYS += [
    form.replace("M", month)
    for form in ("%dM%Y", "%d M %Y", "%d M %y", "M %d %Y", "M %Y", "M%Y", "%Y M")
    for month in ("%b", "%B")
]


@dataclass(frozen=True)
class Periods:
    """The periods that a sample holds, in order of time."""

    codes: Array  # each row's position in `labels`
    labels: pd.Index
    skips: Array  # for each step from one period to the next, whether it is long enough to skip one


def _in_order(keys: list[Any]) -> tuple[list[int], list[bool]]:
    """Return each key's rank, and which steps between neighbours are over 1.5 of the shortest."""
    scale = sorted(set(keys))
    steps = [later - earlier for earlier, later in pairwise(scale)]
    rank, least = {key: k for k, key in enumerate(scale)}, min(steps, default=0)
    return [rank[key] for key in keys], [bool(2 * step > 3 * least) for step in steps]


def _parts_of_years(words: list[str]) -> list[list[Any]]:
    for pattern in _PARTS:
        found = [match for word in words if (match := re.fullmatch(pattern, word))]
        if len(found) == len(words) and len({match["unit"] for match in found}) == 1:
            size = _PER_YEAR[found[0]["unit"]]
            parts = [(int(match["year"]), int(match["part"])) for match in found]
            if all(1 <= part <= size + (size == 52) for _, part in parts):
                long = {year for year, part in parts if part == 53}
                return [[size * y + part + sum(x < y for x in long) for y, part in parts]]
    return []


def _dates(words: list[str]) -> list[list[Any]]:
    if not all(re.search(r"\d", word) for word in words):  # pandas would read "now" as a date
        return []
    spaced = [re.sub(r"[-/., ]+", " ", word) for word in words]
    tries = [([word.upper() for word in words], "ISO8601"), *((spaced, form) for form in _DAYS)]
    found = [pd.to_datetime(text, format=form, errors="coerce", utc=True) for text, form in tries]
    return [dates.tolist() for dates in found if not dates.hasnans]


def _readings(labels: list[Any]) -> list[list[Any]]:
    """Return every reading of the labels as points on a scale."""
    if all(isinstance(label, pd.Period) for label in labels):
        return [[label.ordinal for label in labels]]
    if all(isinstance(label, int | float | pd.Timestamp | pd.Timedelta) for label in labels):
        kinds = {isinstance(label, int | float) for label in labels}
        return [labels] if len(kinds) == 1 else []
    words = [str(label).strip().lower() for label in labels]
    for pair in _PAIRS:
        if set(words) == set(pair):
            return [[pair.index(word) for word in words]]
    if all(re.fullmatch(r"[-+]?\d+", word) for word in words):
        return [[int(word) for word in words]]
    if not all(re.fullmatch(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", word) for word in words):
        return _parts_of_years(words) or _dates(words)
    numbers = [float(word) for word in words]
    if all(re.fullmatch(r"\d+\.\d\d?", word) for word in words):
        # "2019.10" is less than "2019.9" as a number, and later as a month.
        pairs = [(int(word.split(".")[0]), int(word.split(".")[1])) for word in words]
        months = [100 * year + part for year, part in pairs]
        if max(part for _, part in pairs) <= 53 and _in_order(months)[0] != _in_order(numbers)[0]:
            return [numbers, months]
    return [numbers]


def _declared(column: pd.Series) -> Periods:
    """Follow an ordered categorical, in which a category without rows is a period skipped."""
    codes, used = pd.factorize(column.cat.codes, sort=True)
    labels = column.cat.categories[used]
    rank, skips = _in_order(used.tolist())
    evident = [_in_order(keys) for keys in _readings(labels.tolist())]
    agreed = [long for order, long in evident if order == rank]
    if evident and not agreed:
        warn(
            f"time is an ordered categorical that runs {', '.join(map(str, labels[:5]))}, which is "
            "not the order that its labels suggest. Its own order is used. To use theirs, pass it "
            "as text, with .astype(str)."
        )
    return Periods(codes, labels, np.array(min(agreed, key=sum, default=skips), dtype=bool))


def read_periods(column: pd.Series) -> Periods:
    """Read a column without missing values, or raise if the order of its labels is not evident."""
    if getattr(column.dtype, "ordered", False):
        return _declared(column)
    codes, found = pd.factorize(column)
    labels = pd.Index(found.tolist())
    if labels.inferred_type == "date":  # as Arrow and databases give them
        labels = pd.DatetimeIndex(labels)
    readings = [_in_order(keys) for keys in _readings(labels.tolist())]
    if not readings or any(other != readings[0] for other in readings):
        why = ": they can be read in two ways, so the order is not evident" if readings else ""
        raise DataError(
            f"time has text labels with no evident order ({', '.join(map(str, labels[:5]))}){why}. "
            "Use numbers, an ordered categorical, or dates from pd.to_datetime(..., format=...)."
        )
    rank, skips = readings[0]
    first = np.unique(rank, return_index=True)[1]
    return Periods(np.array(rank)[codes], labels[first], np.array(skips, dtype=bool))
