import highspy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.regression.quantile_regression import QuantReg

from ivsensitivity._methods.treatment.quantile_process import quantile_process


def dual_maximum(x, y, lower, upper):
    """Maximise y'a with x'a = 0. Through scipy 1.15's linprog this takes seven seconds."""
    highs, rows = highspy.Highs(), np.arange(len(y))
    highs.setOptionValue("output_flag", False)
    highs.addVars(len(y), lower, upper)
    highs.changeColsCost(len(y), rows, -y)
    for column in x.T:
        highs.addRow(0, 0, len(y), rows, column.copy())
    highs.run()
    return -highs.getObjectiveValue()


def sample(nobs, seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(nobs), rng.normal(size=nobs), rng.random(nobs) < 0.1])
    return x, x[:, 1] + (1 + x[:, 2]) * rng.standard_t(3, nobs), rng


@pytest.mark.parametrize(("nobs", "sites"), [(150, 0), (4000, 0), (500, 45)])
@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.slow
def test_the_loss_is_the_linear_programmes(nobs, sites, censored):
    x, y, rng = sample(nobs, 0)
    if sites:  # with the intercept, so the columns are collinear
        site = rng.integers(sites, size=nobs)
        x, y = np.hstack([x, np.eye(sites)[site]]), y + np.sin(site)
    y = np.maximum(y, 0) if censored else y
    weights = rng.poisson(2.0, nobs).astype(float)
    levels = (np.arange(20) + 0.5) / 20
    found = quantile_process(x, y, weights, levels)
    for k in (0, 7, 19):
        residual = y - x @ found[k]
        loss = weights @ (residual * (levels[k] - (residual < 0)))
        best = dual_maximum(x, y, weights * (levels[k] - 1), weights * levels[k])
        assert_allclose(loss, best, rtol=1e-7)


def test_coefficients_are_statsmodels():
    x, y, _ = sample(301, 1)
    levels = np.array([0.21, 0.52, 0.87])
    expected = [QuantReg(y, x).fit(q=level, p_tol=1e-9).params for level in levels]
    assert_allclose(quantile_process(x, y, np.ones(301), levels), expected, atol=1e-3)


def test_a_column_with_no_weight_gets_a_zero():
    x, y, _ = sample(100, 2)
    found = quantile_process(x, y, 1 - x[:, 2], np.array([0.3, 0.6]))
    assert_allclose(found[:, 2], 0, atol=1e-12)


def test_an_exact_fit():
    x, _, _ = sample(50, 3)
    found = quantile_process(x, x @ [1, 2, 3], np.ones(50), np.array([0.1, 0.5]))
    assert_allclose(found, [[1, 2, 3]] * 2, atol=1e-8)
