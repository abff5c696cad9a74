"""The audit."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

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


@pytest.mark.slow
def test_the_summary_opens_with_the_users_estimate_and_has_a_row_for_each_assumption(
    report, census
):
    from linearmodels.iv import IV2SLS

    theirs = IV2SLS.from_formula(CENSUS + " + 1", census).fit()
    opening = words(report).partition("observations")[0]
    assert (
        f"is {theirs.params['morekids']:.4f} (standard error {theirs.std_errors['morekids']:.5f}"
        in opening
    )
    rows = re.findall(r"^(\w+) \((\w+)\) +([\d.]+) ", str(report), re.MULTILINE)
    assert [row[1] for row in rows] == ["direct", "r2", "c", "defiers"]
    assert [row[2] for row in rows[2:]] == ["0.004911", "0.008950"]
    assert "Kitagawa's test" in words(report)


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


@pytest.mark.slow
def test_the_html_needs_no_other_file(report, tmp_path):
    links = []

    class Links(HTMLParser):
        def handle_starttag(self, tag, attrs):
            links.extend(value for key, value in attrs if key in ("src", "href"))

    report.to_html(tmp_path / "audit.html")
    Links().feed((tmp_path / "audit.html").read_text(encoding="utf-8"))
    assert len(links) == 1 and links[0].startswith("data:image/png;base64,")
    assert not plt.get_fignums()
    assert report.to_html() == (tmp_path / "audit.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_latex_and_the_figure(report, tmp_path):
    assert report.to_latex(tmp_path / "a.tex") == (tmp_path / "a.tex").read_text(encoding="utf-8")
    assert len(report.plot().axes) == 4
    figure, axes = plt.subplots(1, 4)
    assert report.plot(ax=axes) is figure
    with pytest.raises(ValueError, match="4 panels"):
        report.plot(ax=axes[:2])


@pytest.mark.slow
def test_one_sided_noncompliance_and_a_claim_that_is_not_significant(pensions):
    formula = "nettfa ~ [p401k ~ e401k] + inc + age + I(age**2) + marr + fsize"
    with pytest.warns(ivs.SensitivityWarning, match="misses a curve in inc|extreme values") as said:
        found = ivs.audit(formula, pensions, reps=99)
    assert len(said) == 2
    assert re.search("is 9.419 .* at 7.673 .* differ from 2SLS because", words(found))
    with pytest.warns(ivs.SensitivityWarning, match="as in this sample"):
        assert "no room for defiers" in words(found) and len(found.plot().axes) == 4
    noise = ivs.datasets.simulate_monotonicity(500, late=0.01, defiers=0, rng=0)
    found = ivs.audit("y ~ [d ~ z]", noise, reps=199)
    assert found.breakdown.pvalues["itt"] > 0.2
    assert "is not significant" in words(found).partition("How far")[0]


def test_a_weak_instrument_warns_once(college):
    formula = "lwage ~ [I(educ >= 16) ~ nearc4] + age + black + south + smsa"
    with pytest.warns(ivs.WeakInstrumentWarning) as caught:
        found = ivs.audit(formula, college, reps=39)
    assert [w.filename for w in caught] == [__file__]
    assert "stays valid with a weak instrument" in words(found)


def test_an_invalid_instrument_is_rejected():
    data = ivs.datasets.simulate_double_hurdle(5000, rng=0)
    text = words(ivs.audit("y ~ [d ~ z]", data, "late <= 0", reps=99))
    assert re.search(r"Kitagawa's test \(p = 0.010\) and .*? reject random assignment", text)
    assert "do not reject" not in text.partition("taken together")[0] and " holds with" not in text


@pytest.mark.slow
def test_turning_the_instrument_round_changes_no_finding(small):
    frames = [
        ivs.audit("y ~ [d ~ z]", data, reps=19).to_frame().query("part not in ('tests', '2sls')")
        for data in (small, small.assign(z=1 - small.z))
    ]
    np.testing.assert_allclose(*(frame["estimate"] for frame in frames), atol=1e-9)


@pytest.mark.parametrize(
    ("claim", "skipped"),
    [
        ("itt >= 0", {"linear", "monotonicity", "robust", "calibration"}),
        ("qte(0.4) >= 0", {"linear", "breakdown", "robust", "calibration"}),
        ("never_direct >= 0", {"linear", "breakdown", "monotonicity", "calibration"}),
        ("late >= 0.1 & ate >= -0.5", {"linear", "calibration"}),
    ],
)
@pytest.mark.slow
def test_a_part_that_cannot_judge_the_claim_is_named(small, claim, skipped, tmp_path):
    found = ivs.audit("y ~ [d ~ z]", small, claim, reps=19)
    assert set(found.skipped) == skipped
    named = re.search(r"\] ([\w, ]*) not apply. It cannot judge", words(found))[1]
    assert len(re.findall(r"\w*IV\w*", named)) == len(skipped) - 1
    assert set(found.to_frame().query("quantity == 'skipped'")["part"]) == skipped
    found.to_html(tmp_path / "audit.html")


def test_a_zero_first_stage_leaves_the_robust_bounds(tmp_path):
    z, d, y = np.indices((2, 2, 2)).reshape(3, -1)
    data = pd.DataFrame({"z": z, "d": d, "y": y, "n": [30, 70, 50, 50, 40, 60, 55, 45]})
    found = ivs.audit("y ~ [d ~ z]", data, freq_weights="n", reps=99)
    assert found.breakdown is None and found.claim is None
    assert "The first stage is zero" in words(found)
    found.to_html(tmp_path / "audit.html")


def test_bad_audits(small):
    with pytest.raises(ivs.ClaimError, match="late"):
        ivs.audit("y ~ [d ~ z]", small, "ltae >= 0")
    with pytest.raises(ivs.FormulaError):
        ivs.audit("y ~ [d]", small)


def counted(*n):
    z, d, y = np.indices((2, 2, 2)).reshape(3, -1)
    return pd.DataFrame({"z": z, "d": d, "y": y, "n": n})


def audit_counts(table, claim=None):
    return ivs.audit("y ~ [d ~ z]", table, claim, freq_weights="n", reps=39)


@pytest.mark.filterwarnings("ignore::ivsensitivity.WeakInstrumentWarning")
@pytest.mark.slow
def test_a_claim_is_not_said_to_hold_where_nothing_fits():
    table = counted(900, 20, 40, 40, 20, 900, 40, 60)  # Pearl's inequality fails by far
    assert "larger than the outcome's range" in words(audit_counts(table)).partition("How far")[0]
    for method in ("analytic", "sharp"):
        res = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", table, freq_weights="n").fit(method)
        text = words(res.summary())
        assert text.index("assumptions fail") < text.index("No share of defiers alone fits")


def test_the_sharp_summary_shows_sets_that_fit():
    table = counted(800, 200, 200, 200, 500, 400, 200, 300)  # needs 1/7 defiers
    res = ivs.IVBreakdown.from_formula("y ~ [d ~ z]", table, freq_weights="n").fit("sharp")
    assert re.search(r"^0 +0\.15 +0 +\[", res.summary().as_text(), re.MULTILINE)


def test_an_effect_of_exactly_zero_is_printed_as_zero():
    report = audit_counts(counted(200, 200, 50, 50, 100, 100, 150, 150))
    assert report.params["late"] == 0 and not re.search(r"\de-\d", words(report))
    assert "holds only while the value of c is exactly zero" in words(report)


def test_a_turned_instrument_is_named_beside_the_verdict():
    report = audit_counts(counted(100, 50, 100, 250, 300, 150, 20, 30), "itt < 0")
    assert "turned round" in words(report).partition("How far")[0]
    assert "turned round" in words(ivs.compare([report.breakdown]))


def test_every_instrument_model_calibrates(report):
    expected = report.breakdown.calibrate()
    assert report.monotonicity.calibrate().equals(expected)
    assert report.robust.calibrate().equals(expected)


def test_a_cell_of_defiers_is_reported_and_the_claim_does_not_hold():
    # Every effect is negative, yet the Wald ratio is positive: one cell responds the other way.
    rng = np.random.default_rng(0)
    x, z, u = (rng.random(20_000) < 0.25) * 1, rng.integers(0, 2, 20_000), rng.random(20_000)
    d = ((u < 0.2) | ((u < 0.5) & (z != x))) * 1
    y = rng.normal(size=20_000) / 3 + d * np.where(x, -0.6, -0.05)
    text = words(ivs.audit("y ~ [d ~ z] + x", {"x": x, "z": z, "d": d, "y": y}, reps=39))
    assert "The data contradict monotonicity" in text.partition("How far")[0]
    assert ">= 0 holds" not in text and re.search(r"\(defiers\) 0 0 ", text)


@pytest.mark.parametrize(
    ("instruments", "options", "reason"),
    [
        ("z + w", {}, "2 instruments"),
        ("w", {}, "values"),
        ("z", {"groups": ["a", "b"], "absorb": "a"}, "wo-way"),
    ],
)
@pytest.mark.slow
def test_any_2sls_specification_gets_the_linear_audit(small, instruments, options, reason):
    rng = np.random.default_rng(0)
    a, b = rng.integers(60, size=(2, len(small)))
    data, formula = (
        small.assign(w=small.z + rng.normal(size=len(a)), a=a, b=b),
        f"y ~ [d ~ {instruments}]",
    )
    found = ivs.audit(formula, data, reps=39, **options)
    alone = ivs.LinearIV.from_formula(formula, data, **options).fit()
    assert found.params.equals(alone.params) and found.bse.equals(alone.bse)
    assert found.breakdown is None and reason in found.skipped["breakdown"]
    assert "Exclusion (direct)" in str(found) and len(found.plot().axes) == 4


def test_years_of_schooling_get_the_ordered_model(college):
    found = ivs.audit("lwage ~ [educ ~ nearc4]", college, reps=39)
    frame = found.to_frame().set_index(["part", "quantity"])["estimate"]
    np.testing.assert_allclose(frame.loc[:, "direct"], 0.155907, atol=1e-6)
    assert set(found.skipped) == {"monotonicity", "robust", "calibration"}
    assert "Angrist, J. and G. Imbens" in ivs.references(found)


@pytest.mark.slow
def test_audits_in_threads_leave_the_warning_filters_alone(small):
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: str(ivs.audit("y ~ [d ~ z]", small, reps=19)), range(8)))
    assert warnings.filters == before and len(set(found)) == 1


def test_references_name_only_what_ran(report):
    assert "Noack" in ivs.references(report) and "Noack" not in ivs.references(report.linear)
    assert "Carter" not in ivs.references(report) and "Dorn" not in ivs.references(report)
    with pytest.raises(TypeError, match="fit"):
        ivs.references(report.linear.model)


@pytest.mark.parametrize("claim", ["0.05 <= effect <= 2", "0.2 <= late <= 8"])
def test_a_claim_means_one_thing_for_a_treatment_of_12_or_16(small, claim):
    years = ivs.audit("y ~ [d ~ z]", small.assign(d=12 + 4 * small["d"]), claim, reps=19)
    coded = ivs.audit("y ~ [d ~ z]", small, "0.2 <= late <= 8", reps=19)
    rows = r"^\w+ \(\w+\)  +([\d.]+) "
    assert len(found := re.findall(rows, str(coded), re.MULTILINE)) == 4
    assert re.findall(rows, str(years), re.MULTILINE) == found
    assert "which is 4 of 2SLS's units" in words(years)
    assert "differ from 2SLS" not in words(years)


@pytest.mark.filterwarnings("ignore::ivsensitivity.SensitivityWarning")
def test_the_report_says_which_of_two_estimates_is_doubtful():
    regions = " + ".join(f"reg66{k}" for k in range(2, 10))
    formula = f"lwage ~ [educ ~ nearc4] + exper + expersq + black + smsa + smsa66 + {regions}"
    text = words(ivs.audit(formula, ivs.datasets.load_college(), reps=99))
    assert "The claim late >= 0 is not significant" in text.partition("How far")[0]
    assert "claim effect >= 0 is not" not in text
    text = words(
        ivs.audit("nettfa ~ [p401k ~ e401k] + inc + age", ivs.datasets.load_401k(), reps=19)
    )
    assert "That logit misses a term" in text


def test_a_threshold_keeps_its_unit_when_only_2sls_applies(small):
    rng = np.random.default_rng(0)
    data = small.assign(years=12 + 4 * small["d"], g=rng.integers(80, size=len(small)))
    data["h"] = rng.integers(80, size=len(small))
    report = ivs.audit("y ~ [years ~ z]", data, "late >= 0.2", groups=["g", "h"], reps=19)
    assert report.breakdown is None and report.claim == "effect >= 0.05"
    heights = [line.get_ydata()[0] for line in report.plot().axes[0].lines]
    assert 0.05 in heights


@pytest.mark.parametrize("other", ["qte >= -1", "mean(treatment=1) >= -9"])
def test_a_threshold_keeps_its_unit_beside_another_models_target(small, other):
    years = small.assign(d=12 + 4 * small["d"])
    report = ivs.audit("y ~ [d ~ z]", years, f"effect >= 0.05 & {other}", reps=19)
    assert report.claim.startswith("late >= 0.2 & ")
