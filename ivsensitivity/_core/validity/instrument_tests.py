"""Tests of a binary instrument's validity, for any results that hold a design."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array, Seed
from ivsensitivity._core.design.bins import Bins, Distinct, make_bins
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import check_between, check_choice
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.theory.trimming import TINY
from ivsensitivity._core.validity.arms import Arms
from ivsensitivity._core.validity.assumption_test import AssumptionTest
from ivsensitivity._core.validity.contrasts import default_bandwidth, local_linear, runs
from ivsensitivity._core.validity.inequalities import (
    Gaps,
    excess_test,
    intersection_test,
    weighted_test,
)
from ivsensitivity._core.validity.pooled import pooled_test

# The tests of all three assumptions, and the options that each takes.
VALIDITY_METHODS = {
    "kitagawa": ("bins", "xi"),
    "mourifie_wan": ("bins",),
    "mourifie_wan_kernel": ("bandwidth",),
}
_OPTIONS = {**VALIDITY_METHODS, "dose": ()}
_VALID = "random assignment, exclusion and monotonicity"
_NULLS = {
    "exclusion": "random assignment and exclusion",
    "dose": "random assignment and monotonicity",
}
# Kitagawa's statistic searches every run of bins, so its cost is quadratic in their number.
_INTERVAL_BINS, _MOST_INTERVAL_BINS = 50, 200
# The regressions see the outcome rounded to this many quantiles.
_KERNEL_BINS = 100
_XI = 0.07


def is_simple(design: Design) -> bool:
    """Say whether the rows are equally weighted, independent and free of covariates."""
    return design.table.n_cells == 1 and not {"weights", "groups"} & set(design.info.options)


def check_interval_bins(bins: Bins) -> None:
    """Refuse more bins than Kitagawa's test can search."""
    if len(bins) > _MOST_INTERVAL_BINS:
        raise ValueError(
            f"Got {len(bins):,} occupied bins, but the 'kitagawa' test takes at most "
            f"{_MOST_INTERVAL_BINS}. Use fewer bins, or the 'mourifie_wan_kernel' test."
        )


@dataclass(frozen=True)
class InstrumentTests:
    """Every test of one design, each with the same seed."""

    design: Design
    bootstrap: Bootstrap

    @cached_property
    def _outcome(self) -> Distinct:
        return Distinct.of(self.design.table, self.design.table.outcome)

    @cached_property
    def _upright(self) -> Distinct:
        """The outcome or its negative, whichever is skewed to the right.

        An outcome and its negative then get the same bins and the same draws.
        """
        table = self.design.table
        centred = table.outcome - table.mass @ table.outcome
        centred = centred / np.abs(centred).max()
        for other in (centred**2, table.treatment, table.instrument):
            if abs(lean := table.mass @ (centred * other)) > TINY:
                return self._outcome if lean > 0 else self._outcome.negated()
        return self._outcome

    @property
    def is_ordered(self) -> bool:
        """Whether the treatment has more than two values."""
        dose = self.design.table.treatment
        return bool(np.any((dose > dose.min()) & (dose < dose.max())))

    def _arms(self, bins: Any, default: int | None = None) -> tuple[Arms, Bins]:
        has_edges = not (bins is None or isinstance(bins, numbers.Number))
        outcome = self._outcome if has_edges else self._upright
        found = make_bins(outcome, bins, default)
        return Arms.of(self.design, found.index[outcome.position], self.bootstrap), found

    def _result(self, method: str, label: str, *found: tuple[float, float]) -> AssumptionTest:
        """Monotonicity may run either way, so it is rejected only if both directions are."""
        run, null = self.bootstrap, _NULLS.get(method, _VALID)
        statistic, pvalue = max(found, key=lambda test: (test[1], -test[0]))
        return AssumptionTest(statistic, pvalue, method, null, label, run.alpha, run.reps)

    def _intersection(self, method: str, label: str, gaps: Gaps) -> AssumptionTest:
        return self._result(method, label, *map(intersection_test, (gaps, gaps.turned())))

    def kitagawa(self, bins: Any = None, xi: float = _XI) -> AssumptionTest:
        """Test that the compliers' mass is not negative on any interval."""
        arms, found = self._arms(bins, _INTERVAL_BINS)
        check_interval_bins(found)
        if is_simple(self.design) and not arms.n_between:
            counts = self.design.table.by_arm(self.design.table.count)[0]
            both = pooled_test(arms.masses, counts, xi, self.bootstrap)
        else:
            gaps = arms.gaps(runs(len(found)))
            both = [weighted_test(way, xi) for way in (gaps, gaps.turned())]
        return self._result("kitagawa", found.label, *both)

    def mourifie_wan(self, bins: Any = None) -> AssumptionTest:
        """Test that the compliers' mass is not negative in any bin."""
        arms, found = self._arms(bins)
        return self._intersection("mourifie_wan", found.label, arms.gaps(np.eye(len(found))))

    def mourifie_wan_kernel(self, bandwidth: float | None = None) -> AssumptionTest:
        """Test that the compliers' smoothed share of the density is not negative anywhere."""
        (arms, found), outcome = self._arms(None, _KERNEL_BINS), self._upright
        shares = np.bincount(found.index, outcome.shares)
        centres = np.bincount(found.index, outcome.shares * outcome.values) / shares
        if bandwidth is None:
            bandwidth = default_bandwidth(centres, shares, arms.sizes.sum())
        gaps = arms.gaps(local_linear(centres, shares, bandwidth))
        return self._intersection("mourifie_wan_kernel", f"bandwidth {bandwidth:.3g}", gaps)

    def best_mourifie_wan(self) -> AssumptionTest:
        """Compare a discrete outcome value by value, and smooth any other."""
        discrete = make_bins(self._outcome, None).are_points
        return self.mourifie_wan() if discrete else self.mourifie_wan_kernel()

    def dose(self) -> AssumptionTest:
        """Test that the arms' distribution functions of an ordered treatment do not cross."""
        if not self.is_ordered:
            raise ValueError(
                f"The 'dose' test needs an ordered treatment, but {self.design.info.treatment} has "
                "two values, whose distributions cannot cross. Use method='kitagawa'."
            )
        arms = Arms.of(self.design, np.zeros_like(self.design.table.cell), self.bootstrap)
        return self._intersection("dose", "not used", arms.gaps(np.zeros((1, 0))))

    def exclusion(self, bins: Any = None) -> AssumptionTest:
        """Test that the defiers that one treatment needs fit among those who take the other."""
        arms, found = self._arms(bins)
        statistic = float(arms.by_treatment(arms.masses.max(axis=0)).max() - 1)
        result = statistic if statistic < -TINY else 0.0, 1.0
        if statistic > TINY:  # otherwise the inequality holds in the sample, and needs no draws
            gaps, take_up, errors = arms.gaps_and_take_up()
            result = excess_test(gaps, take_up[[0, 1], [1, 0]], errors[:, [0, 1], [1, 0]])
        return self._result("exclusion", found.label, result)

    def run(self, method: str, bins: Any = None, **options: float) -> AssumptionTest:
        """Run a test by name, with ``bins`` if it takes them."""
        given: dict[str, Any] = {"bins": bins} if "bins" in _OPTIONS[method] else {}
        result: AssumptionTest = getattr(self, method)(**given, **options)
        return result

    def violated(self, bins: Bins, turned: bool) -> Array:
        """Mark the bins ``[d, bin]`` in which a binary treatment's violation is not noise.

        Those are the bins that are significant alone, and those of each treatment's most
        significant run, when the search over all runs is allowed for.
        """
        arms = Arms.of(self.design, bins.index[self._outcome.position], self.bootstrap)
        weights = runs(len(bins)) if len(bins) <= _MOST_INTERVAL_BINS else np.eye(len(bins))
        gaps = arms.gaps(weights).turned() if turned else arms.gaps(weights)
        kept = gaps.ratio >= min(-gaps.slack, gaps.ratio.max())
        critical = np.quantile(gaps.greatest_errors(kept, gaps.se), 1 - self.bootstrap.alpha)
        ratio = gaps.ratio.reshape(2, -1)
        shown = (weights.sum(axis=0) == 1) | (ratio == ratio.max(axis=1, keepdims=True))
        return (shown & (ratio > max(critical, 0))) @ weights.T > 0


