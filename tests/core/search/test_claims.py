"""The parser of claims."""

import numpy as np
import pytest

import ivsensitivity as ivs
from ivsensitivity._core.search.claims import REQUIRED, parse_claim

TARGETS = {"late": {}, "ate": {}, "qte": {"quantile": REQUIRED}}
TARGETS["cdf"] = {"outcome": REQUIRED, "treatment": 1, "group": "compliers"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("late>=0", "late >= 0"),
        ("-5e-2 >= late", "late <= -0.05"),
        ("0 < late <= .5", "late > 0 & late <= 0.5"),
        ("late != 1", "late > 1 | late < 1"),
        ("late > 0 | ate > 0 & ate < 1", "late > 0 | (ate > 0 & ate < 1)"),
        ("(late > 0 | ate > 0) & ate < 1", "(late > 0 | ate > 0) & ate < 1"),
        ("qte(0.5) >= 0", "qte(quantile=0.5) >= 0"),
        (
            "cdf(-1, group='defiers', treatment=0) < 0.5",
            "cdf(outcome=-1.0, treatment=0, group=defiers) < 0.5",
        ),
    ],
)
def test_reading(text, expected):
    claim = parse_claim(text, TARGETS, {})
    assert str(claim) == expected
    assert parse_claim(expected, TARGETS, {}) == claim


def test_and_takes_the_least_margin_and_or_the_greatest():
    claim = parse_claim("(late > 0 | ate > 0) & ate < 1", TARGETS, {})
    margins = np.array([[1, -1, -1], [-2, 3, -2], [5, 2, 4]])
    assert claim.combine(margins).tolist() == [1, 2, -1]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "late",
        "late = 0",
        "late == 0",
        "late >= ate",
        "late >= 0 and ate >= 0",
        "late >= 0 &",
        "(late >= 0",
        "late >= 1e999",
        "late >= 1 + 1",
        "qte() >= 0",
        "qte(0.5, 0.6) >= 0",
        "qte(0.5, quantile=0.6) >= 0",
        "cdf(0, group=1) >= 0",
        "print('x') >= 0",
        "(" * 200 + "late > 0" + ")" * 200,
    ],
)
def test_anything_else_is_an_error(text):
    with pytest.raises(ivs.ClaimError):
        parse_claim(text, TARGETS, {})


def test_a_misspelt_target_gets_the_nearest():
    with pytest.raises(ivs.ClaimError, match="Did you mean 'late'"):
        parse_claim("LATE >= 0", TARGETS, {})


def test_a_keyword_is_never_overridden_in_silence():
    with pytest.raises(ivs.ClaimError, match="quantile is set both"):
        parse_claim("qte(0.5) > 0", TARGETS, {"quantile": 0.25})
    claim = parse_claim("qte(0.5) > 0 & qte > 0", TARGETS, {"quantile": 0.25})
    assert [atom.target["quantile"] for atom in claim.atoms] == [0.5, 0.25]
