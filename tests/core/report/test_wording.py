"""Findings in words."""

import numpy as np
import pytest

from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.report.findings import Findings, Phrases, Tolerance
from ivsensitivity._core.report.wording import summarise, tolerance_sentence

PHRASES = Phrases("Monotonicity", "share of defiers", "with up to {percent}", "with any share")


def tolerance(point, falsification=0.0, holds=True, **more):
    return Tolerance("defiers", PHRASES, point, 1.0, falsification, holds, **more)


@pytest.mark.parametrize(
    ("found", "status", "words"),
    [
        (tolerance(0.05), "holds", "holds with up to 5%."),
        (tolerance(0.05, lower=0.02), "holds", "one-sided 95% lower limit"),
        (tolerance(0.05, lower=0.0), "not significant", "Sampling error alone"),
        (tolerance(1.0), "never breaks", "holds with any share"),
        (tolerance(0.05, 0.01), "holds", "needs a share of defiers of at least 0.01"),
        (tolerance(0.0, holds=False), "fails", "not established"),
        (tolerance(0.0, 0.06, holds=False), "vacuous", "not established there"),
        (tolerance(np.nan, np.inf), "refuted", "No share of defiers"),
    ],
)
def test_each_status_has_its_sentence(found, status, words):
    sentence = tolerance_sentence("late >= 0", found)
    assert found.status == status and words in sentence
    assert ("holds" in sentence) == (status not in ("fails", "vacuous", "refuted"))


@pytest.mark.parametrize(
    ("estimate", "df", "thresholds", "doubted"),
    [
        (1.9, np.inf, [], True),
        (2, np.inf, [], False),
        (2, 5, [], True),
        (9, 5, [("late", 8)], True),
    ],
)
def test_an_insignificant_baseline_is_said_before_any_breakdown_point(
    estimate, df, thresholds, doubted
):
    estimates = Estimates({"late": estimate}, np.eye(1), 100, df)
    findings = Findings(
        "", [("Outcome", "y")], estimates, thresholds=thresholds, tolerances=[tolerance(0.05)]
    )
    assert ("not significant" in str(summarise(findings)).partition("Breakdown")[0]) == doubted
