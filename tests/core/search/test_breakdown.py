"""The search for a claim's first failure, on margins whose roots are known."""

import numpy as np
import pytest

import ivsensitivity as ivs
from ivsensitivity._core.search.breakdown import Search, first_failure
from ivsensitivity._core.search.claims import parse_claim
from ivsensitivity._core.search.parameters import Paths

CLAIM = parse_claim("late >= 0", {"late": {}}, {})


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_path_without_an_end_is_solved_in_its_own_units(unit):
    roots = unit * np.array([1e-4, 0.3, 5e4, np.inf, -1])
    found = first_failure(lambda at, rows: roots[rows] - at, len(roots), np.inf, unit=unit)
    np.testing.assert_allclose(found, np.maximum(roots, 0), rtol=1e-6)


@pytest.mark.parametrize("hole", [(0.2, 0.8), (0.9, 1.1)])
def test_an_undefined_margin_is_an_error_and_not_a_claim_that_never_breaks(hole):
    def margin(at, rows):
        return np.where((hole[0] < at) & (at < hole[1]), np.nan, 0.5 - at)

    with pytest.raises(ivs.DataError, match="undefined"):
        first_failure(margin, 1, 1.0)


@pytest.mark.parametrize(
    ("fails_at", "fits_from", "start", "point"),
    [
        (0.4, 0.1, 0.1, 0.4),
        (0.05, 0.1, 0.1, 0),
        (0.4, -1, 0, 0.4),
        (2, 0.1, 0.1, 1),
        (2, 3, np.inf, 0),
    ],
)
def test_a_claim_is_judged_from_the_first_point_that_the_data_allow(
    fails_at, fits_from, start, point
):
    search = Search(CLAIM, lambda at: (fails_at - at["c"])[None], lambda at: fits_from - at["c"])
    path = Paths({"c": np.zeros(1)}, {"c": 1.0}, 1.0)
    assert (search.start(path)[0], search.solve(path)[0]) == pytest.approx((start, point), abs=1e-8)
