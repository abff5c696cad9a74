"""Inputs as users bring them, for every model. "Same" means the numbers of the clean input."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ivsensitivity as ivs
from tests.references.subjects import (
    CROSS_SECTIONS,
    NOBS,
    PANELS,
    Subject,
    assert_same,
)


def test_spellings_of_the_formula(model, data):
    clean = model.fit(data)
    for formula in [
        "y ~ 1 + x + [d ~ z]",
        "y~[d~z]+x",
        "y ~\n  [d ~ z]\n  + x",
        "y ~ [d ~ 1 + z] + x",
        "y ~ [d ~ C(z)] + x",
    ]:
        assert_same(model.fit(data, formula), clean)


def test_terms_equal_precomputed_columns(model, data):
    extra = {"depth [mm]": data.x, "a~b": data.y, "flag": data.d == 0, "hours": 40 * data.y}
    wide, clean = data.assign(**extra), model.fit(data)
    for formula in [
        "y ~ [d ~ z] + C(x, levels=[1, 2])",
        'y ~ [d ~ z] + Q("depth [mm]")',
        'Q("a~b") ~ [d ~ z] + x',
        "y ~ [I(~flag) ~ z] + x",
        "I(hours > 0) ~ [I(d > 0) ~ I(z > 0)] + I(x > 1)",
    ]:
        assert_same(model.fit(wide, formula), clean)


def test_names_of_the_caller_and_awkward_names(model, data):
    def doubled(values):
        return 2 * values

    outside = data.x.to_numpy()  # noqa: F841
    renamed = data.rename(columns={"x": "d1", "y": "größe"}).assign(wage=np.exp(data.y), C=0, Q=1)
    clean = model.fit(data)
    for formula in [
        "größe ~ [d ~ z] + d1",
        "np.log(wage) ~ [d ~ z] + doubled(d1)",
        "größe ~ [d ~ z] + outside",
        "größe ~ [d ~ z] + C(d1)",
    ]:
        assert_same(model.fit(renamed, formula), clean)
    named_c = data.rename(columns={"y": "C", "z": "Q"})
    assert_same(model.fit(named_c, "C ~ [d ~ Q] + C(x)"), clean)


@pytest.mark.parametrize("term", ["center(u)", "bs(u, df=3)"])
def test_a_transform_loses_only_the_missing_row(model, data, term):
    holed = data.assign(u=data.u.mask(data.index == 5))
    found = model.fit(holed, f"y ~ [d ~ z] + {term}")
    assert_same(found, model.fit(data.drop(5), f"y ~ [d ~ z] + {term}"))
    assert found.nobs == NOBS - 1


def test_a_role_cannot_be_a_covariate(model, data):
    for name in "yd" if model.name == "TreatmentBreakdown" else "ydz":
        with pytest.raises(ivs.FormulaError, match=f"'{name}' is also a covariate"):
            model.fit(data, f"y ~ [d ~ z] + {name}")


def test_misspellings_get_the_nearest_names(model, data):
    with pytest.raises(ValueError, match="Did you mean 'income'"):
        model.fit(data.assign(income=data.x), "y ~ [d ~ z] + incme")
    with pytest.raises(ValueError, match="Did you mean 'unit'"):
        model.fit(data, groups="units")
    with pytest.raises(ValueError, match="Did you mean 'raise'"):
        model.fit(data, missing="rise")
    if model.name == "LinearIV":
        return
    hint = "FuzzyDiD has no adjust" if model.name == "FuzzyDiD" else "Did you mean 'auto'"
    with pytest.raises(ValueError, match=hint):
        model.fit(data, adjust="Auto")


def test_misspelt_targets_claims_and_parameters(table_model, data):
    res = table_model.fit(data)
    with pytest.raises(ValueError, match="Did you mean 'ate'"):
        res.identified_set("ATE")
    with pytest.raises(ValueError, match="Did you mean 'ate'"):
        res.summary("ATE >= 0")
    with pytest.raises(ValueError, match="Unknown option 'defier'"):
        res.identified_set("ate", defier=0.1)


DTYPES = ["bool", "boolean", "Int64", "Float64", "int8", "uint8", "float32", "category", "object"]
DTYPES += ["int64[pyarrow]", "double[pyarrow]", "bool[pyarrow]", "str", "string", "string[pyarrow]"]


@pytest.mark.slow
def test_column_types(model, data):
    data["x"] -= 1
    clean, short = model.fit(data), model.fit(data.drop(7))
    for dtype in DTYPES:
        typed = data.astype(dict.fromkeys("ydzx", dtype))
        assert_same(model.fit(typed), clean)
        if dtype not in ("bool", "int8", "uint8"):
            for name in "ydx":
                holed = typed.copy()
                holed.loc[7, name] = None
                assert_same(model.fit(holed), short)
    assert_same(model.fit(data.convert_dtypes()), clean)
    assert_same(model.fit(data.convert_dtypes(dtype_backend="pyarrow")), clean)


def test_numbers_in_an_object_column_stay_numbers(model, data):
    boxed = data.astype({"u": object})
    boxed.loc[3, "u"] = None
    assert_same(model.fit(boxed, "y ~ [d ~ z] + u"), model.fit(data.drop(3), "y ~ [d ~ z] + u"))


@pytest.mark.parametrize(
    "labels", [("no", "yes"), ("false", "TRUE"), ("No ", " Yes"), ("0", "1"), ("poor", "good")]
)
@pytest.mark.slow
def test_two_valued_labels(model, data, labels):
    coded = data.assign(**{name: np.take(labels, data[name]) for name in "ydz"})
    if labels[0] == "poor":
        coded = coded.astype(dict.fromkeys("ydz", pd.CategoricalDtype(labels, ordered=True)))
    assert_same(model.fit(coded), model.fit(data))
    shown = " ".join(repr(labels[1]).split())
    assert f"The treatment d is coded 1 where it is {shown}" in model.text(coded)


@pytest.mark.parametrize("low", [1, -1])
@pytest.mark.slow
def test_the_larger_number_is_one_and_the_outcome_keeps_its_scale(table_model, data, low):
    coded = data.assign(d=low + 2 * data.d, z=low + 2 * data.z)
    clean = table_model.fit(data)
    assert_same(table_model.fit(coded), clean)
    assert f"d is coded 1 where it is {low + 2}" in table_model.text(coded)
    scaled = table_model.fit(data.assign(y=low + 2 * data.y))
    assert scaled.params.iloc[0] == pytest.approx(2 * clean.params.iloc[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign(d=np.take(["A", "B"], data.d)), r"Say which is 1, as in I\(d =="),
        (lambda data: data.assign(y=np.where(data.index > 0, data.y, np.inf)), "'y' is infinite"),
        (lambda data: data.assign(x=data.u.where(data.index > 0, -np.inf)), "'x' is infinite"),
        (lambda data: data.assign(d=1), "'d' is constant"),
        (lambda data: data.assign(x=np.nan), "No rows are left"),
        (lambda data: data.iloc[:0], "No rows are left"),
    ],
)
def test_bad_columns(model, data, change, message):
    with pytest.raises(ivs.DataError, match=message):
        model.fit(change(data))


@pytest.mark.parametrize("name", [*CROSS_SECTIONS[1:], *PANELS])
def test_a_dose_is_sent_to_the_models_that_take_it(name, data):
    with pytest.raises(ivs.DataError, match=r"50 values \(0, 1, 2.*LinearIV.*break exclusion"):
        Subject(name).fit(data.assign(d=data.g))


@pytest.mark.parametrize("name", ["IVBreakdown", "IVMonotonicity"])
def test_bad_instruments(name, data):
    with pytest.raises(ivs.DataError, match="'z' is constant"):
        Subject(name).fit(data.assign(z=0))
    with pytest.raises(ivs.DataError, match=r"'z' takes 3 values.*LinearIV.*harmless"):
        Subject(name).fit(data.assign(z=data.w))
    with pytest.raises(ivs.DataError, match="first stage is zero"):
        Subject(name).fit(pd.concat([data, data.assign(z=1 - data.z)]))


def test_unused_levels_and_missing_text(model, data):
    text = data.assign(x=np.take(["a", "b"], data.x - 1))
    unused = text.astype({"x": pd.CategoricalDtype(["zz", "b", "c", "a"])})
    assert_same(model.fit(unused), model.fit(data))
    text.loc[9, "x"] = None
    assert_same(model.fit(text), model.fit(data.drop(9)))


def test_indexes_and_containers(model, data):
    clean = model.fit(data, weights="w", groups="g")
    arrays = {name: column.to_numpy() for name, column in data.items()}
    for given in [
        data.sample(frac=1, random_state=0),
        data.set_axis(np.zeros(NOBS)),
        data.set_index(["g", "w"], drop=False),
        arrays,
        pl.DataFrame(arrays),
        pa.table(arrays),
    ]:
        assert_same(model.fit(given, weights="w", groups="g"), clean)


def test_the_array_constructor_matches_the_formula(table_model, data):
    roles = "yd" if table_model.name == "TreatmentBreakdown" else "ydz"
    expected = table_model.fit(data, weights="w", groups="g")
    for convert in (lambda values: values, np.asarray):
        columns = [convert(data[name]) for name in [*roles, ["x"]]]
        options = {"weights": convert(data.w), "groups": convert(data.g)}
        assert_same(getattr(ivs, table_model.name)(*columns, **options).fit(), expected)


def test_missing_rows_go_together_and_are_counted(model, data):
    holed = data.astype(float).assign(unused=np.nan)
    for row, name in enumerate("ydwg"):
        holed.loc[10 * row, name] = np.nan
    before, options = holed.copy(), {"weights": "w", "groups": "g"}
    assert_same(model.fit(holed, **options), model.fit(data.drop([0, 10, 20, 30]), **options))
    assert "Dropped 4 rows" in model.text(holed, **options)
    with pytest.raises(ivs.DataError, match="'y' is missing in 1 rows"):
        model.fit(holed, missing="raise")
    pd.testing.assert_frame_equal(holed, before)


@pytest.mark.parametrize("adjust", ["cells", "logit"])
@pytest.mark.parametrize("keys", [[], ["w"], ["g"], ["w", "g"]])
@pytest.mark.slow
def test_a_collapsed_table_equals_its_rows(table_model, data, keys, adjust):
    options = {{"w": "weights", "g": "groups"}[key]: key for key in keys} | {"adjust": adjust}
    counts = data.value_counts([*"ydzx", *keys]).reset_index()
    found = table_model.fit(counts, freq_weights="count", **options)
    assert_same(found, table_model.fit(data, **options))


def test_scaled_and_zero_weights(model, data):
    expected = model.fit(data, weights="w")
    for scale in (1e-200, 1e200):
        assert_same(model.fit(data, weights=data.w * scale), expected)
    zeroed = model.fit(data, weights=data.w * (data.unit >= 20))
    assert_same(zeroed, model.fit(data[data.unit >= 20], weights="w"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.ones(NOBS)}, "must not be negative"),
        ({"freq_weights": np.full(NOBS, 1.5)}, "whole numbers"),
        ({"groups": np.zeros(NOBS)}, "only one cluster"),
        ({"weights": pd.Series(1.0, np.arange(NOBS)[::-1])}, "index that does not match"),
        ({"groups": np.arange(5)}, "5 values for 1,200 rows"),
    ],
)
def test_bad_weights_and_groups(model, data, options, message):
    with pytest.raises(ivs.DataError, match=message):
        model.fit(data, **options)


def test_cells_with_one_arm_are_left_out(table_model, data):
    extra = data.iloc[:300].assign(x=9, z=1, d=1)
    with pytest.warns(ivs.OverlapWarning, match="20.00%") as caught:
        found = table_model.fit(pd.concat([data, extra]))
    assert caught[0].filename.endswith("subjects.py")  # the first line outside the package
    assert_same(found, table_model.fit(data))
    assert "20.00% of the sample" in found.summary().as_csv()


@pytest.mark.parametrize("term", ["u", "C(name)"])
def test_cells_refuse_a_continuous_covariate_or_an_identifier(table_model, data, term):
    data["name"] = [f"row {k}" for k in data.index]
    with pytest.raises(ivs.DataError, match="adjust='logit'"):
        table_model.fit(data, f"y ~ [d ~ z] + {term}", adjust="cells")


@pytest.mark.slow
def test_collinearity_is_noted_and_separation_named(table_model, data):
    formula = "y ~ [d ~ z] + u + I(2 * u + 1)"
    assert_same(table_model.fit(data, formula), table_model.fit(data, "y ~ [d ~ z] + u"))
    assert "Dropped as collinear: I(2 * u + 1)" in table_model.text(data, formula)
    data["leak"] = data.z * data.d * data.x
    with pytest.raises(ivs.DataError, match="Separation: leak predicts"):
        table_model.fit(data, "y ~ [d ~ z] + u + leak")


@pytest.mark.parametrize("name", CROSS_SECTIONS[:3])
@pytest.mark.parametrize("adjust", ["cells", "logit"])
@pytest.mark.slow
def test_one_sided_and_perfect_compliance(name, adjust, data):
    for treated in (data.d * data.z, data.z):
        rows = data.assign(d=treated, y=np.maximum(data.y * (data.u > 0), treated * data.y))
        res = Subject(name).fit(rows, adjust=adjust)
        options = {"assume": "both"} if name == "IVRobustBounds" else {}
        found = res.identified_set("late", **options)
        assert tuple(found) == pytest.approx([res.params["late"]] * 2)
        assert not re.search(r"\bnan\b", res.summary().as_text())
