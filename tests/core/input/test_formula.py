"""The formula splitter."""

import numpy as np
import pytest

import ivsensitivity as ivs
from ivsensitivity._core.input.formula import split_formula

# Each term hides a character that the splitter looks for.
TERMS = [
    "x",
    "d1",
    "größe",
    "np.log(wage)",
    "I(~flag)",
    "I(a | b)",
    "C(g, levels=[1, 2])",
    'Q("depth [mm]")',
    'Q("a~b")',
    'Q("[d ~ z]")',
    "Q('it\"s ] + (')",
    r'Q("a\"]~")',
    "m[0]",
    "I(m[~k][1:2])",
    'f({"a": [1, (2, 3)]})',
]


@pytest.mark.slow
def test_parts_come_back_whatever_their_order_and_spacing():
    rng = np.random.default_rng(0)
    for _ in range(500):
        y, d, z, *covariates = map(str, rng.permutation(TERMS)[: rng.integers(3, 8)])
        gaps = iter(rng.choice(["", " ", "  ", "\n", "\t", " \n "], 40))
        block = f"[{next(gaps)}{d}{next(gaps)}~{rng.choice(['', '1 +'])}{z}{next(gaps)}]"
        right = [*covariates, *["1"] * rng.integers(2)]
        right.insert(rng.integers(len(right) + 1), block)
        text = f"{y}{next(gaps)}~" + "+".join(f"{next(gaps)}{term}{next(gaps)}" for term in right)
        found = split_formula(text)
        parts = [found.outcome, found.treatment, found.instrument, *found.factors]
        assert [p.replace(" ", "") for p in parts] == [
            p.replace(" ", "") for p in (y, d, z, *covariates)
        ], text


@pytest.mark.slow
def test_damaged_formulas_give_a_formula_error_or_parse():
    rng, errors = np.random.default_rng(1), 0
    for _ in range(1000):
        text = list('y ~ [I(d > 0) ~ z] + C(g, levels=[1, 2]) + Q("a b")')
        for position in rng.integers(len(text), size=2):
            text[position] = rng.choice([*"[]()~+-*:|\"' 0x\\#", ""])
        try:
            split_formula("".join(text))
        except ivs.FormulaError:
            errors += 1
    assert 500 < errors < 1000


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [d ~ z]*w", "no interaction"),
        ("y ~ [d ~ z]:w", "no interaction"),
        ("y ~ w:[d ~ z]", "no interaction"),
        ("y ~ [d ~ z] w", "joined to the covariates by '\\+'"),
        ("y ~ [d ~ z] + [e ~ v]", "more than one"),
        ("y ~ [d1 + d2 ~ z]", "exactly one treatment"),
        ("y ~ [d ~ z1 + z2]", "exactly one instrument"),
        ("y ~ [d ~ ]", "no instrument"),
        ("y ~ [d]", "needs one '~'"),
        ("~ [d ~ z]", "no outcome"),
        ("y ~ [d ~ z] - 1", "intercept"),
        ("y ~ 0 + [d ~ z]", "intercept"),
        ("y ~ d + x", r"y ~ \[d ~ z\] \+ x1"),
        ("y ~ x | d ~ z", r"y ~ \[d ~ z\] \+ x1"),
        ("y ~ [d ~ z] + a#b", "a:b"),
        ("y ~ [d ~ z", "Unbalanced"),
    ],
)
def test_errors_name_the_problem(formula, message):
    with pytest.raises(ivs.FormulaError, match=message):
        split_formula(formula)


def test_a_model_without_an_instrument_refuses_one():
    with pytest.raises(ivs.FormulaError, match=r"takes no instrument. Write 'y ~ \[d\]"):
        split_formula("y ~ [d ~ z]", instrument=False)
