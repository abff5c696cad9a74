"""IVBreakdown against values from the paper, a separate prototype and other packages."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS

import ivsensitivity as ivs
from tests.references.breakdown_programme import APPENDIX_C, table_model

approx = pytest.approx


@pytest.mark.parametrize(
    ("c", "defiers", "target", "method", "expected"),
    [
        (0, 0, "late", "published", (0.5, 0.5)),
        (0, 0, "late", "analytic", (0.5, 0.5)),
        (0, 0, "late", "sharp", None),
        (0, 0, "ate", "analytic", (-0.041667, 0.416667)),
        (0, 0, "ate", "sharp", None),
        (0, 0.1, "late", "published", (0.25, 0.583333)),
        # Untreated successes in arm 1 are 1/12, so defiers add no more than that: 4/7.
        (0, 0.1, "late", "analytic", (0.25, 0.571429)),
        (0, 0.1, "late", "sharp", (0.25, 0.513889)),
        (0, 0.1, "ate", "analytic", (-0.041667, 0.416667)),
        (0, 0.1, "ate", "sharp", (-0.041667, 0.416667)),
        (0.05, 0.05, "late", "published", (0.194786, 0.817428)),
        (0.05, 0.05, "late", "analytic", (0.210758, 0.745058)),
        (0.05, 0.05, "late", "sharp", (0.225382, 0.555823)),
        (0.05, 0.05, "ate", "analytic", (-0.120879, 0.461538)),
        (0.05, 0.05, "ate", "sharp", (-0.120879, 0.454545)),
        (0.15, 0.1, "late", "published", (-0.333333, 1)),
        (0.15, 0.1, "late", "analytic", (-0.272727, 1)),
        (0.15, 0.1, "late", "sharp", (-0.196040, 0.757576)),
        (0.15, 0.1, "ate", "analytic", (-0.278788, 0.533333)),
        (0.15, 0.1, "ate", "sharp", (-0.278788, 0.516667)),
    ],
)
def test_appendix_c_sets(c, defiers, target, method, expected):
    found = table_model(APPENDIX_C).fit(method).identified_set(target, c=c, defiers=defiers)
    if expected is None:
        assert found.is_empty is True
        assert found.intervals == []
    else:
        assert tuple(found) == approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("method", "claim", "along", "expected"),
    [
        ("published", "late >= 0", "c", 0.15),
        ("analytic", "late >= 0", "c", 0.15),
        ("published", "late >= 0", "defiers", 0.25),
        # Treated failures in arm 0 are 1/8, so defiers take no more than that from an ITT of 1/4.
        ("analytic", "late >= 0", "defiers", 1),
        ("analytic", "late >= 0", "direct", 0.25),
        ("analytic", "late >= 0.1", "direct", 0.2),
        ("analytic", "late >= 0.25", "defiers", 0.1),
        ("analytic", "late >= 0.25", "c", 0.072179),
        ("published", "late >= 0.25", "c", 0.063121),
        ("analytic", "late >= 0.6", "c", 0),
        ("analytic", "late >= -1", "c", 1),
        ("analytic", "late > 1.5", "defiers", 0),
        ("analytic", "itt >= 0", "defiers", 1),
        # (0.25 + defiers) / (0.5 + defiers) = 0.6, and (0.25 - defiers) / (0.5 + defiers) = -0.2
        ("published", "late <= 0.6", "defiers", 0.125),
        ("published", "late >= -0.2", "defiers", 0.4375),
        ("analytic", "0.25 <= late <= 0.6", "defiers", 0.1),
        ("published", "late >= 0.25 | late <= 0.6", "defiers", 0.125),
        ("published", "late != 0", "defiers", 0.25),
        # With c_outcome alone the numerator is as under c; c_treatment cannot change a sign.
        ("analytic", "late >= 0", "c_outcome", 0.15),
        ("analytic", "late >= 0", "c_treatment", 1),
        # The arms' bounds, 1 - 0.15 / (0.6 - c) and 1 - 0.3 / (0.4 + c), meet at c = 4 / 15.
        ("analytic", "first_stage >= 0", "c_treatment", 0.266667),
    ],
)
@pytest.mark.slow
def test_appendix_c_breakdown_points(method, claim, along, expected):
    res = table_model(APPENDIX_C).fit(method)
    assert res.breakdown_point(claim, along=along) == approx(expected, abs=1e-6)


@pytest.mark.parametrize("method", ["analytic", "published", "sharp"])
def test_appendix_c_falsification_frontier(method):
    found = table_model(APPENDIX_C).fit(method).falsification_frontier(grid=[0, 0.05, 0.1])
    assert found.values == approx([0.041667, 0.010989, 0], abs=1e-6)
    assert list(found.to_frame()) == ["c", "defiers"]


def test_proposition_6_by_hand():
    # At c = 0: P(Y(1)=1) is in [1/3, 1/3 + 1/8 + 1/4 - 0.1] and P(Y(0)=1) in [1/6, 13/24 - 0.1].
    found = table_model(APPENDIX_C).fit("published").identified_set("ate", defiers=0.1)
    assert tuple(found) == approx((1 / 3 - 13 / 24 + 0.1, 17 / 24 - 0.1 - 1 / 6))


@pytest.mark.parametrize(
    ("covariates", "expected"),
    [
        ("", (-0.137614, 0.067525, -0.009292, 0.009292, 0.004923)),
        ("+ age + boy1st + black", (-0.131365, 0.068130, -0.008950, 0.008950, 0.004911)),
    ],
)
def test_family_size(census, covariates, expected):
    res = ivs.IVBreakdown.from_formula(f"worked ~ [morekids ~ samesex] {covariates}", census).fit()
    points = [res.breakdown_point("late <= 0", along=name) for name in ("defiers", "c")]
    assert [*res.params, *points] == approx(expected, abs=1e-6)
    assert res.nobs == 254_654
    assert tuple(res.identified_set("late")) == approx([res.params["late"]] * 2)
    assert res.breakdown_point(along="c") == points[1]


def test_family_size_calibration(census):
    res = ivs.IVBreakdown.from_formula("worked ~ [morekids ~ samesex] + boy1st", census).fit()
    assert res.calibrate().loc["boy1st", "c"] == approx(0.012757, abs=1e-6)


VITAMIN_A = [74, 11514, 0, 0, 34, 2385, 12, 9663]
SIMULATED = [65864, 27896, 11143, 19690, 35236, 15236, 27324, 47611]


@pytest.mark.parametrize(
    ("counts", "target", "defiers", "expected"),
    [
        (VITAMIN_A, "ate", 1, (-0.194622848, 0.005393689)),  # bpbounds 0.1.7 and autobounds 0.0.2
        (SIMULATED, "ate", 1, (-0.09171492, 0.55822042)),  # the same two
        (SIMULATED, "late", 0.05, (0.173004, 0.422963)),  # autobounds 0.0.2
        (SIMULATED, "late", 0.10, (0.066163, 0.487069)),
    ],
)
def test_other_packages(counts, target, defiers, expected):
    found = table_model(counts).fit("sharp").identified_set(target, defiers=defiers)
    assert tuple(found) == approx(expected, abs=1e-6)


def test_bundled_vitamin_a_has_the_published_counts():
    data = ivs.datasets.load_vitamin_a()
    cell = 4 * data.assigned + 2 * data.treated + data.survived
    assert np.bincount(cell, minlength=8).tolist() == VITAMIN_A


@pytest.mark.parametrize("outcome", ["worked", "weeks"])
@pytest.mark.parametrize("design", ["robust", "clustered", "weighted"])
@pytest.mark.slow
def test_baseline_against_linearmodels(census, outcome, design):
    rng = np.random.default_rng(0)
    data = census.iloc[::5].astype(float)
    data = data.assign(g=rng.integers(80, size=len(data)), w=rng.uniform(0.2, 3, len(data)))
    ours = {"robust": {}, "clustered": {"groups": "g"}, "weighted": {"weights": "w"}}[design]
    res = ivs.IVBreakdown.from_formula(f"{outcome} ~ [morekids ~ samesex]", data, **ours).fit()
    theirs = IV2SLS.from_formula(
        f"{outcome} ~ 1 + [morekids ~ samesex]", data, weights=data.w if "weights" in ours else None
    ).fit(**({"cov_type": "clustered", "clusters": data.g} if "groups" in ours else {}))
    assert res.params["late"] == approx(theirs.params["morekids"], rel=1e-9)
    assert res.bse["late"] == approx(theirs.std_errors["morekids"], rel=1e-9)
    assert res.pvalues["late"] == approx(theirs.pvalues["morekids"], rel=1e-7)
    assert res.conf_int(0.1).loc["late"].tolist() == approx(
        theirs.conf_int(0.9).loc["morekids"].tolist()
    )
