"""Missing values, numbers, dates and labels as Stata, SPSS and spreadsheets leave them."""

import datetime
import io
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ivsensitivity as ivs
from ivsensitivity._core.input.sample import Kinds
from tests.references.subjects import NOBS, assert_same, assert_same_rows, read

GAPS = np.arange(NOBS) % 150 == 7
ORDERED = Kinds(treatment="ordered")


@pytest.fixture
def data(data):
    age = np.random.default_rng(1).integers(20, 61, NOBS)
    return data.assign(age=age, region=np.take(["North", "South", "East"], data.unit % 3))


def through_stata(frame, **options):
    buffer = io.BytesIO()
    frame.to_stata(buffer, write_index=False, version=118, value_labels=options.pop("labels", None))
    buffer.seek(0)
    return pd.read_stata(buffer, **options)


def advice_in(message, before):
    """Return the code that follows some words in a message."""
    return re.search(rf"{before} (.*?\))(?:\.$|\. |;|,? (?:for|which) )", str(message))[1]


@pytest.mark.slow
def test_missing_text_in_every_model(model, data):
    formula, short = "y ~ [d ~ z] + region", data[~GAPS]
    holed = through_stata(data.assign(region=data.region.mask(GAPS)))
    assert_same(model.fit(holed, formula), model.fit(short, formula))
    assert "Dropped 8 rows" in model.text(holed, formula)
    named = data.assign(g=data.g.map("c{}".format).mask(GAPS, "#N/A"))
    assert_same(model.fit(named, groups="g"), model.fit(short, groups="g"))


@pytest.mark.parametrize("marker", ["", " ", "\xa0", ".", " . ", ".a", "#N/A", "#NULL!"])
@pytest.mark.slow
def test_missing_text_in_any_column(data, marker):
    options = {"formula": "y ~ [d ~ z] + region + np.log(age)", "groups": "g", "weights": "w"}
    expected = read(data[~GAPS], **options)
    for name in ("y", "d", "region", "age", "g", "w"):
        holed = data.assign(**{name: data[name].astype(object).mask(GAPS, marker)})
        found = read(holed, **options)
        assert_same_rows(found, expected)
        assert f"In {name}, the text {marker!r} is read as missing." in found.info.notes


def test_missing_text_in_a_categorical_and_in_bytes(data):
    formula, holed = "y ~ [d ~ z] + region", data.region.mask(GAPS, "")
    for column in (holed.astype("category"), holed.str.encode("ascii")):
        assert_same_rows(read(data.assign(region=column), formula), read(data[~GAPS], formula))
    with pytest.raises(ivs.DataError, match="'region' is missing in 8 rows"):
        read(data.assign(region=holed), formula, missing="raise")


def test_a_marker_that_the_term_spells_out_is_a_label(data):
    holed = data.assign(region=data.region.mask(GAPS, ""), blank=GAPS)
    assert_same_rows(
        read(holed, "y ~ [d ~ z] + I(region == '')"), read(holed, "y ~ [d ~ z] + blank")
    )


def test_statas_missing_values(model, data):
    holed = data.assign(y=data.y.mask(GAPS), u=data.u.mask(np.roll(GAPS, 1)))
    found = model.fit(through_stata(holed, convert_missing=True), "y ~ [d ~ z] + u")
    assert_same(found, model.fit(holed.dropna(), "y ~ [d ~ z] + u"))


@pytest.mark.parametrize("word", ["NA", "nan"])
def test_na_among_labels_is_kept_with_a_warning(data, word):
    holed = data.assign(region=data.region.mask(GAPS, word))
    for options in ({"groups": "region"}, {"formula": "y ~ [d ~ z] + C(region)"}):
        with pytest.warns(ivs.SensitivityWarning, match=f"region has the text '{word}'") as caught:
            assert read(holed, **options).nobs == NOBS
    mended = read(holed, f"y ~ [d ~ z] + {advice_in(caught[0].message, 'write')}")
    assert_same_rows(mended, read(data[~GAPS], "y ~ [d ~ z] + region"))


def test_na_among_a_roles_numbers_is_missing(data):
    holed = data.assign(u=data.u.astype(str).mask(GAPS, "NA"))
    for formula in ("u ~ [d ~ z]", "I(u > 0) ~ [d ~ z]", "np.exp(u) ~ [d ~ z]"):
        assert_same_rows(read(holed, formula), read(data[~GAPS], formula))


