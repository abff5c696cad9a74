"""LinearIV against other packages, and against values worked out by dense least squares."""

import json

import numpy as np
import pytest
from linearmodels.iv import IV2SLS, IVGMM

import ivsensitivity as ivs
from tests.references import linear_peers as peers
from tests.references.linear_dense import CARD_BOTH, ONE, TWO

STORED = json.loads(peers.STORED.read_text(encoding="utf-8"))
QUIET = pytest.mark.filterwarnings("ignore::ivsensitivity.SensitivityWarning")


def near(expected, places=6):
    return pytest.approx(expected, abs=0.6 * 10**-places)


def test_cards_sets_and_breakdown_points(card):
    res = card.fit()
    found = res.identified_set(
        "effect", direct=[0.01, 0, 0.01], r2_instrument=[0, 0.01, 0.01], r2_outcome=[0, 0.02, 0.02]
    )
    assert found.lower == near([0.100244, 0.090391, 0.059142])
    assert found.upper == near([0.162764, 0.178073, 0.213352])
    assert res.breakdown_point("effect >= 0", along="direct") == near(0.042068)
    assert res.breakdown_point("late >= 0", along="r2") == near(0.041634)
    assert res.robustness_value(alpha=1) == near(0.041634)
    assert res.local_to_zero(sd=0.01).se == near(0.0623949, 7)
    assert res.effective_f == near(14.138670)
    assert res.effective_f_critical == near(23.11, 2)  # Montiel Olea and Pflueger's Table 1


def test_card_equals_iv_sensemakr(card):
    res = card.fit(cov_type="unadjusted")
    # The shipped wages have seven decimals, which moves the ninth decimal of these.
    assert res.robustness_value() == near(0.006666407, 8)
    assert res.robustness_value(extreme=True) == near(0.000523244, 8)
    assert res.robustness_value("first_stage") == near(0.030231294, 9)
    assert res.breakdown_conf_int(along="r2")[0] == near(0.006666407, 8)
    assert tuple(res.conf_set("effect")) == near((0.0248048, 0.2848236), 7)
    found = res.calibrate()[["r2_instrument", "r2_outcome", "conf_lower", "conf_upper"]]
    assert found.loc["smsa"].tolist() == near([0.00639407, 0.02018201, -0.0192306, 0.3957506], 7)
    assert found.loc["black"].tolist() == near([0.00221471, 0.07499929, -0.0212156, 0.4019120], 7)


def test_card_with_both_instruments(college):
    model = ivs.LinearIV.from_formula(CARD_BOTH, college)
    with pytest.warns(ivs.WeakInstrumentWarning, match="effective F = 8.13"):
        assert model.fit().effective_f == near(8.130200)
    for method in ("analytic", "sharp"):
        with pytest.warns(ivs.WeakInstrumentWarning):
            res = model.fit(method, cov_type="unadjusted")
        assert tuple(res.conf_set("effect")) == near((0.0536003, 0.3619808), 7)


def test_mroz(mroz):
    res, sharp = mroz.fit(), mroz.fit("sharp")
    assert res.params["effect"] == near(0.080392)
    found = res.identified_set("effect", direct=0.01, r2_instrument=0.01, r2_outcome=0.02)
    assert tuple(found) == near((0.027469, 0.133102))
    assert res.by_instrument().effect.tolist() == near([-0.010584, 0.086740, 0.098462])
    assert tuple(res.falsification_adaptive_set()) == near((-0.010584, 0.098462))
    assert sharp.falsification_point(along="direct") == near(0.009545)
    assert res.falsification_frontier(grid=[0.0]).values == near([0.009545])
    assert sharp.identified_set("effect", direct=0.0095).is_empty
    assert tuple(sharp.identified_set("effect", direct=0.02)) == near((0.045165, 0.151759))


@QUIET
@pytest.mark.parametrize("instruments", STORED["ivmodels"])
def test_anderson_rubin_sets_equal_ivmodels(college, instruments):
    model = ivs.LinearIV.from_formula(f"lwage ~ [educ ~ {instruments}] + exper + black", college)
    found = model.fit(cov_type="unadjusted").conf_set("effect")
    assert np.ravel(found.intervals) == pytest.approx(STORED["ivmodels"][instruments], rel=1e-6)


@QUIET
@pytest.mark.slow
@pytest.mark.parametrize("name", peers.STUDIES)
def test_published_specifications_equal_linearmodels(name):
    source, formula, groups = peers.STUDIES[name]
    model = ivs.LinearIV.from_formula(
        formula, peers.load(source, pytest.importorskip), groups=groups
    )
    res = model.fit(small_sample=False) if name in ("Levitt", "Cigarettes") else model.fit()
    found = [res.params["effect"], res.bse["effect"]]
    assert found == pytest.approx(STORED["linearmodels"][name], rel=1e-7)
    assert "Breakdown points" in res.summary().as_text()


@pytest.mark.slow
def test_angrist_and_evans_with_both_childrens_sex(census):
    data = census.assign(boy2nd=(census.boy1st == census.samesex) * 1)
    formula = (
        "worked ~ [morekids ~ samesex] + age + boy1st + boy2nd + black + hispanic + other_race"
    )
    res = ivs.LinearIV.from_formula(formula, data).fit()
    assert [res.params["effect"], res.bse["effect"]] == near([-0.127679, 0.0284715])


@pytest.mark.parametrize("name", peers.FIXED_EFFECTS)
def test_fixed_effects_equal_pyfixest(firms, name):
    res = ivs.LinearIV.from_formula(TWO, firms, **peers.FIXED_EFFECTS[name]).fit(small_sample=False)
    found = [res.params["effect"], res.bse["effect"]]
    assert found == pytest.approx(STORED["pyfixest"][name], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["robust", "unadjusted", "clustered"])
def test_the_whole_baseline_equals_linearmodels(firms, cov_type):
    clustered = cov_type == "clustered"
    config = {"cov_type": cov_type} | ({"clusters": firms.region} if clustered else {})

    def ours(formula):
        model = ivs.LinearIV.from_formula(
            formula, firms, weights="w", groups="region" if clustered else None
        )
        return model.fit(cov_type="robust" if clustered else cov_type)

    res = ours(ONE)
    for name, formula, term in (
        ("effect", "y ~ 1 + x1 + x2 + [d ~ z1]", "d"),
        ("first_stage", "d ~ 1 + x1 + x2 + z1", "z1"),
        ("reduced_form", "y ~ 1 + x1 + x2 + z1", "z1"),
        ("ols", "y ~ 1 + x1 + x2 + d", "d"),
    ):
        theirs = IV2SLS.from_formula(formula, firms, weights=firms.w).fit(**config)
        expected = [theirs.params[term], theirs.std_errors[term]]
        assert [res.params[name], res.bse[name]] == pytest.approx(expected, rel=1e-9)

    formula = "y ~ 1 + x1 + x2 + [d ~ z1 + z2]"
    if cov_type == "unadjusted":
        test = IV2SLS.from_formula(formula, firms, weights=firms.w).fit(**config)
        assert ours(TWO).bse["effect"] == pytest.approx(test.std_errors["d"])
        test = IV2SLS.from_formula(formula, firms).fit(**config).sargan
        res = ivs.LinearIV.from_formula(TWO, firms).fit(cov_type=cov_type)
    else:
        weighting = {"weight_type": config.pop("cov_type"), **config}
        test, res = (
            IVGMM.from_formula(formula, firms, weights=firms.w, **weighting).fit().j_stat,
            ours(TWO),
        )
    assert [res.j_stat, res.j_pvalue] == pytest.approx([test.stat, test.pval])
