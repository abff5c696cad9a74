"""The usual two-stage least squares on a panel, and checks on the dynamic model's assumptions."""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.panel_checks import reversal_caution
from ivsensitivity._core.design.regression import (
    Estimate,
    LeastSquares,
    TwoStage,
    demean,
    join,
    two_stage,
)
from ivsensitivity._core.design.reversals import Partition, partitions
from ivsensitivity._core.errors import DataError
from ivsensitivity._methods.dynamic_iv.estimates import Effect, LagEstimates
from ivsensitivity._methods.dynamic_iv.fit import Cautions, DynamicFit
from ivsensitivity._methods.dynamic_iv.options import read_lags


def static_2sls(fit: DynamicFit, outcome: Array, rows: Array) -> TwoStage:
    """Instrument today's treatment by today's instrument, with period effects."""
    panel, info, weights = fit.panel, fit.panel.sample.info, fit.weights * rows
    # Centring first keeps large period effects out of the solver's rounding error.
    y, d, z = (
        demean(values, panel.period, weights)
        for values in (outcome, panel.sample.treatment, panel.instrument)
    )
    found = two_stage(y, d, z, join(fit.covariates, panel.period_dummies())[0], weights)
    if found is None:
        raise DataError(
            f"The first stage is zero: within periods, {info.instrument} does not move "
            f"{info.treatment}."
        )
    return found


def multivariate_2sls(fit: DynamicFit, name: str, difference: Array, period: int | None) -> Effect:
    """Instrument a window's treatments by its instruments, and combine their coefficients.

    ``difference`` holds each one's multiplier, today's first.
    """
    panel, lags = fit.panel, range(len(difference))
    read_lags(lags[-1], 0, fit.longest_window(period))
    rows = fit.rows(period) & (panel.run >= lags[-1]) & (panel.period >= fit.burn_in + lags[-1])
    weights, sample = fit.weights * rows, panel.sample
    d, z = ([panel.lagged(v, lag) for lag in lags] for v in (sample.treatment, panel.instrument))
    design, (excluded, *_) = join(np.array(z).T, fit.covariates, panel.period_dummies())
    responses = np.array([demean(v, panel.period, weights) for v in (sample.outcome, *d)]).T
    regression = LeastSquares(design, responses, weights)
    wanted = regression.pick(excluded)
    reduced, stages = np.split(wanted @ regression.coef, [1], axis=1)
    if not regression.identifies(wanted) or np.linalg.svd(stages)[1].min() <= 1e-8:
        raise DataError(
            f"The {len(lags)} instruments of a window do not move its treatments separately, so "
            "multivariate 2SLS is not identified. Use a shorter path."
        )
    slopes = np.linalg.solve(stages, reduced[:, 0])
    lever = regression.lever(np.linalg.solve(stages.T, difference) @ wanted)
    estimate = Estimate(difference @ slopes, lever * (regression.errors @ np.r_[1, -slopes]))
    return fit.effect(name, estimate, np.array(np.nan), panel.count(rows), fit.units.df)


def static_weights(fit: DynamicFit, lags: int | None, period: int | None = None) -> LagEstimates:
    """Estimate the weights of past treatments' effects in the static estimate."""
    panel, found = fit.panel, {}
    for lag in read_lags(lags, 1, fit.longest_run(period)):
        # Before the panel's start there was no treatment; across a gap it is unknown.
        rows = fit.rows(period) & ((panel.run >= lag) | (panel.period < lag))
        earlier = panel.lagged(panel.sample.treatment, lag)
        found[lag] = static_2sls(fit, earlier, rows).effect, panel.count(rows)
    return fit.by_lag(f"Static Wald's weight on past effects{fit.when(period)}", found)


def serial_correlation(fit: DynamicFit, lags: int | None) -> LagEstimates:
    """Estimate the instrument's correlations with its past, within periods."""
    panel, z, found = fit.panel, fit.panel.instrument, {}
    for lag in read_lags(lags, 1, fit.longest_run(None)):
        rows = fit.rows(None) & (panel.run >= lag)
        weights = fit.weights * rows
        a, b = (demean(v, panel.period, weights) * rows for v in (z, panel.lagged(z, lag)))
        spread_a, spread_b = weights @ a**2, weights @ b**2
        if min(spread_a, spread_b) <= 1e-14 * weights.sum():
            raise DataError(f"At lag {lag} the instrument does not vary within periods.")
        products = a * b / np.sqrt(spread_a * spread_b)
        value = weights @ products
        influence = products - value * (a**2 / spread_a + b**2 / spread_b) / 2
        found[lag] = Estimate(value, influence), panel.count(rows)
    return fit.by_lag("Serial correlation of the instrument", found)


def first_stage_check(fit: DynamicFit, lags: int | None) -> tuple[LagEstimates, Cautions]:
    """Estimate the effect of past instruments on today's treatment."""
    found, freedom = {}, []
    cautions: Cautions = {}
    for lag in read_lags(lags, 1, fit.longest_window(None)):
        selection = fit.select(lag, None)
        treated = fit.panel.sample.treatment[selection.rows]
        moved = selection.windows.contrast(treated, np.repeat([-1, 1], 2**lag) / 2**lag)
        found[lag] = fit.spread(selection, moved), selection.nobs
        df, said = fit.reliability(selection)
        freedom.append(df)
        cautions |= said
    name = "Effect of past instruments on take-up"
    return fit.by_lag(name, found, df=np.array(freedom)), cautions


def reversed_first_stage(fit: DynamicFit, first_stage: float) -> str:
    """Say if the instrument moves the treatment the other way in some period or group."""
    panel, sample, propensity = fit.panel, fit.panel.sample, fit.propensity
    parts = [
        Partition(part.group[sample.cell], part.describe)
        for part in partitions(
            sample.covariates, propensity.kind == "cells" and sample.covariates.size > 1
        )
    ]
    if len(panel.labels) > 1:
        parts.append(Partition(panel.period, lambda k: f"the period is {panel.labels[k]}"))
    z, weight = np.sign(first_stage) * panel.instrument, propensity.overlap / propensity.chance
    return reversal_caution(parts, z, sample.treatment, weight, fit.units, None)
