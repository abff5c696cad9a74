"""The record of a fitted panel, and the effects that it gives."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.baseline import WEAK_F
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.jackknife import effective_count
from ivsensitivity._core.design.panel import Panel
from ivsensitivity._core.design.regression import Estimate, stack
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.errors import (
    DataError,
    OverlapWarning,
    SensitivityWarning,
    SmallSampleWarning,
    WeakInstrumentWarning,
)
from ivsensitivity._core.inference.joint_test import JointTest, joint_test
from ivsensitivity._methods.dynamic_iv.estimates import Effect, LagEstimates
from ivsensitivity._methods.dynamic_iv.options import impulse_coefficients, read_lags
from ivsensitivity._methods.dynamic_iv.propensity import OMITTED_LEVEL, PathPropensity
from ivsensitivity._methods.dynamic_iv.selection import Selection, require_paths, select_windows
from ivsensitivity._methods.dynamic_iv.windows import path_name

# The coefficients of the untreated and the treated mean in the effect at lag 0.
TODAY = np.array([-1.0, 1.0])
_RARE = 10  # observations, or effective clusters without the jackknife
_FEW_CORRECTED = 3  # effective clusters with it
_EXTREME = 0.02

Cautions = dict[str, type[Warning]]


@dataclass(frozen=True)
class PathEffect:
    """A combination of path compliers' means, and what limits trust in it."""

    estimate: Estimate
    compliers: Estimate  # their share, signed
    nobs: int
    df: float
    f_statistic: float  # of the weakest first stage that it divides by
    cautions: Cautions


