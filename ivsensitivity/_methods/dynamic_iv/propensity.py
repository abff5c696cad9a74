"""The probability of each period's instrument given the past: known, by cells, or by a model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import log_ndtr

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.clusters import corrected_units, linked_cells
from ivsensitivity._core.design.jackknife import SmallSample
from ivsensitivity._core.design.newton import fit_binary
from ivsensitivity._core.design.panel import Panel
from ivsensitivity._core.design.panel_checks import check_skewness
from ivsensitivity._core.design.regression import join, standardise, times
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.design.thin import THIN_SHARE, thin_cells
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.inference.joint_test import JointTest, joint_test
from ivsensitivity._core.input.grouping import group_rows
from ivsensitivity._core.limits import MAX_DESIGN

HISTORY = ("instrument", "treatment", "outcome", "covariates")
# The level at which further lags count as predicting the instrument.
OMITTED_LEVEL = 0.001
_FURTHER_LAGS = 3


@dataclass(frozen=True)
class Likelihood:
    """What an estimated propensity's influence needs; X are its regressors."""

    curvature: Array  # C, minus each row's second derivative in the model's index
    lever: Callable[[Array], Array]  # from v to X inv(X'CX) X'v


@dataclass(frozen=True)
class PathPropensity:
    """A fitted first step. Each array has a value per row of the panel."""

    kind: str
    history: tuple[str, ...]
    lags: int
    observed: Array  # the row and the history that it needs are in the sample
    overlap: Array  # observed, and either value of the instrument was possible
    strata: Array
    chance: Array  # the probability of the value that the instrument took; 1 without overlap
    score: Array  # derivative of that log probability in the model's index
    likelihood: Likelihood | None

    def extreme_share(self, weights: Array, limit: float) -> float:
        """Return the share of usable rows whose propensity is within ``limit`` of 0 or 1."""
        extreme = np.minimum(self.chance, 1 - self.chance) < limit
        return float(weights @ (extreme & self.overlap) / (weights @ self.overlap))

    def correction(self, derivative: Array) -> Array | float:
        """Return the first step's influence, given derivatives in each row's -log ``chance``."""
        if self.likelihood is None:
            return 0.0
        return -self.score * self.likelihood.lever(derivative * self.score)

    def omitted(self, panel: Panel, units: Units, weights: Array) -> JointTest:
        """Test whether further lags predict the instrument, given this propensity."""
        lags = range(self.lags + 1, min(self.lags + _FURTHER_LAGS, int(panel.run.max())) + 1)
        influence = np.empty((len(weights), len(lags)), order="F")
        centred = panel.instrument - 0.5
        for index, lag in enumerate(lags):
            column = panel.lagged(centred, lag)
            if self.likelihood is not None:
                column -= self.likelihood.lever(self.likelihood.curvature * column)
                column[np.abs(column) < 1e-6] = 0
            influence[:, index] = self.score * column
        return joint_test(weights @ influence, units.covariance(influence), df=units.df)

    def corrected(self, panel: Panel, units: Units, small_sample: SmallSample) -> Units:
        """Return the units with the correction for few clusters that was asked for."""
        what = f"value of the instrument {panel.sample.info.instrument}"
        sample, weight = panel.sample, self.overlap / self.chance
        if small_sample:
            lever, mass = (2 * panel.instrument - 1) * weight, units.copies @ units.matrix
            copies = np.ones(len(mass)) if sample.freq is None else sample.freq
            check_skewness(sample.outcome, lever, mass, copies, sample.info.outcome)
        cell = self.strata if self.likelihood else None
        grouped = self.kind == "cells" and panel.sample.groups is not None
        return corrected_units(
            units,
            small_sample,
            panel.instrument,
            what,
            weight=weight,
            cell=cell,
            block=linked_cells(units, self.strata) if grouped else None,
        )


def known_propensity(panel: Panel, burn_in: int) -> PathPropensity:
    """Use the sample's ``propensity`` column, the probability that the instrument is 1."""
    column, z = panel.sample.extra["propensity"], panel.instrument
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
    return PathPropensity("known", (), 0, observed, overlap, panel.period, chance, score, None)


def _cells(panel: Panel, past: list[Array], observed: Array, adjust: str) -> Array | None:
    """Return each row's cell of period, covariates and history, or None if a model is needed."""
    sample, z = panel.sample, panel.instrument
    cells = group_rows([panel.period, sample.cell, *past], len(z))[0]
    copies = observed if sample.freq is None else observed * sample.freq
    counts = np.bincount(2 * cells + z, copies, 2 * cells.max() + 2).reshape(-1, 2)
    size, thin = counts.sum(axis=1), thin_cells(counts)
    starved = size[thin & (counts.min(axis=1) == 0)].sum() / size.sum()
    if adjust == "cells" and starved > 0.5:
        raise DataError(
            f"The periods, histories and covariates form {len(size):,} cells, and "
            f"{starved:.0%} of the sample is in small cells with one value of the instrument. "
            "Use adjust='logit', or fewer lags."
        )
    filled = not starved and size[thin].sum() <= THIN_SHARE * size.sum()
    return cells if adjust == "cells" or filled or len(size) == len(panel.labels) else None


