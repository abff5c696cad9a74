"""Levels and covariates that leave no overlap, and the advice that goes with them."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ivsensitivity as ivs

NOBS = 800
ADJUST = ["auto", "cells", "logit", "spline"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.RandomState(0)
    x, u, y = rng.randn(3, NOBS)
    first, second, third, z = rng.randint(2, size=(4, NOBS))
    columns = {"x": x, "u": u, "y": y, "first": first, "second": second, "third": third, "z": z}
    rows = np.arange(NOBS)
    return pd.DataFrame(columns | {"site": rows % 8, "village": rows % 40, "takes": rng.rand(NOBS)})


def model(data, terms, **options):
    data = data.assign(z=data.z * 1, d=1 * (data.takes < 0.2 + 0.6 * data.z))
    return ivs.IVBreakdown.from_formula(f"y ~ [d ~ z] + {terms}", data, **options)


@pytest.mark.parametrize("adjust", ADJUST)
@pytest.mark.parametrize(
    ("rule", "named"),
    [
        ("first == second", "first and second together"),
        ("(first + second + third) % 2", "first, second and third together"),
        ("x > 0.3", "x decides"),
        ("-1 < x < 1", "x decides"),
        ("x > 0 and u > 0", "x and u together"),
        ("x + u > 0", "x and u together"),
        ("site % 3 == 0", r"C\(site\) decides"),
    ],
)
def test_no_overlap_names_the_covariates(data, rule, named, adjust):
    with pytest.raises(ivs.DataError, match=f"No overlap: {named}.*LinearIV"):
        terms = "x + u + first + second + third + C(site)"
        model(data.assign(z=data.eval(rule)), terms, adjust=adjust, trim=0.01)


def test_every_term_of_a_running_variable_is_named(data):
    with pytest.raises(ivs.DataError) as caught:
        model(data.assign(z=data.x > 0, later=np.maximum(data.x, 0)), "x + later + u")
    assert {"x", "later", "u"} & set(re.findall(r"\w+", str(caught.value))) == {"x", "later"}


def test_a_covariate_of_assigned_villages_is_no_lack_of_overlap(data):
    rows = data.assign(z=data.village % 2, size=np.sin(data.village**2))
    with pytest.raises(ivs.DataError, match="pass those as groups"):
        model(rows, "size")
    with pytest.warns(ivs.OverlapWarning, match="rows that share size never differ"):
        expected = model(rows, "size", adjust="logit").fit().params
    assert_allclose(model(rows, "size", groups="village").fit().params, expected)


@pytest.mark.parametrize(
    ("terms", "adjust"),
    [
        ("C(site)", "logit"),
        ("site", "spline"),
        ("first + lone", "logit"),
        ("first + others", "auto"),
    ],
)
def test_a_level_with_one_arm_is_left_out(data, terms, adjust):
    extra = data.iloc[:3].assign(site=8, z=1)
    rows = pd.concat([data, extra]).eval("lone = 1 * (site == 8)").eval("others = 1 - lone")
    with pytest.warns(ivs.OverlapWarning, match="one value of the instrument z: 3 observations"):
        found = model(rows, f"x + {terms}", adjust=adjust).fit()
    assert found.nobs == NOBS
    assert_allclose(found.params, model(rows[:NOBS], f"x + {terms}", adjust=adjust).fit().params)


def test_leaving_out_one_level_can_strand_another(data):
    extra = data.iloc[:2].assign(site=[8, 0], first=2, z=[1, 0])
    with pytest.warns(ivs.OverlapWarning, match=r"C\(site\) and 1 of 3 levels of C\(first\)"):
        assert model(pd.concat([data, extra]), "x + C(site) + C(first)").fit().nobs == NOBS


def test_most_of_the_sample_is_left_out_only_on_request(data):
    rows = data.assign(z=data.z * (data.site < 3))
    with pytest.raises(ivs.DataError, match=r"5 of 8 levels.*trim=0.01"):
        model(rows, "x + C(site)")
    with pytest.warns(ivs.OverlapWarning, match="Left out 5 of 8 levels"):
        assert model(rows, "x + C(site)", adjust="logit", trim=0.01).fit().nobs == 300


def test_advice_to_trim_works(data):
    rows = data.assign(leak=data.z * np.maximum(data.u, 0))
    with pytest.raises(ivs.DataError, match="Separation: leak") as caught:
        model(rows, "x + leak")
    trim = float(re.search(r"trim=(0\.\d+)", str(caught.value))[1])
    assert model(rows, "x + leak", trim=trim).fit().nobs == (rows.leak == 0).sum()


def test_an_identifier_is_not_sent_to_a_logit(data):
    with pytest.raises(ivs.DataError, match=r"Nor would adjust='logit' run.*identifier"):
        model(data.assign(row=np.arange(NOBS)), "C(row)", adjust="cells")


def test_a_few_miscoded_rows_do_not_hide_a_lack_of_overlap(data):
    rows = data.assign(z=(data["first"] == data["second"]) ^ (data.index < 8))
    with pytest.warns(ivs.SensitivityWarning, match="first and second.*largely decides"):
        model(rows, "x + first + second")


def test_an_outlier_that_is_predicted_perfectly_is_left_out(data):
    rows = data.assign(z=data.x + 2 * data.u > 0)
    rows.loc[0, ["x", "z"]] = 100.0, True
    with pytest.warns(ivs.OverlapWarning, match=r"values of x predict.*1 observation,"):
        found = model(rows, "x + first").fit()
    assert_allclose(found.params, model(rows[1:], "x + first").fit().params)


def test_a_discontinuity_runs_in_linear_iv_as_the_error_says(data):
    rows = data.assign(d=1 * (data.x > 0), copy=1 * (data.x > 0))
    with pytest.raises(ivs.DataError, match=r"LinearIV.*a copy of the treatment"):
        ivs.TreatmentBreakdown.from_formula("y ~ [d] + x", rows)
    slopes = np.linalg.lstsq(rows[["d", "x"]].assign(one=1), rows.y, rcond=None)[0]
    res = ivs.LinearIV.from_formula("y ~ [d ~ copy] + x", rows).fit()
    assert res.params["effect"] == pytest.approx(slopes[0])