@dataclass(frozen=True)
class DynamicFit:
    """A panel with its instrument's propensity. An influence has a value per row of the panel.

    A ``period`` is a position in the panel's labels, or None for all.
    """

    panel: Panel
    covariates: CovariateBasis
    units: Units
    weights: Array
    burn_in: int
    propensity: PathPropensity
    omitted: JointTest  # whether further lags predict the instrument

    def rows(self, period: int | None) -> Array:
        """Mark the rows of a period, or of all after the burn-in."""
        return self.panel.period >= self.burn_in if period is None else self.panel.period == period

    def when(self, period: int | None) -> str:
        """Return the words that add a period to a name."""
        return "" if period is None else f" in period {self.panel.labels[period]}"

    def longest_run(self, period: int | None) -> int:
        """Return the longest lag that any row has."""
        return int(self.panel.run[self.rows(period)].max())

    def longest_window(self, period: int | None) -> int:
        """Return the longest lag that stays clear of the burn-in."""
        last = len(self.panel.labels) - 1 if period is None else period
        return min(self.longest_run(period), max(last - self.burn_in, 0))

    def select(self, lag: int, period: int | None) -> Selection:
        """Find the windows of ``lag + 1`` periods."""
        return select_windows(self.panel, self.propensity, self.weights, lag, period)

    def spread(self, selection: Selection, estimate: Estimate, *, known: bool = False) -> Estimate:
        """Move a window estimate's influence to the rows and, unless ``known``, correct it."""
        influence = np.zeros(len(self.weights))
        influence[selection.rows] = estimate.influence
        if not known:
            # The estimate depends on weight times inverse probability, so on each alike.
            own = self.weights * influence
            derivative = own.copy()
            for step in range(1, selection.windows.length):
                derivative[:-step] += own[step:]
            influence += self.propensity.correction(derivative)
        return Estimate(estimate.value, influence)

    def variance(self, estimate: Estimate) -> float:
        """Return the clustered variance of one estimate."""
        return float(self.units.covariance(estimate.influence[:, None])[0, 0])

    def reliability(self, selection: Selection) -> tuple[float, Cautions]:
        """Return the degrees of freedom of an estimate on these windows, and what to say of them.

        A long path can rest on fewer clusters than either value of the instrument does.
        """
        windows, counts, units, df = selection.windows, selection.counts, self.units, self.units.df
        position, shape = (selection.rows, windows.instruments), (len(self.weights), len(counts))
        squares = (units.matrix @ sparse.csr_array((windows.shares(), position), shape)).power(2)
        sizes, rare = 1 / (units.copies @ squares), ""
        if np.isfinite(df):
            df = min(df, max(effective_count(squares.sum(axis=1), units.copies) - 1, 1.0))
        if counts.min() < _RARE:
            rare, path = f"occurs only {counts.min():.0f} time(s)", counts.argmin()
        elif sizes.min() < (_FEW_CORRECTED if np.isfinite(df) else _RARE) - 1e-6:
            rare, path = f"rests on only {sizes.min():.1f} cluster(s) in effect", sizes.argmin()
        said: Cautions = {}
        if selection.lost > 0:
            said[
                f"At lag {windows.length - 1}, left out {selection.lost:.2%} of the windows, in "
                "which the period, the history or a covariate fixes the instrument. The estimate "
                "describes the rest."
            ] = OverlapWarning
        if rare:
            said[
                f"The instrument path {path_name(int(path), windows.length)} {rare}, too few for "
                "a reliable standard error."
            ] = SmallSampleWarning
        return df, said

    def combine(self, coefficients: Array, period: int | None, known: bool = False) -> PathEffect:
        """Combine path compliers' mean outcomes, with a coefficient for each treatment path."""
        selection = self.select(len(coefficients).bit_length() - 2, period)
        windows, needed, rows = selection.windows, coefficients != 0, selection.rows
        require_paths(windows.treatments, needed, "treatment")
        if (zero := np.flatnonzero(needed & (np.abs(windows.first_stages()) < 1e-9))).size:
            raise DataError(
                f"The first stage of the treatment path {path_name(int(zero[0]), windows.length)} "
                "is zero: the instrument moves nobody along it."
            )
        outcome, periods = self.panel.sample.outcome[rows], self.panel.period[rows]
        stage = self.spread(selection, windows.first_stage(windows.weakest(np.flatnonzero(needed))))
        variance = self.variance(stage)
        f_statistic = float(stage.value**2 / variance) if variance > 1e-22 else np.inf
        df, cautions = self.reliability(selection)
        if f_statistic < WEAK_F:
            cautions[
                f"At lag {windows.length - 1} the first stage is weak (F = {f_statistic:.2f}): "
                "too few entities comply along the whole path for a reliable standard error."
            ] = WeakInstrumentWarning
        return PathEffect(
            self.spread(selection, windows.combine(outcome, periods, coefficients), known=known),
            self.spread(selection, windows.compliers()),
            selection.nobs,
            df,
            f_statistic,
            cautions,
        )

    def impulse_response(
        self,
        lags: int | None,
        weights: object = "uniform",
        period: int | None = None,
        known: bool = False,
    ) -> tuple[LagEstimates, Cautions]:
        """Estimate the effect of treatment at each lag up to ``lags``."""
        sample = self.panel.sample
        effects = {
            lag: self.combine(impulse_coefficients(weights, lag), period, known)
            for lag in read_lags(lags, 0, self.longest_window(period))
        }
        found = {lag: (effect.estimate, effect.nobs) for lag, effect in effects.items()}
        name = f"Impulse response of {sample.info.outcome}{self.when(period)}"
        cautions = {k: v for effect in effects.values() for k, v in effect.cautions.items()}
        df = np.array([effect.df for effect in effects.values()])
        return self.by_lag(name, found, sample.outcome.std(), df), cautions

    def effect(
        self, name: str, estimate: Estimate, compliers: Array, nobs: int, df: float
    ) -> Effect:
        """Give one estimate its standard error."""
        se = self.variance(estimate) ** 0.5
        return Effect(name, float(estimate.value), se, abs(float(compliers)), nobs, df)

    def by_lag(
        self,
        name: str,
        found: dict[int, tuple[Estimate, int]],
        scale: float = 1.0,
        df: Array | None = None,
    ) -> LagEstimates:
        """Collect an estimate and a count at each lag. ``scale`` is the estimates' unit."""
        joint = stack([estimate for estimate, _ in found.values()])
        covariance = self.units.covariance(joint.influence)
        df = np.full(len(found), self.units.df) if df is None else df
        pvalue = joint_test(joint.value / scale, covariance / scale**2, df=df.min()).pvalue
        counts = np.array([count for _, count in found.values()])
        return LagEstimates(
            name, np.array(list(found)), joint.value, covariance, counts, pvalue, df
        )

    def cautions(self) -> Cautions:
        """Describe what casts doubt on every estimate, each with its kind of warning."""
        said: Cautions = {}
        if (share := self.propensity.extreme_share(self.weights, _EXTREME)) > 0.01:
            said[
                f"Overlap is poor: for {share:.1%} of the sample the propensity is outside "
                f"[{_EXTREME}, {1 - _EXTREME}], so a few rows may dominate the estimates."
            ] = OverlapWarning
        if self.omitted.pvalue < OMITTED_LEVEL:
            said[
                "Earlier values of the instrument still predict it, given its propensity "
                f"({self.omitted}), so the estimates may be biased. Let the propensity depend on "
                "more lags, or on covariates that explain why it differs between entities."
            ] = SensitivityWarning
        return said
