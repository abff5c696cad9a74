"""One column of a user's data, with the missing values that it holds as text found."""

import ast
import numbers
import string
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError, warn
from ivsensitivity._core.input.numerals import readings

EXACT = 2**53  # floats hold every whole number up to here
# What Stata, SPSS and spreadsheets write for a missing value, and nobody uses as a label.
_MISSING = {"", ".", "#n/a", "#na", "#null!", *(f".{letter}" for letter in string.ascii_lowercase)}
# Missing among numbers; among labels "NA" may be North America.
MAYBE_MISSING = {"na", "n/a", "n.a.", "nan", "nat", "null", "<na>"}
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}


@dataclass
class Notes:
    """What the summary will say about how the data were read."""

    lines: list[str] = field(default_factory=list)
    _warned: set[str] = field(default_factory=set)

    def add(self, text: str) -> None:
        """Note a reading whose meaning is plain."""
        if text not in self.lines:
            self.lines.append(text)

    def warn(self, text: str) -> None:
        """Note a doubtful reading, and warn of it once."""
        self.add(text)
        if text not in self._warned:
            self._warned.add(text)
            warn(text)


@dataclass(frozen=True)
class Name:
    """What to call a column in a message, and the code that gives it in advice."""

    label: str
    code: str
    in_formula: bool = True

    @classmethod
    def of_term(cls, label: str, code: str) -> "Name":
        """Name a factor of a formula; its code is bracketed if a method could not follow it."""
        node = ast.parse(code, mode="eval").body
        simple = isinstance(node, ast.Name | ast.Call | ast.Attribute | ast.Subscript)
        return cls(label, code if simple else f"({code})")

    def compared(self, comparison: str) -> str:
        """Return the term, or the array, that is true where the column meets a comparison."""
        return f"I({self.code} {comparison})" if self.in_formula else f"{self.code} {comparison}"

    @property
    def series(self) -> str:
        """Code on which a pandas method can be called."""
        is_series = self.in_formula or self.code.startswith("data[")
        return self.code if is_series else f"pd.Series({self.code})"

    def without(self, labels: list[Any]) -> str:
        """Return the code that sets some values to missing."""
        code = self.series
        if len(labels) > 5:
            return f"pd.to_numeric({code}, errors='coerce')"
        test = f"{code} == {labels[0]!r}" if len(labels) == 1 else f"{code}.isin({labels!r})"
        return f"{code}.mask({test})"


def shown(value: Any) -> str:
    """Write a value for a message."""
    return f"{value:g}" if isinstance(value, float) else repr(value)


def some(values: list[Any]) -> str:
    """Write the first few values for a message."""
    return ", ".join(map(shown, values[:5])) + (", ..." if len(values) > 5 else "")


