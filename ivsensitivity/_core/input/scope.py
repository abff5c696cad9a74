"""What the names in a formula stand for, and what a factor does with each."""

import ast
import builtins
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ivsensitivity._core.input.expression import is_stateful
from ivsensitivity._core.input.source import Source

BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS |= {"np": np, "pd": pd}
# A column that passes through one of these has had its missing values dealt with.
_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_ROW_METHODS = {*_HANDLES_MISSING, "isin", "between", "clip", "abs", "round"}
_ROW_FUNCTIONS = [patsy.builtins.I, patsy.builtins.C, abs, round, pd.isna, pd.notna]
_ROW_FUNCTIONS += [np.where, np.select, np.clip, np.isin, np.round, np.nan_to_num, np.column_stack]
# The pandas methods that read other rows. All of them pass over missing values.
_SUMMARIES = {"mean", "median", "std", "var", "sum", "min", "max", "quantile", "rank", "diff"}
_SUMMARIES |= {"cumsum", "cumprod", "cummin", "cummax", "pct_change", "interpolate"}
_ACROSS = {*_SUMMARIES, "shift", "ffill", "bfill", "groupby", "rolling", "expanding", "ewm"}
_ACROSS |= {"sort_values", "sort_index"}


@dataclass(frozen=True)
class Scope:
    """The data's columns, then the caller's names, then patsy's and Python's."""

    source: Source
    caller: Mapping[str, Any]

    def objects(self, name: Any) -> list[Any]:
        """Return what a name stands for outside the data, nearest first."""
        return [names[name] for names in (self.caller, BUILTINS, vars(builtins)) if name in names]

    def function(self, node: ast.expr) -> Any:
        """Return what is called, if it is a name or a module's member, and else None."""
        if isinstance(node, ast.Name):
            return next(filter(callable, self.objects(node.id)), None)
        path = ast.unparse(node).split(".")
        found = [] if path[0] in self.source else self.objects(path[0])
        if not found or not isinstance(found[0], type(np)):
            return None
        for name in path[1:]:
            found[0] = getattr(found[0], name, None)
        return found[0]

    def method(self, call: ast.Call) -> str | None:
        """Return the name of the method that is called, if it is not a function."""
        is_method = isinstance(call.func, ast.Attribute) and self.function(call.func) is None
        return getattr(call.func, "attr", None) if is_method else None

    def is_by_row(self, call: ast.Call) -> bool:
        """Say whether a call is known to read each row alone, or is a transform of patsy's."""
        if self.method(call) in _ROW_METHODS:
            return not self.is_across(call)
        found = self.function(call.func)
        known = any(found is function for function in _ROW_FUNCTIONS)
        return known or isinstance(found, np.ufunc) or is_stateful(found)

    def is_across(self, call: ast.Call) -> bool:
        """Say whether a call is known to read other rows."""
        method = self.method(call)
        return method in _ACROSS or (method == "fillna" and "method=" in ast.unparse(call))

    def may_overflow(self, call: ast.Call) -> bool:
        """Say whether a call may multiply integers out of sight of `operate`."""
        if any(self.function(call.func) is f for f in (np.power, np.square, np.multiply)):
            return True
        return not self.is_by_row(call) and self.method(call) not in _ACROSS - {"cumprod"}


def handled_parts(tree: ast.AST) -> set[str]:
    """Return the code of each part of a factor whose missing values the factor deals with."""
    parts = [
        part
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _HANDLES_MISSING
        for part in (getattr(node.func, "value", node), *node.args[:1])
    ]
    return {ast.unparse(inner) for part in parts for inner in ast.walk(part)}


def _numbers_in(nodes: list[ast.expr]) -> list[float]:
    """Return the numbers that are written out as these operands, alone or in a list."""
    found = []
    for node in nodes:
        try:
            value = ast.literal_eval(node)
        except (ValueError, TypeError):
            continue
        found += list(value) if isinstance(value, list | tuple | set) else [value]
    return [value for value in found if isinstance(value, int | float)]


def numeric_parts(tree: ast.AST, is_label: bool) -> dict[str, list[float]]:
    """Return the code of each part that is used as a number, with any that it is compared to.

    Python would repeat or join text where it should multiply or add, and find it unequal to any
    number. In a factor that makes labels (``is_label``), '+' is left to join them.
    """
    found: dict[str, list[float]] = {}
    for node in ast.walk(tree):
        parts, numbers = [], []
        if isinstance(node, ast.BinOp) and not (is_label and isinstance(node.op, ast.Add)):
            parts = [node.left, node.right]
        elif isinstance(node, ast.Compare):
            numbers = _numbers_in([node.left, *node.comparators])
            parts = [node.left, *node.comparators] if numbers else []
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            numbers = _numbers_in(node.args) if node.func.attr in ("isin", "between") else []
            parts = [node.func.value] if numbers or node.func.attr in _SUMMARIES else []
        for part in parts:
            found.setdefault(ast.unparse(part), []).extend(numbers)
    return found