def instrument_tests(design: Design, bootstrap: Bootstrap) -> dict[str, AssumptionTest]:
    """Run the tests that suit a design's treatment and outcome, and return them by method."""
    tests = InstrumentTests(design, bootstrap)
    found = [tests.kitagawa()]
    if tests.is_ordered:
        found.append(tests.dose())
    else:
        found += [tests.best_mourifie_wan(), tests.exclusion()]
    return {test.method: test for test in found}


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
        bandwidth: float | None = None,
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> AssumptionTest:
        """Test random assignment, exclusion and monotonicity together.

        They imply that the compliers' outcome densities, each the difference between the two
        arms' partial densities, are nowhere negative. For an ordered treatment that holds at the
        lowest and highest dose, and the arms' distributions of the dose do not cross. The
        instrument may move take-up either way. With covariates the arms are first reweighted to
        the whole sample.

        Parameters
        ----------
        method : {"kitagawa", "mourifie_wan", "mourifie_wan_kernel", "dose"}
            "kitagawa" searches all runs of the outcome's bins for a negative mass. The next two
            take the greatest t ratio: over the bins, which suits a discrete outcome, or over
            local-linear regressions on the outcome, which suits a continuous one. "dose" tests
            only that an ordered treatment's distributions do not cross, which needs no exclusion.
        bins : int or array_like, optional
            For "kitagawa" and "mourifie_wan": a number of bins of equal width, or their edges. By
            default each value of a discrete outcome is a bin, and any other outcome is cut at
            quantiles: 5 to 20 of them for "mourifie_wan" and 50 for "kitagawa".
        xi : float, optional
            For "kitagawa": the floor under each interval's standard deviation, 0.07 by default.
            1 gives the unweighted statistic.
        bandwidth : float, optional
            For "mourifie_wan_kernel": the standard deviation of the Gaussian kernel, in the
            outcome's units. By default, three robust standard deviations of the outcome over the
            fifth root of the sample size. It affects only the power.
        alpha : float
            The level at which the result's ``rejected`` is judged.
        reps : int
            The number of draws.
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
        Kitagawa, T. (2015), "A Test for Instrument Validity", Econometrica; Mourifié, I. and
        Y. Wan (2017), "Testing Local Average Treatment Effect Assumptions", Review of Economics
        and Statistics; Sun, Z. (2023), "Instrument Validity for Heterogeneous Causal Effects",
        Journal of Econometrics.
        """
        taken = _OPTIONS[check_choice("method", method, _OPTIONS)]
        given = {"bins": bins, "xi": xi, "bandwidth": bandwidth}
        given = {name: value for name, value in given.items() if value is not None}
        for name in given:
            if name not in taken:
                takers = " or ".join(repr(key) for key, names in _OPTIONS.items() if name in names)
                raise ValueError(f"{name} needs method={takers}.")
        bins = given.pop("bins", self._default_bins)
        options = {name: check_between(name, value, 0, np.inf) for name, value in given.items()}
        bootstrap = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        return InstrumentTests(self._design, bootstrap).run(method, bins, **options)
