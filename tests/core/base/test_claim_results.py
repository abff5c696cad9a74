"""What every model with a frontier offers, under the same names."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ivsensitivity as ivs
from tests.references.subjects import Subject, make_data

FRONTIERS = ["IVBreakdown", "IVMonotonicity", "TreatmentBreakdown"]
DRAWS = {"reps": 39, "rng": 0}


@pytest.fixture(scope="module", params=FRONTIERS)
def res(request):
    return Subject(request.param).fit(make_data())


@pytest.fixture(scope="module")
def worked(census):
    return ivs.IVBreakdown.from_formula("worked ~ [morekids ~ samesex]", census).fit()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_plot_bounds_has_a_default_target_and_a_band(res):
    assert not any("band" in text for text in legend(res.plot_bounds(grid=5)))
    assert "95% uniform band" in legend(res.plot_bounds(grid=5, conf=True, **DRAWS))
    with pytest.raises(ValueError, match="needs conf=True"):
        res.plot_bounds(reps=39)


def test_trade_off_and_plot_frontiers_read_the_frontier(res):
    main, between = res.params.index[0], [0.02, 0.06]
    claims = [f"{main} >= 0.1", f"{main} >= 0.2"]
    frontier = res.frontier(claims[1], grid=between)
    found = res.trade_off(claims[1], between=between)
    assert_allclose(
        found[[f"{frontier.axes[1]}_{end}" for end in ("low", "high")]], frontier.values
    )
    assert_allclose(res.plot_frontiers(claims, grid=between).lines[1].get_ydata(), frontier.values)


def test_the_table_of_breakdown_points_agrees_with_each_one_alone(res):
    for name, row in res.breakdown_points(conf=True, **DRAWS).iterrows():
        assert row["breakdown"] == res.breakdown_point(along=name)
        assert row["lower"] == pytest.approx(res.breakdown_conf_int(along=name, **DRAWS)[0])


@pytest.mark.parametrize("model", ["IVMonotonicity", "TreatmentBreakdown"])
def test_a_summary_takes_the_claims_options(model):
    res = Subject(model).fit(make_data(), "u ~ [d ~ z]")
    assert "qte(quantile=0.3" in str(res.summary("qte >= -2", quantile=0.3))
    with pytest.raises(ValueError, match="Unknown option 'quantile'"):
        res.summary(quantile=0.3)


def test_a_claim_whose_sign_came_from_the_data_gets_half_of_alpha(worked):
    # With c = 0 the claim fails once the share of defiers exceeds the ITT.
    itt, se, draws = -worked.params["itt"], worked.bse["itt"], {"reps": 4999, "rng": 0}
    for claim, level in [("late <= 0", 0.95), (None, 0.975)]:
        limit = worked.breakdown_conf_int(claim, along="defiers", **draws)[0]
        band = worked.frontier_band(claim, grid=[0], **draws)
        assert_allclose([limit, *band.lower], itt - norm.ppf(level) * se, atol=0.1 * se)
        assert band.alpha == 0.05


def test_a_two_sided_frontier_band_is_the_normal_interval(worked):
    itt, se = -worked.params["itt"], worked.bse["itt"]
    band = worked.frontier_band("late <= 0", grid=[0], upper=True, reps=4999, rng=0)
    assert_allclose([*band.lower, *band.upper], [itt - 1.96 * se, itt + 1.96 * se], atol=0.1 * se)
    assert "95% uniform band" in legend(band.plot()) and "upper" in band.to_frame()


def test_the_band_on_bounds_is_nested_and_near_the_normal_one(worked):
    # The bounds' errors are almost the same at every small c, so the band costs little more.
    found = worked.bounds_band("itt", grid=[0, 0.002, 0.004], reps=1999, rng=0)
    gaps = [found["lower"] - found["band_lower"], found["band_upper"] - found["upper"]]
    assert_allclose(np.divide(gaps, worked.bse["itt"]), 2.15, atol=0.3)
    assert found["band_lower"].is_monotonic_decreasing
    assert found["band_upper"].is_monotonic_increasing


@pytest.mark.parametrize("model", [ivs.IVBreakdown, ivs.IVMonotonicity])
def test_a_limit_past_a_falsification_point_says_that_it_takes_that_as_known(model):
    # Untreated successes are commoner in the encouraged arm, by 0.02: it takes that many defiers.
    z, d, y = np.indices((2, 2, 2)).reshape(3, -1)
    data = {"z": z, "d": d, "y": y, "n": 100 * np.array([70, 10, 10, 10, 18, 12, 15, 55])}
    res = model.from_formula("y ~ [d ~ z]", data, freq_weights="n").fit()
    with pytest.warns(ivs.SensitivityWarning, match="fits only from 0.02 on"):
        assert res.breakdown_conf_int("late >= 0", along="defiers", **DRAWS)[0] > 0.02