def word_of(label: Any) -> str:
    """Return a label without its case, its spacing and its choice of Unicode form."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split()).casefold()


def plain(values: pd.Series) -> pd.Series:
    """Convert to bool, int64, float64, categorical, datetime or object: what patsy can read.

    Whole numbers that would lose digits stay Python's integers.
    """
    kind = values.dtype.kind
    if isinstance(values.dtype, pd.CategoricalDtype | pd.PeriodDtype) or kind in "mM":
        return values
    if kind not in "biuf":
        inferred = pd.api.types.infer_dtype(values.dropna().astype(object))
        if inferred != "boolean" and inferred not in _NUMBERS:
            return values.astype(object)
        kind = {"boolean": "b", "integer": "O"}.get(inferred, "f" if "float" in inferred else "d")
    if kind in "bi" and not values.hasnans:
        return pd.Series(values.to_numpy(dtype=bool if kind == "b" else np.int64))
    floats = values.to_numpy(dtype=float, na_value=np.nan)
    if kind in "bf" or not (np.abs(floats) >= EXACT).any():
        return pd.Series(floats if kind in "bfd" or values.hasnans else floats.astype(np.int64))
    exact = values.astype(object).dropna()
    if kind == "d" and not all(v.is_finite() and v == int(v) for v in exact):
        return pd.Series(floats)
    if not values.hasnans and np.abs(floats).max() < 2**63:
        return pd.Series(np.array([int(value) for value in exact], dtype=np.int64))
    return pd.Series([int(v) for v in exact], exact.index, dtype=object).reindex(values.index)


def _is_number(label: Any) -> bool:
    return isinstance(label, numbers.Real | Decimal | np.bool_)


@dataclass(frozen=True)
class Column:
    """A column on a default index. Text is held as a categorical, so each label is read once."""

    values: pd.Series
    name: Name
    words: Array | None = None  # `word_of` each category, if it has labels
    declared: bool = False  # whether the user made it a categorical

    @classmethod
    def of(
        cls, values: pd.Series, name: Name, notes: Notes, literal: Collection[Any] = ()
    ) -> "Column":
        """Read values. A marker of a missing value stays a label if it is among ``literal``."""
        if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered"):  # an Arrow dictionary
            values = values.array.__arrow_array__().to_pandas()
        if values.dtype.kind in "biufmM" or isinstance(values.dtype, pd.PeriodDtype):
            return cls(values, name)
        declared = isinstance(values.dtype, pd.CategoricalDtype)
        if not declared:
            inferred = pd.api.types.infer_dtype(values)
            if inferred in _NUMBERS or inferred == "boolean":
                return cls(values, name)
            if inferred.startswith("mixed") or inferred == "unknown-array":
                values = values.astype(object)
                values = values.mask([isinstance(v, StataMissingValue) for v in values])
            values = _as_categorical(values, name)
        labels = values.cat.categories.tolist()
        column = cls(values, name, np.array(list(map(word_of, labels)), dtype=object), declared)
        return column.blanked(_MISSING, notes, literal)

    @property
    def labels(self) -> list[Any]:
        """The categories."""
        return list(self.values.cat.categories.tolist())

    @property
    def missing(self) -> Array:
        """Where the value is missing."""
        return np.asarray(self.values.isna())

    def among(self, words: Collection[str]) -> list[Any]:
        """Return the labels that are one of some words."""
        if self.words is None:
            return []
        return list(self.values.cat.categories[[word in words for word in self.words]].tolist())

    def _keeping(self, kept: Array) -> "Column":
        assert self.words is not None
        if kept.all():
            return self
        codes = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[self.values.cat.codes]
        labels = self.values.cat.categories[kept]
        values = pd.Categorical.from_codes(codes, labels, ordered=self.values.cat.ordered)
        return replace(self, values=pd.Series(values), words=self.words[kept])

    def blanked(self, words: set[str], notes: Notes, literal: Collection[Any] = ()) -> "Column":
        """Set the labels that are one of ``words`` to missing, and say so."""
        found = [label for label in self.among(words) if label not in literal]
        if not found:
            return self
        if self.values.isin(found).any():
            notes.add(f"In {self.name.label}, the text {some(found)} is read as missing.")
        return self._keeping(~self.values.cat.categories.isin(found))

    def matching(self, constants: list[float]) -> "Column":
        """Make a float32 0.3, as Stata stores it, equal to the 0.3 that it is compared with."""
        if getattr(self.values.dtype, "itemsize", 8) != 4:
            return self
        values = self.values.to_numpy(dtype=float, na_value=np.nan)
        for constant in constants:
            values[values == float(np.float32(constant))] = constant
        return replace(self, values=pd.Series(values))

    def take(self, rows: Array) -> "Column":
        """Return the rows where ``rows`` is true, in the plainest type that they allow."""
        values = self.values if rows.all() else self.values[rows].reset_index(drop=True)
        if self.words is None:
            return replace(self, values=plain(values))
        taken = replace(self, values=values)
        if self.declared:
            return taken
        taken = taken.used()
        if all(map(_is_number, taken.values.cat.categories)):
            exact = plain(taken.values.astype(object))
            mixed = len(set(map(type, taken.labels))) > 1 and exact.dtype == object
            return Column(exact.astype(float) if mixed else exact, self.name)
        return taken

    def used(self) -> "Column":
        """Drop the categories that no row has."""
        if self.words is None:
            return self
        codes = self.values.cat.codes.to_numpy(dtype=np.int64)
        return self._keeping(np.bincount(codes + 1, minlength=len(self.words) + 1)[1:] > 0)

    def as_given(self) -> pd.Series:
        """Return the values with text as text again."""
        return self.values if self.words is None or self.declared else self.values.astype(object)

    def read_labels(self, chosen: Any = slice(None)) -> list[Array]:
        """Return the `readings` of the chosen labels as numbers."""
        assert self.words is not None
        pairs = zip(self.values.cat.categories[chosen], self.words[chosen], strict=True)
        return readings([repr(float(label)) if _is_number(label) else w for label, w in pairs])

    def is_numeric(self) -> bool:
        """Say whether most labels, or those of most rows, are numbers, going by a sample."""
        if self.words is None:
            return False
        for codes in (np.arange(len(self.words)), self.values.cat.codes.to_numpy()):
            probe = codes[:: max(len(codes) // 100, 1)]
            probe = probe[probe >= 0]
            if len(probe) and np.isnan(self.read_labels(probe)[0]).mean() < 0.5:
                return True
        return False

    def strays(self) -> list[Any]:
        """Return the labels that are not numbers."""
        return list(self.values.cat.categories[np.isnan(self.read_labels()[0])].tolist())

    def numbers(self, notes: Notes) -> pd.Series:
        """Return the values as numbers, or raise on a label that is not one."""
        if self.words is None:
            return self.values.astype(float) if self.values.dtype == object else self.values
        column = self.used().blanked(MAYBE_MISSING, notes)
        name, labels, found = self.name, column.labels, column.read_labels()
        code = name.series
        if strays := column.strays():
            raise DataError(
                f"{name.label!r} must be numbers, but has {some(strays)}. Replace that by a "
                f"number, or set it to missing, as in {name.without(strays)}."
            )
        if len(found) > 1:
            k = int(np.argmax(found[0] != found[1]))
            raise DataError(
                f"{name.label!r} has the text {labels[k]!r}, which may be {found[0][k]:.12g} or "
                f"{found[1][k]:.12g}. Write pd.to_numeric({code}.str.replace(',', '')) for the "
                f"first, or pd.to_numeric({code}.str.replace(',', '.')) for the second."
            )
        if text := [k for k, label in enumerate(labels) if not _is_number(label)]:
            example = f"{labels[text[-1]]!r} as {found[0][text[-1]]:.12g}"
            notes.add(f"{name.label} is text, and is read as numbers: {example}.")
        return pd.Series(np.append(found[0], np.nan)[column.values.cat.codes])


def _as_categorical(values: pd.Series, name: Name) -> pd.Series:
    try:
        try:
            codes, labels = pd.factorize(values, sort=True)
        except TypeError:  # labels of several types may have no order
            codes, labels = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(f"{name.label!r} must have one number or label in each row.") from None
    categories = pd.Index(np.asarray(labels, dtype=object), dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, categories))
