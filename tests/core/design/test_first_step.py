"""The check of a logit, splines, and many levels."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import ivsensitivity as ivs
from ivsensitivity._core.design.calibration import calibrate
from ivsensitivity._core.design.design import build_design
from ivsensitivity._core.input.reading import read_formula
from tests.references.subjects import CROSS_SECTIONS, Subject

PENSIONS = "nettfa ~ [p401k ~ e401k] + inc + age + I(age**2) + marr + fsize"


def draw(index, outcome, nobs=2000, sites=40, seed=0):
    """The LATE is 1."""
    rng = np.random.RandomState(seed)
    site = rng.randint(sites, size=nobs)
    columns = {"x": rng.randn(nobs), "female": rng.randint(2, size=nobs), "site": site}
    data = pd.DataFrame(columns | {"effect": rng.uniform(-1, 1, sites)[site]})
    z = (rng.rand(nobs) < expit(data.eval(index))) * 1
    d = (rng.rand(nobs) < 0.2 + 0.6 * z) * 1
    return data.assign(z=z, d=d, y=d + data.eval(outcome) + rng.randn(nobs))


def design(data, terms, adjust="auto", **options):
    return build_design(read_formula(f"y ~ [d ~ z] + {terms}", data, {}, **options), adjust)


@pytest.mark.slow
def test_a_linear_income_is_named_and_a_spline_mends_it(pensions):
    with pytest.warns(ivs.SensitivityWarning, match="curve in inc.*adjust='spline'"):
        ivs.IVBreakdown.from_formula(PENSIONS, pensions)
    res = ivs.IVBreakdown.from_formula(PENSIONS, pensions, adjust="spline").fit()
    assert 10 < res.params["late"] < 14


@pytest.mark.parametrize(
    ("truth", "terms", "message", "mended", "adjust"),
    [
        ("effect", "site", r"values of site.*write C\(site\)", "C(site)", "logit"),
        ("0.4 * x**2", "x + female", "curve in x.*adjust='spline'", "x + female", "spline"),
        ("x * (female - 0.5)", "x + female", "add x:female", "x + female + x:female", "auto"),
    ],
)
def test_a_missed_term_is_named_and_the_advice_works(truth, terms, message, mended, adjust):
    data = draw(truth, f"2 * {truth}")
    with pytest.warns(ivs.SensitivityWarning, match=message):
        wrong = ivs.IVBreakdown.from_formula(f"y ~ [d ~ z] + {terms}", data, adjust="logit").fit()
    right = ivs.IVBreakdown.from_formula(f"y ~ [d ~ z] + {mended}", data, adjust=adjust).fit()
    assert wrong.params["late"] > 1.4 and right.params["late"] == pytest.approx(1, abs=0.25)


def test_the_reported_shift_is_about_that_of_refitting():
    data = draw("effect", "effect", nobs=4000)
    with pytest.warns(ivs.SensitivityWarning):
        shift = design(data, "site", "logit").check.misses[0].shift
        wrong = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + site", data, adjust="logit").fit()
    right = ivs.IVBreakdown.from_formula("y ~ [d ~ z] + C(site)", data).fit()
    moved = (right.params - wrong.params) / wrong.bse
    assert shift == pytest.approx(moved["late"], rel=0.15)


def test_a_miss_that_does_not_matter_is_a_fact_and_no_warning():
    facts = dict(design(draw("0.3 * x**2", "x"), "x").facts)
    assert "misses a curve in x, which moves the estimate by only" in facts["First-step check"]


@pytest.mark.slow
@pytest.mark.parametrize("by_site", [False, True])
def test_the_check_is_quiet_when_the_logit_is_right(by_site):
    def reported(seed):
        data = draw("0.5 * x", "x**2 + effect", nobs=600, seed=seed)
        if by_site:
            data = data.assign(z=data.groupby("site").z.transform("first"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = design(data, "x + female + site", groups="site" if by_site else None)
        return bool(found.check.misses)

    assert sum(map(reported, range(60))) <= 3


@pytest.mark.parametrize("name", CROSS_SECTIONS)
@pytest.mark.slow
def test_every_model_takes_a_spline_and_says_what_auto_did(name):
    data = draw("0.5 * x", "x", nobs=400).assign(
        y=lambda rows: 1 * (rows.y > 0.5), d=lambda rows: rows.z
    )
    formula = "y ~ [d ~ z] + x + female"
    auto, spline = (
        " ".join(Subject(name).fit(data, formula, adjust=adjust).summary().as_text().split())
        for adjust in ("auto", "spline")
    )
    assert "so x became linear" in auto and "no sign of a missed term" in auto
    assert "flexible in x" in spline and "became linear" not in spline


def test_a_spline_is_patsys_and_dummies_the_discrete_terms():
    data = draw("0.3 * x**2", "x").assign(kids=np.arange(2000) % 4).sort_values("x")
    found = design(data, "x + kids + female", "spline")
    low, *inner, high = found.covariates.knots["x"].tolist()
    spline = f"cr(x, knots={inner}, lower_bound={low}, upper_bound={high}, constraints='center')"
    expected = smf.logit(f"z ~ {spline} + C(kids) + female", data).fit(disp=0).predict()
    assert_allclose(found.adjustment.propensity, expected, atol=1e-8)


def test_a_heap_at_zero_leaves_knots_for_the_other_values():
    data = draw("0 * x", "x").assign(earnings=lambda rows: np.maximum(rows.x - 1, 0))
    assert len(design(data, "earnings", "spline").covariates.knots["earnings"]) >= 5


@pytest.mark.slow
def test_thousands_of_levels_need_no_dense_matrix():
    data = draw("0.3 * x + 0.3 * effect", "x + effect", nobs=90_000, sites=3000)
    tracemalloc.start()
    found = design(data, "x + C(site)")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # the dummies alone would take 2 GB
    table, step = found.table, found.adjustment
    first_stage, itt = step.contrast(np.column_stack([table.treatment, table.outcome]))[0]
    assert step.balanced and itt / first_stage == pytest.approx(1, abs=0.05)


def test_dummies_made_by_hand_are_a_factors():
    data = draw("0.3 * x + effect", "x + effect")
    dummies = pd.get_dummies(data.site, prefix="s", dtype=int)
    found = design(data.join(dummies), " + ".join(["x", *dummies]))
    expected = smf.logit("z ~ x + C(site)", data.sort_values("x")).fit(disp=0).predict()
    assert found.adjustment.logit.basis.dense.shape[1] == 2
    assert_allclose(found.adjustment.propensity, expected, atol=1e-8)
    assert calibrate(found).covariates.index.tolist() == ["x", "40 dummies from s_0"]


def test_auto_keeps_thousands_of_thin_cells():
    rows = np.arange(12_000)
    data = {"site": rows // 4, "z": rows % 2, "d": rows % 2, "y": rows % 3}
    with pytest.warns(ivs.SmallSampleWarning, match="thin cells"):
        assert dict(design(data, "C(site)").facts)["Adjustment"].startswith("3,000 cells")


def test_thin_levels_warn_of_short_errors_unless_they_are_clusters():
    rows = np.arange(300)
    data = draw("0 * x", "x", nobs=300).assign(site=rows // 6, z=1 * (rows % 3 == 0))
    # Of a level's variance 1/2 + 1/4, residuals show 1/4 + 3/16 and its own contrast 1/8 more.
    with pytest.warns(ivs.SmallSampleWarning, match=r"levels of C\(site\).*about 13% too small"):
        design(data, "x + C(site)")
    design(data, "x + C(site)", groups="site")
