"""The probability of each period's instrument given the past: known, by cells, or by a model."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit, ndtri

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.panel import Panel
from ivsensitivity._core.design.regression import Estimate, Gram, demean, standardise
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.input.grouping import group_rows
from ivsensitivity._core.limits import MAX_DESIGN

HISTORY = ("instrument", "treatment", "outcome")
_THIN_ARM = 10  # observations
_THIN_SHARE = 0.05
# Under separation, Newton's method takes fitted values closer than this to 0 or 1.
_SEPARATED = 1e-11


@dataclass(frozen=True)
class _Information:
    """The information matrix of a likelihood with an intercept per stratum."""

    strata: Array
    curvature: Array
    mass: Array
    white: Array  # the other regressors, centred within strata and whitened

    @classmethod
    def of(cls, strata: Array, design: Array, curvature: Array) -> "_Information":
        white = demean(design, strata, curvature)
        if design.shape[1]:
            white = white @ Gram(white, curvature).root
        mass = np.bincount(strata, curvature)
        return cls(strata, curvature, np.where(mass > 0, mass, np.inf), white)

    def solve(self, values: Array) -> Array:
        """Return X inv(X' C X) X' values, without forming the strata's dummies."""
        result = (np.bincount(self.strata, values) / self.mass)[self.strata]
        return result + self.white @ (values @ self.white) if self.white.size else result


@dataclass(frozen=True)
class PathPropensity:
    """A fitted first step. Each array has a value per row of the panel."""

    kind: str
    lags: int
    observed: Array  # the row and the history that it needs are in the sample
    overlap: Array  # observed, and either value of the instrument was possible
    strata: Array
    inverse: Array  # one over the probability of the value that the instrument took
    score: Array  # derivative of that log probability in the model's index
    information: _Information | None

    def extreme_share(self, weights: Array, limit: float) -> float:
        """Return the share of usable rows whose propensity is within ``limit`` of 0 or 1."""
        extreme = (self.inverse > 1 / limit) | (self.inverse < 1 / (1 - limit))
        return float(weights @ (extreme & self.overlap) / (weights @ self.overlap))

    def correction(self, derivative: Array) -> Array | float:
        """Return the first step's influence, given derivatives in each row's log ``inverse``."""
        if self.information is None:
            return 0.0
        return -self.score * self.information.solve(derivative * self.score)

    def omitted(self, panel: Panel, weights: Array, lags: range) -> Estimate:
        """Return the scores of further lags of the instrument, which should be near zero."""
        assert panel.sample.instrument is not None
        influence = np.empty((len(weights), len(lags)), order="F")
        centred = panel.sample.instrument - 0.5
        for index, lag in enumerate(lags):
            column = panel.lagged(centred, lag)
            if self.information is not None:
                column -= self.information.solve(self.information.curvature * column)
                column[np.abs(column) < 1e-9] = 0
            influence[:, index] = self.score * column
        return Estimate(weights @ influence, influence)


def known_propensity(panel: Panel, burn_in: int) -> PathPropensity:
    """Use the sample's ``propensity`` column, the probability that the instrument is 1."""
    column, z = panel.sample.extra["propensity"], panel.sample.instrument
    if column.dtype.kind not in "biuf" or not column.between(0, 1).all():
        raise DataError(
            "propensity must be a number from 0 to 1 in every row: the probability that the "
            "instrument is 1 in that period, given the past."
        )
    p = column.to_numpy(dtype=float)
    chance = np.where(z == 1, p, 1 - p)
    if impossible := int(np.count_nonzero(chance == 0)):
        raise DataError(
            f"In {impossible:,} rows the instrument took a value to which propensity gives "
            "probability 0. It must be the probability that the instrument is 1."
        )
    observed = panel.period >= burn_in
    overlap = observed & (chance < 1)
    score = (z - p) * overlap
    return PathPropensity("known", 0, observed, overlap, panel.period, 1 / chance, score, None)


def _link(kind: str, signed_index: Array) -> tuple[Array, Array, Array]:
    """Return the log probability, and its first and minus its second derivative."""
    if kind == "probit":
        log = log_ndtr(signed_index)
        slope = np.exp(-(signed_index**2) / 2 - log) / np.sqrt(2 * np.pi)
        return log, slope, slope * (slope + signed_index)
    slope = expit(-signed_index)
    return log_expit(signed_index), slope, slope * (1 - slope)


def _newton(
    kind: str, sign: Array, start: Array, strata: Array, design: Array, weights: Array
) -> tuple[Array, Array, _Information]:
    """Maximise the likelihood; return each row's probability and score, and the information.

    `fit_logit` has no probit link, and like statsmodels it would need a dummy per period, and so
    time quadratic in their number.
    """
    index, state = start, _link(kind, sign * start)
    for _ in range(100):
        log, slope, curvature = state
        information = _Information.of(strata, design, weights * curvature)
        gradient = weights * sign * slope
        step = information.solve(gradient)
        if step @ gradient < 1e-18:
            break
        for _ in range(30):
            state = _link(kind, sign * (index + step))
            if weights @ state[0] >= weights @ log - 1e-13:
                break
            step /= 2
        index = index + step
    return np.exp(log), sign * slope, information


def _design(panel: Panel, covariates: Array, past: list[Array], lags: int, weights: Array) -> Array:
    if (2 * covariates.shape[1] + len(past)) * len(weights) > MAX_DESIGN:
        raise DataError("The propensity model is too large. Use fewer covariates or lags.")
    # Where the history is cut short by the panel's start, the covariates stand in for part of it.
    early = covariates * (panel.period < lags)[:, None]
    return standardise(np.column_stack([covariates, early, *past]), weights)


def fit_path_propensity(
    panel: Panel,
    covariates: Array,
    weights: Array,
    adjust: str,
    lags: int,
    history: tuple[str, ...],
    burn_in: int,
) -> PathPropensity:
    """Estimate the propensity given the period, the covariates and ``lags`` periods of history."""
    sample, z = panel.sample, panel.sample.instrument
    assert z is not None
    observed = (panel.run >= np.minimum(lags, panel.period)) & (panel.period >= burn_in)
    if not observed.any():
        raise DataError(f"No row has {lags} earlier period(s) without a gap. Lower lags.")
    past = [panel.lagged(getattr(sample, name), j + 1) for name in history for j in range(lags)]
    strata = panel.period
    if adjust in ("auto", "cells"):
        cells = group_rows([panel.period, sample.cell, *past], len(z))[0]
        copies = observed if sample.freq is None else observed * sample.freq
        counts = np.bincount(2 * cells + z, copies, 2 * cells.max() + 2).reshape(-1, 2)
        size, least = counts.sum(axis=1), counts.min(axis=1)
        # A large cell with one arm lacks overlap, not rows: no model would mend it.
        thin = (size > 0) & (least < _THIN_ARM) & ((least > 0) | (size < 2 * _THIN_ARM))
        starved = size[thin & (least == 0)].sum() / size.sum()
        if adjust == "cells" and starved > 0.5:
            raise DataError(
                f"The periods, histories and covariates form {len(size):,} cells, and "
                f"{starved:.0%} of the sample is in small cells with one value of the instrument. "
                "Use adjust='logit', or fewer lags."
            )
        filled = not starved and size[thin].sum() <= _THIN_SHARE * size.sum()
        if adjust == "cells" or filled or len(size) == len(panel.labels):
            adjust, strata = "cells", cells
        else:
            adjust = "logit"
    arms = np.bincount(2 * strata + z, weights * observed, 2 * strata.max() + 2).reshape(-1, 2)
    both = arms.min(axis=1) > 0
    share = np.divide(arms[:, 1], arms.sum(axis=1), out=np.full(len(arms), 0.5), where=both)
    overlap, p = observed & both[strata], share[strata]
    weights = weights * overlap
    if adjust == "cells" or not overlap.any():
        chance, score = np.where(z == 1, p, 1 - p), z - p
        information = _Information.of(strata, np.empty((len(z), 0)), weights * p * (1 - p))
    else:
        start = (ndtri if adjust == "probit" else logit)(share)[strata]
        design = _design(panel, covariates, past, lags, weights)
        chance, score, information = _newton(adjust, 2 * z - 1, start, strata, design, weights)
        overlap &= chance < 1 - _SEPARATED
    if not overlap.any():
        raise DataError(
            "The period, the history and the covariates predict the instrument perfectly "
            "(separation), so nothing is left to compare. It must vary across entities within "
            "a period, and not be fixed by its own past or by a covariate."
        )
    inverse = 1 / np.where(overlap, chance, 1)
    return PathPropensity(
        adjust, lags, observed, overlap, strata, inverse, score * overlap, information
    )
