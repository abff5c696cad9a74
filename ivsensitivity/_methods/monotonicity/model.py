"""The model that relaxes monotonicity by the defiers' share and by how much they differ."""

import numpy as np

from ivsensitivity._core.base.model import TableModel
from ivsensitivity._core.design.baseline import Baseline, orient
from ivsensitivity._core.design.clusters import with_small_sample
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.jackknife import SmallSample
from ivsensitivity._core.design.outcome_range import outcome_range
from ivsensitivity._core.errors import check_choice
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._methods.monotonicity.estimation import Recipe
from ivsensitivity._methods.monotonicity.fit import MonotonicityFit
from ivsensitivity._methods.monotonicity.outcome_grid import MAX_NODES, OutcomeGrid, outcome_grid
from ivsensitivity._methods.monotonicity.results import IVMonotonicityResults

_PAIRS = {"distribution": "defiers", "all_groups": "all", "effect": "effect"}


class IVMonotonicity(TableModel):
    """Sensitivity of IV estimates to defiers: how many, and how unlike the compliers.

    The instrument is taken to be random and excluded. ``defiers`` is the exact share of the
    population that it moves out of treatment, and ``delta`` limits how far their outcomes differ
    from the compliers'. The outcome may be binary, discrete, continuous or mixed.

    Parameters
    ----------
    endog, treatment, instrument : array_like
        The outcome, and the two-valued treatment and instrument.
    exog : array_like, optional
        Covariates, given which the instrument is random.
    weights, freq_weights, groups, missing, adjust, trim
        As in `from_formula`.

    References
    ----------
    Noack, C. (2020), "Sensitivity of LATE Estimates to Violations of the Monotonicity
    Assumption", working paper.

    Examples
    --------
    >>> import ivsensitivity as ivs
    >>> data = ivs.datasets.load_family_size()
    >>> res = ivs.IVMonotonicity.from_formula("worked ~ [morekids ~ samesex]", data).fit()
    >>> round(res.breakdown_point("late <= 0", along="delta", defiers=0.05), 4)
    0.0929
    """

    def _setup(self, design: Design) -> None:
        super()._setup(orient(design)[0])

    def fit(
        self,
        *,
        heterogeneity: str = "distribution",
        by_cell: bool = False,
        outcome_bounds: tuple[float, float] | None = None,
        smooth: str = "auto",
        points: int | None = None,
        bandwidth: float | None = None,
        denoise: bool | None = None,
        small_sample: SmallSample = "auto",
    ) -> IVMonotonicityResults:
        """Estimate the distribution of treatment and outcome in each arm.

        Parameters
        ----------
        heterogeneity : {"distribution", "all_groups", "effect"}
            What ``delta`` limits: the Kolmogorov-Smirnov distance between the compliers' and the
            defiers' potential outcomes; that distance between any two of the four groups; or the
            gap between the compliers' and the defiers' average effects, in the outcome's units.
        by_cell : bool
            Whether ``defiers`` and ``delta`` are caps on every covariate cell. By default they
            describe the whole population.
        outcome_bounds : (float, float), optional
            The least and greatest possible outcome, for bounds that involve unobserved outcomes,
            such as the ATE's. By default, the sample's range.
        smooth : {"auto", "none", "grid", "kernel"}
            Whether to keep the outcome's values, spread them over a grid of quantiles, or apply a
            Gaussian kernel. Means and atoms are kept. ``"auto"`` keeps a discrete outcome and
            otherwise takes the grid, or the kernel if there is a ``bandwidth``.
        points : int, optional
            The size of the grid. By default, twice the cube root of the number of observations,
            from 10 to 100.
        bandwidth : float, optional
            The kernel's standard deviation. By default, a robust standard deviation of the
            outcome over the cube root of the number of observations.
        denoise : bool, optional
            Whether point estimates leave out violations of monotonicity that are not
            significant. By default they do for a smoothed outcome, for one with over 10 values,
            and by cell. Confidence sets always rest on the raw masses.
        small_sample : {"auto", True, False}
            Whether to use a jackknife and a t distribution. "auto" does with fewer than 50
            effective clusters, or few clusters to an arm of a cell.

        Returns
        -------
        IVMonotonicityResults
        """
        pairs = _PAIRS[check_choice("heterogeneity", heterogeneity, _PAIRS)]
        for name, value in (("by_cell", by_cell), ("denoise", denoise)):
            if not isinstance(value, bool | np.bool_) and (name, value) != ("denoise", None):
                raise TypeError(f"{name} must be True or False, not {value!r}.")
        grid, bounded = self._grid(smooth, points, bandwidth), outcome_bounds is not None
        recipe = Recipe(grid, pairs, outcome_range(self._design, outcome_bounds), bounded, denoise)
        design = with_small_sample(self._design, small_sample)
        population, arms, needed = recipe.estimate(design, bool(by_cell))
        baseline, table = Baseline.of(design), design.table
        baseline.warn_if_weak()
        estimates = Estimates(*baseline.estimates(), table.nobs, table.units.df)
        fit = MonotonicityFit(estimates, population, design, baseline, recipe, arms, needed)
        return IVMonotonicityResults(self, fit)

    def _grid(self, smooth: str, points: int | None, bandwidth: float | None) -> OutcomeGrid:
        table = self._design.table
        values, position = np.unique(table.outcome, return_inverse=True)
        if smooth == "none" and len(values) > MAX_NODES:
            raise ValueError(
                f"The outcome has {len(values):,} values; the limit for smooth='none' is "
                f"{MAX_NODES:,}. Use smooth='grid'."
            )
        weights = np.bincount(position, table.mass)
        return outcome_grid(
            values, weights, table.nobs, smooth=smooth, points=points, bandwidth=bandwidth
        )
