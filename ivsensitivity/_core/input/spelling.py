"""What users of R and Stata type in a formula, and how to write it here."""

import keyword
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from patsy import INTERCEPT, ModelDesc
from patsy.parse_formula import parse_formula

from ivsensitivity._core.errors import FormulaError, suggest
from ivsensitivity._core.input.operators import as_term

BLOCK = "__block__"  # stands for [d ~ z] among the covariates
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""")
_SIGNS = {
    r"%in%": "R's a %in% c(1, 2) is a.isin([1, 2]) here.",
    r"%%|%/%": "R's a %% 2 and a %/% 2 are I(a % 2) and I(a // 2) here.",
    r"&&|\|\|": "Write 'and' as & and 'or' as |, as in I((a > 0) & (b == 1)).",
    r"!(?!=)": "Write 'not' as ~, as in I(~flag).",
    r"[\u2212\u2013\u223c\u02dc\u2018\u2019\u201c\u201d\xa0]": (
        "It has a typeset dash, tilde, quote or space, as copied from a paper. Type it again."
    ),
    r"~=": "Stata's ~= is != here, as in I(a != 0).",
    r"\w\$\w": "Name a column alone, without R's data$.",
}
_FUNCTIONS = {
    "factor": "C(g)",
    "relevel": "C(g, Treatment(reference='level'))",
    "ifelse": "np.where(test, yes, no)",
    "cond": "np.where(test, yes, no)",
    "poly": "x + I(x**2)",
    "ns": "cr(x, df=3)",
    "ln": "np.log(x)",
    "lag": "x.groupby(unit).shift(1), on rows sorted by time",
    "lead": "x.groupby(unit).shift(-1), on rows sorted by time",
    "diff": "x.groupby(unit).diff(), on rows sorted by time",
    "cut": "pd.cut(x, [0, 1, 2])",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "c": "a list, such as [1, 2]",
    "i": "C(g)",
}
_SORTED = ", on rows sorted by time"
_PREFIXES = {
    r"i(?:b\w+)?": "C({})",
    "c": "{}",
    "[lL]": "{}.groupby(unit).shift({lag})" + _SORTED,
    "[fF]": "{}.groupby(unit).shift(-{lag})" + _SORTED,
    "D": "{}.groupby(unit).diff()" + _SORTED,
}


def unquoted(text: str) -> str:
    """Blank out what stands in quotes, keeping every position."""
    return _QUOTED.sub(lambda found: " " * len(found[0]), text)


def code_of(name: Any) -> str:
    """Return the code that stands for a column in a formula."""
    if isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return (
        f'Q("{name}")' if isinstance(name, str) and not set(name) & set('"\\') else f"Q({name!r})"
    )


def suggest_column(name: Any, columns: list[Any]) -> str:
    """Return a sentence with the nearest columns, and how to write one with an odd name."""
    text = suggest(name, columns)
    near = text.partition("Valid names")[0]
    odd = [code_of(c) for c in columns if repr(str(c)) in near and code_of(c) != c]
    return f"{text} In a formula, write {odd[0]}." if odd else text


def suggest_function(name: str, known: Iterable[str]) -> str:
    """Say how to write a function that a formula does not know."""
    if name in _FUNCTIONS:
        return f"Write {_FUNCTIONS[name]}."
    if callable(getattr(np, name, None)):
        return f"Write np.{name}."
    return f"Import or define it first. {suggest(name, known)}"


def check_signs(text: str) -> None:
    """Refuse the signs that only R or Stata can read."""
    for found in _QUOTED.findall(text):
        if found[0] == "`":
            raise FormulaError(f"Back quotes are R's. Write {found} as {code_of(found[1:-1])}.")
    bare = unquoted(text)
    for pattern, advice in _SIGNS.items():
        if re.search(pattern, bare):
            raise FormulaError(f"Cannot read {text!r}. {advice}")
    if square := re.search(r"\b(?:c\.)?(\w+) *(##?) *(?:c\.)?\1\b", bare):
        level = f"{square[1]} + " * (square[2] == "##")
        raise FormulaError(
            f"A formula takes no '#'. Write {square[0]} as {level}I({square[1]}**2)."
        )
    if "#" in bare:
        raise FormulaError("A formula takes no '#'. Write an interaction as a:b or a*b.")


def check_power(term: str) -> None:
    """Refuse ``age^2``, given one of the terms that '+' joins."""
    if not re.search(r"\^[\s(]*[-+.]?\d", unquoted(term)):
        return
    powered = re.sub(r"\s*\^\s*", "**", term)
    crossed = re.fullmatch(r"\(.*\+.*\)\*\*\d+", powered)
    raise FormulaError(
        f"In {term!r}, '^' is Python's 'exclusive or', not a power. Write {as_term(powered)}"
        + (f" for the power, or {powered} for all the interactions." if crossed else ".")
    )


def parse_terms(text: str) -> Any:
    """Return patsy's parse tree, in which a column called inf or nan is not a number."""
    tree = parse_formula(text)
    for node in nodes_of(tree):
        if node.type == "NUMBER" and node.token.extra.isidentifier():
            node.type = "PYTHON_EXPR"
    return tree