def test_numbers_as_text_in_every_model(model, data):
    text = data.assign(w=data.w.astype(str))
    with pytest.warns(ivs.SensitivityWarning, match="w holds numbers as text.*3 categories"):
        found = model.fit(text, "y ~ [d ~ z] + w")
    assert_same(found, model.fit(text, "y ~ [d ~ z] + C(w)"))
    assert "numbers as text" in " ".join(found.summary().as_text().split())
    broken = data.assign(u=data.u.astype(object).mask(data.index == 9, "#DIV/0!"))
    with pytest.raises(ivs.DataError, match="'u' has '#DIV/0!'"):
        model.fit(broken, "y ~ [d ~ z] + u")


def test_covariates_that_may_be_numbers(data):
    formula = "y ~ [d ~ z] + age"
    with pytest.warns(ivs.SensitivityWarning, match=r"41 categories. Write C\(age\)") as caught:
        read(text := data.assign(age=data.age.astype(str)), formula)
    mended = read(text, f"y ~ [d ~ z] + {advice_in(caught[0].message, 'so, or')}")
    assert_same_rows(mended, read(data, formula))
    labelled = through_stata(data, labels={"age": {60: "60 or older"}})
    with pytest.warns(ivs.SensitivityWarning, match="'60 or older'.*41 categories") as caught:
        read(labelled, formula)
    mended = read(labelled, f"y ~ [d ~ z] + {advice_in(caught[0].message, 'so, or')}")
    assert_same_rows(mended, read(data[data.age < 60], formula))
    assert_same_rows(read(labelled, "y ~ [d ~ z] + C(age)"), read(data, "y ~ [d ~ z] + C(age)"))
    with pytest.warns(ivs.SensitivityWarning, match="u is text, and is read as numbers"):
        found = read(data.assign(u=data.u.astype(str)), "y ~ [d ~ z] + u")
    assert_same_rows(found, read(data, "y ~ [d ~ z] + u"))


def test_categories_that_are_meant_get_no_warning(data):
    for column in (
        data.age.astype("category"),
        pd.qcut(data.u, 4, labels=list("1234")),
        pd.cut(data.u, 4),
        np.take(["0", "1", "2+"], data.w - 1),
        np.take(["None", "Private", "Nan"], data.w - 1),
        np.take(["aB3", "Ab3", "-"], data.w - 1),
    ):
        assert not read(data.assign(v=column), "y ~ [d ~ z] + v").info.notes


@pytest.mark.parametrize(
    "term", ["I(age * 2)", "I(age + age)", "I(age == 30)", "age.isin([30, 31])", "bs(age, df=4)"]
)
def test_text_that_is_used_as_numbers_is_numbers(data, term):
    found = read(data.assign(age=data.age.astype(str)), f"y ~ [d ~ z] + {term}")
    assert_same_rows(found, read(data, f"y ~ [d ~ z] + {term}"))
    assert found.info.notes == ("age is text, and is read as numbers: '60' as 60.",)


def test_a_label_is_not_compared_with_a_number(data):
    with pytest.raises(ivs.DataError, match=r"'region' has labels.*compared with the number 1"):
        read(data, "y ~ [d ~ z] + I(region == 1)")


@pytest.mark.parametrize("stray", ["#DIV/0!", "refused", "1_2"])
@pytest.mark.parametrize("form", ["y ~ [d ~ z] + {}", "{} ~ [d ~ z]", "y ~ [d ~ z] + np.exp({})"])
@pytest.mark.slow
def test_a_stray_word_among_numbers_is_named(data, stray, form):
    broken = data.assign(u=data.u.astype(object).mask(GAPS, stray))
    with pytest.raises(ivs.DataError, match=f"'u' .*has '{stray}'") as caught:
        read(broken, form.format("u"))
    mended = read(broken, form.format(advice_in(caught.value, "as in")))
    assert_same_rows(mended, read(data[~GAPS], form.format("u")))


@pytest.mark.parametrize(
    "written",
    [
        "{:,.2f}".format,
        " ${:,.2f} ".format,
        "{:.2f}%".format,
        lambda v: f"{v:.2f}".replace(".", ",").replace("-", "\N{MINUS SIGN}"),
        lambda v: f"{v:,.2f} €".translate(str.maketrans(",.", ".,")),
        lambda v: f"{v:,.2f}".replace(",", "\xa0"),
        lambda v: f"({-v:,.2f})" if v < 0 else f"{v:,.2f}",
    ],
)
@pytest.mark.slow
def test_numbers_as_a_spreadsheet_shows_them(data, written):
    clean = data.assign(y=(3000 * data.u).round(2))
    assert_same_rows(read(clean.assign(y=clean.y.map(written))), read(clean))


