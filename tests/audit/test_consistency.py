"""No audit of a random design contradicts itself."""

import re

import numpy as np
import pandas as pd
import pytest

import ivsensitivity as ivs

pytestmark = pytest.mark.filterwarnings("ignore::ivsensitivity.SensitivityWarning")
CLAIMS = [None, None, "late >= 0", "effect <= 0", "effect > 0.2", "-1 <= late <= 1"]


def random_study(rng):
    """Draw the shape of a study, how strong and valid its instrument is, and a sample."""
    size = rng.choice([300, 1000, 4000])
    x, cell, u = rng.normal(size=size), rng.integers(3, size=size), rng.random(size)
    z = (rng.random(size) < rng.choice([0.2, 0.5]) + 0.1 * cell) * 1
    always, compliers, defiers = (
        rng.choice([0, 0.2]),
        rng.choice([0.05, 0.5]),
        rng.choice([0, 0.15]),
    )
    d = (u < always) | ((u > 1 - compliers) & (z == 1)) | ((abs(u - 0.35) < defiers / 2) & (z == 0))
    d = d * (rng.integers(1, 4, size) if rng.random() < 0.25 else 1)
    y = rng.choice([-1, 0, 0.3, 2]) * d * (0.5 + u) + rng.choice([0, 0, 1.5]) * z + 0.3 * (x + cell)
    y += rng.normal(size=size)
    y = [y, (y > 0.5) * 1, np.exp(y / 2)][rng.integers(3)]
    columns = {"y": y, "d": d, "z": z, "x": x, "cell": cell, "g": rng.integers(40, size=size)}
    data = pd.DataFrame(columns | {"far": z + rng.normal(size=size), "w": rng.uniform(1, 3, size)})
    instrument = rng.choice(["z", "I(1 - z)", "far", "z + far"], p=[0.6, 0.2, 0.1, 0.1])
    formula = f"y ~ [d ~ {instrument}]" + rng.choice(["", " + C(cell)", " + x + cell"])
    options = [{}, {}, {"weights": "w"}, {"groups": "g"}][rng.integers(4)]
    return formula, data, CLAIMS[rng.integers(len(CLAIMS))], options


def check_words(text):
    text = " ".join(text.split())
    assert not re.search(r"\bnan\b|p = 1\.000|\b1 of 1\b", text)
    holding = set(re.findall(r"The claim ([^.]*?(?:\.\d+)?) holds", text))
    failing = set(re.findall(r"claim ([^.]*?(?:\.\d+)?) is not established even", text))
    assert not holding & failing
    if bool(holding) == bool(failing) is True:
        assert "The two estimates disagree" in text
    if "by either estimate" in text:
        assert "lower limit is" not in text
    for claim in re.findall(r"The claim (.{1,40}?) is not significant at", text):
        following = re.findall(
            rf"claim {re.escape(claim)} (?:holds|would hold) .*?\. (.{{13}})", text
        )
        assert following and not {"The one-sided", "That is so wi"} & set(following)


def check_interval(report):
    """An interval that excludes zero, beside a sign that is not significant, needs a reason."""
    text, lower, upper = " ".join(str(report).split()), *report.linear.conf_int().loc["effect"]
    if re.search("effect .= 0 is not significant|late .= 0 [^.]* by either", text):
        assert lower < 0 < upper or "stricter than the interval" in text


def check_numbers(frame):
    points = frame[frame["note"].str.startswith("breakdown point")].dropna(subset="estimate")
    assert (points["lower"].fillna(0) <= points["estimate"]).all()
    sets = frame[frame["note"].str.startswith("identified set")].set_index("quantity")
    for name in sets.index[sets.index.str.endswith(", both")]:
        inner = sets.loc[name]
        for kept in ("exclusion", "monotonicity"):
            outer = sets.loc[name.replace("both", kept)]
            nested = (
                outer["lower"] - 1e-9 <= inner["lower"] <= inner["upper"] <= outer["upper"] + 1e-9
            )
            assert np.isnan(inner["lower"]) or nested or "noise" in inner["note"], name


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_a_random_audit_agrees_with_itself(seed):
    formula, data, claim, options = random_study(np.random.default_rng(seed))
    report = ivs.audit(formula, data, claim, reps=99, **options)
    check_words(str(report))
    check_interval(report)
    check_numbers(report.to_frame())


def test_a_stricter_test_than_the_interval_is_named():
    rng = np.random.default_rng(0)
    z, (u, v) = rng.normal(size=(4, 400)), rng.normal(size=(2, 400))
    data = pd.DataFrame(z.T, columns=list("abce")).assign(d=z.sum(axis=0) + v, y=u)
    formula = "y ~ [d ~ a + b + c + e]"
    res = ivs.LinearIV.from_formula(formula, data).fit()
    # A t ratio of 2.1 passes 1.96, but not the root of the joint critical value, 3.08.
    data["y"] += data["d"] * (2.1 * res.bse["effect"] - res.params["effect"])
    report = ivs.audit(formula, data, reps=99)
    assert "is not significant" in " ".join(str(report).split())
    check_interval(report)