def _code(node: Any) -> str:
    return str(node.origin.relevant_code())


def _terms(node: Any) -> set[Any]:
    return set(ModelDesc.from_formula(parse_terms(_code(node))).rhs_termlist) - {INTERCEPT}


def _multiplied(node: Any) -> list[str]:
    """List the single factors in a chain of '*' and ':'."""
    if node.type in ("*", ":"):
        return [code for part in node.args for code in _multiplied(part)]
    return [node.token.extra] if node.type == "PYTHON_EXPR" else []


def nodes_of(node: Any) -> Iterator[Any]:
    """Walk through one of patsy's parse trees."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting += node.args


def check_operators(tree: Any) -> None:
    """Refuse arithmetic that patsy would read as an operation on terms, and so lose."""
    for node in nodes_of(tree):
        factors = _multiplied(node)
        if twice := [code for code in factors if factors.count(code) > 1]:
            raise FormulaError(
                f"In a formula {_code(node)!r} has {twice[0]} only once: a term crossed with "
                f"itself is itself. For a power write I({twice[0]}**{factors.count(twice[0])})."
            )
        if node.type == "**" and len(_terms(node.args[0])) == 1:
            base, power = map(_code, node.args)
            raise FormulaError(
                f"In a formula {_code(node)!r} is just {base}: '**' crosses terms. "
                f"For a power write I({base}**{power})."
            )
        if node.type == "-" and len(node.args) == 2:
            left, right = node.args
            if _terms(right) and not _terms(right) & _terms(left):
                last = _code(left.args[-1] if left.type == "+" else left).replace(BLOCK, "x")
                raise FormulaError(
                    f"In a formula '- {_code(right)}' removes a term, and there is none such. "
                    f"For a difference write I({last} - {_code(right)})."
                )


def foreign_name(text: str, columns: list[Any]) -> str:
    """Explain an odd column name or a Stata prefix in a formula that failed, if it has one."""
    bare = unquoted(text)
    odd = [name for name in columns if isinstance(name, str) and code_of(name) != name]
    for name in sorted(odd, key=len, reverse=True):
        if name.strip(" 01") and re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", bare):
            return f"Write the column {name!r} as {code_of(name)}."
    for prefix, lag, name in re.findall(r"(?<![\w.])([a-zA-Z]+?|ib\w+?)(\d*)\.(\w+)\b(?!\()", bare):
        for pattern, form in _PREFIXES.items():
            if name in columns and re.fullmatch(pattern, prefix if prefix != "ib" else "i"):
                return f"Write Stata's {prefix}{lag}.{name} as {form.format(name, lag=lag or 1)}."
    for old, new in (("as.factor", "C(g)"), ("is.na", "x.isna()"), ("as.numeric", "pd.to_numeric")):
        if f"{old}(" in bare:
            return f"Write R's {old} as {new}."
    found = re.search(r"\b(TRUE|FALSE)\b", bare)
    return f"Write {found[0]} as {found[0].title()}." if found and found[0] not in columns else ""
