"""Periods in any form give the results of the same periods as numbers."""

import numpy as np
import pandas as pd
import pytest

import ivsensitivity as ivs
from ivsensitivity._core.input.periods import read_periods
from tests.references.subjects import PANELS, Subject, assert_same


@pytest.mark.parametrize(
    "labels",
    [
        ["2010-12-01", "2011-01-01", "2011-02-01", "2011-04-01"],
        ["2010-12", "2011-1", "2011-2", "2011-4"],
        ["2018Q4", "2019Q1", "2019Q2", "2019Q4"],
        ["Q4 2018", "Q1 2019", "Q2 2019", "Q4 2019"],
        ["2019m9", "2019m10", "2019m11", "2020m1"],
        ["2019w51", "2019w52", "2020w1", "2020w3"],
        ["01dec2010", "01jan2011", "01feb2011", "01apr2011"],
        ["December 2010", "January 2011", "February 2011", "April 2011"],
        ["31/12/2010", "31/01/2011", "28/02/2011", "30/04/2011"],
        ["12/31/2010", "1/31/2011", "2/28/2011", "4/30/2011"],
        ["9", "10", " 11", "13"],
        ["2019.5", "2019.75", "2020.0", "2020.5"],
        [2 * 10**19 + k for k in (0, 1, 2, 4)],
        pd.PeriodIndex(["2018Q4", "2019Q1", "2019Q2", "2019Q4"], freq="Q"),
        pd.Categorical(list("edca"), list("edcba"), ordered=True),
        pd.Categorical([1, 2, 3, 5], ordered=True),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_the_order_and_the_gap_are_found(labels):
    order = [2, 0, 3, 1, 2]
    periods = read_periods(pd.Series(labels)[order])
    assert periods.codes.tolist() == order
    assert periods.labels.tolist() == list(labels)
    assert periods.skips.tolist() == [False, False, True]


@pytest.mark.parametrize(
    "labels",
    [["2019.1", "2019.10"], ["01/02/2011", "02/01/2011"], ["now", "today"], ["Dec", "Jan"]],
)
def test_an_order_that_is_not_evident_is_refused(labels):
    with pytest.raises(ivs.DataError, match="no evident order"):
        read_periods(pd.Series(labels))


def test_categories_in_alphabetical_order_are_doubted():
    with pytest.warns(ivs.SensitivityWarning, match="runs post, pre"):
        periods = read_periods(pd.Series(pd.Categorical(["pre", "post"], ordered=True)))
    assert periods.codes.tolist() == [1, 0]


@pytest.mark.parametrize("name", PANELS)
@pytest.mark.slow
def test_periods_as_text_in_each_model(name, data):
    model = Subject(name)
    for labels in (["2011-12-01", "2012-01-01"], ["2019Q4", "2020Q1"], ["2019m9", "2019m10"]):
        assert_same(model.fit(data.assign(t=np.take(labels, data.t))), model.fit(data))
    with pytest.raises(ivs.DataError, match="order is not evident"):
        model.fit(data.assign(t=np.take(["2019.9", "2019.10"], data.t)))


@pytest.mark.slow
def test_an_empty_category_is_a_gap():
    panel = ivs.datasets.simulate_dynamic_iv(2000, periods=6, rng=0)
    panel = panel.assign(t=panel.period - panel.period.min()).query("t != 3")
    fits = []
    for time in (panel.t, pd.Categorical.from_codes(panel.t, list("abcdef"), ordered=True)):
        with pytest.warns(ivs.SensitivityWarning, match="gap"):
            fits.append(Subject("DynamicIV").fit(panel.assign(t=time), "y ~ [d ~ z]"))
    assert_same(*fits)
