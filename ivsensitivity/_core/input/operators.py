"""Python's operators, made to mean what they mean in R and Stata, or else refused.

NumPy's integers wrap round, its ``True + True`` is ``True``, and its ``^``, ``&``, ``|`` and ``~``
work on the bits of a number.
"""

import ast
import operator
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.errors import FormulaError

_ARITHMETIC = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "USub": operator.neg,
}
# Each operator, and its arithmetic on values of 0 and 1, which keeps a missing value missing.
_LOGIC: dict[str, Any] = {
    "BitAnd": (operator.and_, lambda a, b: a * b),
    "BitOr": (operator.or_, lambda a, b: a + b - a * b),
    "BitXor": (operator.xor, lambda a, b: abs(a - b)),
    "Invert": (operator.invert, lambda a: 1 - a),
}
GUARDED = {*_ARITHMETIC, *_LOGIC}


def _kind(value: Any) -> str:
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return str(getattr(getattr(value, "dtype", None), "kind", "O")).replace("u", "i")


def _arithmetic(name: str, operands: tuple[Any, ...]) -> Any:
    apply: Any = _ARITHMETIC[name]
    kinds = set(map(_kind, operands))
    if (
        not kinds <= {"b", "i"}
        or not any(map(np.ndim, operands))
        or (name, kinds) == ("Mult", {"b"})
    ):
        return apply(*operands)
    floats = apply(*(1.0 * value for value in operands))
    negative = name == "Pow" and np.any(operands[1] < 0)
    if name == "Div" or negative or not np.all(np.abs(floats) < 2**62):
        return floats
    return apply(*(value.astype(np.int64) if np.ndim(value) else value for value in operands))


def _logic(name: str, operands: tuple[Any, ...], code: str) -> Any:
    native, arithmetic = _LOGIC[name]
    kinds = set(map(_kind, operands))
    numbers = [value for value in operands if not np.ndim(value) and _kind(value) in "if"]
    bit_mask = name in ("BitAnd", "BitOr") and numbers
    if kinds == {"b"} or not kinds <= {"b", "i", "f"} or bit_mask:
        return native(*operands)
    if numbers or not all(np.all((v == 0) | (v == 1) | pd.isna(v)) for v in operands):
        if name == "BitXor":
            raise FormulaError(
                f"In {code!r}, '^' is Python's 'exclusive or', not a power. "
                f"Write {as_term(code.replace(' ^ ', '**').replace('^', '**'))}."
            )
        raise FormulaError(
            f"In {code!r}, '&', '|' or '~' meets numbers other than 0 and 1, on which Python does "
            "not read them as 'and', 'or' and 'not'. Compare first, as in (a != 0) & (b != 0)."
        )
    result = arithmetic(*(1.0 * value for value in operands))
    return result if np.any(pd.isna(result)) else result == 1


def operate(name: str, code: str, *operands: Any) -> Any:
    """Apply the operator with this name in Python's grammar, inside the factor ``code``."""
    return _arithmetic(name, operands) if name in _ARITHMETIC else _logic(name, operands, code)


def as_term(code: str) -> str:
    """Wrap code in ``I()``, unless it is one call and so a term already."""
    try:
        whole = isinstance(ast.parse(code, mode="eval").body, ast.Call)
    except SyntaxError:
        whole = False
    return code if whole and code[0] != "(" else f"I({code})"


def check_precedence(tree: ast.AST, code: str) -> None:
    """Refuse ``a > 0 & b``, which R and Stata read as ``(a > 0) & b`` and Python does not."""
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare):
            continue
        first, *middle, last = node.left, *node.comparators
        # An operand in brackets starts after the comparison does, or ends before it.
        bare = middle + [first] * (first.col_offset == node.col_offset)
        bare += [last] * (last.end_col_offset == node.end_col_offset)
        if any(isinstance(getattr(part, "op", None), ast.BitAnd | ast.BitOr) for part in bare):
            raise FormulaError(
                f"In {code!r}, Python applies '&' and '|' before it compares. Put each comparison "
                "in brackets, as in I((a > 0) & (b == 1))."
            )
