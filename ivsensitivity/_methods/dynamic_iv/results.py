"""Results of the dynamic panel model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.base.results import Results
from ivsensitivity._core.design.regression import stack
from ivsensitivity._core.errors import check_choice, warn
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.report.summary import Summary
from ivsensitivity._core.report.wording import summarise
from ivsensitivity._methods.dynamic_iv import diagnostics
from ivsensitivity._methods.dynamic_iv.estimates import Effect, LagEstimates
from ivsensitivity._methods.dynamic_iv.fit import TODAY, Cautions, DynamicFit
from ivsensitivity._methods.dynamic_iv.options import read_path, read_paths, read_period
from ivsensitivity._methods.dynamic_iv.report import findings
from ivsensitivity._methods.dynamic_iv.windows import path_name


def _is_bloom(cov_type: str) -> bool:
    return check_choice("cov_type", cov_type, ("clustered", "bloom")) == "bloom"


def _warn(cautions: Cautions) -> None:
    for text, category in cautions.items():
        warn(text, category)


class DynamicIVResults(Results):
    """Estimates from `DynamicIV`.

    ``params`` holds ``lag0``, the Wald ratio corrected for the instrument's history;
    ``static_wald``, the usual 2SLS with period effects; and ``first_stage``, that of ``lag0``.

    Attributes
    ----------
    lags : int
        How many past periods the estimated propensity depends on.
    """

    def __init__(self, model: Model, fit: DynamicFit) -> None:
        today = fit.combine(TODAY, None)
        static = diagnostics.static_2sls(fit, fit.panel.sample.outcome, fit.rows(None))
        joint = stack([today.estimate, static.effect, today.compliers])
        params = dict(zip(("lag0", "static_wald", "first_stage"), joint.value, strict=True))
        covariance = fit.units.covariance(joint.influence)
        super().__init__(model, Estimates(params, covariance, today.nobs, fit.units.df))
        self._fit, self.lags = fit, fit.propensity.lags
        _warn(today.cautions | fit.cautions())

    def _position(self, period: Any) -> int | None:
        return read_period(period, self._fit.panel.labels)

    def _effect(self, name: str, coefficients: Array, period: Any, cov_type: str) -> Effect:
        fit, position = self._fit, self._position(period)
        found = fit.combine(coefficients, position, _is_bloom(cov_type))
        _warn(found.cautions)
        name += fit.when(position)
        return fit.effect(name, found.estimate, found.compliers.value, found.nobs, found.df)

    def effect(
        self,
        path: Sequence[int] | int = (1,),
        versus: Sequence[int] | int | None = None,
        *,
        period: Any = None,
        cov_type: str = "clustered",
    ) -> Effect:
        """Estimate the effect of one treatment path against another, on the last period's outcome.

        It is the mean effect on those who comply in every period of the path, with earlier
        treatments as they were. The default is the corrected Wald ratio at lag 0.

        Parameters
        ----------
        path : sequence of int
            Treatments in consecutive periods, earliest first: (1, 0) is treated last period and
            not in this one.
        versus : sequence of int, optional
            Another path of the same length; by default, never treated.
        period : scalar, optional
            The value of ``time`` in which the path ends. By default all are pooled, in proportion
            to their path compliers.
        cov_type : {"clustered", "bloom"}
            "clustered" allows for the estimated propensity. "bloom" is the design-based bound of
            Picchetti (2025), which takes it as known. Both allow for noise in the first stage.

        Returns
        -------
        Effect
        """
        code, other, length = read_paths(path, versus)
        coefficients = np.zeros(2**length)
        coefficients[[code, other]] = 1, -1
        name = f"Effect of {path_name(code, length)} against {path_name(other, length)}"
        return self._effect(name, coefficients, period, cov_type)

    def complier_mean(
        self, path: Sequence[int] | int, *, period: Any = None, cov_type: str = "clustered"
    ) -> Effect:
        """Estimate the mean outcome that path compliers would have after a treatment path.

        Parameters
        ----------
        path, period, cov_type
            As in `effect`.

        Returns
        -------
        Effect
        """
        code, length = read_path("path", path)
        name = f"Path compliers' mean after {path_name(code, length)}"
        return self._effect(name, 1.0 * (np.arange(2**length) == code), period, cov_type)

    def impulse_response(
        self,
        lags: int | None = None,
        *,
        weights: str | Mapping[Any, float] = "uniform",
        period: Any = None,
        cov_type: str = "clustered",
    ) -> LagEstimates:
        """Estimate the effect on today's outcome of treatment 0, 1, 2, ... periods ago.

        At each lag it is a weighted mean over the paths of the later treatments. The compliers
        differ between lags: at lag p they comply in p + 1 periods running.

        Parameters
        ----------
        lags : int, optional
            The longest lag; by default 2, or as far as the panel or the given weights go.
        weights : {"uniform", "untreated", "treated"} or mapping
            Weigh all later paths alike, or hold the later treatments at 0 or at 1. A mapping
            gives later paths their weights, which sum to one for each length, as in
            ``{(0,): 0.3, (1,): 0.7, (0, 0): 1}``.
        period, cov_type
            As in `effect`.

        Returns
        -------
        LagEstimates
            Its ``plot`` method draws the event study.
        """
        if lags is None and isinstance(weights, Mapping):
            lags = max((int(np.size(path)) for path in weights), default=1)
        position, known = self._position(period), _is_bloom(cov_type)
        response, cautions = self._fit.impulse_response(lags, weights, position, known)
        _warn(cautions)
        return response

    def static_wald(self, *, period: Any = None) -> Effect:
        """Estimate the usual 2SLS of today's outcome on today's treatment, with period effects.

        It is biased if past treatments matter and the instrument is serially correlated.

        Parameters
        ----------
        period : scalar, optional
            One value of ``time``. By default the periods are pooled.

        Returns
        -------
        Effect
        """
        fit, position = self._fit, self._position(period)
        rows, name = fit.rows(position), f"Static Wald{fit.when(position)}"
        found = diagnostics.static_2sls(fit, fit.panel.sample.outcome, rows)
        return fit.effect(
            name, found.effect, found.first_stage.value, fit.panel.count(rows), fit.units.df
        )

    def multivariate_2sls(
        self,
        path: Sequence[int] | int = (1, 1),
        versus: Sequence[int] | int | None = None,
        *,
        period: Any = None,
    ) -> Effect:
        """Estimate a path's effect by 2SLS on all its periods' treatments, for comparison.

        Today's and past treatments are instrumented by today's and past instruments, with period
        effects and the covariates, as in Table 4 of Picchetti (2025, chapter 2). Unlike `effect`,
        it is biased if treatments interact over time or their effects differ with compliance.

        Parameters
        ----------
        path, versus, period
            As in `effect`.

        Returns
        -------
        Effect
            Its ``compliers`` is NaN: the estimate describes no one group.
        """
        (code, other, length), position = read_paths(path, versus), self._position(period)
        difference = np.array([(code >> lag & 1) - (other >> lag & 1) for lag in range(length)])
        name = f"Multivariate 2SLS of {path_name(code, length)} against {path_name(other, length)}"
        name += self._fit.when(position)
        return diagnostics.multivariate_2sls(self._fit, name, difference, position)

    def static_weights(self, lags: int | None = None, *, period: Any = None) -> LagEstimates:
        """Estimate the weights that the static Wald estimate puts on past treatments' effects.

        With additive effects that are the same for all, it tends to today's effect plus each
        past effect times its weight. A weight can be negative.

        Parameters
        ----------
        lags : int, optional
            The longest lag; by default 2, or as far as the panel goes.
        period : scalar, optional
            One value of ``time``. By default the periods are pooled.

        Returns
        -------
        LagEstimates
        """
        return diagnostics.static_weights(self._fit, lags, self._position(period))

    def serial_correlation(self, lags: int | None = None) -> LagEstimates:
        """Estimate the instrument's correlation with its own past, within periods.

        Parameters
        ----------
        lags : int, optional
            The longest lag; by default 2, or as far as the panel goes.

        Returns
        -------
        LagEstimates
        """
        return diagnostics.serial_correlation(self._fit, lags)

    def first_stage_check(self, lags: int | None = None) -> LagEstimates:
        """Check that the first stage is static: past instruments should not move today's take-up.

        Each estimate is the effect of the instrument at that lag on today's treatment, averaged
        over the paths of the later instruments. A small ``pvalue`` rejects the model.

        Parameters
        ----------
        lags : int, optional
            The longest lag; by default 2, or as far as the panel goes.

        Returns
        -------
        LagEstimates
        """
        check, cautions = diagnostics.first_stage_check(self._fit, lags)
        _warn(cautions)
        return check

    def summary(self) -> Summary:
        """Summarise the lag-0 estimates, the first impulse responses and the diagnostics.

        Returns
        -------
        Summary
            A statsmodels summary, for printing or export.
        """
        return summarise(findings(self._fit, self._estimates))
