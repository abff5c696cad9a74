"""Join a panel's windows to the instrument's propensity, and estimate on them."""

from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.baseline import WEAK_F
from ivsensitivity._core.design.panel import Panel
from ivsensitivity._core.design.regression import Estimate
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.errors import (
    DataError,
    OverlapWarning,
    SmallSampleWarning,
    WeakInstrumentWarning,
)
from ivsensitivity._methods.dynamic_iv.path_effects import Windows
from ivsensitivity._methods.dynamic_iv.path_propensity import PathPropensity

MAX_LAG = 15
_RARE = 10  # observations


def path_name(code: int, length: int) -> str:
    """Write a coded path as a tuple, earliest period first."""
    return str(tuple(int(digit) for digit in format(code, f"0{length}b")))


@dataclass(frozen=True)
class Selection:
    """The usable windows of one length, by their last rows."""

    rows: Array
    windows: Windows
    counts: Array  # observations on each path of the instrument
    # Complete windows left out for want of overlap, as a share of all complete ones.
    lost: float

    @property
    def nobs(self) -> int:
        """The number of windows that the rows stand for."""
        return int(self.counts.sum())


@dataclass(frozen=True)
class PathEstimator:
    """Estimates whose influence, with a value per panel row, includes the first step's."""

    panel: Panel
    covariates: Array
    propensity: PathPropensity
    units: Units
    weights: Array

    def select(self, lag: int, period: int | None) -> Selection:
        """Find the windows of ``lag + 1`` periods that end in ``period``, or in any."""
        panel, propensity, sample = self.panel, self.propensity, self.panel.sample
        assert sample.instrument is not None
        available = len(panel.labels) - 1 if period is None else period
        where = "" if period is None else f" ending in period {panel.labels[period]}"
        if lag > available:
            raise DataError(
                f"A lag of {lag} needs {lag + 1} periods{where}, but the panel has only "
                f"{available + 1}. Use a shorter path or lag."
            )
        complete = panel.run >= lag
        if period is not None:
            complete &= panel.period == period
        for step in range(lag + 1):
            complete &= np.roll(propensity.observed, step)
        rows = np.flatnonzero(complete)
        if not rows.size:
            raise DataError(
                f"No entity has {lag + 1} consecutive usable period(s){where}, after gaps, burn_in "
                f"and the {propensity.lags} lag(s) of history that the propensity needs."
            )
        lost = 0.0
        if not np.array_equal(propensity.overlap, propensity.observed):
            total, rows = self.weights[rows].sum(), self._overlapping(rows, lag, where)
            lost = float(1 - self.weights[rows].sum() / total)
        instruments = treatments = np.zeros(len(rows), dtype=np.int64)
        inverse = np.ones(len(rows))
        for step in range(lag, -1, -1):
            at = rows - step
            instruments = 2 * instruments + sample.instrument[at]
            treatments = 2 * treatments + sample.treatment[at]
            inverse *= propensity.inverse[at]
        self._require(instruments, np.ones(2 ** (lag + 1), dtype=bool), "instrument", where)
        windows = Windows(lag + 1, instruments, treatments, inverse, self.weights[rows])
        counts = np.bincount(instruments, None if sample.freq is None else sample.freq[rows])
        return Selection(rows, windows, counts, lost)

    def _overlapping(self, rows: Array, lag: int, where: str) -> Array:
        """Keep the windows in which every path of the instrument was possible.

        A failure after the first step depends on the window's own instruments. Dropping that
        window alone would unbalance the paths, so all that start in the same stratum go.
        """
        overlap, strata = self.propensity.overlap, self.propensity.strata
        kept = rows[overlap[rows - lag]]
        spoiled = np.zeros(strata.max() + 1, dtype=bool)
        for step in range(lag):
            spoiled[strata[kept[~overlap[kept - step]] - lag]] = True
        kept = kept[~spoiled[strata[kept - lag]]]
        if not kept.size:
            assert self.panel.sample.instrument is not None
            codes = sum(self.panel.sample.instrument[rows - j] << j for j in range(lag + 1))
            self._require(np.asarray(codes), np.ones(2 ** (lag + 1), bool), "instrument", where)
            raise DataError(
                f"No window of {lag + 1} period(s){where} has overlap: after some histories one "
                "value of the instrument never occurs. Use a shorter path, or fewer lags or "
                "covariates in the propensity."
            )
        return kept

    @staticmethod
    def _require(codes: Array, needed: Array, role: str, where: str) -> None:
        never = np.flatnonzero(needed & (np.bincount(codes, minlength=len(needed)) == 0))
        if never.size:
            name = path_name(int(never[0]), len(needed).bit_length() - 1)
            raise DataError(
                f"The {role} path {name} never occurs in the usable windows{where}, so this "
                "effect is not identified. Use a shorter or another path."
            )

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

    def combine(
        self, selection: Selection, coefficients: Array, *, known: bool = False
    ) -> Estimate:
        """Combine path compliers' mean outcomes, with a coefficient for each treatment path."""
        windows, needed = selection.windows, coefficients != 0
        self._require(windows.treatments, needed, "treatment", "")
        if (zero := np.flatnonzero(needed & (np.abs(windows.first_stages()) < 1e-11))).size:
            raise DataError(
                f"The first stage of the treatment path {path_name(int(zero[0]), windows.length)} "
                "is zero: the instrument moves nobody along it."
            )
        outcome, periods = self.panel.sample.outcome, self.panel.period
        estimate = windows.combine(outcome[selection.rows], periods[selection.rows], coefficients)
        return self.spread(selection, estimate, known=known)

    def compliers(self, selection: Selection) -> Estimate:
        """Return the signed share of path compliers."""
        return self.spread(selection, selection.windows.compliers())

    def f_statistic(self, selection: Selection, coefficients: Array) -> float:
        """Return the F statistic of the weakest first stage that a combination divides by."""
        windows = selection.windows
        path = windows.weakest(np.flatnonzero(coefficients))
        stage = self.spread(selection, windows.first_stage(path))
        variance = self.variance(stage)
        return float(stage.value**2 / variance) if variance > 1e-22 else np.inf


def cautions(selection: Selection, f_statistic: float) -> dict[str, type[Warning]]:
    """Describe lost windows, a rare path and a weak first stage, each with its kind of warning."""
    lag = selection.windows.length - 1
    said: dict[str, type[Warning]] = {}
    if selection.lost > 0:
        text = (
            f"At lag {lag}, left out {selection.lost:.2%} of the windows, in which the period, the "
            "history or a covariate fixes the instrument. The estimate describes the rest."
        )
        said[text] = OverlapWarning
    if selection.counts.min() < _RARE:
        text = (
            f"The instrument path {path_name(int(selection.counts.argmin()), lag + 1)} occurs only "
            f"{selection.counts.min():.0f} time(s), too few for a reliable standard error."
        )
        said[text] = SmallSampleWarning
    if f_statistic < WEAK_F:
        text = (
            f"At lag {lag} the first stage is weak (F = {f_statistic:.2f}): too few entities "
            "comply along the whole path for the standard error to be reliable."
        )
        said[text] = WeakInstrumentWarning
    return said
