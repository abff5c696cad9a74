"""Count the clusters that a fuzzy design has in effect, and decide on the correction."""

from dataclasses import replace

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.clusters import corrected_units
from ivsensitivity._core.design.jackknife import (
    FEW_EFFECTIVE,
    Correction,
    SmallSample,
    effective_count,
)
from ivsensitivity._core.design.panel_checks import check_skewness
from ivsensitivity._core.design.regression import demean
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.errors import DataError
from ivsensitivity._methods.fuzzy_did.basis import ExposureBasis
from ivsensitivity._methods.fuzzy_did.rows import DiDRows
from ivsensitivity._methods.fuzzy_did.two_periods import TwoPeriods

# Residuals then lose a tenth of their variance between clusters to the covariates.
_HIGH_LOAD = 0.1
_HEAVY_LOAD = 0.25


def covariate_load(rows: DiDRows, units: Units) -> float:
    """Return the share of the differences between clusters that the covariates can fit.

    Dummies for the clusters themselves count as none: the Wald ratios difference them out.
    """
    matrix, copies, covariates = units.matrix, units.copies, rows.covariates
    if not (units.clustered and covariates.width):
        return 0.0
    weight, size = copies / matrix.sum(axis=1), len(copies)
    centred = covariates.dense - rows.weights @ covariates.dense
    sums = matrix @ centred
    total = np.linalg.pinv((centred.T * rows.weights) @ centred, hermitian=True)
    between = np.linalg.eigvals(total @ (sums.T * weight) @ sums).real
    if covariates.levels is not None:
        levels = covariates.levels
        shares = weight @ (matrix @ levels).power(2) / (rows.weights @ levels.power(2) + 1e-300)
        between = np.r_[between, shares]
    columns = int(np.count_nonzero(between > 0.9))
    return 0.0 if columns >= size - 1 else columns / int(copies.sum())


def load_caution(rows: DiDRows, units: Units) -> str:
    """Say if the covariates take more of the clusters' variation than the jackknife restores."""
    load = covariate_load(rows, units)
    if load <= (_HEAVY_LOAD if rows.covariates.levels is None else _HIGH_LOAD):
        return ""
    return (
        f"The covariates have {load * units.copies.sum():.0f} columns that are constant within "
        f"the {units.copies.sum():,} clusters, so the standard errors of the curve, "
        "control_function and ripw may be too small. Use fewer such covariates, or wider clusters."
    )


def _by_period(units: Units, rows: DiDRows, values: Array) -> Array:
    """Return each unit's weighted total ``[unit, period]``."""
    return np.array([units.matrix @ (values * (rows.post == t)) for t in (0, 1)]).T


def band_correction(units: Units, rows: DiDRows, basis: ExposureBasis, points: Array) -> Units:
    """Return the units with the correction that a curve needs at its worst point.

    A slope near an end of the support rests on far fewer units than an average effect does.
    """
    design = CovariateBasis(basis(rows.exposure))
    ends = basis(np.quantile(points, [0, 0.5, 1]), 1)
    levers = (design @ (design.inverse_gram(rows.weights) @ ends.T)).T * (rows.weights > 0)
    mass = _by_period(units, rows, np.ones(len(design)))
    effective = min(
        effective_count(np.sum(mass * _by_period(units, rows, lever**2), axis=1), units.copies)
        for lever in levers
    )
    if effective >= FEW_EFFECTIVE:
        return units
    effective = min(effective, units.df + 1)
    correction = Correction(int(units.copies.sum()), effective, True, units.clustered)
    return replace(units, correction=correction)


def split_correction(units: Units, rows: DiDRows, exposed: Array) -> Units | None:
    """Return the units with the correction that a contrast of two groups of rows needs.

    A cutoff can leave one group to a few clusters. If it leaves a single one, return None.
    """
    mass = np.hstack([_by_period(units, rows, side) for side in (exposed, ~exposed)])
    if not units.clustered or not mass.any(axis=0).all():
        return units
    if np.count_nonzero(mass, axis=0).min() < 2:
        return None
    variances = np.sum((mass / (units.copies @ mass)) ** 2, axis=1)
    effective = effective_count(variances, units.copies)
    if effective >= min(FEW_EFFECTIVE, units.df + 1) - 1e-6:
        return units
    return replace(units, correction=Correction(int(units.copies.sum()), effective, True, True))


def correct(data: TwoPeriods, rows: DiDRows, small_sample: SmallSample) -> Units:
    """Return units that say whether the jackknife runs, and with how many degrees of freedom."""
    units, name = data.units, data.sample.info.instrument
    period = rows.post.astype(np.intp)
    centred = demean(rows.exposure / rows.exposure.std(), period, rows.weights)
    if small_sample:
        lever, sample = centred * (2 * rows.post - 1), data.sample
        check_skewness(sample.outcome, lever, rows.weights, data.copies, sample.info.outcome)
    if not units.clustered and small_sample is not True:
        what = f"side of the mean of the exposure {name}, in one period,"
        arm = 2 * period + (centred > 0)
        return corrected_units(units, small_sample, arm, what, weight=np.abs(centred))

    mass, first, second = (_by_period(units, rows, centred**power) for power in range(3))
    whole, spread = units.copies @ mass, units.copies @ second
    # Without one unit, each period's mass times its sum of squared deviations in the exposure.
    left = (whole - mass) * (spread - second) - first**2
    if small_sample and (left <= 1e-10 * whole * spread).any():
        unit = "cluster" if units.clustered else "observation"
        raise DataError(
            f"Without one {unit} the exposure {name} is constant in a period, so its effect cannot "
            f"be told from that {unit}'s own luck, and no standard error is valid. For the "
            "estimates alone, use fit(small_sample=False) and ignore the standard errors."
        )
    # Were a cluster's errors the same within a period, this would be its part of the variance.
    variances = np.sum(mass * second / spread**2, axis=1)
    effective, count = effective_count(variances, units.copies), int(units.copies.sum())
    # A slope across clusters shrinks their residuals more than a mean does, so it needs more.
    is_slope = np.any((rows.exposure > rows.exposure.min()) & (rows.exposure < rows.exposure.max()))
    is_slope &= np.sum(units.copies @ (first**2 / np.maximum(mass, 1e-300))) > spread.sum() / 2
    needed = small_sample == "auto" and (
        bool(is_slope and effective < 2 * FEW_EFFECTIVE) or covariate_load(rows, units) > _HIGH_LOAD
    )
    correction = Correction.choose(small_sample, count, effective, units.clustered, needed=needed)
    return replace(units, correction=correction)
