import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ivsensitivity as ivs
from ivsensitivity._methods.robust.intersections import EstimatedBounds, Shape, nevo_rosen
from tests.references.robust_programme import FOUR_POINT, counted, fit, monotone_sample

ONE_SIDED = stats.norm.ppf(0.95)
TRIMMED = ["always_direct", "never_direct", "complier_total"]


def margins(res, target, assume, **options):
    """Return how far the confidence set reaches beyond each end of the identified set."""
    wide = res.conf_set(target, assume=assume, rng=0, **options)
    found = res.identified_set(target, assume=assume)
    return np.array([found.lower - wide.lower, wide.upper - found.upper])


def normal_limits(estimate, se, seed):
    errors = np.random.default_rng(seed).standard_normal((40_000, len(se))) * se
    return EstimatedBounds(np.array(estimate, float), errors, np.array(se, float))


def test_one_bound_on_each_side_gives_the_normal_limits():
    lower = normal_limits([0], [1], 0)
    assert_allclose(
        nevo_rosen(lower, normal_limits([50], [2], 1), 0.05, 100), [-ONE_SIDED, 50 + 2 * ONE_SIDED]
    )
    assert_allclose(nevo_rosen(lower, lower, 0.05, 100), stats.norm.interval(0.95))
    critical = optimize.brentq(lambda c: stats.norm.cdf(c + 0.5) - stats.norm.cdf(-c) - 0.95, 1, 3)
    shifted = EstimatedBounds(lower.estimate + 0.5, lower.errors, lower.se)
    assert_allclose(nevo_rosen(lower, shifted, 0.05, 100), [-critical, 0.5 + critical])


def test_tied_bounds_raise_the_critical_value_and_slack_ones_do_not():
    upper = normal_limits([50], [1], 1)
    tied = nevo_rosen(normal_limits([0, 0], [1, 1], 0), upper, 0.05, 100)[0]
    slack = nevo_rosen(normal_limits([0, -9], [1, 1], 0), upper, 0.05, 100)[0]
    assert_allclose([tied, slack], [-stats.norm.ppf(0.95**0.5), -ONE_SIDED], atol=0.02)


