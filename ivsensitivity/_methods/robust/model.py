"""Test the LATE assumptions, and bound effects under those that survive."""

from typing import Any

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.base.model import TableModel
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.binned_arms import arm_masses
from ivsensitivity._core.design.bins import Distinct, make_bins
from ivsensitivity._core.design.clusters import with_small_sample
from ivsensitivity._core.design.jackknife import SmallSample
from ivsensitivity._core.design.outcome_range import outcome_range
from ivsensitivity._core.errors import check_choice
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.validity.instrument_tests import (
    VALIDITY_METHODS,
    InstrumentTests,
    check_interval_bins,
)
from ivsensitivity._methods.robust.bounds import Identification
from ivsensitivity._methods.robust.fit import RobustFit, Rule
from ivsensitivity._methods.robust.results import IVRobustBoundsResults

_PUBLISHED_BINS = 20


class IVRobustBounds(TableModel):
    """Bounds that drop the exclusion restriction or monotonicity whole.

    The instrument is taken to be randomly assigned, given the covariates. The model tests the
    other two LATE assumptions, and bounds the effects of the treatment and of the instrument on
    each compliance type under both of them or either one. The instrument keeps its coding: if it
    lowers take-up, those whom it moves are defiers. The first stage may be zero.

    Parameters
    ----------
    endog : array_like
        The outcome: binary, discrete or continuous.
    treatment, instrument : array_like
        Each with two values.
    exog : array_like, optional
        Covariates. Each arm is reweighted to the whole sample.
    weights, freq_weights, groups, missing, adjust, trim
        As in `from_formula`.

    References
    ----------
    Kédagni, D., H. Wu and Y. Cui (2025), "Robust Identification in Randomized Experiments with
    Noncompliance".

    Examples
    --------
    >>> import ivsensitivity as ivs
    >>> data = ivs.datasets.simulate_double_hurdle(100_000, rng=0)
    >>> res = ivs.IVRobustBounds.from_formula("y ~ [d ~ z]", data).fit()
    >>> res.retained
    ('exclusion', 'monotonicity')
    >>> res.identified_set("late", assume="exclusion").lower > 0
    True
    """

    def fit(
        self,
        method: str = "analytic",
        *,
        bins: Any = None,
        outcome_bounds: tuple[float, float] | None = None,
        decide: str | None = None,
        test: str = "kitagawa",
        small_sample: SmallSample = "auto",
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> IVRobustBoundsResults:
        """Estimate the arms' distributions, and fix the rule for which assumptions fit them.

        Parameters
        ----------
        method : {"analytic", "sharp", "published"}
            "analytic" is Kédagni, Wu and Cui's Corollaries 1 and 2. "sharp" is narrower under
            exclusion alone, where the arms' densities cross. "published" is their appendix D, whose
            trimming is wrong where outcomes tie; use it only to replicate.
        bins : int or array_like, optional
            A number of bins of equal width, or their edges. The arms' densities are compared by
            bin, for the tests, the least share of defiers and "sharp". Means always use the
            outcome itself. By default each value of a discrete outcome is a bin, and any other
            outcome is cut at 5 to 20 quantiles, or into 20 equal widths under "published".
        outcome_bounds : tuple of float, optional
            The least and greatest possible outcome; by default, the sample's. They bound
            the potential outcomes that are never observed.
        decide : {"test", "sample"}, optional
            Whether assumptions are dropped when a test rejects them, or as soon as the sample
            breaks their inequalities, which noise alone often does. By default "test", and
            "sample" under "published".
        test : {"kitagawa", "mourifie_wan", "mourifie_wan_kernel"}
            The test of all three assumptions; see ``test_validity``.
        small_sample : {"auto", True, False}
            Whether to use a jackknife and a t distribution. "auto" does with fewer than 50
            effective clusters, or few clusters to an arm of a cell. Unless it is False,
            ``conf_set`` also allows for skewed trimmed means and a noisy share.
        alpha, reps, rng, n_jobs, progress
            Options of the tests, which run once, when first needed. The seed is fixed by default,
            so the same call gives the same sets.

        Returns
        -------
        IVRobustBoundsResults
        """
        check_choice("method", method, ("analytic", "sharp", "published"))
        if decide is None:
            decide = "sample" if method == "published" else "test"
        check_choice("decide", decide, ("test", "sample"))
        check_choice("test", test, VALIDITY_METHODS)
        bootstrap = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        design = with_small_sample(self._design, small_sample)
        table = design.table
        outcome = Distinct.of(table, table.outcome)
        values, grouped = outcome.values, make_bins(outcome, bins)
        if method == "published" and bins is None and len(grouped) < len(values):
            bins = _PUBLISHED_BINS
            grouped = make_bins(outcome, bins)
        if test == "kitagawa":
            check_interval_bins(grouped)
        # Every effect is a difference, and centring keeps the digits of a large mean.
        centre = float(table.mass @ table.outcome)
        support = outcome_range(design, outcome_bounds)
        classes = outcome.position + len(values) * (table.treatment > 0)
        identification = Identification(
            values - centre,
            arm_masses(design.adjustment, classes, 2 * len(values)).reshape(2, 2, -1),
            grouped.index,
            method,
            (support[0] - centre, support[1] - centre),
            float(table.mass @ table.instrument),
        )
        baseline = Baseline.of(design)
        if not baseline.is_zero:
            baseline.warn_if_weak()
        fit = RobustFit(
            design=design,
            baseline=baseline,
            rule=Rule(decide, test, bins, InstrumentTests(design, bootstrap)),
            outcome=outcome,
            bins=grouped,
            support=support,
            support_given=outcome_bounds is not None,
            identification=identification,
            response=table.outcome - centre,
            centre=centre,
            corrected=bool(small_sample),
        )
        return IVRobustBoundsResults(self, fit)
