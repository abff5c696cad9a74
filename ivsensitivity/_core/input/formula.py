"""Split ``y ~ [d ~ z] + x1 + x2`` into its parts. patsy parses each part."""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from tokenize import TokenError
from typing import Any

from patsy import INTERCEPT, EvalFactor, ModelDesc, PatsyError

from ivsensitivity._core.errors import FormulaError
from ivsensitivity._core.input.operators import as_term
from ivsensitivity._core.input.spelling import (
    BLOCK,
    check_operators,
    check_power,
    check_signs,
    nodes_of,
    parse_terms,
)

Terms = tuple[tuple[str, ...], ...]

_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Formula:
    """The Python code of each role, and of each factor of each covariate term."""

    outcome: str
    treatment: str
    instruments: Terms
    terms: Terms
    ratios: Terms = ()  # the pairs of covariates that '/' joins

    @property
    def instrument(self) -> str | None:
        """The instrument, if it is one factor."""
        codes = factors_of(self.instruments)
        return codes[0] if len(codes) == 1 else None

    @property
    def roles(self) -> dict[str, str]:
        """Code by role, for the roles that are one factor."""
        roles = {"outcome": self.outcome, "treatment": self.treatment}
        return roles if self.instrument is None else roles | {"instrument": self.instrument}

    @property
    def factors(self) -> list[str]:
        """The distinct covariate factors, in order of appearance."""
        return factors_of(self.terms)

    @property
    def codes(self) -> list[str]:
        """Every distinct factor."""
        return factors_of([(self.outcome, self.treatment), *self.instruments, *self.terms])


def factors_of(terms: Iterable[tuple[str, ...]]) -> list[str]:
    """Return the distinct factors of some terms, in order of appearance."""
    return list(dict.fromkeys(code for term in terms for code in term))


def _top_level(text: str) -> Iterator[tuple[int, str]]:
    """Yield the characters outside quotes and brackets, and the outermost brackets themselves."""
    expected: list[str] = []
    quote, escaped = "", False
    for position, char in enumerate(text):
        if quote:
            quote = "" if char == quote and not escaped else quote
            escaped = char == "\\" and not escaped
        elif char in "'\"":
            quote = char
        elif char in _CLOSERS:
            if not expected:
                yield position, char
            expected.append(_CLOSERS[char])
        elif char in _CLOSERS.values():
            if not expected or expected.pop() != char:
                raise FormulaError(f"Unbalanced {char!r} in {text!r}.")
            if not expected:
                yield position, char
        elif not expected:
            yield position, char
    if quote or expected:
        raise FormulaError(f"Unbalanced formula: {text!r} lacks a closing {quote or expected[-1]}.")


def _find(text: str, wanted: str) -> list[int]:
    return [position for position, char in _top_level(text) if char == wanted]


def _blocks(text: str) -> list[tuple[int, int]]:
    """Locate the square brackets that are not subscripts."""
    found = []
    for start, end in zip(_find(text, "["), _find(text, "]"), strict=True):
        before, inside = text[:start].rstrip()[-1:], text[start + 1 : end].strip()
        subscript = before.isalnum() or before in ("_", ")", "]")
        if not subscript or any(_find(inside, "~")):
            found.append((start, end))
    return found


def _pieces(text: str) -> list[str]:
    """Split at each '+' outside brackets."""
    cuts = [-1, *_find(text, "+"), len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(cuts)]


def _arithmetic(text: str) -> str | None:
    """Return the text as one term, if Python can read it as arithmetic on a column."""
    try:
        nodes = list(ast.walk(ast.parse(text.strip(), mode="eval")))
    except SyntaxError:
        return None
    on_column = any(isinstance(node, ast.Name) for node in nodes) and BLOCK not in text
    return as_term(text.strip()) if on_column else None


def _parsed(text: str, part: str) -> tuple[Any, list[Any]]:
    """Return patsy's parse tree and its terms."""
    for piece in _pieces(text):
        check_power(piece)
    try:
        tree = parse_terms(text)
        return tree.args[-1], ModelDesc.from_formula(tree).rhs_termlist
    # patsy's tokenizer asserts, rather than raises, on some stray characters.
    except (PatsyError, SyntaxError, TokenError, AssertionError) as error:
        reason = getattr(error, "message", str(error) or "it has a stray character")
        shown = text.replace(BLOCK, "[...]").strip()
        start = getattr(getattr(error, "origin", None), "start", 0)
        piece = _pieces(text)[sum(cut < start for cut in _find(text, "+"))]
        meant = _arithmetic(piece if part == "covariates" else text)
        advice = f" For arithmetic write {meant}." if meant else ""
        raise FormulaError(f"Cannot read the {part} {shown!r}: {reason}.{advice}") from None


