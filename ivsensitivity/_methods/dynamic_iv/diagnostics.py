"""The static Wald estimate of a panel, and checks on the dynamic model's assumptions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.regression import Estimate, TwoStage
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.inference.joint_test import joint_test
from ivsensitivity._methods.dynamic_iv.estimates import Effect, LagEstimates
from ivsensitivity._methods.dynamic_iv.estimation import PathEstimator
from ivsensitivity._methods.dynamic_iv.options import read_lags, read_period
from ivsensitivity._methods.dynamic_iv.static_wald import static_wald, within_correlation


class DynamicDiagnostics:
    """The diagnostic methods of `DynamicIVResults`."""

    _estimator: PathEstimator
    _burn_in: int

    def _count(self, rows: Array) -> int:
        freq = self._estimator.panel.sample.freq
        return int(rows.sum() if freq is None else freq @ rows)

    def _position(self, period: Any) -> tuple[int | None, str]:
        """Return a period's position, and words for it."""
        labels = self._estimator.panel.labels
        position = read_period(period, labels)
        return position, "" if position is None else f" in period {labels[position]}"

    def _rows(self, position: int | None) -> Array:
        period = self._estimator.panel.period
        return period >= self._burn_in if position is None else period == position

    def _longest(self, position: int | None) -> int:
        return int(self._estimator.panel.run[self._rows(position)].max())

    def _by_lag(
        self, name: str, lags: range, one: Callable[[int], tuple[Estimate, int]], scale: float = 1.0
    ) -> LagEstimates:
        """Collect an estimate and a count at each lag. ``scale`` is the estimates' unit."""
        found = [one(lag) for lag in lags]
        values = np.array([estimate.value for estimate, _ in found])
        influence = np.column_stack([estimate.influence for estimate, _ in found])
        covariance = self._estimator.units.covariance(influence)
        pvalue = joint_test(values / scale, covariance / scale**2).pvalue
        counts = np.array([count for _, count in found])
        return LagEstimates(name, np.array(lags), values, covariance, counts, pvalue)

    def _static(self, outcome: Array, rows: Array) -> TwoStage:
        panel, sample = self._estimator.panel, self._estimator.panel.sample
        assert sample.instrument is not None
        covariates, weights = self._estimator.covariates, self._estimator.weights * rows
        fit = static_wald(
            outcome, sample.treatment, sample.instrument, covariates, panel.period, weights
        )
        if fit is None:
            raise DataError(
                f"The first stage is zero: within periods, {sample.info.instrument} does not move "
                f"{sample.info.treatment}."
            )
        return fit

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
        position, when = self._position(period)
        rows = self._rows(position)
        fit = self._static(self._estimator.panel.sample.outcome, rows)
        se = self._estimator.variance(fit.effect) ** 0.5
        share, count = abs(float(fit.first_stage.value)), self._count(rows)
        return Effect(f"Static Wald{when}", float(fit.effect.value), se, share, count)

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
        panel, (position, when) = self._estimator.panel, self._position(period)

        def one(lag: int) -> tuple[Estimate, int]:
            # Before the panel's start there was no treatment; across a gap it is unknown.
            rows = self._rows(position) & ((panel.run >= lag) | (panel.period < lag))
            fit = self._static(panel.lagged(panel.sample.treatment, lag), rows)
            return fit.effect, self._count(rows)

        name = f"Static Wald's weight on past effects{when}"
        return self._by_lag(name, read_lags(lags, 1, self._longest(position)), one)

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
        panel, z = self._estimator.panel, self._estimator.panel.sample.instrument
        assert z is not None

        def one(lag: int) -> tuple[Estimate, int]:
            rows = self._rows(None) & (panel.run >= lag)
            weights = self._estimator.weights * rows
            found = within_correlation(z, panel.lagged(z, lag), panel.period, weights)
            if found is None:
                raise DataError(f"At lag {lag} the instrument does not vary within periods.")
            return found, self._count(rows)

        name = "Serial correlation of the instrument"
        return self._by_lag(name, read_lags(lags, 1, self._longest(None)), one)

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
        estimator = self._estimator

        def one(lag: int) -> tuple[Estimate, int]:
            selection = estimator.select(lag, None)
            treated = estimator.panel.sample.treatment[selection.rows]
            found = selection.windows.contrast(treated, np.repeat([-1, 1], 2**lag) / 2**lag)
            return estimator.spread(selection, found), selection.nobs

        longest = min(self._longest(None), len(estimator.panel.labels) - 1 - self._burn_in)
        return self._by_lag(
            "Effect of past instruments on take-up", read_lags(lags, 1, longest), one
        )
