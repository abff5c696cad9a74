"""Run every fuzzy difference-in-differences estimator that a design supports."""

from dataclasses import replace

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.baseline import WEAK_F
from ivsensitivity._core.design.regression import Estimate, standardise
from ivsensitivity._core.errors import DataError, WeakInstrumentWarning, warn
from ivsensitivity._core.inference.joint_test import JointTest, joint_test
from ivsensitivity._methods.fuzzy_did.control import (
    LEAST_PROBABILITY,
    ControlCurve,
    ControlFunction,
)
from ivsensitivity._methods.fuzzy_did.sieve import SieveCurve, TakeUp, outcome_controls, sieve_curve
from ivsensitivity._methods.fuzzy_did.sieve_basis import Basis, weighted_quantiles
from ivsensitivity._methods.fuzzy_did.tuning import (
    SieveOptions,
    common_support,
    cross_validate,
    distinct_exposures,
    linear_basis,
)
from ivsensitivity._methods.fuzzy_did.two_periods import TwoPeriods
from ivsensitivity._methods.fuzzy_did.wald import (
    DiDRows,
    take_up_change,
    time_corrected_wald,
    wald_did,
)

# The level of the tests that decide what is identified, and what gets a note.
_LEVEL = 0.01
_ABSORBED = (
    "the covariates absorb the exposure or the period. Leave out dummies for the groups or cohorts "
    "that define them: the model has its own exposure and period effects"
)

Curve = SieveCurve | ControlCurve