def _terms(text: str, part: str) -> tuple[Any, Terms]:
    tree, terms = _parsed(text, part)
    check_operators(tree)
    if INTERCEPT not in terms:
        raise FormulaError(
            "The model always has an intercept: remove '- 1' or '0 +'. To subtract from a column, "
            "write I(x - 1)."
        )
    return tree, tuple(tuple(f.code for f in term.factors) for term in terms if term != INTERCEPT)


def _role(text: str, role: str, spelling: str) -> str:
    """Return the code of a role that is one factor, in which no operator can be a formula's."""
    pieces = _pieces(text)
    if pieces in ([""], ["1"]):
        raise FormulaError(f"The formula has no {role}. Write {spelling}.")
    if role != "outcome" and "1" in pieces:  # linearmodels wants the intercept written out
        text = " + ".join(piece for piece in pieces if piece != "1")
    tree, terms = _parsed(text or "1", role)
    if tree.type == "PYTHON_EXPR":
        return str(terms[-1].factors[0].code)
    if tree.type == "**" or len(terms) == 2:
        raise FormulaError(
            f"A formula does no arithmetic, so it cannot read the {role} {text.strip()!r}. "
            f"Write {_arithmetic(text) or spelling}."
        )
    other = " LinearIV takes several instruments." if role == "instrument" else ""
    raise FormulaError(
        f"The model takes exactly one {role}, but {text.strip()!r} is not one term. Choose one, "
        f"or for arithmetic write {_arithmetic(text) or 'it inside I(...)'}.{other}"
    )


def _instruments(text: str, spelling: str, many: bool, covariates: Terms) -> Terms:
    several = len([piece for piece in _pieces(text) if piece != "1"]) > 1
    terms = _terms(text, "instruments")[1] if text.strip() and (many or several) else ()
    for term in terms:
        if len(terms) > 1 and set(term) in map(set, covariates):
            raise FormulaError(
                f"The instrument {':'.join(term)!r} is also a covariate. If it is a control, leave "
                "it out of the block: every covariate is its own instrument."
            )
    return terms if many and terms else ((_role(text, "instrument", spelling),),)


def split_formula(formula: str, *, instrument: bool = True, many: bool = False) -> Formula:
    """Split a formula. Without an ``instrument`` the block is ``[d]``; ``many`` allows several."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}.")
    spelling = "'y ~ [d ~ z] + x1 + x2'" if instrument else "'y ~ [d] + x1 + x2'"
    text = formula.replace("\r", " ").replace("\n", " ")
    check_signs(text)
    tildes = _find(text, "~")
    right = text[tildes[0] + 1 :] if tildes else ""
    blocks = _blocks(right)
    if len(tildes) != 1 or not blocks or _find(right, "|"):
        raise FormulaError(
            f"Cannot read {formula!r}: the treatment goes in a block in square brackets, with no "
            f"'|' and one '~' outside it. Write {spelling}."
            + " Pass fixed effects as absorb=['a', 'b']."
            * (many and "|" in right)
        )
    if len(blocks) > 1:
        raise FormulaError(f"The formula has more than one [...] block. Write {spelling}.")
    start, end = blocks[0]
    before, block, after = right[:start].strip(), right[start + 1 : end], right[end + 1 :].strip()
    if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise FormulaError(
            f"The block [{block}] must be joined to the covariates by '+': it takes no "
            f"interaction or other operator. Write {spelling}."
        )
    inner = _find(block, "~")
    if len(inner) != int(instrument):
        problem = "needs one '~' before the instrument" if instrument else "takes no instrument"
        raise FormulaError(f"In this model the block [{block}] {problem}. Write {spelling}.")
    outcome = _role(text[: tildes[0]], "outcome", spelling)
    treatment = _role(block[: inner[0]] if inner else block, "treatment", spelling)
    tree, terms = _terms(f"{before} {BLOCK} {after}", "covariates")
    terms = tuple(term for term in terms if term != (BLOCK,))
    instruments = _instruments(block[inner[0] + 1 :], spelling, many, terms) if inner else ()
    ratios = tuple(
        tuple(EvalFactor(part.token.extra).code for part in node.args)
        for node in nodes_of(tree)
        if node.type == "/" and all(part.type == "PYTHON_EXPR" for part in node.args)
    )
    return Formula(outcome, treatment, instruments, terms, ratios)
