"""The one-pass bounds under a logit, the choice between it and cells, and their draws."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from statsmodels.discrete.discrete_model import Logit

import ivsensitivity as ivs
from ivsensitivity._methods.breakdown import one_pass
from ivsensitivity._methods.breakdown.one_pass import OnePassEstimator
from ivsensitivity._methods.breakdown.outcome_groups import WorkingModel
from tests.references import lognormal_bounds
from tests.references.breakdown_programme import TARGETS

approx = pytest.approx


def continuous(seed, nobs=1500, binary=False):
    rng = np.random.default_rng(seed)
    x, w = rng.normal(size=nobs), rng.integers(3, size=nobs)
    z = rng.random(nobs) < expit(0.6 * x - 0.2 * w)
    d = rng.random(nobs) < expit(-1.5 + 3 * z + 0.4 * x)
    y = 1.2 * d + 0.7 * x + rng.logistic(size=nobs)
    return pd.DataFrame({"y": y > 0.5 if binary else y, "d": d, "z": z, "x": x, "w": w})


@pytest.mark.parametrize("outcome", ["I(y > 0.5)", "np.clip(np.round(y), -3, 3)", "y"])
def test_logit_equals_cells_on_saturated_covariates(outcome):
    data = continuous(0, 4000)
    formula = f"{outcome} ~ [d ~ z] + C(w) * I(x > 0)"
    cells, logit = (
        ivs.IVBreakdown.from_formula(formula, data, adjust=how).fit() for how in ("cells", "logit")
    )
    assert isinstance(logit._fit.source, OnePassEstimator)
    assert logit.params.tolist() == approx(cells.params.tolist(), abs=1e-6)
    assert logit.bse.tolist() == approx(cells.bse.tolist(), abs=1e-6)
    at = {"c": np.array([0, 0.03, 0.2, 0.7]), "defiers": 0.02}
    for target in TARGETS:
        for ours, expected in zip(
            *(r.identified_set(target, **at) for r in (logit, cells)), strict=True
        ):
            assert ours == approx(expected, abs=1e-6, rel=1e-5)
    assert logit.breakdown_point(along="c") == approx(cells.breakdown_point(along="c"), abs=1e-6)
    assert logit.by_cell("itt", c=0.1).lower.tolist() == approx(
        cells.by_cell("itt", c=0.1).lower.tolist(), abs=1e-6
    )


def test_calibration_by_term_against_statsmodels():
    data = continuous(1)
    frame = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x + C(w)", data).fit().calibrate()
    data["z"] = data.z.astype(int)
    full, *short = (
        Logit.from_formula(f"z ~ {terms}", data).fit(disp=0).predict()
        for terms in ("x + C(w)", "C(w)", "x")
    )
    for term, fitted in zip(("x", "C(w)"), short, strict=True):
        change = np.abs(full - fitted)
        expected = np.quantile(change, [1, 0.5, 0.75, 0.9], method="inverted_cdf")
        assert frame.loc[term, ["c", "q50", "q75", "q90"]].tolist() == approx(expected, abs=1e-7)


@pytest.mark.slow
def test_the_bounds_approach_the_populations():
    x, weight = np.polynomial.hermite_e.hermegauss(80)
    c, expected = 0.1, -1.0
    for z, sign in [(1, 1), (0, -1)]:
        treated = expit(-1.5 + 3 * z + 0.4 * x)
        high = treated * expit(0.7 + 0.7 * x) + (1 - treated) * expit(0.7 * x - 0.5)
        for w in range(3):
            p = expit(sign * (0.6 * x - 0.2 * w))
            o = p * (high if z else 1 - high)
            least = np.maximum(o / np.minimum(p + c, 1), np.where(p > c, (o - c) / (p - c), 0))
            expected += least @ weight / weight.sum() / 3
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x + w", continuous(2, 200_000, True)).fit()
    assert res.identified_set("itt", c=c).lower == approx(expected, abs=3 * res.bse["itt"])


@pytest.mark.slow
def test_draws_have_the_spread_of_new_samples():
    at = {"c": 0.12, "defiers": 0.05}

    def fit(seed):
        data = continuous(seed).assign(y=lambda t: expit(t.y))
        return ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x + w", data).fit(outcome_bounds=(0, 1))

    targets = ["complier_itt", "ate", "first_stage"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.SensitivityWarning)  # the first step's check can err
        fits = [fit(seed) for seed in range(60)]
    for target in targets:
        ends = np.array([[*res.identified_set(target, **at)] for res in fits])
        wide = np.array([[*res.conf_set(target, rng=0, **at)] for res in fits[:8]])
        errors = np.abs(wide - ends[:8]).mean(axis=0) / 1.645
        # The draws add the bound's optimism, and 60 samples give a spread to within a fifth.
        assert (0.8 * ends.std(axis=0) < errors).all()
        assert (errors < 1.6 * ends.std(axis=0)).all()


@pytest.mark.slow
def test_auto_says_what_it_chose():
    data = continuous(4)
    for terms, choice in [
        ("w", "3 cells (auto"),
        ("x", "logit (auto"),
        ("np.round(9 * x)", "logit"),
    ]:
        res = ivs.IVBreakdown.from_formula(f"y ~ [d ~ z] + {terms}", data).fit()
        assert choice in res.summary().as_text()
        assert res.nobs == len(data)


def test_thin_cells_warn():
    with pytest.warns(ivs.SensitivityWarning) as caught:
        ivs.IVBreakdown.from_formula(
            "y ~ [d ~ z] + np.round(30 * x)", continuous(4), adjust="cells"
        )
    assert {item.category for item in caught} == {ivs.OverlapWarning, ivs.SmallSampleWarning}


def test_poor_overlap_is_reported_and_can_be_trimmed():
    data = continuous(5, 4000)
    data["z"] = np.random.default_rng(0).random(4000) < expit(2.5 * data.x)
    data["d"] = data.z & (data.w > 0)
    with pytest.warns(ivs.OverlapWarning):
        ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x", data)
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x", data, trim=0.05).fit()
    fitted = Logit(data.z, np.column_stack([np.ones(4000), data.x])).fit(disp=0).predict()
    assert res.nobs == np.sum((fitted >= 0.05) & (fitted <= 0.95))
    assert "Left out rows with a propensity outside" in res.summary().as_csv()


def test_splines_and_interactions_run():
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + bs(x, df=4) + x:C(w)", continuous(6)).fit()
    band = res.frontier_band(grid=10, axes=("c", "direct"), reps=99, rng=0)
    assert 0 < band.lower[0] < band.values[0]
    found = res.conf_set("late", reps=3000, rng=0)
    assert tuple(found) == approx(res.conf_int().loc["late"].tolist(), abs=0.15 * res.bse["late"])


def test_falsification_under_a_logit_is_close_to_that_without_covariates():
    data = ivs.datasets.simulate_breakdown(50_000, rng=0)
    data["x"] = np.random.default_rng(1).normal(size=len(data))
    found = [
        ivs.IVBreakdown.from_formula(f, data).fit().falsification_frontier(grid=[0, 0.03]).values
        for f in ("y ~ [d ~ z] + x", "y ~ [d ~ z]")
    ]
    assert found[0] == approx(found[1], abs=1e-3)
    assert found[0].min() > 0.01


def fall(spread, slope, nobs=40_000):
    """How far the ITT's lower end falls by c = 0.1, as a share of how far it truly does."""
    data = lognormal_bounds.draw(np.random.default_rng(0), nobs, spread, slope)
    lower = (
        ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x", data)
        .fit()
        .identified_set("itt", c=[0, 0.1])
        .lower
    )
    truth = [lognormal_bounds.least_itt(c, spread, slope) for c in (0, 0.1)]
    return (np.diff(lower) / np.diff(truth)).item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spread", "slope"),
    [(lambda x: 0.2 + 0.5 * abs(x), 0), (lambda x: 0.5 + 0.2 * x, 0), (lambda x: 0.1 + 0 * x, 1)],
)
def test_widths_follow_the_outcomes_location_and_spread(spread, slope):
    assert 0.96 < fall(spread, slope) < 1.08