class DiDEstimation:
    """The estimates, the curve, and a reason for each that does not exist."""

    def __init__(
        self, data: TwoPeriods, options: SieveOptions, control_degree: int, cutoff: float | None
    ) -> None:
        self.units, self.options, self.control_degree = data.units, options, control_degree
        self.estimates: dict[str, Estimate] = {}
        self.absent: dict[str, str] = {}
        self.notes: list[str] = []
        self.curve: Curve | None = None
        # The fit behind the bands: one degree higher where cross-validation chose the degree.
        self.band_curve: Curve | None = None
        self.degrees: tuple[int, int] | None = None
        sample, weights = data.sample, data.units.copies @ data.units.matrix
        assert sample.instrument is not None
        rows = DiDRows(
            sample.outcome - weights @ sample.outcome,
            sample.treatment.astype(float),
            sample.instrument,
            data.post,
            data.covariates,
            weights,
        )
        self._wald(rows)
        self._time_corrected(rows, cutoff)
        self.support = common_support(rows, options.trim)
        inside = (rows.exposure >= self.support[0]) & (rows.exposure <= self.support[1])
        self.trimmed = float(weights @ ~inside)
        reason = self._selection_model(data, replace(rows, weights=weights * inside))
        if reason is not None:
            self.absent.update(dict.fromkeys(("control_function", "ripw", "mte"), reason))
        if not self.estimates or ("wald_did" in self.absent and reason is not None):
            raise DataError(
                f"The first stage is zero: {sample.info.instrument} does not change how "
                f"{sample.info.treatment} moves between the periods, so no effect is identified."
            )
        terms = max(self.degrees or (1,)) + 1 + options.knots
        if data.units.clustered and (clusters := data.units.copies.sum()) <= terms:
            self.notes.append(
                f"{terms} terms in the exposure can fit {clusters} clusters exactly. Standard "
                "errors and bands may then be near zero, and mean nothing."
            )

    def _test(self, estimate: Estimate) -> JointTest:
        influence = estimate.influence.reshape(len(estimate.influence), -1)
        return joint_test(estimate.value, self.units.covariance(influence))

    def _keep(self, name: str, estimate: Estimate | None, reason: str) -> None:
        if estimate is None:
            self.absent[name] = reason
        else:
            self.estimates[name] = estimate

    def _wald(self, rows: DiDRows) -> None:
        fit, scale = wald_did(rows), rows.exposure.std()
        self._keep("wald_did", None if fit is None else fit.effect, "its first stage is zero")
        self.f_statistic = 0.0
        if fit is not None:
            stage = fit.first_stage
            self.f_statistic = self._test(
                Estimate(stage.value * scale, stage.influence * scale)
            ).f_statistic
            if self.f_statistic < WEAK_F:
                note = (
                    f"The first stage is weak or flat (F = {self.f_statistic:.2f}), so the "
                    "estimates and their standard errors are unreliable."
                )
                self.notes.append(note)
                warn(note, WeakInstrumentWarning)

    def _time_corrected(self, rows: DiDRows, cutoff: float | None) -> None:
        z = rows.exposure
        if cutoff is None:
            median = weighted_quantiles(z, rows.weights, np.array([0.5]))[0]
            cutoff = float(min(median, z[z < z.max()].max()))
        elif not z.min() <= cutoff < z.max():
            raise ValueError(
                f"cutoff={cutoff:g} leaves a group empty: the exposure runs from {z.min():g} to "
                f"{z.max():g}, and rows at or below the cutoff are the control group."
            )
        self.cutoff = cutoff
        fit = time_corrected_wald(rows, z > cutoff)
        self._keep(
            "tc_wald",
            None if fit is None else fit[0],
            "it needs a change in the exposed group's take-up, covariates that do not absorb the "
            "period, and controls in both periods with each treatment that the exposed had earlier",
        )
        if fit is None:
            return
        drift = take_up_change(rows, z <= cutoff)
        if (test := self._test(drift)).pvalue < _LEVEL:
            self.notes.append(
                f"The control group's take-up changes by {drift.value:.3f} ({test}), against the "
                "assumption of tc_wald."
            )
        if self._test(fit[1]).f_statistic < WEAK_F:
            self.notes.append("The exposed group's take-up barely changes: tc_wald is unreliable.")

    def _selection_model(self, data: TwoPeriods, rows: DiDRows) -> str | None:
        """Fit the curve and the control function; return the reason if neither exists."""
        count, options = distinct_exposures(rows), self.options
        if count < 2:
            return (
                "no range of exposure is common to both periods and to the treated and untreated "
                "of the later one"
            )
        rows = replace(rows, covariates=standardise(rows.covariates, rows.weights * rows.post))
        linear = linear_basis(rows, self.support, options.knots)
        most = count - 1 - options.knots
        if max(options.degrees or (1,)) > most:
            raise ValueError(
                f"The exposure has {count} values on its common support, which allows degree plus "
                f"knots of at most {count - 1}."
            )
        if options.degrees is not None:
            first = linear.with_degree(options.degrees[0])
        else:
            least = 2 if options.knots else 1  # a linear spline's derivative jumps
            first = cross_validate(data, rows, rows.treatment, rows.covariates, linear, least, most)
        take_up = self._take_up(rows, first, interact=count == 2)
        if take_up is None:
            return _ABSORBED
        if (moved := self._test(take_up.change(take_up.contrasts))).pvalue > _LEVEL:
            return (
                "the first stage is flat. The data do not show, at the 1% level, that the change "
                f"in take-up between the periods depends on the exposure ({moved})"
            )
        if count == 2:
            self._binary_curve(self._control_function(take_up, linear))
            return None
        if options.degrees is not None:
            second = linear.with_degree(options.degrees[1])
        else:
            controls = outcome_controls(take_up)
            second = cross_validate(
                data, rows, rows.outcome, controls, linear, first.degree + 1, most
            )
        self.degrees = (first.degree, second.degree)
        self.curve = self.band_curve = sieve_curve(take_up, second)
        if options.degrees is None:
            first, second = (b.with_degree(min(b.degree + 1, most)) for b in (first, second))
            self.band_curve = sieve_curve(TakeUp(rows, first), second) or self.curve
        if self.curve is None:
            self.absent["mte"] = _ABSORBED
        self._check_earlier(take_up)
        self._control_function(take_up, second)
        return None

    @staticmethod
    def _take_up(rows: DiDRows, basis: Basis, *, interact: bool) -> TakeUp | None:
        """Fit the first stage, with each covariate's slope by exposure if that can be had."""
        for crossed in dict.fromkeys((interact, False)):
            take_up = TakeUp(rows, basis, interact=crossed)
            levels = take_up.select(np.eye(basis.size))
            earlier, later = take_up.earlier.gram, take_up.later.gram
            if later.estimates(levels) and earlier.estimates(take_up.contrasts):
                return take_up
        return None

    def _check_earlier(self, take_up: TakeUp) -> None:
        earlier, contrasts = take_up.earlier, take_up.contrasts
        test = self._test(Estimate(contrasts @ earlier.coef, earlier.influence(contrasts)))
        if test.pvalue < _LEVEL:
            self.notes.append(
                f"Take-up already depends on the exposure in the earlier period ({test}). "
                "The curve and wald_did then mix in earlier effects."
            )

    def _control_function(self, take_up: TakeUp, basis: Basis) -> ControlFunction:
        control = ControlFunction(take_up, basis, self.control_degree)
        reason = "the propensity takes too few values for the control function"
        self._keep("control_function", control.late(), reason)
        self._keep("ripw", control.ripw(take_up), reason)
        p, weights = take_up.propensity, take_up.rows.weights
        extreme: Array = np.minimum(p, 1 - p) < LEAST_PROBABILITY
        if "ripw" in self.estimates and (share := weights @ extreme / weights.sum()) > 0.01:
            self.notes.append(
                f"For {share:.0%} of the sample the fitted take-up is outside "
                f"[{LEAST_PROBABILITY}, {1 - LEAST_PROBABILITY}], where ripw cannot reweight."
            )
        return control

    def _binary_curve(self, control: ControlFunction) -> None:
        """Take the curve from the control function, if covariates move the propensity."""
        take_up = control.take_up
        slopes = np.eye(take_up.design.shape[1])[take_up.basis.size :]
        later = take_up.later
        if slopes.size and (
            self._test(Estimate(slopes @ later.coef, later.influence(slopes))).pvalue < _LEVEL
        ):
            self.curve = self.band_curve = control.curve()
        if self.curve is None:
            self.absent["mte"] = (
                "the exposure is binary and nothing else moves the propensity, so the data show "
                "one average effect and no slope. A curve needs an exposure with more values, or "
                "covariates that shift take-up"
            )