def _cell_lever(cells: Array, information: Array, values: Array) -> Array:
    return (np.bincount(cells, values) / np.where(information > 0, information, np.inf))[cells]


def _by_model(
    link: str, z: Array, design: CovariateBasis, weights: Array
) -> tuple[Array, Array, Likelihood]:
    """Fit a logit or probit; return each row's chance and score, and the likelihood."""
    fit, sign = fit_binary(design, z, weights, name="the instrument", link=link), 2 * z - 1
    chance = np.where(fit.separated, 1.0, np.where(z == 1, fit.fitted, 1 - fit.fitted))
    slope, curvature = 1 - chance, chance * (1 - chance)
    if link == "probit":
        index = sign * (design @ fit.params)
        slope = np.exp(-(index**2) / 2 - log_ndtr(index)) / np.sqrt(2 * np.pi)
        curvature = slope * (slope + index)
    return chance, sign * slope, Likelihood(weights * curvature, fit.lever)


def _regressors(
    panel: Panel,
    covariates: CovariateBasis,
    past: list[Array],
    steps: range,
    lags: int,
    weights: Array,
) -> CovariateBasis:
    if ((2 + len(steps)) * covariates.dense.shape[1] + len(past)) * len(weights) > MAX_DESIGN:
        raise DataError("The propensity model is too large. Use fewer covariates or lags.")
    # Where the history is cut short by the panel's start, the covariates stand in for part of it.
    early = times(covariates, 1.0 * (panel.period < lags))
    row = np.arange(len(weights))
    earlier = [times(covariates[row - np.minimum(j, panel.run)], panel.run >= j) for j in steps]
    columns = standardise(join(covariates, early, *earlier, *past)[0], weights)
    return join(columns, panel.period_dummies())[0]


def estimate_propensity(
    panel: Panel,
    covariates: CovariateBasis,
    weights: Array,
    lags: int,
    *,
    adjust: str,
    history: tuple[str, ...],
    burn_in: int,
) -> PathPropensity:
    """Estimate the propensity given the period, the covariates and ``lags`` periods of history."""
    sample, z = panel.sample, panel.instrument
    observed = (panel.run >= np.minimum(lags, panel.period)) & (panel.period >= burn_in)
    if not observed.any():
        raise DataError(f"No row has {lags} earlier period(s) without a gap. Lower lags.")
    steps, named = range(1, lags + 1), [name for name in history if name != "covariates"]
    past = [panel.lagged(getattr(sample, name), j) for name in named for j in steps]
    covariate_steps = steps if "covariates" in history else range(0)
    cells = None
    if adjust in ("auto", "cells"):
        keys = past + [panel.lagged(sample.cell, j) for j in covariate_steps]
        cells = _cells(panel, keys, observed, adjust)
    strata = panel.period if cells is None else cells
    kind = "cells" if cells is not None else "logit" if adjust == "auto" else adjust
    arms = np.bincount(2 * strata + z, weights * observed, 2 * strata.max() + 2).reshape(-1, 2)
    both = arms.min(axis=1) > 0
    overlap = observed & both[strata]
    weights = weights * overlap
    if cells is not None or not overlap.any():
        p = np.divide(arms[:, 1], arms.sum(axis=1), out=np.zeros(len(arms)), where=both)[strata]
        chance, score, curvature = np.where(z == 1, p, 1 - p), z - p, weights * p * (1 - p)
        lever = partial(_cell_lever, strata, np.bincount(strata, curvature))
        likelihood = Likelihood(curvature, lever)
    else:
        design = _regressors(panel, covariates, past, covariate_steps, lags, weights)
        chance, score, likelihood = _by_model(kind, z, design, weights)
        overlap &= chance < 1
    if not overlap.any():
        raise DataError(
            "The period, the history and the covariates predict the instrument perfectly "
            "(separation), so nothing is left to compare. It must vary across entities within "
            "a period, and not be fixed by its own past or by a covariate."
        )
    chance, score = np.where(overlap, chance, 1), score * overlap
    return PathPropensity(kind, history, lags, observed, overlap, strata, chance, score, likelihood)


def search_lags(
    estimate: Callable[[int], PathPropensity], tried: range, panel: Panel, units: Units
) -> PathPropensity:
    """Add lags until no further one predicts the instrument, or the data allow no more."""
    weights = units.copies @ units.matrix
    for lags in tried:
        try:
            propensity = estimate(lags)
        except DataError:
            if lags == tried[0]:
                raise
            break
        if lags == tried[-1] or propensity.omitted(panel, units, weights).pvalue >= OMITTED_LEVEL:
            break
    return propensity
