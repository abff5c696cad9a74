"""Keep the outcome, the treatment and the instruments apart from the covariates, and code them."""

from typing import Any

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import FormulaError
from ivsensitivity._core.input.beforehand import reads_other_rows
from ivsensitivity._core.input.coding import code_role, has_answers
from ivsensitivity._core.input.column import Column
from ivsensitivity._core.input.expression import Expression
from ivsensitivity._core.input.factors import Factor
from ivsensitivity._core.input.formula import Formula, factors_of
from ivsensitivity._core.input.sample import Kinds


def _same_variable(first: Expression, second: Expression) -> bool:
    """Say whether two factors are functions of the same columns in the same row."""
    if not first.sources or first.sources != second.sources:
        return False
    return not any(map(reads_other_rows, [*first.earlier, *second.earlier]))


def check_roles(formula: Formula, parts: dict[str, Expression], kinds: Kinds) -> None:
    """Raise if a role is also a covariate."""
    for role, code in formula.roles.items():
        label = parts[code].name.label
        for term in formula.terms:
            # A running variable, or its slope on each side, is a proper control in a regression.
            is_control = role == "instrument" and term != (code,)
            if is_control and kinds.linear:
                continue
            if any(k == code or _same_variable(parts[code], parts[k]) for k in term):
                shown = ":".join(parts[k].name.label for k in term)
                if is_control and code not in term:
                    raise FormulaError(
                        f"No overlap: the instrument {label} and the covariate {shown} are made "
                        "from the same column. LinearIV takes a running variable and its slope on "
                        "each side. If it is not one, remove it from the covariates."
                    )
                where = "" if term == (code,) else f", in the term {shown!r}"
                raise FormulaError(
                    f"The {role} {label!r} is also a covariate{where}. "
                    "Remove it from the covariates."
                    + " LinearIV takes a running variable and its slope on each side."
                    * is_control
                )


def check_ratios(formula: Formula, factors: dict[str, Factor]) -> None:
    """Warn that ``wage/hours`` nests one term in another."""
    for top, bottom in formula.ratios:
        factor = factors.get(top)
        if factor is None or factor.coded is not None or not isinstance(factor.values, Column):
            continue
        if factor.values.values.dtype.kind in "if" and factor.values.values.nunique() > 2:
            factor.part.notes.warn(
                f"In a formula {top}/{bottom} means {top} + {top}:{bottom}, and is read so. Write "
                f"that to say so, or I({top} / {bottom}) for the ratio."
            )


def code_roles(formula: Formula, factors: dict[str, Factor], kinds: Kinds) -> dict[str, Array]:
    """Code each role that is one column of numbers."""
    wanted = {"outcome": "numeric", "treatment": kinds.treatment}
    if kinds.instrument is not None and not kinds.linear:
        wanted["instrument"] = kinds.instrument
    coded = {}
    for role, kind in wanted.items():
        factor = factors[formula.roles[role]]
        coded[role] = code_role(factor.column(), role, factor.part, kind, kinds)
    return coded


def code_instruments(formula: Formula, factors: dict[str, Factor]) -> dict[str, Any]:
    """Code those of a regression's instruments that are numbers, and not sets of dummies."""
    coded = {}
    for code in factors_of(formula.instruments):
        factor = factors[code]
        # Recoding one factor of an interaction would change what the interaction spans.
        crossed = any(code in term and len(term) > 1 for term in formula.instruments)
        if not isinstance(factor.values, Column) or (code,) not in formula.instruments:
            continue
        column, boxed = factor.column(), factor.coded is not None
        labelled = boxed or column.values.dtype.kind not in "biuf"
        if labelled and (crossed or column.values.nunique() > 2) and not _answers(factor):
            continue
        if boxed and code != formula.instrument:
            continue
        kind = "binary" if boxed else "linear"
        values = code_role(column, "instrument", factor.part, kind, Kinds("linear", "linear"))
        coded[code] = values.astype(float, copy=False)
    return coded


def _answers(factor: Factor) -> bool:
    """Say whether a factor outside ``C()`` has answers of yes and no, or numbers held as text."""
    column = factor.column().used()
    return factor.coded is None and (
        has_answers(column) or (column.is_numeric() and not column.declared)
    )
