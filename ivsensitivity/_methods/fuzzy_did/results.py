"""Results of the fuzzy difference-in-differences model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.base.results import Results
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.report.summary import Summary
from ivsensitivity._core.report.wording import summarise
from ivsensitivity._methods.fuzzy_did.curve import mte_band, mte_table
from ivsensitivity._methods.fuzzy_did.fit import DiDFit
from ivsensitivity._methods.fuzzy_did.mte_band import MTEBand, plot_mte
from ivsensitivity._methods.fuzzy_did.report import findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FuzzyDiDResults(Results):
    """Estimates from `FuzzyDiD`.

    ``params`` holds those of ``wald_did``, ``tc_wald``, ``control_function`` and ``ripw`` that the
    design supports. The summary says what each estimates, and why any is absent.

    Attributes
    ----------
    support : (float, float)
        The range of exposure on which the curve is estimated.
    degree : (int, int) or None
        The degrees of the sieve's first stage and outcome; None for a binary exposure.
    """

    def __init__(self, model: Model, fit: DiDFit) -> None:
        super().__init__(model, fit.estimates)
        self._fit, self.support, self.degree = fit, fit.support, fit.degrees

    def mte(
        self, at: Any = None, *, covariates: Mapping[str, Any] | None = None, method: str = "did"
    ) -> pd.DataFrame:
        """Estimate the marginal treatment effect in the later period.

        Parameters
        ----------
        at : float or array_like, optional
            Exposures; by default 41 across ``support``. One outside it gets NaN and a warning.
            Between the two values of a binary exposure, the propensity is interpolated.
        covariates : mapping, optional
            Values of some covariates, as in ``{"age": 40, "region": "north"}``. Keys are columns
            or terms of the formula. The others stay at their means in the later period. This is
            Corollary 1 of Picchetti (2025, chapter 1).
        method : {"did", "local_iv"}
            "local_iv" gives, for comparison, the standard local IV estimate of Heckman and Vytlacil
            from the later period alone. It is biased unless the exposure is as good as random.

        Returns
        -------
        DataFrame
            Columns ``propensity`` (take-up in the later period) and ``mte``, indexed by exposure.

        Raises
        ------
        DataError
            If the design does not identify the curve.
        """
        return mte_table(self._fit, at, covariates, method)[0]

    def mte_band(
        self,
        at: Any = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        method: str = "did",
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> MTEBand:
        """Compute pointwise and uniform confidence bands for the marginal treatment effect.

        Where cross-validation chose the degrees, the bands surround a fit one degree higher, to
        allow for the estimate's bias. They always contain the estimate.

        Parameters
        ----------
        at, covariates, method
            As in `mte`.
        alpha : float
            One minus the confidence level.
        reps : int
            The number of draws behind the critical values.
        rng : int or numpy.random.Generator, optional
            Seed or generator.
        n_jobs : int, optional
            The number of workers. It does not change the result.
        progress : bool, optional
            Whether to show a progress bar. By default only a long run shows one.

        Returns
        -------
        MTEBand
        """
        bootstrap = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        return mte_band(self._fit, at, covariates, method, bootstrap)

    def plot_mte(
        self,
        at: Any = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        method: str = "did",
        against: str = "propensity",
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the marginal treatment effect. ``mte_band().plot()`` adds the bands.

        Parameters
        ----------
        at, covariates, method
            As in `mte`.
        against : {"propensity", "exposure"}
            The horizontal axis.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_mte(*mte_table(self._fit, at, covariates, method), against, None, ax)

    def summary(self) -> Summary:
        """Summarise the four estimators, what each estimates, and the curve.

        Returns
        -------
        Summary
            A statsmodels summary, for printing or export.
        """
        return summarise(findings(self._fit))
