"""A Wald test that several estimates are all zero."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.formats import pvalue_text


@dataclass(frozen=True)
class JointTest:
    """A chi-squared statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float

    @property
    def f_statistic(self) -> float:
        """The statistic per degree of freedom."""
        return self.statistic / max(self.df, 1)

    def __str__(self) -> str:
        return pvalue_text(self.pvalue)


def joint_test(
    estimates: Array, covariance: Array, *, df: float = np.inf, tolerance: float = 1e-9
) -> JointTest:
    """Test estimates of order one, such as probabilities, whose covariance may be singular.

    A direction without variance is ignored if its estimate is zero, and rejects if it is not.
    With finite ``df``, the covariance's degrees of freedom, the p-value is Hotelling's.
    """
    variances, directions = np.linalg.eigh(np.atleast_2d(covariance))
    rotated = np.atleast_1d(estimates) @ directions
    noisy = variances > max(tolerance**2, 1e-12 * variances.max(initial=0))
    if np.any(np.abs(rotated[~noisy]) > 100 * tolerance):
        return JointTest(np.inf, len(rotated), 0.0)
    statistic, rank = float(np.sum(rotated[noisy] ** 2 / variances[noisy])), int(noisy.sum())
    if rank == 0 or np.isinf(df):
        return JointTest(statistic, rank, float(chdtrc(rank, statistic)) if rank else 1.0)
    left = max(df - rank + 1, 1.0)
    return JointTest(statistic, rank, float(fdtrc(rank, left, statistic * left / (df * rank))))
