"""audit, compare and statsmodels' summary_col."""

import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

import ivsensitivity as ivs

CENSUS = "worked ~ [morekids ~ samesex] + age + boy1st + black"


def words(report):
    return " ".join(str(report).split())


@pytest.fixture(scope="module")
def report(census):
    return ivs.audit(CENSUS, census, reps=199)


@pytest.fixture
def small():
    return ivs.datasets.simulate_monotonicity(2000, rng=0)


def test_the_census_audit_gives_the_reference_values(report):
    frame = report.to_frame().set_index(["part", "quantity"])["estimate"]
    expected = {
        ("baseline", "late"): -0.131365,
        ("baseline", "first_stage"): 0.068130,
        ("breakdown", "c"): 0.004911,
        ("breakdown", "defiers"): 0.008950,
        ("monotonicity", "defiers"): 0.008950,
    }
    assert {key: frame[key] for key in expected} == pytest.approx(expected, abs=1e-6)
    assert (report.claim, report.nobs, report.skipped) == ("late <= 0", 254_654, {})
    assert list(frame["calibration"].index) == ["age", "boy1st", "black"]


def test_the_summary_opens_with_the_findings(report):
    opening = words(report).partition("Sample --")[0]
    for phrase in ("estimated at -0.1314", "Neither test rejects", "c = 0.004911", "0.895%"):
        assert phrase in opening
    assert "Leaving out one covariate" in opening and "does not follow" in opening


def test_each_part_equals_its_own_model(report, census):
    options = {"reps": 199, "rng": 0}
    for part, model in [("breakdown", ivs.IVBreakdown), ("monotonicity", ivs.IVMonotonicity)]:
        res = model.from_formula(CENSUS, census).fit()
        assert report.bands[part].to_frame().equals(res.frontier_band(**options).to_frame())
    assert report.tests["mourifie_wan"] == res.test_validity("mourifie_wan", **options)


def test_the_data_are_read_once(small):
    calls = []

    def counted(values):
        calls.append(len(values))
        return values

    ivs.IVBreakdown.from_formula("counted(y) ~ [d ~ z]", small)
    once = len(calls)
    ivs.audit("counted(y) ~ [d ~ z]", small, reps=19)
    assert len(calls) == 2 * once


def test_the_html_needs_no_other_file(report, tmp_path):
    links = []

    class Links(HTMLParser):
        def handle_starttag(self, tag, attrs):
            links.extend(value for key, value in attrs if key in ("src", "href"))

    report.to_html(tmp_path / "audit.html")
    Links().feed((tmp_path / "audit.html").read_text(encoding="utf-8"))
    assert len(links) == 1 and links[0].startswith("data:image/png;base64,")
    assert not plt.get_fignums()


def test_latex_and_the_figure(report, tmp_path):
    assert report.to_latex(tmp_path / "a.tex") == (tmp_path / "a.tex").read_text(encoding="utf-8")
    assert len(report.plot().axes) == 4
    figure, axes = plt.subplots(1, 4)
    assert report.plot(ax=axes) is figure
    with pytest.raises(ValueError, match="4 panels"):
        report.plot(ax=axes[:2])


def test_one_sided_noncompliance_and_a_claim_that_is_not_significant(pensions):
    found = ivs.audit("nettfa ~ [p401k ~ e401k] + inc + age + marr + fsize", pensions, reps=99)
    assert "no room for defiers" in words(found) and len(found.plot().axes) == 3
    noise = ivs.datasets.simulate_monotonicity(500, late=0.01, defiers=0, rng=0)
    found = ivs.audit("y ~ [d ~ z]", noise, reps=199)
    assert found.breakdown.pvalues["itt"] > 0.2
    assert "Sampling error alone could overturn it" in words(found)


def test_a_weak_instrument_warns_once(college):
    formula = "lwage ~ [I(educ >= 16) ~ nearc4] + age + black + south + smsa"
    with pytest.warns(ivs.WeakInstrumentWarning) as caught:
        found = ivs.audit(formula, college, reps=39)
    assert [w.filename for w in caught] == [__file__]
    assert "the instrument is weak" in words(found)


def test_an_invalid_instrument_is_rejected():
    data = ivs.datasets.simulate_double_hurdle(5000, rng=0)
    assert "Both tests reject" in words(ivs.audit("y ~ [d ~ z]", data, reps=99))


def test_turning_the_instrument_round_changes_no_finding(small):
    frames = [
        ivs.audit("y ~ [d ~ z]", data, reps=19).to_frame().query("part != 'tests'")
        for data in (small, small.assign(z=1 - small.z))
    ]
    np.testing.assert_allclose(*(frame["estimate"] for frame in frames), atol=1e-9)


@pytest.mark.parametrize(
    ("claim", "skipped"),
    [
        ("itt >= 0", {"monotonicity", "robust", "calibration"}),
        ("qte(0.4) >= 0", {"breakdown", "robust", "calibration"}),
        ("never_direct >= 0", {"breakdown", "monotonicity", "calibration"}),
        ("late >= 0.1 & ate >= -0.5", {"calibration"}),
    ],
)
def test_a_part_that_cannot_judge_the_claim_is_named(small, claim, skipped, tmp_path):
    found = ivs.audit("y ~ [d ~ z]", small, claim, reps=19)
    assert set(found.skipped) == skipped
    assert words(found).count("does not apply") == len(skipped)
    assert set(found.to_frame().query("quantity == 'skipped'")["part"]) == skipped
    found.to_html(tmp_path / "audit.html")


