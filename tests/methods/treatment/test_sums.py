import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivsensitivity as ivs
from ivsensitivity._methods.treatment.sums import Scores, SumSampler


class Counting:
    def __init__(self):
        self.generator, self.numbers = np.random.default_rng(0), 0

    def standard_normal(self, shape):
        self.numbers += np.prod(shape)
        return self.generator.standard_normal(shape)


@pytest.mark.parametrize("clustered", [False, True])
def test_draws_have_the_sums_covariance_and_take_no_number_per_unit(clustered):
    rng = np.random.default_rng(0)
    group = np.arange(900) // 3
    y = rng.normal(size=300)[group] + rng.normal(size=900)
    model = ivs.TreatmentBreakdown(y, group % 2, groups=group if clustered else None)
    table = model.fit()._fit.design.table
    scores = Scores.grouped(table.treatment.astype(int), 2, table.outcome[:, None])
    generator = Counting()
    draws = SumSampler(table.units, [scores], lambda sums: sums, 2).draw(generator, 20_000, 1.0)

    by_arm = y[:, None] * np.eye(2)[group % 2] / 900
    totals = by_arm.reshape(300, 3, 2).sum(axis=1) if clustered else by_arm
    assert_allclose(draws.var(axis=0), (totals**2).sum(axis=0), rtol=0.04)
    assert generator.numbers == 2 * 20_000
