"""Terms as users of R, Stata and pandas type them. The expected value is a precomputed column's."""

import re

import numpy as np
import pandas as pd
import pytest

import ivsensitivity as ivs
from tests.references.subjects import NOBS, assert_same, assert_same_rows, read


@pytest.fixture
def data(data):
    rng = np.random.default_rng(1)
    columns = {"age": rng.integers(20, 61, NOBS), "inc": rng.integers(80_000, 120_000, NOBS)}
    return data.assign(**columns, a=rng.random(NOBS) < 0.5, b=rng.random(NOBS) < 0.4)


def with_term(term):
    return f"y ~ [d ~ z] + {term}"


@pytest.mark.parametrize("term", ["I(age^2)", "age^2", "age**2"])
def test_a_square_as_in_r_is_refused_by_every_model(model, data, term):
    with pytest.raises(ivs.FormulaError, match=re.escape("I(age**2)")):
        model.fit(data, with_term(f"age + {term}"))


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("age*age", "I(age**2)"),
        ("u:age:age", "I(age**2)"),
        ("c.age#c.age", "I(age**2)"),
        ("c.age##c.age", "age + I(age**2)"),
        ("np.log(age)**2", "I(np.log(age)**2)"),
        ("np.log(age^2)", "np.log(age**2)"),
        ("age^2/100", "I(age**2/100)"),
        ("I(u^-1)", "I(u**-1)"),
        ("I(2^x)", "I(2**x)"),
        ("I(age^x)", "I(age**x)"),
        ("(age + u)^2", "(age + u)**2"),
        ("u + age - x", "I(age - x)"),
        ("age - 18", "I(age - 18)"),
        ("inc/1000", "I(inc/1000)"),
        ("1/age", "I(1/age)"),
        ("log(age)", "np.log"),
        ("i.x", "C(x)"),
        ("ib2.x", "C(x)"),
        ("L2.u", "u.groupby(unit).shift(2)"),
        ("factor(x)", "C(g)"),
        ("as.factor(x)", "C(g)"),
        ("I(x %in% c(1, 2))", "isin"),
        ("I(!a)", "I(~flag)"),
        ("I(a == TRUE)", "as True"),
        ("I(a & age > 30)", "in brackets"),
        ("I(x == 1 | b)", "in brackets"),
        ("I(x & a)", "(a != 0)"),
        ("I(30 < age < 40)", "(0 < x) & (x < 5)"),
        ("max(u, 0)", "np.maximum"),
        ("I(u \N{MINUS SIGN} age)", "typeset dash"),
        ("id", "no column 'id'"),
        ("I(a and b)", "as &"),
        ("C(x, Treatment(reference=7))", "no level 7"),
        ("C(x, Sum(omit='7'))", "no level '7'"),
        ("C(x, 2)", "Treatment(reference=2)"),
    ],
)
def test_foreign_terms_get_our_spelling(data, term, advice):
    with pytest.raises(ivs.FormulaError, match=re.escape(advice)):
        read(data, with_term(term))


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y - u ~ [d ~ z]", "I(y - u)"),
        ("y + 1 ~ [d ~ z]", "I(y + 1)"),
        ("1 - y ~ [d ~ z]", "I(1 - y)"),
        ("u**2 ~ [d ~ z]", "I(u**2)"),
        ("100*y ~ [d ~ z]", "I(100*y)"),
        ("y/age ~ [d ~ z]", "I(y/age)"),
        ("y ~ [x - 1 ~ z]", "I(x - 1)"),
        ("y ~ [d ~ 1 - z]", "I(1 - z)"),
        ("y ~ [d ~ z*a]", "I(z*a)"),
    ],
)
def test_arithmetic_on_a_role_is_refused_with_advice_that_works(data, formula, advice):
    with pytest.raises(ivs.FormulaError, match=re.escape(advice)):
        read(data, formula)
    assert read(data, formula.replace(advice[2:-1], advice)).nobs == NOBS


def test_a_ratio_warns_and_nesting_does_not(data):
    with pytest.warns(ivs.SensitivityWarning, match=re.escape("I(inc / age)")):
        assert read(data, with_term("inc/age")).info.covariates == ("inc", "inc:age")
    assert read(data, with_term("C(x)/age")).info.covariates == ("C(x)", "C(x):age")


