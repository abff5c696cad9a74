"""Specify the selection model behind the curve, the control function and the reweighting."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.regression import Estimate, join, standardise
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.inference.joint_test import JointTest, joint_test
from ivsensitivity._methods.fuzzy_did.basis import ExposureBasis
from ivsensitivity._methods.fuzzy_did.control import (
    LEAST_PROBABILITY,
    ControlCurve,
    ControlFunction,
)
from ivsensitivity._methods.fuzzy_did.cross_validation import cross_validate
from ivsensitivity._methods.fuzzy_did.rows import DiDRows
from ivsensitivity._methods.fuzzy_did.sieve import SieveCurve, outcome_controls, sieve_curve
from ivsensitivity._methods.fuzzy_did.take_up import TakeUp
from ivsensitivity._methods.fuzzy_did.tuning import (
    DiDOptions,
    distinct_exposures,
    has_lone_exposure,
    linear_basis,
)
from ivsensitivity._methods.fuzzy_did.two_periods import TwoPeriods

# The level of the tests that decide what is identified, and what gets a note.
LEVEL = 0.01
_MANY_EXPOSURES = 50  # far more than any degree could fit exactly
ABSORBED = (
    "the covariates absorb the exposure or the period. Leave out dummies for the groups or cohorts "
    "that define them: the model has its own exposure and period effects"
)
BINARY = (
    "the exposure is binary and nothing else moves the propensity, so the data show one average "
    "effect and no slope. A curve needs an exposure with more values, or covariates that shift "
    "take-up"
)

Curve = SieveCurve | ControlCurve


def zero_test(estimate: Estimate, units: Units) -> JointTest:
    """Test that estimates of order one are all zero."""
    influence = estimate.influence.reshape(len(estimate.influence), -1)
    return joint_test(estimate.value, units.covariance(influence), df=units.df)


@dataclass(frozen=True)
class SelectionModel:
    """The rows on the common support and the chosen bases, from which any curve can be fitted."""

    rows: DiDRows
    options: DiDOptions
    take_up_basis: ExposureBasis
    outcome_basis: ExposureBasis
    interact: bool
    exposures: int  # how many distinct values
    most: int  # the highest degree at which every cluster or observation keeps a residual

    @property
    def has_sieve(self) -> bool:
        """Whether the curve is the sieve's rather than the control function's."""
        return self.exposures > 2 and not self.options.logit

    def take_up(self) -> TakeUp:
        """Fit the first stage."""
        return TakeUp(
            self.rows, self.take_up_basis, interact=self.interact, logit=self.options.logit
        )

    def control_function(self, take_up: TakeUp, degree: int | None = None) -> ControlFunction:
        """Fit the switching regression. Its exposure effects are a nuisance, so kept flexible."""
        basis = (self.undersmoothed() or self).outcome_basis
        return ControlFunction(take_up, basis, degree or self.options.control_degree)

    def curve(
        self, covariates: Array, take_up: TakeUp | None = None, *, local: bool = False
    ) -> Curve | None:
        """Fit the curve at these covariate values, if the data determine it; see `sieve_curve`."""
        take_up = take_up or self.take_up()
        if self.has_sieve:
            return sieve_curve(take_up, self.outcome_basis, covariates, local=local)
        return self.control_function(take_up).curve(covariates)

    def undersmoothed(self) -> "SelectionModel | None":
        """Return the model one degree higher, if cross-validation chose a sieve's degrees."""
        if self.options.degrees or not self.has_sieve:
            return None
        first, second = (
            basis.with_degree(min(basis.degree + 1, self.most))
            for basis in (self.take_up_basis, self.outcome_basis)
        )
        return replace(self, take_up_basis=first, outcome_basis=second)


def _identified_take_up(rows: DiDRows, basis: ExposureBasis, interact: bool) -> TakeUp | None:
    """Fit the first stage, with each covariate's slope by exposure if that can be had."""
    for crossed in dict.fromkeys((interact, False)):
        take_up = TakeUp(rows, basis, interact=crossed)
        levels, contrasts = take_up.levels(rows.later_means), take_up.contrasts
        if take_up.later.identifies(levels) and take_up.earlier.identifies(contrasts):
            return take_up
    return None


def _logit_basis(
    data: TwoPeriods, rows: DiDRows, linear: ExposureBasis, most: int
) -> ExposureBasis:
    """Choose the degree of a logit's index, by cross-validating one Newton step from the least."""
    least = min(2 if linear.knots else 1, most)
    start = TakeUp(rows, linear.with_degree(least), logit=True)
    precision = np.maximum(start.slope, LEAST_PROBABILITY**2)
    step = (rows.treatment - start.propensity) / precision
    return cross_validate(data, rows, step, rows.covariates, linear, least, most, precision)


def specify(
    data: TwoPeriods, rows: DiDRows, support: tuple[float, float], options: DiDOptions
) -> tuple[SelectionModel, TakeUp] | str:
    """Choose the bases. Return the model and its linear first stage, or why there is none."""
    count, degrees = distinct_exposures(rows), options.degrees
    if count < 2:
        return (
            "no range of exposure is common to both periods and to the treated and untreated "
            "of the later one"
        )
    rows = replace(rows, covariates=standardise(rows.covariates, rows.weights * rows.post))
    linear, most = linear_basis(rows, support, options.knots), count - 1 - options.knots
    if max(degrees or (1,)) > most:
        raise ValueError(
            f"The exposure has {count} values on its common support, which allows degree plus "
            f"knots of at most {count - 1}."
        )
    if count <= _MANY_EXPOSURES + options.knots and has_lone_exposure(rows, data.leave_out):
        most = max(most - 1, 1)
    if degrees:
        first = linear.with_degree(degrees[0])
    else:
        least = 2 if options.knots else 1  # a linear spline's derivative jumps
        first = cross_validate(data, rows, rows.treatment, rows.covariates, linear, least, most)
    take_up = _identified_take_up(rows, first, interact=count == 2)
    if take_up is None:
        return ABSORBED
    if (moved := zero_test(take_up.change(), data.units)).pvalue > LEVEL:
        return (
            "the first stage is flat. The data do not show, at the 1% level, that the change "
            f"in take-up between the periods depends on the exposure ({moved})"
        )
    if degrees:
        second = linear.with_degree(degrees[1])
    else:
        controls = join(*outcome_controls(take_up))[0]
        second = cross_validate(data, rows, rows.outcome, controls, linear, first.degree + 1, most)
    if options.logit and not degrees:
        first = _logit_basis(data, rows, linear, most)
    return SelectionModel(rows, options, first, second, take_up.interact, count, most), take_up


def covariates_move(take_up: TakeUp, units: Units) -> bool:
    """Whether the covariates shift take-up in the later period."""
    rows, later = take_up.rows, take_up.later
    columns = np.concatenate(take_up.columns[1:])
    if rows.covariates.levels is None:
        return (
            bool(columns.size)
            and zero_test(later.estimate(later.pick(columns)), units).pvalue < LEVEL
        )
    # A robust test of so many coefficients would nearly always reject, so this is an F test.
    without = rows.regress(join(take_up.basis(rows.exposure))[0], rows.treatment, rows.post > 0)
    left, before = (later.weights @ fit.resid**2 for fit in (later, without))
    mass = units.matrix @ (later.weights > 0)
    freedom = (units.copies @ mass) ** 2 / (units.copies @ mass**2) - len(columns)
    ratio = (before - left) / len(columns) * freedom / max(left, 1e-300)
    return bool(freedom > 0 and fdtrc(len(columns), freedom, max(ratio, 0)) < LEVEL)
