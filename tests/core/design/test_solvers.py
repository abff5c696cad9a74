"""The basis and the Newton solver, against dense algebra and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import ivsensitivity as ivs
from ivsensitivity._core.design import newton, terms
from ivsensitivity._core.design.basis import CovariateBasis, indicators
from ivsensitivity._core.design.design import build_design
from ivsensitivity._core.design.newton import fit_binary, tilt
from ivsensitivity._core.input.reading import read_formula

NOBS = 600


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, a, b = rng.normal(size=NOBS), np.arange(NOBS) % 12, rng.integers(7, size=NOBS)
    z = (rng.random(NOBS) < 1 / (1 + np.exp(-0.5 * x))) * 1
    d = z * (rng.random(NOBS) < 0.7)
    columns = {"y": d + x**2 + rng.normal(size=NOBS), "d": d, "z": z, "x": x, "a": a, "b": b}
    return pd.DataFrame(
        columns | {"w": rng.uniform(1, 3, NOBS), "year": 2005 + np.arange(NOBS) % 11}
    )


def bases(data, factors):
    """Return a basis with sparse levels, and a dense matrix of full rank with the same span."""
    dense = np.column_stack([np.ones(NOBS), data.x])
    blocks = [indicators(data[name].to_numpy()) for name in factors]
    levels = sparse.hstack(blocks, format="csr") if blocks else None
    return CovariateBasis(dense, levels), np.hstack([dense, *(b.toarray()[:, 1:] for b in blocks)])


def adjustment(data, covariates, adjust="logit"):
    sample = read_formula(f"y ~ [d ~ z] + {covariates}", data, {}, weights="w")
    return build_design(sample, adjust).adjustment


@pytest.mark.parametrize("factors", ["", "a", "ab"])
def test_least_squares_on_some_rows(data, factors):
    basis, matrix = bases(data, factors)
    weights = (data.w * data.z).to_numpy()
    inverse = pickle.loads(pickle.dumps(basis.inverse_gram(weights)))
    expected = sm.WLS(data.y, matrix, weights).fit().fittedvalues
    assert_allclose(
        basis @ (inverse @ ((weights * data.y.to_numpy()) @ basis)), expected, atol=1e-6
    )


def test_a_level_without_rows_gets_the_others_mean(data):
    basis = CovariateBasis(np.ones((NOBS, 1)), indicators(data.a.to_numpy()))
    fitted = basis @ basis.regress(data.y.to_numpy(), 1.0 * (data.a > 0).to_numpy())
    assert_allclose(fitted[data.a == 0], data.y[data.a > 0].mean(), atol=1e-4)


@pytest.mark.parametrize("factors", ["", "ab"])
@pytest.mark.parametrize(("link", "reference"), [("logit", sm.Logit), ("probit", sm.Probit)])
def test_binary_fits(data, factors, link, reference):
    basis, matrix = bases(data, factors)
    fit = fit_binary(basis, data.z.to_numpy(), np.ones(NOBS), name="z", link=link)
    expected = reference(data.z, matrix).fit(disp=0, tol=1e-12)
    assert_allclose(fit.fitted, expected.predict(), atol=1e-8)
    slope = data.y.to_numpy()
    lever = matrix @ expected.cov_params().to_numpy() @ (slope @ matrix)
    assert_allclose(fit.lever(slope), lever, atol=1e-4)


def test_a_logit_that_does_not_converge_warns(data, monkeypatch):
    monkeypatch.setattr(newton, "_ITERATIONS", 1)
    with pytest.warns(ivs.SensitivityWarning, match="logit for take-up did not converge"):
        fit_binary(bases(data, "")[0], data.z.to_numpy(), np.ones(NOBS), name="take-up")


def test_one_separated_row_among_many_is_found():
    rows = np.arange(20_000)
    basis = CovariateBasis(np.column_stack([np.ones(len(rows)), rows == 1]))
    fit = fit_binary(basis, rows % 2, np.where(rows == 1, 0.01, 1), name="z")
    assert np.flatnonzero(fit.separated).tolist() == [1]


def test_a_tilt_reaches_only_means_inside_the_range(data):
    basis, weight = bases(data, "")[0], np.full(NOBS, 1 / NOBS)
    tilted = tilt(basis, weight, np.array([1, 1.5]))
    assert_allclose([tilted.sum(), tilted @ data.x], [1, 1.5])
    assert np.corrcoef(np.log(tilted), data.x)[0, 1] == pytest.approx(1)
    assert tilt(basis, weight, np.array([1, data.x.max() + 0.1])) is None


@pytest.mark.parametrize("covariates", ["x + C(a) + C(b)", "C(a) * x", "x + C(a) + np.sin(a)"])
def test_sparse_levels_change_no_result(data, covariates, monkeypatch):
    dense = adjustment(data, covariates)
    monkeypatch.setattr(terms, "MANY_LEVELS", 5)
    coded = adjustment(data, covariates)
    assert dense.logit.basis.levels is None and coded.logit.basis.dense.shape[1] <= 2
    assert coded.logit.basis.dropped == dense.logit.basis.dropped
    values = dense.table.outcome[:, None]
    for found, expected in zip(coded.contrast(values), dense.contrast(values), strict=True):
        assert_allclose(found, expected, atol=1e-5)
    draw = dense.table.mass * (1 + 0.5 * np.sin(np.arange(2 * NOBS)).reshape(2, -1))
    assert_allclose(coded.reweight(draw), dense.reweight(draw), rtol=1e-5)


def test_influence_is_the_derivative_in_a_rows_weight(data):
    def itt(rows):
        step = adjustment(rows, "x + C(b)")
        return step.table, *step.contrast(step.table.outcome[:, None])

    table, before, influence = itt(data)
    after = itt(data.assign(w=data.w + 1e-3 * (data.index == 7)))[1]
    entry = np.flatnonzero(table.outcome == data.y[7])
    assert_allclose((after - before) * data.w.sum() / 1e-3, influence[entry[0]], rtol=1e-3)


@pytest.mark.parametrize(("covariates", "adjust"), [("C(b)", "cells"), ("x + C(b)", "logit")])
def test_sparse_columns_have_the_influence_of_dense_ones(data, covariates, adjust):
    step = adjustment(data, covariates, adjust)
    bins = indicators(np.digitize(step.table.outcome, [0, 1, 2]))
    means, direct, loadings, coefficients = step.linearised(bins, 1)
    expected = step.arm_mean(bins.toarray(), 1)
    assert_allclose(means, expected[0])
    assert_allclose(direct + loadings @ coefficients, expected[1], atol=1e-9)


@pytest.mark.parametrize(
    "powers",
    [
        "year + I(year**2) + I(year**3) + I(year**4)",
        "I(year**4 / 1000) + I(year**3) + I(year**2 / 10) + year",
    ],
)
def test_a_quartic_in_years_is_one_in_centred_years(data, powers):
    centred = " + ".join(f"I((year - 2010)**{k})" for k in range(1, 5))
    found, expected = (adjustment(data, f"x + {part}") for part in (powers, centred))
    assert not found.logit.basis.dropped
    assert_allclose(found.propensity, expected.propensity, atol=1e-9)


def test_a_power_without_its_lower_terms_is_left_as_it_is(data):
    rows = data.sort_values("x").assign(year=data.year - 1980)
    matrix = np.column_stack([np.ones(NOBS), rows.x, rows.year, rows.year**3])
    expected = sm.GLM(rows.z, matrix, sm.families.Binomial(), var_weights=rows.w).fit().predict()
    assert_allclose(adjustment(rows, "x + year + I(year**3)").propensity, expected, atol=1e-7)
