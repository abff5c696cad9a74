"""Turn a factor's code into an `Expression`.

Names are resolved here rather than by patsy, so that a column called ``C`` cannot hide the
function. A call that may read other rows, such as ``x.shift(1)``, is computed at once and from then
on is one more column. The rest waits for the rows that are kept, so that a missing value never
reaches a comparison, ``center`` or a spline.
"""

import ast
from collections import ChainMap
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ivsensitivity._core.errors import DataError, FormulaError
from ivsensitivity._core.input.beforehand import has_rows, in_order, precompute
from ivsensitivity._core.input.column import MAYBE_MISSING, Column, Name, some
from ivsensitivity._core.input.expression import Expression, categorical
from ivsensitivity._core.input.operators import GUARDED, check_precedence, operate
from ivsensitivity._core.input.scope import BUILTINS, Scope, handled_parts, numeric_parts
from ivsensitivity._core.input.spelling import code_of, suggest_column, suggest_function
from ivsensitivity._core.limits import MAX_COLUMNS, MAX_DESIGN

_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_SPLINES = (patsy.builtins.bs, patsy.builtins.cr, patsy.builtins.cc)


def _width(node: ast.AST, scope: Scope) -> float:
    """Return how many columns a spline, or a product of splines, asks for."""
    if not isinstance(node, ast.Call):
        return 1
    function = scope.function(node.func)
    if function is patsy.builtins.te:
        return float(np.prod([_width(part, scope) for part in node.args]))
    if function not in _SPLINES:
        return 1
    sizes = [1.0]
    for part in node.args[1:2] + [
        k.value for k in node.keywords if k.arg in ("df", "knots", "degree")
    ]:
        try:
            value = eval(ast.unparse(part), {}, ChainMap(scope.caller, BUILTINS))  # type: ignore[arg-type]
            sizes.append(len(value) if np.ndim(value) else float(value))
        except Exception:  # it reads a column, or patsy will report the fault
            continue
    return max(sizes)


class _Binder(ast.NodeTransformer):
    def __init__(self, tree: ast.expr, part: Expression, scope: Scope, is_inner: bool) -> None:
        self.part, self._scope, self._is_inner = part, scope, is_inner
        self._root = tree if is_inner else None
        nodes = list(ast.walk(tree))
        self._local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        self._handled = handled_parts(tree)
        self._numeric = numeric_parts(tree, bool(part.literal) or _boxed(tree, scope) is not tree)
        self._aliases: dict[str, str] = {}
        self._loops = 0

    def _object(self, value: Any) -> ast.Name:
        alias = f"_object{len(self.part.objects)}"
        self.part.objects[alias] = value
        return ast.Name(alias, ast.Load())

    def _column(self, column: Column, code: str) -> ast.Name:
        alias = self._aliases.setdefault(code, f"_column{len(self._aliases)}")
        compared = self._numeric.get(code)
        if column.words is not None and compared is not None:
            is_label = column.values.cat.categories.isin(compared).any()
            if not is_label and column.is_numeric():
                column = column.blanked(MAYBE_MISSING, self.part.notes)
                self.part.numeric.add(alias)
            elif not is_label and compared:
                raise DataError(
                    f"{column.name.label!r} has labels ({some(column.labels)}), but is compared "
                    f"with the number {compared[0]}. Compare it with a label, as in "
                    f"{column.name.compared(f'== {column.labels[-1]!r}')}."
                )
        elif compared and column.values.dtype.kind == "f":
            column = column.matching(compared)
        self.part.columns[alias] = column
        if code not in self._handled:
            self.part.required.add(alias)
        return ast.Name(alias, ast.Load())

    def _name(self, name: Any, code: str) -> ast.Name:
        source, literal = self._scope.source, self.part.literal
        if name in source:
            self.part.sources.add(name)
            return self._column(source.column(name, literal), code)
        found = self._scope.objects(name)
        if not found:
            raise FormulaError(
                f"The data have no column {name!r}. {suggest_column(name, source.names)}"
            )
        if getattr(found[0], "shape", None) != (source.nrows,):
            return self._object(found[0])
        self.part.sources.add(name)
        values = source.align(found[0], f"The variable {name!r}")
        return self._column(Column.of(values, Name(name, name), source.notes, literal), code)

    def _beforehand(self, node: ast.AST) -> ast.Name | None:
        """Compute a part on all the rows. One that only the kept rows allow is left in place."""
        code, source = ast.unparse(node), self._scope.source
        part = _bind(code, Name.of_term(code, code), self._scope, self.part.literal, is_inner=True)
        try:
            value = precompute(part)
        except (FormulaError, DataError):
            if part.is_across or any(inner.is_across for inner in part.earlier):
                raise
            return None
        self.part.sources |= part.sources
        self.part.earlier.append(part)
        if not has_rows(value, source.nrows):
            return self._object(value)
        index = getattr(value, "index", None)
        ours = pd.RangeIndex(source.nrows) if part.index is None else part.index
        if self._is_inner and isinstance(value, pd.Series) and not ours.equals(index):
            return self._object(value)  # sorted or grouped on the way to another method
        value = in_order(value, source.index)
        if np.ndim(value) > 1:
            return self._object(value)
        column = Column.of(pd.Series(value), part.name, source.notes, self.part.literal)
        return self._column(column, code)

    def _may_read_other_rows(self, node: ast.AST) -> bool:
        if node is self._root or self._loops:
            return False
        if isinstance(node, ast.Call):
            return _quoted(node, self._scope) is None and not self._scope.is_by_row(node)
        return isinstance(node, ast.Subscript | ast.ListComp)

    def visit(self, node: ast.AST) -> Any:
        """Replace a node, after computing it beforehand if it may read other rows."""
        if self._may_read_other_rows(node) and (found := self._beforehand(node)) is not None:
            return found
        is_loop = isinstance(node, (ast.Lambda, *_COMPREHENSIONS))
        self._loops += is_loop
        replaced = super().visit(node)
        self._loops -= is_loop
        return replaced

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Bind a name to a column if there is one, else to an object."""
        return node if node.id in self._local else self._name(node.id, node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Refuse ``hh.size`` if a column has that name: Python reads it as a part of ``hh``."""
        if (code := ast.unparse(node)) in self._scope.source:
            raise FormulaError(f"Python does not read {code} as one name. Write {code_of(code)}.")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Bind ``Q("name")`` to its column, and any other called name to a function."""
        scope, label = self._scope, self.part.name.label
        if (name := _quoted(node, scope)) is not None:
            return self._name(name, ast.unparse(node))
        width = _width(node, scope)
        if width > MAX_COLUMNS or width * scope.source.nrows > MAX_DESIGN:
            raise DataError(
                f"{label!r} needs {width:,.0f} columns for {scope.source.nrows:,} rows; the limits "
                f"are {MAX_COLUMNS:,} columns and {MAX_DESIGN:,} entries. Give it a smaller df."
            )
        match node:  # booleans with gaps arrive as floats, which pandas will not fill with False
            case ast.Call(ast.Attribute(attr="fillna"), [ast.Constant(bool() as fill)]):
                node.args = [ast.Constant(int(fill))]
        self.part.may_overflow |= scope.may_overflow(node)
        if not isinstance(node.func, ast.Name) or node.func.id in self._local:
            return self.generic_visit(node)
        function = scope.function(node.func)
        if function is None:
            raise FormulaError(
                f"Unknown function {node.func.id!r} in {label!r}. "
                + suggest_function(node.func.id, BUILTINS)
            )
        node.func = ast.Constant(None)  # keeps the visit to the arguments
        self.generic_visit(node)
        node.func = self._object(categorical if function is patsy.builtins.C else function)
        return node

    def _operator(self, node: Any) -> ast.AST:
        self.generic_visit(node)
        name = type(node.op).__name__
        if name not in GUARDED:
            return node  # type: ignore[no-any-return]
        operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
        texts = [ast.Constant(name), ast.Constant(self.part.name.label)]
        return ast.Call(self._object(operate), [*texts, *operands], [])

    visit_BinOp = visit_UnaryOp = _operator


def _quoted(node: ast.AST, scope: Scope) -> Any:
    """Return the name inside ``Q(...)``, or None for any other node."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(name)], []):
            return name
        case ast.Call(ast.Name("Q"), [ast.Name(name)], []) if isinstance(
            scope.caller.get(name), str
        ):
            return scope.caller[name]
    return None