def test_a_wrong_outcome_model_only_widens(monkeypatch):
    def nonsense(table, basis, *_):
        rng, shape = np.random.default_rng(0), (2, len(basis))
        return WorkingModel(rng.random(shape), rng.uniform(0.1, 1, shape))

    monkeypatch.setattr(one_pass, "regress_arms", nonsense)
    assert fall(lambda x: 0.1 + 0 * x, 1, 5000) > 1.5


def test_the_order_of_rows_and_terms_does_not_matter():
    data = continuous(7, 500)
    first, second = (
        tuple(
            ivs.IVBreakdown.from_formula(f"y ~ [d ~ z] + {terms}", rows)
            .fit()
            .identified_set("late", c=0.05, defiers=0.02)
        )
        for terms, rows in [("x + w", data), ("w + I(3 - 2 * x)", data[::-1])]
    )
    assert first == approx(second)


@pytest.mark.slow
def test_many_levels_do_not_narrow_the_bound_by_overfitting():
    rng = np.random.default_rng(0)
    site, x, z = rng.integers(150, size=4500), rng.normal(size=4500), rng.integers(2, size=4500)
    y = rng.normal(size=150)[site] + x + rng.normal(size=4500)
    data = {"y": y, "d": z, "z": z, "x": x, "site": site}
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + x + C(site)", data).fit()
    # Each arm's mean moves by 2c times the noise's mean absolute value.
    truth = 4 * 0.02 * np.sqrt(2 / np.pi)
    assert 1 < -np.diff(res.identified_set("itt", c=[0, 0.02]).lower) / truth < 1.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "at"),
    [("published", {"c": 0.1}), ("analytic", {"c_treatment": 0.1, "c_outcome": 0.05})],
)
def test_linear_draws_agree_with_resampling_cells(method, at):
    data = continuous(8, 20_000, binary=True)
    cells, logit = (
        ivs.IVBreakdown.from_formula("y ~ [d ~ z] + C(w)", data, adjust=how).fit(method)
        for how in ("cells", "logit")
    )
    for target in ("late", "ate"):
        ends = np.array([*cells.identified_set(target, defiers=0.05, **at)])
        resampled, linear = (
            np.array([*res.conf_set(target, defiers=0.05, reps=1999, rng=0, **at)]) - ends
            for res in (cells, logit)
        )
        assert linear == approx(resampled, rel=0.2)