def test_operators_on_terms_keep_their_meaning(data):
    assert read(data, with_term("(u + age)**2")).info.covariates == ("u", "age", "u:age")
    assert read(data, with_term("u*age - u:age")).info.covariates == ("u", "age")
    for contrast in ("Treatment(reference=2)", "Treatment(0)", "Sum"):
        assert_same_rows(read(data, with_term(f"C(x, {contrast})")), read(data, with_term("C(x)")))


def quartic(values):
    return values**4 / 1e20


def digits(values):
    return values.astype(str).str.len()


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(a ^ b)", lambda f: f.a != f.b),
        ("I((age > 30) ^ (u > 0))", lambda f: (f.age > 30) != (f.u > 0)),
        ("I(a + b)", lambda f: f.a * 1 + f.b * 1),
        ("I((age > 30) - b)", lambda f: (f.age > 30) * 1 - f.b * 1),
        ("I(-a * u)", lambda f: f.a * -1 * f.u),
        ("I(~t * u)", lambda f: (1 - f.t) * f.u),
        ("I((age & 1) == 1)", lambda f: f.age % 2 == 1),
        ("I(age**-1)", lambda f: 1 / f.age),
        ("I(inc**4)", lambda f: (1.0 * f.inc) ** 4),
        ("np.log(inc * inc * inc * inc)", lambda f: 4 * np.log(f.inc)),
        ("np.power(inc, 4)", lambda f: (1.0 * f.inc) ** 4),
        ("np.power(age, -1)", lambda f: 1 / f.age),
        ("inc.pow(4)", lambda f: (1.0 * f.inc) ** 4),
        ("quartic(inc)", lambda f: (f.inc / 1e5) ** 4),
        ("digits(inc)", lambda f: 5 + (f.inc >= 100_000)),
        (
            "I(~a.shift(1).fillna(False) & b.fillna(True))",
            lambda f: ~f.a.shift(fill_value=False) & f.b,
        ),
        ("np.where(np.isnan(u), 0, u)", lambda f: f.u),
    ],
)
def test_arithmetic_is_a_statisticians(data, term, column):
    assert_same_rows(read(data, with_term(term)), read(data.assign(v=column(data)), with_term("v")))


def test_a_cutoff_holds_in_single_precision(data):
    exact = data.assign(share=data.age / 100)
    for term in ("I(share > 0.3)", "I(share == 0.3)", "I(share >= 0.35)"):
        found = read(exact.astype({"share": "float32"}), with_term(term))
        assert_same_rows(found, read(exact, with_term(term)))


def test_high_powers_in_every_model(model, data):
    years = data.assign(year=2005 + data.age % 11, k=data.age % 11 - 5.0, v=(data.inc / 1e5) ** 4)
    assert_same(model.fit(years, with_term("I(inc**4)")), model.fit(years, with_term("v")))
    quartics = [" + ".join(f"I({name}**{k})" for k in range(1, 5)) for name in ("year", "k")]
    assert_same(*(model.fit(years, with_term(terms)) for terms in quartics))


def lag(values, by):
    return values.groupby(by).shift()


def group_mean(values, by):
    return values.groupby(by).transform("mean")


def above_median(values):
    return values > np.median(values)


def above_mean(values):
    return values > values.mean()


@pytest.fixture
def holed(data):
    """Gaps in the outcome, the covariate and the weights, on an index that is not in order."""
    rows = np.arange(NOBS)
    gaps = {"y": data.y.mask(rows % 17 == 3), "u": data.u.mask(rows % 29 == 5)}
    frame = data.assign(**gaps, w=data.w * (rows % 31 > 0))
    return frame.set_axis(np.random.default_rng(0).permutation(NOBS))


@pytest.mark.parametrize(
    "term",
    [
        "u.shift(1)",
        "u.shift(1).fillna(0)",
        "u.diff()",
        "u.groupby(g).transform(lambda v: v.shift(1) ** 2)",
        "u.ffill()",
        "u.groupby(g).shift(1)",
        "u.groupby(g).transform('mean')",
        "u.groupby(g).rolling(2).mean().reset_index(level=0, drop=True)",
        "u.sort_values().cumsum()",
        "(u - u.mean())",
        "np.roll(u, 1)",
        "np.arange(len(u))",
        "np.log(age.shift(-1))",
        "a.shift(1).astype(float)",
        "y.shift(1)",
        "lag(u, g)",
        "lag(y, g)",
        "group_mean(u, g)",
        "holed.groupby('g').u.shift(1)",
        "holed.groupby('g')['u'].diff()",
    ],
)
@pytest.mark.slow
def test_terms_that_read_other_rows_see_them_all(holed, term):
    expected = holed.assign(v=eval(term, globals(), {**holed, "holed": holed}))
    found = read(holed, with_term(f"I({term})"), weights="w")
    assert_same_rows(found, read(expected, with_term("v"), weights="w"))


