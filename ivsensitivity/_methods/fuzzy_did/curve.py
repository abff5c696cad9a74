"""The marginal treatment effect at a user's points, and its bands."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.errors import (
    DataError,
    OverlapWarning,
    WeakInstrumentWarning,
    check_choice,
    warn,
)
from ivsensitivity._core.inference.bands import sup_t_widths, upper_quantile
from ivsensitivity._core.inference.resampling import Bootstrap, LinearSampler
from ivsensitivity._core.limits import MAX_GRID, MAX_POINTS
from ivsensitivity._core.report.summary import number
from ivsensitivity._methods.fuzzy_did.clusters import band_correction
from ivsensitivity._methods.fuzzy_did.covariate_values import column_values
from ivsensitivity._methods.fuzzy_did.fit import DiDFit
from ivsensitivity._methods.fuzzy_did.mte_band import MTEBand
from ivsensitivity._methods.fuzzy_did.selection import Curve, SelectionModel
from ivsensitivity._methods.fuzzy_did.sieve import SieveCurve

_DEFAULT_POINTS = 41


@dataclass(frozen=True)
class _Request:
    """Which curve a user asked for."""

    model: SelectionModel
    covariates: Array
    local: bool
    curve: Curve
    label: str  # for a plot


def _requested(fit: DiDFit, covariates: Any, method: str) -> _Request:
    local, model = check_choice("method", method, ("did", "local_iv")) == "local_iv", fit.selection
    if model is None or fit.curve is None:
        raise DataError(
            f"The MTE curve is not identified: {fit.absent['mte']}. The estimators that "
            f"still apply are in params: {', '.join(fit.estimates.params)}."
        )
    if local and not model.has_sieve:
        raise ValueError(
            "method='local_iv' is a ratio of the sieve's derivatives. It needs an exposure with "
            "more than two values, and the default adjust='auto'."
        )
    values = model.rows.later_means
    label = "Local IV estimate for " if local else "Marginal treatment effect on "
    label += fit.data.sample.info.outcome
    if covariates is not None:
        values = column_values(fit.data.sample, model.rows, covariates)
        label += "\nat " + ", ".join(f"{name} = {value}" for name, value in covariates.items())
    curve = fit.curve if covariates is None and not local else model.curve(values, local=local)
    if curve is None:
        raise DataError(
            "The MTE curve is not identified at these covariates: the rows like them lack a "
            "period, a treatment, or variation in the exposure."
        )
    return _Request(model, values, local, curve, label)


def _read_points(at: Any, support: tuple[float, float], most: int) -> tuple[Array, Array]:
    """Return the exposures, and which of them lie in the support."""
    low, high = support
    if at is None:
        at = np.linspace(low, high, _DEFAULT_POINTS)
    try:
        points = np.array(at, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise TypeError(f"at must be exposures, as numbers; got {at!r}.") from None
    if points.ndim != 1 or not 0 < points.size <= most or not np.isfinite(points).all():
        raise ValueError(f"at must be a flat list of 1 to {most:,} finite exposures.")
    inside = (points >= low) & (points <= high)
    where = f"outside the exposure's common support, [{number(low)}, {number(high)}]"
    if not inside.any():
        raise ValueError(f"Every point of at is {where}. fit(trim=0) gives the widest.")
    if not inside.all():
        warn(
            f"{int((~inside).sum())} point(s) of at are {where}, and get NaN. fit(trim=0) "
            "gives the widest support.",
            OverlapWarning,
        )
    return points, inside


def standard_errors(units: Units, curve: Curve, gradient: Array) -> Array:
    """Return those of functions of a curve's coefficients, with a row of ``gradient`` each."""
    covariance = units.covariance(curve.coefficients.influence)
    return np.sqrt(np.maximum(np.sum(gradient @ covariance * gradient, axis=1), 0))


def flat_note(units: Units, curve: Curve, points: Array) -> str:
    """Describe the points at which the ratio's denominator may be zero."""
    if not isinstance(curve, SieveCurve):
        return ""
    slope, gradient = curve.slope(points)
    flat = points[np.abs(slope) <= 2 * standard_errors(units, curve, gradient)]
    if not flat.size:
        return ""
    return (
        f"The first stage's slope is within two standard errors of zero at {flat.size} of "
        f"{points.size} exposures (the least is {number(flat.min())}, the greatest "
        f"{number(flat.max())}). The MTE is unreliable there."
    )


def _values(curve: Curve, points: Array, inside: Array) -> Array:
    """Return the propensity and the effect, ``[2, point]``."""
    return np.where(inside, [curve.propensity(points), curve.mte(points)[0]], np.nan)


def mte_table(fit: DiDFit, at: Any, covariates: Any, method: str) -> tuple[pd.DataFrame, str]:
    """Tabulate the curve; also return its label for a plot."""
    asked = _requested(fit, covariates, method)
    points, inside = _read_points(at, fit.support, MAX_POINTS)
    if note := flat_note(fit.units, asked.curve, points[inside]):
        warn(note, WeakInstrumentWarning)
    index = pd.Index(points, name=fit.data.sample.info.instrument)
    return pd.DataFrame(
        _values(asked.curve, points, inside).T, index, ["propensity", "mte"]
    ), asked.label


def mte_band(fit: DiDFit, at: Any, covariates: Any, method: str, bootstrap: Bootstrap) -> MTEBand:
    """Put a pointwise and a uniform band round the curve."""
    asked = _requested(fit, covariates, method)
    points, inside = _read_points(at, fit.support, MAX_GRID)
    bootstrap.check_size(len(points))
    units, alpha, model = fit.units, bootstrap.alpha, asked.model.undersmoothed() or asked.model
    if fit.options.small_sample and model.has_sieve:
        units = band_correction(units, model.rows, model.outcome_basis, points[inside])
        if np.isfinite(units.df):
            model = replace(model, rows=replace(model.rows, leave_out=fit.data.leave_out))
    centred = model.curve(asked.covariates, local=asked.local) or asked.curve
    if note := flat_note(fit.units, asked.curve, points[inside]):
        warn(note, WeakInstrumentWarning)
    centre, gradient = centred.mte(points)
    se = standard_errors(units, centred, gradient)
    sampler = LinearSampler.of(units, np.zeros(gradient.shape[1]), centred.coefficients.influence)
    scaled = (gradient / np.where(se > 0, se, np.inf)[:, None])[inside]
    ratios = np.abs(bootstrap.draws(sampler, np.asarray) @ scaled.T)
    pointwise = np.zeros(len(points))
    pointwise[inside] = upper_quantile(ratios, 1 - alpha)
    uniform = sup_t_widths(ratios, np.ones(len(scaled)), alpha)[0]
    propensity, estimate = _values(asked.curve, points, inside)
    lower, least = (np.minimum(centre - k * se, estimate) for k in (pointwise, uniform))
    upper, most = (np.maximum(centre + k * se, estimate) for k in (pointwise, uniform))
    names = (str(fit.data.sample.info.instrument), asked.label)
    return MTEBand(points, propensity, estimate, lower, upper, least, most, alpha, names)