def test_a_zero_first_stage_leaves_the_robust_bounds(tmp_path):
    z, d, y = np.indices((2, 2, 2)).reshape(3, -1)
    data = pd.DataFrame({"z": z, "d": d, "y": y, "n": [30, 70, 50, 50, 40, 60, 55, 45]})
    found = ivs.audit("y ~ [d ~ z]", data, freq_weights="n", reps=99)
    assert found.breakdown is None and found.claim is None
    assert "the first stage is zero" in words(found)
    found.to_html(tmp_path / "audit.html")


def test_bad_audits(small):
    with pytest.raises(ivs.ClaimError, match="late"):
        ivs.audit("y ~ [d ~ z]", small, "ltae >= 0")
    with pytest.raises(ivs.FormulaError):
        ivs.audit("y ~ [d]", small)


@pytest.fixture(scope="module")
def fits(census):
    plain = ivs.IVBreakdown.from_formula("worked ~ [morekids ~ samesex]", census).fit()
    adjusted = ivs.IVBreakdown.from_formula(CENSUS, census).fit()
    treatment = ivs.TreatmentBreakdown.from_formula("worked ~ [morekids]", census).fit()
    return {"plain": plain, "adjusted": adjusted, "no instrument": treatment}


def test_compare_gives_the_reference_values(fits):
    table = ivs.compare(fits)
    frame = table.to_frame()
    rows = ["late", "breakdown in c", "breakdown in defiers"]
    expected = [[-0.137614, -0.131365], [0.004923, 0.004911], [0.009292, 0.008950]]
    np.testing.assert_allclose(frame.loc[rows, ["plain", "adjusted"]], expected, atol=1e-6)
    assert frame.loc["late (s.e.)", "plain"] == pytest.approx(0.029124, abs=1e-6)
    assert np.isnan(frame.loc["late", "no instrument"])
    assert "(0.02912)" in table.as_text()


def test_compare_names_a_model_that_cannot_judge_the_claim(fits):
    assert "(3) has no breakdown points" in words(ivs.compare(list(fits.values()), "late <= -0.05"))
    with pytest.raises(ivs.ClaimError):
        ivs.compare(fits, "ltae <= 0")
    with pytest.raises(TypeError, match=r"fit\(\)"):
        ivs.compare([fits["plain"].model])
    with pytest.raises(ValueError, match="at least one"):
        ivs.compare([])


def test_summary_col_labels_the_rows(fits):
    text = summary_col(list(fits.values()), float_format="%.3f").as_text()
    assert re.search(r"^late +-0\.138 +-0\.131 *$", text, re.MULTILINE)
    assert re.search(r"^first_stage +0\.068 +0\.068 *$", text, re.MULTILINE)
    assert re.search(r"^ate +-0\.115 *$", text, re.MULTILINE)


def counted(*n):
    z, d, y = np.indices((2, 2, 2)).reshape(3, -1)
    return pd.DataFrame({"z": z, "d": d, "y": y, "n": n})


def audit_counts(table, claim=None):
    return ivs.audit("y ~ [d ~ z]", table, claim, freq_weights="n", reps=39)


@pytest.mark.filterwarnings("ignore::ivsensitivity.WeakInstrumentWarning")
def test_a_claim_is_not_said_to_hold_where_nothing_fits():
    table = counted(900, 20, 40, 40, 20, 900, 40, 60)  # Pearl's inequality fails by far
    assert "larger than the outcome's range" in words(audit_counts(table)).partition("Sample -")[0]
    for method in ("analytic", "sharp"):
        res = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", table, freq_weights="n").fit(method)
        text = words(res.summary())
        assert text.index("assumptions fail") < text.index("at no share of defiers that fits")


def test_the_sharp_summary_shows_sets_that_fit():
    table = counted(800, 200, 200, 200, 500, 400, 200, 300)  # needs 1/7 defiers
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", table, freq_weights="n").fit("sharp")
    assert re.search(r"^0 +0\.15 +\[", res.summary().as_text(), re.MULTILINE)


def test_an_effect_of_exactly_zero_is_printed_as_zero():
    report = audit_counts(counted(200, 200, 50, 50, 100, 100, 150, 150))
    assert report.params["late"] == 0 and not re.search(r"\de-\d", words(report))
    assert "any departure from it overturns" in words(report)


def test_a_turned_instrument_is_named_beside_the_verdict():
    report = audit_counts(counted(100, 50, 100, 250, 300, 150, 20, 30), "itt < 0")
    assert "turned round" in words(report).partition("Sample -")[0]
    assert "turned round" in words(ivs.compare([report.breakdown]))


def test_every_instrument_model_calibrates(report):
    expected = report.breakdown.calibrate()
    assert report.monotonicity.calibrate().equals(expected)
    assert report.robust.calibrate().equals(expected)
