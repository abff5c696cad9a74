"""Run every fuzzy difference-in-differences estimator that a design supports."""

from dataclasses import dataclass, replace

import numpy as np

from ivsensitivity._core.design.baseline import WEAK_F
from ivsensitivity._core.design.regression import Estimate, stack
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.errors import DataError, WeakInstrumentWarning, warn
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._methods.fuzzy_did.control import LEAST_PROBABILITY
from ivsensitivity._methods.fuzzy_did.rows import DiDRows
from ivsensitivity._methods.fuzzy_did.selection import (
    ABSORBED,
    BINARY,
    LEVEL,
    Curve,
    SelectionModel,
    covariates_move,
    specify,
    zero_test,
)
from ivsensitivity._methods.fuzzy_did.take_up import TakeUp
from ivsensitivity._methods.fuzzy_did.tuning import DiDOptions, common_support, control_cutoff
from ivsensitivity._methods.fuzzy_did.two_periods import TwoPeriods
from ivsensitivity._methods.fuzzy_did.wald import take_up_change, time_corrected_wald, wald_did

# Each estimate by name, or the reason that it does not exist.
Found = dict[str, Estimate | str]


@dataclass(frozen=True)
class DiDFit:
    """The estimates and the curve, and a reason for each that does not exist."""

    data: TwoPeriods
    options: DiDOptions
    estimates: Estimates
    absent: dict[str, str]
    f_statistic: float
    cutoff: float
    support: tuple[float, float]
    trimmed: float  # the share of the sample outside it
    selection: SelectionModel | None
    curve: Curve | None  # at mean covariates
    notes: tuple[str, ...]

    @property
    def degrees(self) -> tuple[int, int] | None:
        """The degrees of the sieve's first stage and outcome, if there is a sieve."""
        if self.selection is None or not self.selection.has_sieve:
            return None
        return self.selection.take_up_basis.degree, self.selection.outcome_basis.degree


def _time_corrected(rows: DiDRows, cutoff: float, units: Units, notes: list[str]) -> Estimate | str:
    fit = time_corrected_wald(rows, rows.exposure > cutoff)
    if fit is None:
        return (
            "it needs a change in the exposed group's take-up, covariates that do not absorb the "
            "period, and controls in both periods with each treatment that the exposed had earlier"
        )
    drift = take_up_change(rows, rows.exposure <= cutoff)
    if (test := zero_test(drift, units)).pvalue < LEVEL:
        notes.append(
            f"The control group's take-up changes by {drift.value:.3f} ({test}), against the "
            "assumption of tc_wald."
        )
    if zero_test(fit[1], units).f_statistic < WEAK_F:
        notes.append("The exposed group's take-up barely changes: tc_wald is unreliable.")
    return fit[0]


def _averages(model: SelectionModel, take_up: TakeUp, units: Units, notes: list[str]) -> Found:
    """Estimate the two average effects of the selection model."""
    if model.has_sieve:
        test = zero_test(take_up.earlier.estimate(take_up.contrasts), units)
        if test.pvalue < LEVEL:
            notes.append(
                f"Take-up already depends on the exposure in the earlier period ({test}). "
                "The curve and wald_did then mix in earlier effects."
            )
    control = model.control_function(take_up)
    ripw, p, weights = control.ripw(take_up), take_up.propensity, model.rows.weights
    share = weights @ (np.minimum(p, 1 - p) < LEAST_PROBABILITY) / weights.sum()
    if ripw and share > 0.01:
        notes.append(
            f"For {share:.0%} of the sample the fitted take-up is outside "
            f"[{LEAST_PROBABILITY}, {1 - LEAST_PROBABILITY}], where ripw cannot reweight."
        )
    reason = "the propensity takes too few values for the control function"
    return {"control_function": control.late() or reason, "ripw": ripw or reason}


def fit_did(data: TwoPeriods, options: DiDOptions) -> DiDFit:
    """Estimate the four average effects and the curve."""
    rows, units, info = data.rows(), data.units, data.sample.info
    notes: list[str] = []
    wald = wald_did(rows)
    f_statistic = zero_test(wald.first_stage, units).f_statistic if wald else 0.0
    if wald and f_statistic < WEAK_F:
        notes.append(
            f"The first stage is weak or flat (F = {f_statistic:.2f}), so the estimates and their "
            "standard errors are unreliable."
        )
        warn(notes[-1], WeakInstrumentWarning)
    cutoff, support = control_cutoff(rows, options.cutoff), common_support(rows, options.trim)
    found: Found = {"wald_did": wald.effect if wald else "its first stage is zero"}
    found["tc_wald"] = _time_corrected(rows, cutoff, units, notes)

    inside = (rows.exposure >= support[0]) & (rows.exposure <= support[1])
    specified = specify(data, replace(rows, weights=rows.weights * inside), support, options)
    selection = curve = None
    if isinstance(specified, str):
        if wald is None:
            raise DataError(
                f"The first stage is zero: {info.instrument} does not change how "
                f"{info.treatment} moves between the periods, so no effect is identified."
            )
        found |= dict.fromkeys(("control_function", "ripw", "mte"), specified)
    else:
        selection, take_up = specified
        found |= _averages(selection, take_up, units, notes)
        if selection.has_sieve or covariates_move(take_up, units):
            curve = selection.curve(selection.rows.later_means, take_up)
        if curve is None:
            found["mte"] = ABSORBED if selection.has_sieve else BINARY

    kept = {name: value for name, value in found.items() if isinstance(value, Estimate)}
    absent = {name: value for name, value in found.items() if isinstance(value, str)}
    if not kept:
        raise DataError(f"No effect is identified: {absent['control_function']}.")
    joint = stack(list(kept.values()))
    params = dict(zip(kept, joint.value.tolist(), strict=True))
    covariance, nobs = units.covariance(joint.influence), int(data.copies.sum())
    estimates, trimmed = Estimates(params, covariance, nobs, units.df), rows.weights @ ~inside
    terms = 1 + options.knots + (selection.outcome_basis.degree if selection else 1)
    if units.clustered and (clusters := units.copies.sum()) <= terms:
        notes.append(
            f"{terms} terms in the exposure can fit {clusters} clusters exactly. Standard "
            "errors and bands may then be near zero, and mean nothing."
        )
    return DiDFit(
        data,
        options,
        estimates,
        absent,
        f_statistic,
        cutoff,
        support,
        trimmed,
        selection,
        curve,
        tuple(notes),
    )
