"""compare and statsmodels' summary_col."""

import re

import numpy as np
import pytest
from statsmodels.iolib.summary2 import summary_col

import ivsensitivity as ivs

CENSUS = "worked ~ [morekids ~ samesex] + age + boy1st + black"


def words(table):
    return " ".join(str(table).split())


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


def test_one_claim_serves_the_linear_model_too(fits, census):
    linear = ivs.LinearIV.from_formula("worked ~ [morekids ~ samesex]", census).fit()
    for name in ("late", "effect"):
        frame = ivs.compare([fits["plain"], linear], f"{name} <= 0").to_frame()
        np.testing.assert_allclose(frame.loc["breakdown in direct"], 0.009292, atol=1e-6)
