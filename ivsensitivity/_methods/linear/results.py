"""The results of LinearIV."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from ivsensitivity._core.base.claim_results import ClaimResults
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.design.jackknife import SmallSample
from ivsensitivity._core.errors import check_between, check_choice
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.reading import caller_namespace
from ivsensitivity._core.report.findings import Findings
from ivsensitivity._core.search.claims import Claim
from ivsensitivity._core.search.falsification import FalsificationFrontier
from ivsensitivity._core.search.parameters import grid_size
from ivsensitivity._core.search.sets import IdentifiedSet
from ivsensitivity._methods.linear import analyses, plots, report
from ivsensitivity._methods.linear.fit import LinearFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Together = Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None


@dataclass(frozen=True)
class Specification:
    """What a user asked for, kept so that it can be run again on other rows."""

    method: str
    cov_type: str
    small_sample: SmallSample
    columns: Mapping[str, str | list[str] | None]  # of each option; None where it was an array
    controls: Covariates  # their terms, without rows


class LinearIVResults(ClaimResults):
    """What `LinearIV.fit` returns.

    ``params`` holds the 2SLS ``effect`` and ``ols``, and with one instrument its ``first_stage``
    and ``reduced_form``. Confidence sets and limits invert tests, so that ``reps`` and ``rng``
    affect only bands, and ``epsilon`` nothing.

    Attributes
    ----------
    method, cov_type : str
        As given to `LinearIV.fit`.
    nobs : int
        The number of observations used.
    notes : tuple of str
        Everything that was dropped or recoded, in sentences.
    effective_f : float
        Montiel Olea and Pflueger's effective first-stage F.
    effective_f_critical : float
        Its 5% critical value, for a bias of 2SLS of at most 10% of the worst case.
    j_stat, j_pvalue : float
        Hansen's test that the instruments agree; Sargan's under ``cov_type="unadjusted"``. NaN
        with one instrument, or with no more clusters than instruments. Unless
        ``small_sample=False``, it allows for the noise that fixed effects fit.
    """

    _fit: LinearFit

    def __init__(self, model: Model, fit: LinearFit, asked: Specification) -> None:
        super().__init__(model, fit)
        baseline, self._asked = fit.baseline, asked
        self.method, self.cov_type = asked.method, asked.cov_type
        self.notes = fit.regression.info.notes
        self.effective_f = baseline.effective_f
        self.effective_f_critical = baseline.effective_f_critical
        self.j_stat, self.j_pvalue = baseline.j_stat, baseline.j_pvalue

    def _findings(self, claim: Claim, options: Mapping[str, Any]) -> Findings:
        return report.findings(self._fit, claim, options)

    def by_instrument(self) -> pd.DataFrame:
        """Return each instrument's coefficients, with the other instruments held fixed.

        Returns
        -------
        DataFrame
            ``first_stage`` and ``reduced_form``, each with its ``_se``; their ratio, ``effect``;
            and the first stage's ``f_statistic``.
        """
        return self._fit.instruments.copy()

    def robustness_value(
        self,
        target: str = "effect",
        *,
        null: float = 0.0,
        alpha: float = 0.05,
        extreme: bool = False,
    ) -> float:
        """Return the least R2 of an omitted variable that would make an estimate insignificant.

        Parameters
        ----------
        target : {"effect", "first_stage"}
            The estimate. The effect's value is never above the first stage's.
        null : float
            The effect that could then no longer be rejected.
        alpha : float
            The level of the two-sided test. With 1, the estimate itself is brought to ``null``.
        extreme : bool
            By default the variable explains this share of both the instruments and the outcome.
            With True, it explains this share of the instruments and any share of the outcome.

        Returns
        -------
        float
            With one instrument and ``cov_type="unadjusted"``, Cinelli and Hazlett's (2025) value.
        """
        check_choice("target", target, ("effect", "late", "first_stage"))
        null = check_between("null", null, -np.inf, np.inf)
        alpha = 1.0 if alpha == 1 else check_between("alpha", alpha, 0, 1)
        if target == "first_stage" and null != 0:
            raise ValueError("null is a value of the effect. The first stage is compared with 0.")
        if extreme not in (True, False):
            raise TypeError(f"extreme must be True or False, not {extreme!r}.")
        chosen = None if target == "first_stage" else null
        return analyses.robustness_value(self._fit, chosen, alpha, extreme)

    def calibrate(
        self, *, k: float = 1.0, together: Together = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return what an omitted variable ``k`` times as strong as each control would do.

        Parameters
        ----------
        k : float
            How many times as much of the instruments and of the outcome it explains.
        together : dict or list of lists of str, optional
            Controls that count as one, as in ``{"region": ["reg1", "reg2"]}``. Each adds a row.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row per control, absorbed effects aside. ``r2_instrument`` and ``r2_outcome`` are
            the variable's, and ``r2`` is the common value with the same bias. They are 1 where no
            variable could be that strong. ``lower`` and ``upper`` are the ends of the effect's
            identified set, and ``conf_lower`` and ``conf_upper`` of its confidence set, which
            takes the R2 values as known.
        """
        frame = analyses.strengths(self._fit, self._asked.controls, together, k)
        return analyses.with_sets(self._fit, frame, check_between("alpha", alpha, 0, 1))

    def calibrate_direct(
        self, data: Any, *, alpha: float = 0.05, eval_env: int | EvalEnvironment = 0, **columns: Any
    ) -> pd.DataFrame:
        """Estimate the direct effects among people whose treatment the instruments cannot move.

        For them, the reduced form is the direct effect. It is a guide to ``direct`` if it is the
        same in the main sample. It warns if they do have a first stage.

        Parameters
        ----------
        data : DataFrame
            Those people's rows, from the main sample or from outside it.
        alpha : float
            One minus the confidence level.
        eval_env : int or patsy.EvalEnvironment
            As in `LinearIV.from_formula`.
        **columns
            ``absorb``, ``weights``, ``freq_weights`` or ``groups``, if not the model's columns.

        Returns
        -------
        DataFrame
            A row per instrument: ``direct``, its ``se``, the ends ``lower`` and ``upper`` of its
            interval, its ``share`` of the main reduced form, and these rows' ``first_stage`` and
            ``first_stage_se``.

        References
        ----------
        van Kippersluis, H. and C. Rietveld (2018), "Beyond Plausibly Exogenous", Econometrics
        Journal 21(3).
        """
        asked, caller = self._asked, caller_namespace(eval_env)
        sample = analyses.read_again(self.model.formula, data, caller, asked.columns, columns)
        return analyses.direct_effects(self._fit, sample, asked.small_sample, alpha)

    def local_to_zero(self, *, mean: Any = 0.0, sd: Any = 0.0, alpha: float = 0.05) -> pd.Series:
        """Return the effect when the direct effects are normal draws rather than bounded.

        Like ``conf_int``, it needs a strong first stage.

        Parameters
        ----------
        mean, sd : float or dict
            The mean and standard deviation of each instrument's direct effect: one for all, or
            by instrument, where one that is not named has 0. The draws are independent.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Series
            ``effect``, its ``se`` and ``pvalue``, and the interval's ``lower`` and ``upper`` ends.

        References
        ----------
        Conley, T., C. Hansen and P. Rossi (2012), "Plausibly Exogenous", Review of Economics and
        Statistics 94(1).
        """
        return analyses.local_to_zero(self._fit, mean, sd, alpha)

    def falsification_frontier(
        self, *, grid: Any = None, along: str = "r2", **fixed: float
    ) -> FalsificationFrontier:
        """Return the least ``direct`` at which all the instruments fit one effect, at each R2.

        The result is the same under either ``method``. It needs several instruments.

        Parameters
        ----------
        grid : int or array_like, optional
            Increasing values of ``along``, or how many to use. By default 50, ending a little
            past the point where no direct effect is needed.
        along : {"r2", "r2_instrument", "r2_outcome"}
            The parameter on the horizontal axis.
        **fixed : float
            The other of ``r2_instrument`` and ``r2_outcome``.

        Returns
        -------
        FalsificationFrontier
        """
        fit = self._fit
        analyses.check_several(fit, "falsification_frontier")
        axes = check_choice("along", along, ("r2", "r2_instrument", "r2_outcome")), "direct"
        held = {name: float(value) for name, value in fit.settings(fixed, [], axes).items()}
        parameter, size = fit.parameters[along], grid_size(grid)
        if size is None:
            points = parameter.check_grid(grid)
        else:
            reach = fit.least_fitting(("direct", along), held, np.zeros(1))[0]
            points = np.linspace(0, min(1.1 * reach, 1.0) or 0.1, size)
        values = fit.least_fitting(axes, held, points)
        return FalsificationFrontier(points, values, (parameter, fit.parameters["direct"]))

    def falsification_adaptive_set(self, *, min_f: float = 10.0) -> IdentifiedSet:
        """Return the effects that fit some least relaxation of exclusion that the data allow.

        The set runs from the least to the greatest ``effect`` of `by_instrument`. It is an
        estimate, with no allowance for sampling error.

        Parameters
        ----------
        min_f : float
            An instrument whose own first-stage F is lower is left out, with a warning.

        Returns
        -------
        IdentifiedSet

        References
        ----------
        Masten, M. and A. Poirier (2021), "Salvaging Falsified Instrumental Variable Models",
        Econometrica 89(3).
        """
        min_f = 0.0 if min_f == 0 else check_between("min_f", min_f, 0, np.inf)
        return analyses.adaptive_set(self._fit, min_f)

    def plot_contours(
        self,
        claim: str | None = None,
        *,
        conf: bool = False,
        alpha: float = 0.05,
        direct: float = 0.0,
        k: float = 1.0,
        together: Together = None,
        limits: tuple[float, float] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot one end of the effect's set over the two R2 values, with the controls marked.

        Parameters
        ----------
        claim : str, optional
            One inequality. It picks the end, and the contour at which it fails is stressed. By
            default, the sign of the estimate.
        conf : bool
            Whether to plot the end of the confidence set instead of the identified set.
        alpha : float
            One minus that set's confidence level.
        direct : float
            A direct effect to allow as well.
        k, together
            As in `calibrate`. The strongest five are marked.
        limits : tuple of float, optional
            The greatest ``r2_instrument`` and ``r2_outcome`` to show.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit = self._fit
        marks = analyses.strengths(fit, self._asked.controls, together, k)
        level = check_between("alpha", alpha, 0, 1) if conf else None
        held = float(fit.point({"direct": direct})["direct"][0])
        return plots.contours(fit, fit.claim(claim, {}), level, held, marks, k, limits, ax)