def test_a_comma_that_could_be_either_is_refused(data):
    clean = data.assign(y=1001 * data.age)
    text = clean.assign(y=clean.y.map("{:,}".format))
    with pytest.raises(ivs.DataError, match=r"'20,020', which may be 20020 or 20.02") as caught:
        read(text)
    assert_same_rows(read(text, f"{advice_in(caught.value, 'Write')} ~ [d ~ z] + x"), read(clean))


@pytest.mark.parametrize(
    "form",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.astype(str),
        lambda dates: dates.dt.to_period("D"),
    ],
)
def test_a_covariate_of_dates(data, form):
    start = datetime.date(2011, 1, 1)
    dated = data.assign(day=form(pd.Timestamp(start) + pd.to_timedelta(data.age, "D")))
    with pytest.warns(ivs.SensitivityWarning, match="day holds dates.*41 categories") as caught:
        read(dated, "y ~ [d ~ z] + day")
    assert_same_rows(read(dated, "y ~ [d ~ z] + C(day)"), read(data, "y ~ [d ~ z] + C(age)"))
    trend = read(dated, f"y ~ [d ~ z] + center({advice_in(caught[0].message, 'so, or')})")
    assert_same_rows(trend, read(data, "y ~ [d ~ z] + center(age)"))


@pytest.mark.parametrize("twin", ["north ", "NORTH", "North\xa0"])
def test_two_spellings_of_a_label_are_named(data, twin):
    mixed = data.assign(region=data.region.mask(GAPS & (data.region == "North"), twin))
    for term, groups in (("x", "region"), ("I(region == 'North')", None), ("region", None)):
        with pytest.warns(ivs.SensitivityWarning, match="region has both") as caught:
            read(mixed, f"y ~ [d ~ z] + {term}", groups=groups)
        assert repr(twin) in str(caught[0].message) and "'North'" in str(caught[0].message)
    mended = read(mixed, f"y ~ [d ~ z] + {advice_in(caught[0].message, 'write')}")
    assert_same_rows(mended, read(data, "y ~ [d ~ z] + region"))


def test_numbered_answers_in_every_model(model, data):
    coded = data.assign(**{name: 2 - data[name] for name in "ydz"})
    labelled = through_stata(coded, labels={name: {1: "1. Yes", 2: "2. No"} for name in "ydz"})
    assert_same(model.fit(labelled), model.fit(data))


@pytest.mark.parametrize(
    ("yes", "no"),
    [
        ("1. Yes", "2. No"),
        ("(1) YES", "(5) NO"),
        ("Yes [1]", "No [2]"),
        ("1=Sí", "2=No"),
        ("Yes, insured", "No, never"),
        ("Treated", "Control"),
        ("Enrolled", "Not enrolled"),
        ("Yes", 2),
    ],
)
def test_yes_is_one_whatever_its_code(data, yes, no):
    answers = pd.Categorical.from_codes(1 - data.d, [yes, no], ordered=True)
    for column in (answers, answers.astype(object)):
        found = read(data.assign(d=column))
        assert_same_rows(found, read(data))
        assert found.info.notes == (f"The treatment d is coded 1 where it is {yes!r}.",)


def test_a_later_level_that_is_a_negation_is_doubted(data):
    status = pd.Categorical.from_codes(data.d, ["Insured", "Uninsured"], ordered=True)
    with pytest.warns(ivs.SensitivityWarning, match=re.escape("I(d == 'Insured')")):
        assert_same_rows(read(data.assign(d=status)), read(data))


@pytest.mark.parametrize("ordered", [False, True])
def test_dont_know_is_to_be_set_to_missing(model, data, ordered):
    answers = pd.Categorical.from_codes(data.d.mask(GAPS, 2), ["No", "Yes", "Don't know"], ordered)
    asked = data.assign(d=answers)
    with pytest.raises(ivs.DataError, match="set it to missing") as caught:
        model.fit(asked)
    mended = model.fit(asked, f"y ~ [{advice_in(caught.value, 'as in')} ~ z] + x")
    assert_same(mended, model.fit(data[~GAPS]))


