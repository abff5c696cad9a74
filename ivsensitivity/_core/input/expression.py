"""One factor of a formula, with its names bound, evaluated on chosen rows."""

import ast
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment, EvalFactor, PatsyError

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError, FormulaError
from ivsensitivity._core.input.column import EXACT, Column, Name, Notes


@dataclass(frozen=True)
class Coded:
    """What ``C(...)`` returns here. patsy's own box does not pickle."""

    values: Any
    contrast: Any = None
    levels: Any = None


def categorical(data: Any, contrast: Any = None, levels: Any = None) -> Coded:
    """Stand in for patsy's ``C``."""
    return Coded(unboxed(data), contrast, levels)


def unboxed(value: Any) -> Any:
    """Return the values inside a ``C(...)``, or the value itself."""
    return value.values if isinstance(value, Coded) else value


def agree(first: Any, second: Any) -> bool:
    """Say whether two results are the same, row by row, but for rounding."""
    a, b = np.asarray(unboxed(first)), np.asarray(unboxed(second))
    if a.shape != b.shape:
        return False
    if {a.dtype.kind, b.dtype.kind} <= set("biuf"):
        return bool(np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True))
    absent = pd.isna(a)
    return bool(np.array_equal(absent, pd.isna(b)) and np.all(a[~absent] == b[~absent]))


def is_stateful(function: Any) -> bool:
    """Say whether a function is one of patsy's transforms, which first learn from the data."""
    return callable(function) and hasattr(function, "__patsy_stateful_transform__")


def _evaluated(python: str, objects: dict[str, Any], data: dict[str, pd.Series]) -> Any:
    if not any(map(is_stateful, objects.values())):
        return eval(python, objects | data)  # patsy would refuse a lambda
    factor = EvalFactor(python)
    state: dict[str, Any] = {}
    for step in range(factor.memorize_passes_needed(state, EvalEnvironment([objects]))):
        factor.memorize_chunk(state, step, data)
        factor.memorize_finish(state, step)
    return factor.eval(state, data)


@dataclass
class Expression:
    """Python code in which each name is an alias of a column or of another object."""

    name: Name
    nrows: int
    notes: Notes
    literal: frozenset[Any]  # the text that the factor spells out
    python: str = ""
    columns: dict[str, Column] = field(default_factory=dict)
    objects: dict[str, Any] = field(default_factory=dict)
    required: set[str] = field(default_factory=set)  # columns without which a row is dropped
    numeric: set[str] = field(default_factory=set)  # columns of text that are used as numbers
    sources: set[Any] = field(default_factory=set)  # the data's columns that it reads
    earlier: list["Expression"] = field(default_factory=list)  # the parts computed beforehand
    is_bare: bool = False  # a column alone, or inside C()
    is_across: bool = False  # known to read other rows
    may_overflow: bool = False
    index: pd.Index | None = None  # for code that groups by a level of the data's index

    @property
    def complete(self) -> Array:
        """Where no required column is missing."""
        absent = [self.columns[alias].missing for alias in self.required]
        return np.asarray(~np.any([np.zeros(self.nrows, dtype=bool), *absent], axis=0))

    def take(self, rows: Array) -> dict[str, Column]:
        """Return the columns on the rows where ``rows`` is true."""
        return {alias: column.take(rows) for alias, column in self.columns.items()}

    def evaluate(self, rows: Array, columns: dict[str, Column]) -> Any:
        """Evaluate on some rows, given the columns taken on them."""
        data = {}
        for alias, column in columns.items():
            given = column.values if self.is_bare else column.as_given()
            data[alias] = column.numbers(self.notes) if alias in self.numeric else given
        try:
            return self._exactly(rows, data)
        except FormulaError:
            text = {k: c for k, c in columns.items() if k not in self.numeric and c.is_numeric()}
            if not text:
                raise
        self.numeric |= text.keys()
        return self._exactly(rows, data | {k: c.numbers(self.notes) for k, c in text.items()})

    def _exactly(self, rows: Array, data: dict[str, pd.Series]) -> Any:
        """Evaluate; if a function lets integers wrap round, give it floats instead."""
        whole = [k for k, v in data.items() if self.may_overflow and v.dtype.kind == "i"]
        whole = [alias for alias in whole if data[alias].abs().max() < EXACT]

        def attempt(dtype: type) -> Any:
            try:
                return self._run(rows, data | {k: data[k].astype(dtype) for k in whole})
            except FormulaError:
                return None

        try:
            result = self._run(rows, data)
        except FormulaError as error:
            if whole and "negative integer powers" in str(error):
                return self._run(rows, data | {k: data[k].astype(float) for k in whole})
            raise
        if not whole or getattr(getattr(result, "dtype", None), "kind", "O") not in "biuf":
            return result
        floats = attempt(float)
        # Python's own integers tell an overflow from code that needs integers.
        if floats is None or agree(result, floats) or agree(result, attempt(object)):
            return result
        return floats

    def _run(self, rows: Array, data: dict[str, pd.Series]) -> Any:
        objects = dict(self.objects)
        for alias, value in objects.items():
            if isinstance(value, np.ndarray) and value.shape[:1] == rows.shape:
                objects[alias] = value[rows]
            elif isinstance(value, pd.DataFrame) and len(value) == len(rows):
                objects[alias] = self._indexed(value[rows], rows)
        if self.index is not None:
            data = {alias: self._indexed(values, rows) for alias, values in data.items()}
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are reported later
                return _evaluated(self.python, objects, data)
        except Exception as error:  # the user's own code may raise anything
            cause = error.__cause__ if isinstance(error, PatsyError) and error.__cause__ else error
            if isinstance(cause, FormulaError | DataError):
                raise cause from None
            raise FormulaError(
                f"Cannot evaluate {self.name.label!r}: {cause}{self._hint()}"
            ) from cause

    def _indexed(self, values: Any, rows: Array) -> Any:
        return (
            values.reset_index(drop=True)
            if self.index is None
            else values.set_axis(self.index[rows])
        )

    def _hint(self) -> str:
        if any(value is max or value is min for value in self.objects.values()):
            return " On columns, write np.maximum(a, b) or np.minimum(a, b)."
        nodes = list(ast.walk(ast.parse(self.python)))
        chained = any(isinstance(node, ast.Compare) and len(node.ops) > 1 for node in nodes)
        if chained or any(isinstance(node, ast.BoolOp | ast.Not | ast.IfExp) for node in nodes):
            return (
                " On columns, write 'and', 'or' and 'not' as &, | and ~, as in "
                "I((0 < x) & (x < 5)), and 'if' as np.where(test, yes, no)."
            )
        return ""
