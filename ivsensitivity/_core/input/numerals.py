"""Read numbers that are held as text, plain or as a spreadsheet shows them."""

import re
from collections.abc import Sequence

import numpy as np

from ivsensitivity._core.aliases import Array

_AFFIX = r"[$€£¥%]"


def _pattern(point: str, separators: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:e[-+]?\d+)?")


_POINT, _COMMA = _pattern(".", ", '"), _pattern(",", ". '")


def _bare(word: str) -> str:
    """Remove a unit, and write an accountant's brackets as a minus sign."""
    word = re.sub(rf" ?{_AFFIX} ?", "", word.replace("\N{MINUS SIGN}", "-"), count=1)
    return f"-{word[1:-1]}" if word[:1] + word[-1:] == "()" else word


def _read(words: Sequence[str], pattern: re.Pattern[str], point: str) -> Array:
    table = str.maketrans(dict.fromkeys(".,' ") | {point: "."})
    return np.array([float(w.translate(table)) if pattern.fullmatch(w) else np.nan for w in words])


def readings(words: Sequence[str]) -> list[Array]:
    """Return the number that each word stands for, with NaN for one that is not a number.

    There are two readings if the commas could be decimal commas as well as separators.
    """
    try:
        if not any("_" in word for word in words):  # Python would read 1_2 as 12
            return [np.array(words, dtype=float)]
    except ValueError:
        pass
    units = [re.search(_AFFIX, word) for word in words]
    marks = [unit[0] if unit else "" for unit in units]
    usual = max(set(marks), key=marks.count)
    # "5%" beside 0.04, or euros beside dollars, are not on one scale.
    bare = [
        _bare(word) if mark == usual or (not mark and usual != "%") else ""
        for word, mark in zip(words, marks, strict=True)
    ]
    point, comma = _read(bare, _POINT, "."), _read(bare, _COMMA, ",")
    lead = np.isnan(comma).sum() - np.isnan(point).sum()
    if lead < 0:
        return [comma]
    doubt = lead == 0 and usual not in ("$", "£") and any("," in word for word in bare)
    return [point, comma] if doubt and not np.array_equal(point, comma, True) else [point]
