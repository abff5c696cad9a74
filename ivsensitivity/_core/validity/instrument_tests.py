"""Tests of a binary instrument's validity, for any results that hold a design."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array, Seed
from ivsensitivity._core.design.binned_arms import BinnedArms
from ivsensitivity._core.design.bins import Bins, make_bins
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import check_between, check_choice
from ivsensitivity._core.inference.resampling import Bootstrap, TableSampler
from ivsensitivity._core.theory.trimming import TINY
from ivsensitivity._core.validity.assumption_test import AssumptionTest
from ivsensitivity._core.validity.inequalities import (
    Gaps,
    PooledSampler,
    arm_sizes,
    bin_test,
    excess_test,
    interval_test,
)

VALIDITY_METHODS = ("mourifie_wan", "kitagawa")
_VALID = "random assignment, exclusion and monotonicity"
_EXCLUDED = "random assignment and exclusion"
# Kitagawa's statistic searches every run of bins, so its cost is quadratic in their number.
_INTERVAL_BINS, _MOST_INTERVAL_BINS = 50, 200
_XI = 0.07


def is_simple(design: Design) -> bool:
    """Say whether the rows are equally weighted, independent and free of covariates."""
    return design.table.n_cells == 1 and not {"weights", "groups"} & set(design.info.options)


@dataclass(frozen=True)
class ArmDraws:
    """The arms' masses by bin and their bootstrap draws, from which every test follows.

    If ``pooled``, both arms are drawn from the whole sample.
    """

    design: Design
    bins: Bins
    bootstrap: Bootstrap
    pooled: bool = False

    @cached_property
    def _arms(self) -> BinnedArms:
        return BinnedArms.of(self.design.adjustment, self.bins.index)

    @cached_property
    def masses(self) -> Array:
        """The sample's masses ``[z, d, bin]``."""
        return self._arms.masses

    @cached_property
    def draws(self) -> Array:
        """The masses of each draw."""
        self.bootstrap.check_size(self.masses.size)
        arms, units = self._arms, self._arms.adjustment.table.units
        if self.pooled:
            return self.bootstrap.draws(PooledSampler(self.masses, arms.counts), np.asarray)
        return self.bootstrap.draws(TableSampler(units.matrix, units.copies, arms), np.asarray)

    @property
    def sizes(self) -> Array:
        """The arms' effective sample sizes."""
        counts = self._arms.counts
        return counts if is_simple(self.design) else arm_sizes(self.masses, self.draws, counts)

    @property
    def gaps(self) -> Gaps:
        """The defiers' mass less the compliers', by treatment and bin."""
        return Gaps.of(self.masses, self.draws, self.sizes)

    def _result(self, found: tuple[float, float], method: str, null: str) -> AssumptionTest:
        run = self.bootstrap
        return AssumptionTest(*found, method, null, self.bins.label, run.alpha, run.reps)

    def _either_way(self, found: list[tuple[float, float]], method: str) -> AssumptionTest:
        """Monotonicity may run either way, so it is rejected only if both directions are."""
        return self._result(max(found, key=lambda test: (test[1], -test[0])), method, _VALID)

    def mourifie_wan(self) -> AssumptionTest:
        """Test that the compliers' mass is not negative in any bin."""
        gaps = self.gaps
        return self._either_way([bin_test(gaps), bin_test(gaps.turned())], "mourifie_wan")

    def kitagawa(self, xi: float) -> AssumptionTest:
        """Test that the compliers' mass is not negative on any interval."""
        found = interval_test(self.masses, self.draws, self.sizes, xi, pooled=self.pooled)
        return self._either_way(found, "kitagawa")

    def exclusion(self) -> AssumptionTest:
        """Test that the defiers that one treatment needs fit among those who take the other."""
        statistic = float(self.masses.max(axis=0).sum(axis=-1).max() - 1)
        if statistic <= TINY:  # the inequality holds in the sample, so no draws are needed
            return self._result(
                (statistic if statistic < -TINY else 0.0, 1.0), "exclusion", _EXCLUDED
            )
        room, drawn = (m.sum(axis=-1)[..., [0, 1], [1, 0]] for m in (self.masses, self.draws))
        return self._result(excess_test(self.gaps, room, drawn - room), "exclusion", _EXCLUDED)


def check_interval_bins(bins: Bins) -> None:
    """Refuse more bins than Kitagawa's test can search."""
    if len(bins) > _MOST_INTERVAL_BINS:
        raise ValueError(
            f"Got {len(bins):,} occupied bins, but the 'kitagawa' test takes at most "
            f"{_MOST_INTERVAL_BINS}. Use fewer bins, or the 'mourifie_wan' test."
        )


def kitagawa_test(
    design: Design, bins: Any, bootstrap: Bootstrap, xi: float = _XI
) -> AssumptionTest:
    """Run Kitagawa's test: with his pooled bootstrap where the sample is simple."""
    found = make_bins(design.table, bins, _INTERVAL_BINS)
    check_interval_bins(found)
    return ArmDraws(design, found, bootstrap, pooled=is_simple(design)).kitagawa(xi)


class ValidityTests:
    """Gives ``test_validity`` to results that have a ``_design`` with a binary instrument."""

    _design: Design
    # The bins used where the caller names none.
    _default_bins: Any = None

    def test_validity(
        self,
        method: str = "kitagawa",
        *,
        bins: Any = None,
        xi: float | None = None,
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> AssumptionTest:
        """Test random assignment, exclusion and monotonicity together.

        They imply that the compliers' outcome densities, each the difference between the two
        arms' partial densities, are nowhere negative. The instrument may move take-up either
        way. With covariates the arms are first reweighted to the whole sample.

        Parameters
        ----------
        method : {"kitagawa", "mourifie_wan"}
            A weighted Kolmogorov-Smirnov statistic over all runs of the outcome's bins; or the
            greatest t ratio over the bins, with inequalities far from binding set aside.
        bins : int or array_like, optional
            A number of bins of equal width, or their edges. By default each value of a discrete
            outcome is a bin, and any other outcome is cut at quantiles: 5 to 20 of them for
            "mourifie_wan" and 50 for "kitagawa".
        xi : float, optional
            For "kitagawa": the floor under each interval's standard deviation, 0.07 by default.
            1 gives the unweighted statistic.
        alpha : float
            The level at which the result's ``rejected`` is judged.
        reps : int
            The number of bootstrap draws.
        rng : int or numpy.random.Generator, optional
            Seed or generator. One seed gives one result, whatever ``n_jobs``.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool, optional
            Whether to show a progress bar. By default it appears after three seconds.

        Returns
        -------
        AssumptionTest

        References
        ----------
        Mourifié, I. and Y. Wan (2017), "Testing Local Average Treatment Effect Assumptions",
        Review of Economics and Statistics; Kitagawa, T. (2015), "A Test for Instrument
        Validity", Econometrica.
        """
        check_choice("method", method, VALIDITY_METHODS)
        design, bins = self._design, self._default_bins if bins is None else bins
        bootstrap = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        if method == "mourifie_wan":
            if xi is not None:
                raise ValueError("xi needs method='kitagawa'.")
            return ArmDraws(design, make_bins(design.table, bins), bootstrap).mourifie_wan()
        xi = _XI if xi is None else check_between("xi", xi, 0, np.inf)
        return kitagawa_test(design, bins, bootstrap, xi)
