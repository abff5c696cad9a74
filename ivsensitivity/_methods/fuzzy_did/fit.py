"""Run every fuzzy difference-in-differences estimator that a design supports."""

from dataclasses import dataclass, field, replace

import numpy as np

from ivsensitivity._core.design.baseline import WEAK_F
from ivsensitivity._core.design.regression import Estimate, stack
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.errors import (
    DataError,
    OverlapWarning,
    SmallSampleWarning,
    WeakInstrumentWarning,
    warn,
)
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._methods.fuzzy_did.clusters import correct, load_caution, split_correction
from ivsensitivity._methods.fuzzy_did.control import LEAST_PROBABILITY
from ivsensitivity._methods.fuzzy_did.levels import selection_rows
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

_FEW_VALUES = "the propensity takes too few values for the control function"

# Each estimate by name, or the reason that it does not exist.
Found = dict[str, Estimate | str]


@dataclass(frozen=True)
class DiDFit:
    """The estimates and the curve, and a reason for each that does not exist."""

    data: TwoPeriods
    units: Units  # with the correction for few clusters
    options: DiDOptions
    estimates: Estimates
    absent: dict[str, str]
    first_stage: float  # of wald_did, per standard deviation of the exposure
    f_statistic: float
    cutoff: float
    support: tuple[float, float]
    trimmed: float  # the share of the sample outside it
    selection: SelectionModel | None
    curve: Curve | None  # at mean covariates
    cautions: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def degrees(self) -> tuple[int, int] | None:
        """The degrees of the first stage and the outcome, unless the exposure is binary."""
        if self.selection is None or self.selection.exposures == 2:
            return None
        return self.selection.take_up_basis.degree, self.selection.outcome_basis.degree


@dataclass
class _Remarks:
    """What a fit has to say, gathered as it runs."""

    cautions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def warn(self, text: str, category: type[Warning]) -> None:
        if text:
            self.cautions.append(text)
            warn(text, category)


def _time_corrected(
    rows: DiDRows, cutoff: float, units: Units | None, said: _Remarks
) -> Estimate | str:
    fit = time_corrected_wald(rows, rows.exposure > cutoff)
    if fit is None:
        return (
            "it needs a change in the exposed group's take-up, covariates that do not absorb the "
            "period, and controls in both periods with each treatment that the exposed had earlier"
        )
    if units is None:
        return Estimate(fit[0].value, fit[0].influence * np.nan)
    drift = take_up_change(rows, rows.exposure <= cutoff)
    # No warning: most designs are not meant for this ratio, and the others stay valid.
    if (test := zero_test(drift, units)).pvalue < LEVEL:
        said.cautions.append(
            f"Do not rely on tc_wald. The control group's take-up changes by {drift.value:.3f} "
            f"({test}), against the assumption of tc_wald."
        )
    if zero_test(fit[1], units).f_statistic < WEAK_F:
        said.cautions.append("The exposed group's take-up barely changes: tc_wald is unreliable.")
    return fit[0]


def _averages(model: SelectionModel, take_up: TakeUp, said: _Remarks) -> Found:
    """Estimate the two average effects of the selection model."""
    control = model.control_function(take_up)
    ripw, p, weights = control.ripw(take_up), take_up.propensity, model.rows.weights
    share = weights @ (np.minimum(p, 1 - p) < LEAST_PROBABILITY) / weights.sum()
    if ripw and share > 0.01:
        said.notes.append(
            f"For {share:.0%} of the sample the fitted take-up is outside "
            f"[{LEAST_PROBABILITY}, {1 - LEAST_PROBABILITY}], where ripw cannot reweight."
        )
    return {"control_function": control.late() or _FEW_VALUES, "ripw": ripw or _FEW_VALUES}