@pytest.mark.parametrize("by", ["level=0", "level='g'", "'g'"])
def test_a_lag_within_a_level_of_the_index(holed, by):
    found = read(holed.set_index(["g", "unit"]), with_term(f"u.groupby({by}).shift(1)"))
    assert_same_rows(found, read(holed.assign(v=lag(holed.u, holed.g)), with_term("v")))


def test_lags_in_every_model(model, data):
    holed = data.assign(y=data.y.mask(data.index % 100 == 3))
    for term in ("u.shift(1)", "u.shift(1).fillna(0)", "u.groupby(g).shift(1)"):
        expected = model.fit(holed.assign(v=eval(term, {**holed})), with_term("v"))
        assert_same(model.fit(holed, with_term(term)), expected)


@pytest.mark.parametrize("outer", ["bs({}, df=4)", "center({})", "I({} > 0)"])
def test_a_transform_of_a_lag_is_that_of_the_lagged_column(holed, outer):
    expected = read(holed.assign(v=holed.u.shift(1)), with_term(outer.format("v")))
    assert_same_rows(read(holed, with_term(outer.format("u.shift(1)"))), expected)


@pytest.mark.parametrize(
    "term", ["above_median(u)", "above_mean(u)", "I((u > u.mean()).astype(int))", "u.astype(int)"]
)
def test_a_missing_value_never_becomes_a_false(holed, term):
    expected = read(holed.dropna(subset="u"), with_term(term))
    assert_same_rows(read(holed, with_term(term)), expected)


def test_text_in_a_dropped_row_does_no_harm(holed):
    junk = holed.assign(age=holed.age.astype(object).mask(holed.y.isna(), "refused"))
    for term in ("age", "age.astype(float)", "np.log(age)"):
        assert_same_rows(read(junk, with_term(term)), read(holed, with_term(term)))


def test_a_function_of_a_role_is_still_no_covariate(data):
    with pytest.raises(ivs.FormulaError, match="'d' is also a covariate"):
        read(data, with_term("quartic(d)"))


@pytest.mark.parametrize("name", ["educ.yrs", "age.size", "years of school", "log-wage", "class"])
def test_an_odd_name_gets_its_spelling(data, name):
    named = data.rename(columns={"u": name})
    for term in (name, f"`{name}`", f"np.exp({name})"):
        with pytest.raises(ivs.FormulaError, match=re.escape(f'Q("{name}")')):
            read(named, with_term(term))
    assert_same_rows(read(named, with_term(f'Q("{name}")')), read(data, with_term("u")))


def test_columns_may_be_called_inf_or_nan(data):
    named = data.rename(columns={"y": "inf", "d": "nan", "u": "Infinity"})
    found = read(named, "inf ~ [nan ~ z] + Infinity*x - x")
    assert_same_rows(found, read(data, with_term("u + u:x")))


def test_odd_names_and_levels_in_every_model(model, data):
    for term in ("educ.yrs", "educ_yrs", "`educ.yrs`"):
        with pytest.raises(ivs.FormulaError, match=re.escape('Q("educ.yrs")')):
            model.fit(data.rename(columns={"u": "educ.yrs"}), with_term(term))
    labelled = data.assign(g=pd.Series(list("abc"))[data.w - 1].to_numpy())
    with pytest.raises(ivs.FormulaError, match="no level 7"):
        model.fit(labelled, with_term("C(g, Treatment(reference=7))"))


@pytest.mark.parametrize(
    "term",
    ["bs(u, df=20000)", "cr(u, 20000)", "bs(u, df=size)", "te(cr(u, df=99), cr(age, df=30))"],
)
def test_a_huge_spline_is_refused_before_it_is_built(data, term):
    size = 5000  # noqa: F841
    with pytest.raises(ivs.DataError, match="limits are 1,000 columns"):
        read(data, with_term(term))
