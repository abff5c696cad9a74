"""Find what a formula's factor refers to, and evaluate it on chosen rows."""

import ast
import builtins
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, EvalFactor, PatsyError

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import FormulaError, suggest
from ivsensitivity._core.input.source import Source, plain

# A column that is only read through one of these has had its missing values dealt with.
_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


@dataclass(frozen=True)
class Coded:
    """What ``C(...)`` returns here. patsy's own box does not pickle."""

    values: Any
    contrast: Any = None
    levels: Any = None


def _categorical(data: Any, contrast: Any = None, levels: Any = None) -> Coded:
    return Coded(data.values if isinstance(data, Coded) else data, contrast, levels)


_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_BUILTINS |= {"np": np, "pd": pd}


class Expression(ast.NodeTransformer):
    """One factor, with each name bound to a column or to an object of the caller.

    Names are resolved here rather than by patsy so that a column called ``C`` cannot hide the
    function, and so that rows with a missing input can go before ``center`` or a spline sees them.
    """

    def __init__(self, code: str, source: Source, caller: Mapping[str, Any]) -> None:
        self.code = code
        self.columns: dict[Any, pd.Series] = {}
        self.required: set[Any] = set()
        self._source, self._caller = source, caller
        self._objects: dict[str, Any] = {}
        self._aliases: dict[Any, str] = {}
        self._handled: set[ast.AST] = set()
        try:
            tree = ast.parse(code, mode="eval")
        except SyntaxError:
            raise FormulaError(
                f"Cannot read the term {code!r}. Join terms by '+', and write a column name "
                'that has spaces or signs as Q("my name").'
            ) from None
        nodes = list(ast.walk(tree))
        self._local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        self._rewritten = ast.unparse(self.visit(tree))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Bind ``Q("name")`` to its column, and any other called name to a function."""
        function = node.func
        if isinstance(function, ast.Attribute) and function.attr in _HANDLES_MISSING:
            self._handled.update([function.value, *node.args[:1]])
        if not isinstance(function, ast.Name) or function.id in self._local:
            return self.generic_visit(node)
        if function.id == "Q" and len(node.args) == 1 and not node.keywords:
            argument = node.args[0]
            if isinstance(argument, ast.Constant):
                return self._bind(argument.value, node)
            if isinstance(argument, ast.Name) and isinstance(self._caller.get(argument.id), str):
                return self._bind(self._caller[argument.id], node)
        scopes = (self._caller, _BUILTINS, vars(builtins))
        found = [scope[function.id] for scope in scopes if callable(scope.get(function.id))]
        if not found:
            raise FormulaError(
                f"Unknown function {function.id!r} in {self.code!r}. Import or define it first. "
                f"{suggest(function.id, _BUILTINS)}"
            )
        alias = f"_call_{function.id}"
        self._objects[alias] = _categorical if found[0] is patsy.builtins.C else found[0]
        node.func = ast.Constant(None)  # keeps the visit to the arguments
        self.generic_visit(node)
        node.func = ast.Name(alias, ast.Load())
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Bind a name to a column if there is one, else to an object."""
        return node if node.id in self._local else self._bind(node.id, node)

    def _bind(self, name: Any, node: ast.AST) -> ast.Name:
        alias = self._aliases.setdefault(name, f"_name{len(self._aliases)}")
        if name in self._source:
            self.columns[name] = self._source.column(name)
        else:
            scopes = [s for s in (self._caller, _BUILTINS, vars(builtins)) if name in s]
            if not scopes:
                raise FormulaError(
                    f"The data have no column {name!r}. {suggest(name, self._source.names)}"
                )
            value = scopes[0][name]
            if getattr(value, "shape", None) == (self._source.nrows,):
                self.columns[name] = self._source.align(value, f"The variable {name!r}")
            else:
                self._objects[alias] = value
        if name in self.columns and node not in self._handled:
            self.required.add(name)
        return ast.Name(alias, ast.Load())

    def evaluate(self, keep: Array) -> Any:
        """Evaluate on the rows where ``keep`` is true."""
        everything = bool(keep.all())
        data = {
            self._aliases[name]: plain(col if everything else col[keep].reset_index(drop=True))
            for name, col in self.columns.items()
        }
        objects = dict(self._objects)
        for alias, value in objects.items():
            if isinstance(value, np.ndarray | pd.DataFrame) and value.shape[:1] == keep.shape:
                rows = value[keep]
                objects[alias] = (
                    rows if isinstance(rows, np.ndarray) else rows.reset_index(drop=True)
                )
        factor = EvalFactor(self._rewritten)
        state: dict[str, Any] = {}
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are reported by the caller
                for step in range(factor.memorize_passes_needed(state, EvalEnvironment([objects]))):
                    factor.memorize_chunk(state, step, data)
                    factor.memorize_finish(state, step)
                result = factor.eval(state, data)
        except PatsyError as error:
            cause = error.__cause__ or error
            raise FormulaError(f"Cannot evaluate {self.code!r}: {cause}") from cause
        values = result.values if isinstance(result, Coded) else result
        if np.shape(values)[:1] != (int(keep.sum()),):
            raise FormulaError(
                f"{self.code!r} does not give one value per row. If it should be a column: "
                f"{suggest(self.code, self._source.names)}"
            )
        return result
