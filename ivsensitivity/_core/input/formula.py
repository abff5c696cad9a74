"""Split ``y ~ [d ~ z] + x1 + x2`` into its parts. patsy parses each part."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from tokenize import TokenError

from patsy import INTERCEPT, ModelDesc, PatsyError

from ivsensitivity._core.errors import FormulaError

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_BLOCK = "__block__"


@dataclass(frozen=True)
class Formula:
    """The Python code of each role, and of each factor of each covariate term."""

    outcome: str
    treatment: str
    instruments: tuple[tuple[str, ...], ...]
    terms: tuple[tuple[str, ...], ...]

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


def _terms(text: str, part: str) -> list[tuple[str, ...]]:
    try:
        terms = ModelDesc.from_formula(text).rhs_termlist
    # patsy's tokenizer asserts, rather than raises, on some stray characters.
    except (PatsyError, SyntaxError, TokenError, AssertionError) as error:
        reason = getattr(error, "message", str(error) or "it has a stray character")
        shown = text.replace(_BLOCK, "[...]").strip()
        raise FormulaError(f"Cannot read the {part} {shown!r}: {reason}.") from None
    if INTERCEPT not in terms:
        raise FormulaError("The model always has an intercept: remove '- 1' or '0 +'.")
    return [tuple(factor.code for factor in term.factors) for term in terms if term != INTERCEPT]


def _role(text: str, role: str, spelling: str, many: bool = False) -> list[tuple[str, ...]]:
    terms = _terms(text, role) if text.strip() else []
    if not terms:
        raise FormulaError(f"The formula has no {role}. Write {spelling}.")
    if not many and (len(terms) > 1 or len(terms[0]) > 1):
        other = " LinearIV takes several instruments." if role == "instrument" else ""
        raise FormulaError(
            f"The model takes exactly one {role}, but {text.strip()!r} is more than one. "
            f"Choose one, or combine them inside I(...).{other}"
        )
    return terms


def split_formula(formula: str, *, instrument: bool = True, many: bool = False) -> Formula:
    """Split a formula. Without an ``instrument`` the block is ``[d]``; ``many`` allows several."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}.")
    spelling = "'y ~ [d ~ z] + x1 + x2'" if instrument else "'y ~ [d] + x1 + x2'"
    text = formula.replace("\r", " ").replace("\n", " ")
    if _find(text, "#"):
        raise FormulaError("A formula takes no '#'. Write an interaction as a:b or a*b.")
    tildes = _find(text, "~")
    right = text[tildes[0] + 1 :] if tildes else ""
    blocks = _blocks(right)
    if len(tildes) != 1 or not blocks or _find(right, "|"):
        raise FormulaError(
            f"Cannot read {formula!r}: the treatment goes in a block in square brackets, with no "
            f"'|' and one '~' outside it. Write {spelling}."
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
    terms = _terms(f"{before} {_BLOCK} {after}", "covariates")
    outcome = _role(text[: tildes[0]], "outcome", spelling)
    treatment = _role(block[: inner[0]] if inner else block, "treatment", spelling)
    instruments = _role(block[inner[0] + 1 :], "instrument", spelling, many) if inner else []
    covariates = tuple(term for term in terms if term != (_BLOCK,))
    return Formula(outcome[0][0], treatment[0][0], tuple(instruments), covariates)
