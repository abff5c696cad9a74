"""The fuzzy difference-in-differences estimators as functions of arrays."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from ivsensitivity._core.design.basis import CovariateBasis, indicators
from ivsensitivity._core.design.regression import Estimate, LeastSquares, LeaveOut
from ivsensitivity._methods.fuzzy_did.basis import ExposureBasis
from ivsensitivity._methods.fuzzy_did.control import ControlFunction
from ivsensitivity._methods.fuzzy_did.cross_validation import _held_out
from ivsensitivity._methods.fuzzy_did.rows import DiDRows
from ivsensitivity._methods.fuzzy_did.sieve import sieve_curve
from ivsensitivity._methods.fuzzy_did.take_up import TakeUp
from ivsensitivity._methods.fuzzy_did.tuning import weighted_quantiles
from ivsensitivity._methods.fuzzy_did.wald import time_corrected_wald, wald_did

AT = np.array([0.2, 0.7])


@pytest.fixture(scope="module", params=["dense", "with levels"])
def rows(request):
    rng = np.random.default_rng(0)
    n = 600
    z, v = rng.random((2, n))
    post = rng.integers(2, size=n).astype(float)
    x = rng.uniform(-1, 1, (n, 2)) + 0.5 * z[:, None]
    d = (0.2 + 0.1 * x[:, 0] + 0.5 * z * post >= v).astype(float)
    y = z + x[:, 1] + v + d * (2 - 2 * v + x[:, 0]) + rng.normal(size=n)
    levels = indicators(rng.integers(3, size=n)) if request.param == "with levels" else None
    return DiDRows(
        y, d, z, post, CovariateBasis(x - x.mean(axis=0), levels), rng.uniform(0.5, 2, n) / n
    )


def _point(rows):
    return np.array([0.3, -0.2, 0.5, 0.25, 0.25])[: rows.covariates.width]


def _on_curve(curve):
    value, gradient = curve.mte(AT)
    return Estimate(value, curve.coefficients.influence @ gradient.T)


def _control(rows, degree=2, **options):
    return ControlFunction(
        TakeUp(rows, ExposureBasis(0, 1, 1), **options), ExposureBasis(0, 1, 2), degree
    )


ESTIMATORS = {
    "wald": lambda rows: wald_did(rows).effect,
    "first stage": lambda rows: wald_did(rows).first_stage,
    "time corrected": lambda rows: time_corrected_wald(rows, rows.exposure > 0.5)[0],
    "sieve": lambda rows: _on_curve(
        sieve_curve(TakeUp(rows, ExposureBasis(0, 1, 1)), ExposureBasis(0, 1, 2), _point(rows))
    ),
    "spline": lambda rows: _on_curve(
        sieve_curve(
            TakeUp(rows, ExposureBasis(0, 1, 2, (0.5,))),
            ExposureBasis(0, 1, 3, (0.5,)),
            _point(rows),
        )
    ),
    "control curve": lambda rows: _on_curve(_control(rows).curve(_point(rows))),
    "late": lambda rows: _control(rows).late(),
    "late, interacted": lambda rows: _control(rows, 1, interact=True).late(),
    "logit curve": lambda rows: _on_curve(_control(rows, logit=True).curve(_point(rows))),
    "logit late": lambda rows: _control(rows, 1, logit=True).late(),
    "logit ripw": lambda rows: (c := _control(rows, 1, logit=True)).ripw(c.take_up),
    "local iv": lambda rows: _on_curve(
        sieve_curve(
            TakeUp(rows, ExposureBasis(0, 1, 1)), ExposureBasis(0, 1, 2), _point(rows), local=True
        )
    ),
    "ripw": lambda rows: _control(rows).ripw(TakeUp(rows, ExposureBasis(0, 1, 3))),
    "ripw, no control": lambda rows: _control(rows, 0).ripw(TakeUp(rows, ExposureBasis(0, 1, 1))),
}


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow
def test_influence_is_the_derivative_in_the_weights(rows, name):
    estimator = ESTIMATORS[name]
    change = rows.weights * np.random.default_rng(1).normal(size=len(rows.weights))
    up, down = (
        estimator(replace(rows, weights=rows.weights + step * change)).value
        for step in (2e-3, -2e-3)
    )
    assert_allclose(change @ estimator(rows).influence, (up - down) / 4e-3, rtol=1e-4, atol=1e-6)


def _population(take_up, baseline, gain, x=(0.0,)):
    """Return exact cell means of a design whose outcomes are linear in the resistance."""
    grid = np.meshgrid(np.linspace(0, 1, 9), [0.0, 1.0], x, [0.0, 1.0], indexing="ij")
    z, post, x, d = (axis.ravel() for axis in grid)
    p = take_up(z, post, x)
    v = np.where(d == 1, p / 2, (1 + p) / 2)
    weights = np.where(d == 1, p, 1 - p) * (1 + 0.4 * x * z)
    covariates = x[:, None] if np.ptp(x) else np.empty((len(x), 0))
    y = baseline(z, post, x, v) + d * gain(x, v)
    return DiDRows(y, d, z, post, CovariateBasis(covariates), weights / weights.sum())


def test_population_values_of_the_linear_design():
    rows = _population(
        lambda z, post, x: 0.1 + 0.1 * post + 0.6 * z * post,
        lambda z, post, x, v: z + 0.5 * post + 1.5 * (v - 0.5),
        lambda x, v: 2 - 2 * v,
    )
    take_up = TakeUp(rows, ExposureBasis(0, 1, 1))
    curve = sieve_curve(take_up, ExposureBasis(0, 1, 2), np.empty(0))
    assert_allclose(curve.mte(AT)[0], 1.6 - 1.2 * AT)
    assert_allclose(curve.propensity(AT), 0.2 + 0.6 * AT)
    control = ControlFunction(take_up, ExposureBasis(0, 1, 1), 1)
    assert_allclose(control.curve(np.empty(0)).mte(AT)[0], 1.6 - 1.2 * AT)
    assert_allclose([control.late().value, control.ripw(take_up).value], 1)
    assert_allclose(wald_did(rows).effect.value, 1)
    # Reweighting alone leaves the selection on v: E[1.25 - p] = 0.95, not 1.
    assert_allclose(ControlFunction(take_up, ExposureBasis(0, 1, 1), 0).ripw(take_up).value, 0.95)


def test_population_values_with_a_covariate_that_moves_take_up_and_gains():
    rows = _population(
        lambda z, post, x: 0.2 + 0.1 * x + 0.3 * z * post,
        lambda z, post, x, v: z**2 + post + x + v,
        lambda x, v: 2 - 2 * v + x,
        x=(-1.0, -0.2, 0.5, 1.0),
    )
    take_up = TakeUp(rows, ExposureBasis(0, 1, 1))
    control = ControlFunction(take_up, ExposureBasis(0, 1, 2), 1)
    for x in np.array([[0.0], [0.7]]):
        for curve in (sieve_curve(take_up, ExposureBasis(0, 1, 2), x), control.curve(x)):
            assert_allclose(curve.propensity(AT), 0.2 + 0.1 * x + 0.3 * AT)
            assert_allclose(curve.mte(AT)[0], 1.6 + 0.8 * x - 0.6 * AT)
    mean_x = np.average(rows.covariates.dense[:, 0], weights=rows.weights * rows.post)
    # Compliers have v from 0.2 + 0.1 x to 0.5 + 0.1 x; everyone has v from 0 to 1.
    assert_allclose(control.late().value, 2 - 2 * (0.35 + 0.1 * mean_x) + mean_x)
    assert_allclose(control.ripw(take_up).value, 1 + mean_x)


def test_ripw_is_the_reweighted_regression(rows):
    control = _control(replace(rows, covariates=CovariateBasis(np.empty((600, 0)))), 1)
    p, d = control.take_up.propensity, rows.treatment
    net = control.fit.resid + d * control.fit.coef[0]
    slope = np.polyfit(d, net, 1, w=np.sqrt(rows.weights * 0.5 / np.where(d == 1, p, 1 - p)))[0]
    assert_allclose(control.ripw(control.take_up).value, slope)


@pytest.mark.parametrize("clustered", [False, True])
def test_held_out_residuals_equal_refitting(rows, clustered, monkeypatch):
    monkeypatch.setattr("ivsensitivity._core.design.regression._BATCH", 40)
    z, y, w = rows.exposure[:60], rows.outcome[:60], rows.weights[:60]
    groups = np.arange(60) % 11 * 3 if clustered else np.arange(60)
    expected = np.empty(60)
    for group in np.unique(groups):
        out = groups == group
        expected[out] = y[out] - np.polyval(
            np.polyfit(z[~out], y[~out], 3, w=w[~out] ** 0.5), z[out]
        )
    design = CovariateBasis(ExposureBasis(0, 1, 3)(z))
    leave_out = LeaveOut(np.ones(60), groups if clustered else None)
    found = LeastSquares(design, y, w, leave_out).errors
    assert_allclose(found, expected, atol=1e-6)
    monkeypatch.setattr("ivsensitivity._methods.fuzzy_did.cross_validation._BLOCK", 25)
    bases = [ExposureBasis(0, 1, degree) for degree in (3, 5)]
    in_blocks = _held_out(bases, z, CovariateBasis(np.empty((60, 0))), y, w, leave_out)
    assert_allclose(in_blocks[0], expected, atol=1e-6)


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_polynomial_basis_is_scipys(degree):
    points = np.linspace(-1, 3, 7)
    expected = BSpline.design_matrix(points, np.repeat([-1, 3], degree + 1), degree).toarray()
    assert_allclose(ExposureBasis(-1, 3, degree)(points), expected, atol=1e-14)


def test_weighted_quantiles_match_repeated_rows():
    values, counts = np.array([3.0, 1, 2, 5, 0]), np.array([1, 2, 3, 4, 0])
    shares = np.array([0, 0.2, 0.21, 0.5, 0.6, 1])
    expected = np.quantile(np.repeat(values, counts), shares, method="inverted_cdf")
    assert_allclose(weighted_quantiles(values, counts / 7, shares), expected)


def test_least_squares_knows_what_collinear_columns_can_estimate():
    x = np.arange(5.0)
    fit = LeastSquares(CovariateBasis(np.c_[np.ones(5), x, 2 * x, np.zeros(5)]), x, np.ones(5))
    assert fit.identifies(np.array([1.0, 1, 2, 0]))
    assert not fit.identifies(np.array([0.0, 1, 0, 0]))
    assert not fit.identifies(np.array([1.0, 0, 0, 1]))