def _selection(
    data: TwoPeriods,
    rows: DiDRows,
    support: tuple[float, float],
    options: DiDOptions,
    units: Units,
    said: _Remarks,
) -> tuple[SelectionModel | None, Curve | None, Found]:
    """Fit the selection model on rows whose weights are zero outside the support."""
    kept, left_out = selection_rows(data.sample, rows.post, rows.weights)
    # The choice of model ignores the jackknife, so that small_sample changes no estimate.
    plain = replace(rows, weights=rows.weights * kept, leave_out=None)
    specified = specify(data, plain, support, options)
    if isinstance(specified, str):
        return None, None, dict.fromkeys(("control_function", "ripw", "mte"), specified)
    model, take_up = specified
    has_curve = model.exposures > 2 or covariates_move(take_up, data.units)
    if rows.leave_out is not None or options.logit:
        model = replace(model, rows=replace(model.rows, leave_out=rows.leave_out))
        take_up = model.take_up()
    said.warn(left_out, OverlapWarning)
    # Beside the standard error, the bias from a first stage with k columns grows as k / sqrt(n).
    if (width := rows.covariates.width) ** 2 > (nobs := int(data.copies.sum())):
        said.warn(
            f"The covariates' {width:,} columns are many for {nobs:,} observations, so noise in "
            "fitted take-up can bias the curve, control_function and ripw by more than their "
            "standard errors. Merge levels, or rely on wald_did.",
            SmallSampleWarning,
        )
    said.warn(load_caution(rows, units), SmallSampleWarning)
    found = _averages(model, take_up, said)
    curve = model.curve(model.rows.later_means, take_up) if has_curve else None
    if curve is None:
        found["mte"] = (
            BINARY if model.exposures == 2 else ABSORBED if model.has_sieve else _FEW_VALUES
        )
    return model, curve, found


def fit_did(data: TwoPeriods, options: DiDOptions) -> DiDFit:
    """Estimate the four average effects and the curve."""
    rows, info, said = data.rows(), data.sample.info, _Remarks()
    units = correct(data, rows, options.small_sample)
    if np.isfinite(units.df):
        rows = replace(rows, leave_out=data.leave_out)
    wald = wald_did(rows)
    f_statistic = zero_test(wald.first_stage, units).f_statistic if wald else 0.0
    if wald and f_statistic < WEAK_F:
        said.warn(
            f"The first stage is weak or flat (F = {f_statistic:.2f}), so the estimates and their "
            "standard errors are unreliable.",
            WeakInstrumentWarning,
        )
    cutoff, support = control_cutoff(rows, options.cutoff), common_support(rows, options.trim)
    found: Found = {"wald_did": wald.effect if wald else "its first stage is zero"}
    split = split_correction(units, rows, rows.exposure > cutoff) if options.small_sample else units
    if split is None:
        said.warn(
            "One side of the cutoff has a single cluster, so tc_wald has no standard error.",
            SmallSampleWarning,
        )
    own = replace(rows, leave_out=data.leave_out) if split and np.isfinite(split.df) else rows
    found["tc_wald"] = _time_corrected(own, cutoff, split, said)
    inside = (rows.exposure >= support[0]) & (rows.exposure <= support[1])
    trimmed = replace(rows, weights=rows.weights * inside)
    selection, curve, averages = _selection(data, trimmed, support, options, units, said)
    found |= averages
    kept = {name: value for name, value in found.items() if isinstance(value, Estimate)}
    if not kept or not (wald or selection):
        raise DataError(
            f"The first stage is zero: {info.instrument} does not change how "
            f"{info.treatment} moves between the periods, so no effect is identified."
            + " If a covariate fixes both the exposure and the period, leave it out."
            * bool(info.covariates)
        )
    terms = 1 + options.knots + (selection.outcome_basis.degree if selection else 1)
    if units.clustered and (clusters := units.copies.sum()) <= terms:
        said.warn(
            f"{terms} terms in the exposure can fit {clusters} clusters exactly. Standard "
            "errors and bands may then be near zero, and mean nothing.",
            SmallSampleWarning,
        )
    elif selection and max(options.degrees or (1,)) > selection.most:
        said.warn(
            "These degrees fit a cluster or observation that alone has its exposure exactly. "
            "Standard errors and bands may then be near zero, and mean nothing. Lower them.",
            SmallSampleWarning,
        )
    joint = stack(list(kept.values()))
    params = dict(zip(kept, joint.value.tolist(), strict=True))
    df = np.array([(split or units if name == "tc_wald" else units).df for name in kept])
    return DiDFit(
        data=data,
        units=units,
        options=options,
        estimates=Estimates(params, units.covariance(joint.influence), int(data.copies.sum()), df),
        absent={name: value for name, value in found.items() if isinstance(value, str)},
        first_stage=float(wald.first_stage.value) if wald else 0.0,
        f_statistic=f_statistic,
        cutoff=cutoff,
        support=support,
        trimmed=float(rows.weights @ ~inside),
        selection=selection,
        curve=curve,
        cautions=tuple(said.cautions),
        notes=tuple(said.notes),
    )
