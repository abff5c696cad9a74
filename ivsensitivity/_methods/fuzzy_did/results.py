"""Results of the fuzzy difference-in-differences model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array, Seed
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.base.results import Results
from ivsensitivity._core.base.sections import Facts, estimates_section, numbered, sample_facts
from ivsensitivity._core.errors import DataError, OverlapWarning, WeakInstrumentWarning, warn
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.limits import MAX_GRID, MAX_POINTS
from ivsensitivity._core.report.summary import Section, Summary, number
from ivsensitivity._methods.fuzzy_did.estimation import Curve, DiDEstimation
from ivsensitivity._methods.fuzzy_did.linear_bands import linear_widths
from ivsensitivity._methods.fuzzy_did.mte_band import MTEBand, plot_mte
from ivsensitivity._methods.fuzzy_did.sieve import SieveCurve
from ivsensitivity._methods.fuzzy_did.two_periods import TwoPeriods

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_POINTS = 41
_MEANINGS = {
    "wald_did": "The effect on those whom exposure moves into treatment, if effects are stable "
    "over time. It is 2SLS with exposure times period as the instrument.",
    "tc_wald": "The effect on those who switch into treatment among rows with exposure above "
    "{cutoff}, if take-up is stable among the rest.",
    "control_function": "The effect on those whom a rise in exposure from {low} to {high} would "
    "move into treatment, if each potential outcome's mean is a polynomial of degree {degree} "
    "in the resistance to treatment, the same in both periods up to a shift.",
    "ripw": "The average effect on everyone, by extrapolating those polynomials and reweighting. "
    "It needs the control function to be right: it is not doubly robust.",
}


class FuzzyDiDResults(Results):
    """Estimates from `FuzzyDiD`.

    ``params`` holds those of ``wald_did``, ``tc_wald``, ``control_function`` and ``ripw`` that the
    design supports. The summary says what each estimates, and why any is absent.

    Attributes
    ----------
    support : (float, float)
        The range of exposure on which the curve is estimated.
    degree : (int, int) or None
        The degrees of the sieve's first stage and outcome; None where there is no sieve.
    """

    def __init__(self, model: Model, data: TwoPeriods, estimation: DiDEstimation) -> None:
        estimates = estimation.estimates
        influence = np.column_stack([estimate.influence for estimate in estimates.values()])
        params = {name: float(estimate.value) for name, estimate in estimates.items()}
        super().__init__(model, params, data.units.covariance(influence), int(data.copies.sum()))
        self._data, self._fit, self._info = data, estimation, data.sample.info
        self.support, self.degree = estimation.support, estimation.degrees

    def _curve(self) -> Curve:
        if self._fit.curve is None:
            raise DataError(
                f"The MTE curve is not identified: {self._fit.absent['mte']}. The estimators that "
                f"still apply are in params: {', '.join(self._params)}."
            )
        return self._fit.curve

    def _points(self, at: Any, most: int) -> tuple[Array, Array]:
        """Return the exposures, and which of them lie in the support."""
        low, high = self.support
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

    def _se(self, curve: Curve, gradient: Array) -> Array:
        covariance = self._data.units.covariance(curve.coefficients.influence)
        return np.sqrt(np.maximum(np.sum(gradient @ covariance * gradient, axis=1), 0))

    def _flat_note(self, curve: Curve, points: Array) -> str:
        """Describe the points at which the ratio's denominator may be zero."""
        if not isinstance(curve, SieveCurve):
            return ""
        slope, gradient = curve.slope(points)
        flat = points[np.abs(slope) <= 2 * self._se(curve, gradient)]
        if not flat.size:
            return ""
        return (
            f"The first stage's slope is within two standard errors of zero at {flat.size} of "
            f"{points.size} exposures (the least is {number(flat.min())}, the greatest "
            f"{number(flat.max())}). The MTE is unreliable there."
        )

    def _frame(self, points: Array, inside: Array) -> pd.DataFrame:
        curve = self._curve()
        columns = {"propensity": curve.propensity(points), "mte": curve.mte(points)[0]}
        frame = pd.DataFrame(columns, index=pd.Index(points, name=self._info.instrument))
        frame.loc[~inside] = np.nan
        return frame

    def mte(self, at: Any = None) -> pd.DataFrame:
        """Estimate the marginal treatment effect in the later period, at its mean covariates.

        Parameters
        ----------
        at : float or array_like, optional
            Exposures; by default 41 across ``support``. One outside it gets NaN and a warning.
            Between the two values of a binary exposure, the propensity is interpolated.

        Returns
        -------
        DataFrame
            Columns ``propensity`` (take-up in the later period) and ``mte``, indexed by exposure.

        Raises
        ------
        DataError
            If the design does not identify the curve.
        """
        curve = self._curve()
        points, inside = self._points(at, MAX_POINTS)
        if note := self._flat_note(curve, points[inside]):
            warn(note, WeakInstrumentWarning)
        return self._frame(points, inside)

    def mte_band(
        self,
        at: Any = None,
        *,
        alpha: float = 0.05,
        reps: int = 999,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> MTEBand:
        """Bootstrap pointwise and uniform confidence bands for the marginal treatment effect.

        Where cross-validation chose the degrees, the bands surround a fit one degree higher, to
        allow for the estimate's bias. They always contain the estimate.

        Parameters
        ----------
        at : float or array_like, optional
            Exposures, as in `mte`.
        alpha : float
            One minus the confidence level.
        reps : int
            The number of draws of rows, entities or clusters.
        rng : int or numpy.random.Generator, optional
            Seed or generator.
        n_jobs : int, optional
            The number of workers. It does not change the result.
        progress : bool, optional
            Whether to show a progress bar. By default only a long run shows one.

        Returns
        -------
        MTEBand
        """
        curve = self._fit.band_curve or self._curve()
        bootstrap = Bootstrap.of(alpha=alpha, reps=reps, rng=rng, n_jobs=n_jobs, progress=progress)
        points, inside = self._points(at, MAX_GRID)
        if note := self._flat_note(curve, points[inside]):
            warn(note, WeakInstrumentWarning)
        propensity, estimate = self._frame(points, inside).to_numpy().T
        centre, gradient = curve.mte(points[inside])
        units = self._data.units
        totals = units.matrix @ curve.coefficients.influence
        limits = np.full((4, len(points)), np.nan)
        for row, width in enumerate(linear_widths(totals, units.copies, gradient, bootstrap)):
            limits[2 * row, inside] = np.minimum(centre - width, estimate[inside])
            limits[2 * row + 1, inside] = np.maximum(centre + width, estimate[inside])
        lower, upper, least, most = limits
        names = (str(self._info.instrument), self._info.outcome)
        return MTEBand(points, propensity, estimate, lower, upper, least, most, alpha, names)

    def plot_mte(
        self, at: Any = None, *, against: str = "propensity", ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the marginal treatment effect. ``mte_band().plot()`` adds the bands.

        Parameters
        ----------
        at : array_like, optional
            Exposures, as in `mte`.
        against : {"propensity", "exposure"}
            The horizontal axis.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_mte(self.mte(at), self._info.outcome, against, None, ax)

    def _facts(self) -> Facts:
        data, fit, info = self._data, self._fit, self._info
        count = int(data.units.copies.sum())
        facts = sample_facts(info, self.nobs, count if "groups" in info.options else None)
        facts = [("Exposure" if key == "Instrument" else key, text) for key, text in facts]
        design = "repeated cross-sections"
        if data.paired:
            design = f"panel of {self.nobs // 2:,} entities ({info.options['entity']})"
        facts += [
            ("Periods", f"{data.labels[0]}, then {data.labels[1]} ({info.options['time']})"),
            ("Design", design),
            ("First-stage F", f"{fit.f_statistic:,.1f}"),
        ]
        if self.support[0] < self.support[1]:
            span = " to ".join(map(number, self.support))
            facts.append(("Common support", f"{span}, which leaves out {fit.trimmed:.1%}"))
        if self.degree is not None:
            options = fit.options
            knots = f" with {options.knots} knot(s)" if options.knots else ""
            how = "as given" if options.degrees else "by cross-validation"
            degrees = "degrees {} (first stage) and {} (outcome)".format(*self.degree)
            facts.append(("Sieve", f"{options.basis}{knots}, {degrees}, {how}"))
        return facts

    def _curve_blocks(self) -> tuple[list[Section | str], list[str]]:
        """Return the summary's account of the curve, and its notes."""
        curve = self._fit.curve
        if curve is None:
            return [f"The MTE curve is not identified: {self._fit.absent['mte']}."], []
        low, high = self.support
        points = low + (high - low) * np.array([0.1, 0.3, 0.5, 0.7, 0.9])
        value, gradient = curve.mte(points)
        columns = (points, curve.propensity(points), value, self._se(curve, gradient))
        rows = [list(map(number, row)) for row in zip(*columns, strict=True)]
        title = "Marginal treatment effect" + (" at mean covariates" * bool(self._info.covariates))
        source = "The MTE's standard errors take its degree as right; see mte_band()."
        if not isinstance(curve, SieveCurve):
            source = (
                "With a binary exposure the curve is the control function's: its slope rests on "
                "that functional form and on the covariates."
            )
        section = Section(title, rows, ["exposure", "propensity", "mte", "std err"])
        return [section], [source, self._flat_note(curve, points)]

    def summary(self) -> Summary:
        """Summarise the four estimators, what each estimates, and the curve.

        Returns
        -------
        Summary
            A statsmodels summary, for printing or export.
        """
        fit = self._fit
        low, high = (f"{end:.4g}" for end in self.support)
        values = {"cutoff": f"{fit.cutoff:.4g}", "degree": fit.control_degree}
        meanings = [
            [name, text.format(low=low, high=high, **values)]
            if name in self._params
            else [name, f"Not available: {fit.absent[name]}."]
            for name, text in _MEANINGS.items()
        ]
        curve, notes = self._curve_blocks()
        return Summary(
            "Fuzzy difference-in-differences",
            [
                Section("", self._facts()),
                estimates_section(self, "Average effects"),
                Section("What each estimates", meanings),
                *curve,
                *numbered([*self._info.notes, *fit.notes, *notes]),
            ],
        )