def test_the_variances_are_those_of_lees_proposition_3():
    data = monotone_sample(20_000, 0, direct=0.5)
    mixed, pure = (data.y[(data.d == 1) & (data.z == z)] for z in (1, 0))
    rows = data.z.value_counts()
    treated, always = len(mixed) / rows[1], len(pure) / rows[0]
    kept = always / treated
    noise = (1 - treated) / (rows[1] * treated) + (1 - always) / (rows[0] * always)
    expected = []
    for y in (mixed, -mixed):
        cut = y.quantile(kept)
        tail, size = y[y <= cut], len(y) * kept
        gap = (cut - tail.mean()) ** 2
        expected.append(
            (tail.var() + gap * (1 - kept)) / size + gap * noise + pure.var() / len(pure)
        )
    found = margins(fit(data), "always_direct", "monotonicity")
    assert_allclose(found, ONE_SIDED * np.sqrt(expected), rtol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_the_analytic_variances_match_a_bootstrap_of_the_whole_fit(sign):
    data = monotone_sample(1_500, 1, direct=0.5)
    y, d, z = data.y.to_numpy(), data.d.to_numpy(), sign * data.z.to_numpy()
    targets = [*TRIMMED[:2], "complier_total" if sign > 0 else "defier_total", "ate"]
    rng, ends = np.random.default_rng(2), []
    for _ in range(300):
        rows = rng.integers(len(y), size=len(y))
        res = ivs.IVRobustBounds(y[rows], d[rows], z[rows]).fit(outcome_bounds=(-5, 7))
        ends.append([tuple(res.identified_set(name, assume="monotonicity")) for name in targets])
    res = ivs.IVRobustBounds(y, d, z).fit(outcome_bounds=(-5, 7), small_sample=False)
    for name, spread in zip(targets, np.std(ends, axis=0), strict=True):
        analytic = margins(res, name, "monotonicity")
        # 300 draws estimate a standard deviation to about 4%, and 999 to about 2%.
        assert_allclose(analytic, ONE_SIDED * spread, rtol=0.13)
        assert_allclose(analytic, margins(res, name, "monotonicity", variance="bootstrap"), 0.07)


@pytest.mark.slow
def test_under_both_assumptions_it_is_the_usual_interval():
    data = monotone_sample(2_000, 3)
    res = fit(data)
    assert_allclose(tuple(res.conf_set("late", rng=0)), res.conf_int().loc["late"], rtol=1e-6)
    data = data.assign(x=np.random.default_rng(4).normal(size=len(data)), g=data.index // 10)
    data["y"] += data.x + data.g % 3
    res = fit(data, "y ~ [d ~ z] + x", model={"groups": "g"}, reps=99)
    assert_allclose(margins(res, "late", "both"), 1.96 * res.bse["late"], rtol=0.07)


@pytest.mark.filterwarnings("ignore::ivsensitivity.WeakInstrumentWarning")
def test_a_first_stage_of_unknown_sign_leaves_the_late_unknown():
    res = fit(monotone_sample(400, 5, compliers=0.0), outcome_bounds=(-10, 10))
    assert abs(res.tvalues["first_stage"]) < ONE_SIDED
    for name in ("late", "defier_late"):
        assert tuple(res.conf_set(name, assume="both", rng=0)) == pytest.approx((-20, 20))
    assert 0 in res.conf_set("always_direct", assume="monotonicity", rng=0)


def test_the_share_of_defiers_has_the_one_sided_limits_of_its_two_ends():
    rows = 10**6
    res = fit(counted(FOUR_POINT, rows=(rows, rows)))
    # The least share is 0.12 - 0.10 among the treated, and the greatest is 0.30.
    variances = np.array([0.12 * 0.88 + 0.1 * 0.9, 0.3 * 0.7]) / rows
    found = margins(res, "defiers", "exclusion", reps=9_999)
    # P(D=1 | Z=0) ties with P(D=0 | Z=1), so the upper limit is that of the lesser of two.
    assert_allclose(found[0], ONE_SIDED * variances[0] ** 0.5, rtol=0.06)
    assert_allclose(found[1], stats.norm.ppf(0.95**0.5) * variances[1] ** 0.5, rtol=0.06)


@pytest.mark.slow
def test_under_exclusion_the_sets_hold_the_estimates_and_the_truth():
    data = ivs.datasets.simulate_double_hurdle(5_000, rng=0)
    res, truth = fit(data), {"late": 4.925, "defier_late": 1.231, "compliers": 0.0757}
    for name, value in (truth | {"never_takers": 0.6743}).items():
        assert value in res.conf_set(name, assume="exclusion", rng=0)
        assert np.all(margins(res, name, "exclusion") > 0)
    at = res.conf_set("late", assume="exclusion", defiers=[0.0, 0.17, 0.2, 0.5], rng=0)
    assert at.is_empty.tolist() == [True, False, False, True]
    whole = res.conf_set("late", assume="exclusion", rng=0)
    assert np.all(whole.contains(np.array(tuple(at))[:, 1:3]))


@pytest.mark.slow
def test_the_robust_confidence_set_stays_a_union():
    res = fit(ivs.datasets.simulate_double_hurdle(5_000, rng=0))
    alone = res.conf_set("always_direct", assume="monotonicity", rng=0)
    assert res.conf_set("always_direct", rng=0).intervals == [(0, 0), tuple(alone)]
    with pytest.warns(ivs.SensitivityWarning, match="does not fit the data"):
        res.conf_set("ate", assume="both", rng=0)


@pytest.mark.slow
def test_one_seed_gives_one_result_on_any_scale():
    data = monotone_sample(800, 6).assign(g=np.arange(800) % 40)
    res = fit(data, model={"groups": "g"})
    options = {"assume": "exclusion", "reps": 299, "rng": 1}
    expected = tuple(res.conf_set("late", **options))
    with joblib.parallel_config(backend="threading"):
        assert tuple(res.conf_set("late", n_jobs=2, **options)) == expected
    moved = fit(data.assign(y=1e9 + 1e4 * data.y), model={"groups": "g"})
    assert_allclose(tuple(moved.conf_set("late", **options)), np.multiply(expected, 1e4), 1e-5)


def test_the_confidence_set_holds_an_estimate_that_the_test_widened():
    z, d, y = np.indices((2, 2, 3)).reshape(3, -1)
    counts = [9, 60, 45, 17, 6, 42, 23, 11, 13, 42, 30, 78]
    res = ivs.IVRobustBounds(y, d, z, freq_weights=counts).fit()
    assert res.retained == ("both",)
    ends = tuple(res.identified_set("defiers", assume="exclusion"))
    assert res.conf_set("defiers", assume="exclusion", rng=0).contains(ends).all()


def test_a_noisy_share_gets_fiellers_limit():
    # The bound is a total of 2 over a share of 0.5, whose errors have this covariance.
    covariance, slopes = np.array([[0.04, -0.006], [-0.006, 0.01]]), np.array([2.0, -8.0])
    se = np.sqrt(slopes @ covariance @ slopes)
    shape = Shape(share_noise=0.2, share_correlation=covariance[1] @ slopes / (0.1 * se))
    gap = np.array([1, -(4 + (-shape).reach(ONE_SIDED) * se)])
    assert_allclose(gap @ [2, 0.5] / np.sqrt(gap @ covariance @ gap), -ONE_SIDED)
    # Below, Fieller's limit is the nearer one, and the usual limit stays.
    assert_allclose(shape.reach(ONE_SIDED), ONE_SIDED)


@pytest.mark.filterwarnings("ignore:The smaller arm has only")
def test_a_long_tail_widens_its_own_side_only():
    # The untreated in arm 1 are all never-takers, so this mean needs no trimming.
    data = monotone_sample(400, 7).assign(y=lambda rows: np.exp(rows.y / 2))
    options = {"assume": "monotonicity", "group": "never_takers", "treatment": 0, "instrument": 1}
    seen = data.y[(data.z == 1) & (data.d == 0)]
    plain, corrected = (
        np.abs(np.subtract(tuple(res.conf_set("mean", rng=0, **options)), seen.mean()))
        for res in (fit(data, small_sample=False), fit(data))
    )
    assert stats.skew(seen) > 0.5
    assert corrected[1] - plain[1] > max(corrected[0] - plain[0], 0)


def test_few_clusters_give_the_jackknifes_interval():
    data = monotone_sample(1_200, 8).assign(g=np.arange(1_200) % 12)
    res = fit(data, model={"groups": "g"})
    assert_allclose(tuple(res.conf_set("late", rng=0)), res.conf_int().loc["late"], rtol=1e-5)
    assert_allclose(np.ptp(res.conf_int().loc["late"]) / res.bse["late"] / 2, 2.2, atol=0.03)


def test_what_can_fall_short_warns():
    data = monotone_sample(1_000, 9)
    with pytest.warns(ivs.SensitivityWarning, match="The set for ate assumes that y is never"):
        fit(data).conf_set("ate", rng=0)
    fit(data, outcome_bounds=(-9, 9)).conf_set("ate", rng=0)
    rare = fit(monotone_sample(1_000, 9, always=0.01))
    with pytest.warns(ivs.SmallSampleWarning, match="of the always-takers"):
        rare.conf_set("always_direct", assume="monotonicity", rng=0)
