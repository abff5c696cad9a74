"""The arrays that every fuzzy difference-in-differences estimator reads."""

from dataclasses import dataclass
from functools import cached_property

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.regression import LeastSquares, LeaveOut


@dataclass(frozen=True)
class DiDRows:
    """Aligned rows. ``post`` and ``treatment`` are 0 or 1; covariates have no constant."""

    outcome: Array
    treatment: Array
    exposure: Array
    post: Array
    covariates: CovariateBasis
    weights: Array
    leave_out: LeaveOut | None = None  # for the jackknife

    @cached_property
    def later_means(self) -> Array:
        """The covariates' means in the later period."""
        later = self.weights * self.post
        return (later @ self.covariates) / later.sum()

    def regress(self, design: CovariateBasis, response: Array, rows: Array) -> LeastSquares:
        """Fit least squares on the marked rows."""
        return LeastSquares(design, response, self.weights * rows, self.leave_out)
