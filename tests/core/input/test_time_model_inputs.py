"""FuzzyDiD and DynamicIV on the inputs that users bring, and their exports."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import ivsensitivity as ivs

pytestmark = pytest.mark.slow

FORMULA = "y ~ [d ~ z] + x"


@dataclass
class Case:
    model: type
    data: pd.DataFrame
    options: dict

    def fit(self, data=None, formula=FORMULA, **options):
        data = self.data if data is None else data
        return self.model.from_formula(formula, data, **self.options, **options).fit()


@pytest.fixture(scope="module", params=["cross-sections", "two periods", "dynamic"])
def case(request):
    rng = np.random.default_rng(0)
    model, options = ivs.FuzzyDiD, {"time": "post"}
    if request.param == "dynamic":
        model, options = ivs.DynamicIV, {"time": "period", "entity": "unit"}
        data = ivs.datasets.simulate_dynamic_iv(1500, periods=3, rng=rng)
    else:
        data = ivs.datasets.simulate_fuzzy_did(4000, panel=request.param == "two periods", rng=rng)
        if request.param == "two periods":
            options["entity"] = "unit"
    data["x"] = rng.integers(2, size=len(data))
    data["w"] = rng.uniform(0.5, 2, len(data))
    return Case(model, data.assign(g=data.unit % 60, count=1 + data.unit % 3), options)


def assert_same(found, expected):
    assert found.nobs == expected.nobs
    assert_allclose(found.params, expected.params)
    assert_allclose(found.cov_params(), expected.cov_params(), atol=1e-12)
    if isinstance(found, ivs.FuzzyDiDResults):
        assert_allclose(found.mte([0.3, 0.7]), expected.mte([0.3, 0.7]))
    else:
        assert_allclose(
            found.impulse_response(1).to_frame(), expected.impulse_response(1).to_frame()
        )


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.sample(frac=1, random_state=0),
        lambda f: f.set_axis([0] * len(f)),
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype(object),
        lambda f: f.astype({"unit": "category", "x": "category", "d": "int8"}),
        lambda f: f.assign(d=f.d.map({0: "no", 1: " Yes"}), x=f.x > 0, unused=np.nan),
        lambda f: f.assign(d=f.d + 1),
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda f: {name: column.to_numpy() for name, column in f.items()},
    ],
)
def test_other_forms_of_the_same_data(case, change):
    assert_same(case.fit(change(case.data)), case.fit())


def test_formula_sees_the_callers_names_and_leaves_the_data_alone(case):
    def twice(values):
        return 2 * values

    before = case.data.copy()
    model = case.model.from_formula("y ~ twice(x) + [d ~ z]", case.data, **case.options)
    assert_same(model.fit(), case.fit())
    pd.testing.assert_frame_equal(case.data, before)


def test_arrays(case):
    data = case.data
    options = {name: data[column].to_numpy() for name, column in case.options.items()}
    assert_same(case.model(data.y, data.d, data.z, data[["x"]], **options).fit(), case.fit())


@pytest.mark.parametrize("options", [{}, {"groups": "g", "weights": "w"}])
def test_frequency_weights_equal_the_expanded_rows(case, options):
    data = case.data
    copies = [data[data["count"] > k].assign(unit=lambda f, k=k: 3 * f.unit + k) for k in range(3)]
    assert_same(case.fit(freq_weights="count", **options), case.fit(pd.concat(copies), **options))


def test_a_billion_rows_as_counts(case):
    res = case.fit(freq_weights=np.full(len(case.data), 10**6))
    assert res.nobs == 10**6 * len(case.data)
    name = res.params.index[0]
    if case.model is ivs.FuzzyDiD:
        assert res.bse[name] == pytest.approx(case.fit().bse[name] / 1000)
    assert np.isfinite(res.bse).all()


def test_weights_have_no_scale_and_zero_weights_do_not_count(case):
    data = case.data
    scaled = case.fit(weights=1e6 * data.w * (data.unit >= 50))
    assert_same(scaled, case.fit(data[data.unit >= 50], weights="w"))


def test_missing_rows_are_dropped_together_and_counted(case):
    data, options = case.data, {"weights": "w", "groups": "g"}
    holes = data.assign(y=data.y.where(data.unit != 3), g=data.g.where(data.unit != 7))
    res = case.fit(holes, **options)
    assert_same(res, case.fit(data[~data.unit.isin([3, 7])], **options))
    assert f"Dropped {data.unit.isin([3, 7]).sum()} rows" in res.summary().as_text()
    with pytest.raises(ivs.DataError, match="missing"):
        case.fit(holes, missing="raise")


def test_collinear_covariates_are_dropped_with_a_note(case):
    res = case.fit(formula=FORMULA + " + I(2 * x)")
    assert_same(res, case.fit())
    assert "Dropped as collinear: I(2 * x)" in res.summary().as_text()


def test_few_clusters_warn_unless_corrected(case):
    model = case.fit(groups=case.data.unit % 20).model
    with pytest.warns(ivs.SmallSampleWarning, match="20 clusters"):
        model.fit(small_sample=False)


def test_results_pickle(case):
    res = case.fit()
    assert pickle.loads(pickle.dumps(res)).summary().as_text() == res.summary().as_text()


def test_summary_col(case):
    res = case.fit()
    table = summary_col([res, case.fit(weights="w")], info_dict={"N": lambda r: str(r.nobs)})
    for name, value in res.params.items():
        assert table.tables[0].loc[name].iloc[0] == f"{value:.4f}"


def test_names_stay_text(case):
    renamed = case.data.rename(columns={"y": "a<b>&c_1%"})
    summary = case.fit(renamed, 'Q("a<b>&c_1%") ~ [d ~ z]').summary()
    assert "<b>" not in summary.as_html()
    assert "a&lt;b&gt;&amp;c_1%" in summary.as_html()
    assert r"\&c\_1\%" in summary.as_latex()
    assert "a<b>&c_1%" in summary.as_csv()