def _boxed(node: ast.expr, scope: Scope) -> ast.expr:
    """Return what stands inside ``C(...)``, or the node itself."""
    if isinstance(node, ast.Call) and node.args and scope.function(node.func) is patsy.builtins.C:
        return node.args[0]
    return node


def _groups_by_index(tree: ast.AST) -> bool:
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) == "groupby":
            named = any(isinstance(n, ast.Constant) for a in node.args for n in ast.walk(a))
            if named or any(keyword.arg == "level" for keyword in node.keywords):
                return True
    return False


def _bind(
    code: str, name: Name, scope: Scope, literal: frozenset[Any], is_inner: bool
) -> Expression:
    tree, source = ast.parse(code, mode="eval").body, scope.source
    part = Expression(name, source.nrows, source.notes, literal)
    inside = _boxed(tree, scope)
    is_name = isinstance(inside, ast.Name) or _quoted(inside, scope) is not None
    part.is_across = isinstance(tree, ast.Call) and scope.is_across(tree)
    if is_inner and source.index is not None and _groups_by_index(tree):
        levels = [source.index.get_level_values(k) for k in range(source.index.nlevels)]
        part.index = pd.MultiIndex.from_arrays([*levels, np.arange(source.nrows)])
    part.python = ast.unparse(_Binder(tree, part, scope, is_inner).visit(tree))
    part.is_bare = is_name and len(part.columns) == 1
    return part


def bind(code: str, label: str, scope: Scope, *, is_role: bool = False) -> Expression:
    """Bind a factor. A role must be numbers, so "NA" among its numbers is missing."""
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise FormulaError(
            f"Cannot read the term {code!r}. Join terms by '+', and write a column name "
            'that has spaces or signs as Q("my name").'
        ) from None
    check_precedence(tree, code)
    quoted = {n.args[0] for n in ast.walk(tree) if _quoted(n, scope) is not None}  # type: ignore[attr-defined]
    constants = (n.value for n in ast.walk(tree) if isinstance(n, ast.Constant) and n not in quoted)
    literal = frozenset(value for value in constants if isinstance(value, str))
    name = Name.of_term(label, ast.get_source_segment(code, _boxed(tree, scope)) or code)
    part = _bind(code, name, scope, literal, is_inner=False)
    inside = _boxed(tree, scope)
    found = scope.objects(inside.id) if isinstance(inside, ast.Name) and not part.columns else []
    if found and not np.ndim(found[0]):  # such as Python's own id
        advice = suggest_column(name.code, scope.source.names)
        raise FormulaError(f"The data have no column {name.code!r}. {advice}")
    if part.is_bare:
        ((alias, column),) = part.columns.items()
        part.name = Name(label, column.name.code, column.name.in_formula)
        if is_role and column.is_numeric():
            part.columns[alias] = column.blanked(MAYBE_MISSING, part.notes)
    return part