def test_a_code_for_missing_is_not_a_dose(data):
    coded = data.assign(d=data.d.mask(GAPS, -9))
    with pytest.warns(ivs.SensitivityWarning, match="If -9 stands for missing"):
        read(coded, kinds=ORDERED)
    with pytest.raises(ivs.DataError, match="If -9 stands for missing") as caught:
        read(coded)
    mended = read(coded, f"y ~ [{advice_in(caught.value, 'write')} ~ z] + x")
    assert_same_rows(mended, read(data[~GAPS]))


@pytest.mark.parametrize("labels", [["none", "some", "degree"], ["No", "Sometimes", "Yes"]])
def test_ordered_labels_are_scored(data, labels):
    dose = pd.Categorical.from_codes(data.w - 1, labels, ordered=True)
    found = read(data.assign(d=dose), kinds=ORDERED)
    assert_same_rows(found, read(data.assign(d=data.w - 1), kinds=ORDERED))
    assert "scored 0, 1, 2, ..." in found.info.notes[0]
    with pytest.raises(ivs.DataError, match=r"has (3|the) labels"):
        read(data.assign(d=dose.astype(object)), kinds=ORDERED)


@pytest.mark.parametrize("term", ["d", "C(d)", 'Q("d")'])
def test_advice_on_which_label_is_one_works(data, term):
    lettered = data.assign(d=np.take(["A", "B"], data.d))
    with pytest.raises(ivs.DataError, match="no evident order") as caught:
        read(lettered, f"y ~ [{term} ~ z] + x")
    mended = read(lettered, f"y ~ [{advice_in(caught.value, 'as in')} ~ z] + x")
    assert_same_rows(mended, read(data))


def test_advice_on_arrays_is_not_a_formula(data):
    with pytest.raises(ivs.DataError, match=r"as in d == 'B'\.$"):
        ivs.IVBreakdown(data.y, np.take(["A", "B"], data.d), data.z)


def long_ids(data, start):
    return [None if gap else start + int(g) for g, gap in zip(data.g, GAPS, strict=True)]


def test_long_ids_in_every_model(model, data):
    table = pl.from_pandas(data).with_columns(
        g=pl.Series(long_ids(data, 2 * 10**16)), unit=pl.col("unit") + 2 * 10**16
    )
    assert_same(model.fit(table, groups="g"), model.fit(data[~GAPS], groups="g"))


@pytest.mark.parametrize(
    ("start", "form"),
    [
        (2 * 10**16, pl.Series),
        (2 * 10**16, pa.array),
        (2 * 10**16, lambda ids: pa.array(ids).dictionary_encode()),
        (2 * 10**16, list),
        (2 * 10**16, lambda ids: pd.array(ids, "Int64")),
        (2 * 10**16, lambda ids: pd.array(ids, "int64[pyarrow]")),
        (2**63 - 20, lambda ids: pa.array(ids, pa.uint64())),
        (10**19, lambda ids: pd.array(ids, "UInt64")),
        (3 * 10**19, list),
        (3 * 10**19, lambda ids: pl.Series(ids, dtype=pl.Int128)),
        (3 * 10**19, lambda ids: [v and Decimal(v) for v in ids]),
        (3 * 10**19, lambda ids: pa.array([v and Decimal(v) for v in ids])),
        (3 * 10**19, lambda ids: [str(v or "") for v in ids]),
    ],
)
@pytest.mark.slow
def test_identifiers_keep_every_digit(data, start, form):
    columns = {**data, "g": form(long_ids(data, start))}
    options = {"formula": "y ~ [d ~ z] + C(g)", "groups": "g", "entity": "g"}
    found = read(columns, **options)
    assert_same_rows(found, read(data[~GAPS], **options))
    assert found.extra["entity"].nunique() == 50


@pytest.mark.parametrize(("start", "dtype"), [(2e16, float), (2e7, np.float32)])
def test_identifiers_that_came_as_floats_are_doubted(data, start, dtype):
    merged = data.assign(g=(data.g + start).astype(dtype))
    for options in ({"groups": "g"}, {"entity": "g"}, {"formula": "y ~ [d ~ z] + C(g)"}):
        with pytest.warns(ivs.SensitivityWarning, match="g holds identifiers as floats"):
            read(merged, **options)
