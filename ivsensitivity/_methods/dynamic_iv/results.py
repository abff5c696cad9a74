"""Results of the dynamic panel model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.base.results import Results
from ivsensitivity._core.base.sections import Facts, estimates_section, numbered, sample_facts
from ivsensitivity._core.design.regression import Estimate
from ivsensitivity._core.errors import (
    DataError,
    OverlapWarning,
    SensitivityWarning,
    check_choice,
    warn,
)
from ivsensitivity._core.inference.joint_test import JointTest
from ivsensitivity._core.report.summary import Section, Summary
from ivsensitivity._methods.dynamic_iv.diagnostics import DynamicDiagnostics
from ivsensitivity._methods.dynamic_iv.estimates import Effect, LagEstimates
from ivsensitivity._methods.dynamic_iv.estimation import PathEstimator, cautions, path_name
from ivsensitivity._methods.dynamic_iv.options import (
    DEFAULT_LAGS,
    impulse_coefficients,
    read_lags,
    read_path,
)

# The level at which further lags count as predicting the instrument.
OMITTED_LEVEL = 0.001
_EXTREME = 0.02
_CHECKS = (
    "Instrument autocorrelation",
    "Static weight on past effect",
    "Past instrument on take-up",
)


class DynamicIVResults(Results, DynamicDiagnostics):
    """Estimates from `DynamicIV`.

    ``params`` holds ``lag0``, the Wald ratio corrected for the instrument's history;
    ``static_wald``, the usual 2SLS with period effects; and ``first_stage``, that of ``lag0``.

    Attributes
    ----------
    lags : int
        How many past periods the estimated propensity depends on.
    """

    def __init__(
        self,
        model: Model,
        estimator: PathEstimator,
        history: tuple[str, ...],
        burn_in: int,
        omitted: JointTest,
    ) -> None:
        self._estimator, self._history, self._burn_in = estimator, history, burn_in
        self._omitted, self._info = omitted, estimator.panel.sample.info
        self.lags = estimator.propensity.lags
        selection = estimator.select(0, None)
        today = np.array([-1.0, 1.0])
        estimates = {
            "lag0": estimator.combine(selection, today),
            "static_wald": self._static(estimator.panel.sample.outcome, self._rows(None)).effect,
            "first_stage": estimator.compliers(selection),
        }
        self._f_statistic = estimator.f_statistic(selection, today)
        influence = np.column_stack([estimate.influence for estimate in estimates.values()])
        params = {name: float(estimate.value) for name, estimate in estimates.items()}
        super().__init__(model, params, estimator.units.covariance(influence), selection.nobs)
        said = cautions(selection, self._f_statistic)
        if (share := estimator.propensity.extreme_share(estimator.weights, _EXTREME)) > 0.01:
            text = (
                f"Overlap is poor: for {share:.1%} of the sample the propensity is outside "
                f"[{_EXTREME}, {1 - _EXTREME}], so a few rows may dominate the estimates."
            )
            said[text] = OverlapWarning
        if omitted.pvalue < OMITTED_LEVEL:
            text = (
                f"Earlier values of the instrument still predict it, given its propensity "
                f"({omitted}), so the estimates may be biased. Let the propensity depend on more "
                "lags, or on covariates that explain why it differs between entities."
            )
            said[text] = SensitivityWarning
        for text, category in said.items():
            warn(text, category)
        self._notes = list(said)

    def _combine(
        self,
        coefficients: Array,
        position: int | None,
        cov_type: str,
        notes: list[str] | None = None,
    ) -> tuple[Estimate, float, int]:
        """Return an estimate, the complier share and the count. Warn, or else add to ``notes``."""
        known = check_choice("cov_type", cov_type, ("clustered", "bloom")) == "bloom"
        selection = self._estimator.select(len(coefficients).bit_length() - 2, position)
        estimate = self._estimator.combine(selection, coefficients, known=known)
        f_statistic = self._estimator.f_statistic(selection, coefficients)
        for text, category in cautions(selection, f_statistic).items():
            if notes is None:
                warn(text, category)
            else:
                notes.append(text)
        return estimate, abs(float(selection.windows.compliers().value)), selection.nobs

    def _effect(self, name: str, coefficients: Array, period: Any, cov_type: str) -> Effect:
        position, when = self._position(period)
        estimate, share, nobs = self._combine(coefficients, position, cov_type)
        se = self._estimator.variance(estimate) ** 0.5
        return Effect(name + when, float(estimate.value), se, share, nobs)

    def effect(
        self,
        path: Sequence[int] | int = (1,),
        versus: Sequence[int] | int | None = None,
        *,
        period: Any = None,
        cov_type: str = "clustered",
    ) -> Effect:
        """Estimate the effect of one treatment path against another, on the last period's outcome.

        It is the mean effect on those who comply in every period of the path, with earlier
        treatments as they were. The default is the corrected Wald ratio at lag 0.

        Parameters
        ----------
        path : sequence of int
            Treatments in consecutive periods, earliest first: (1, 0) is treated last period and
            not in this one.
        versus : sequence of int, optional
            Another path of the same length; by default, never treated.
        period : scalar, optional
            The value of ``time`` in which the path ends. By default all are pooled, in proportion
            to their path compliers.
        cov_type : {"clustered", "bloom"}
            "clustered" allows for the estimated propensity. "bloom" is the thesis's design-based
            bound, which takes the propensity as known. Both allow for noise in the first stage.

        Returns
        -------
        Effect
        """
        code, length = read_path("path", path)
        other, other_length = (0, length) if versus is None else read_path("versus", versus)
        if length != other_length or code == other:
            raise ValueError(
                f"path and versus must be different paths of the same length; got "
                f"{path_name(code, length)} and {path_name(other, other_length)}."
            )
        coefficients = np.zeros(2**length)
        coefficients[[code, other]] = 1, -1
        name = f"Effect of {path_name(code, length)} against {path_name(other, length)}"
        return self._effect(name, coefficients, period, cov_type)

    def complier_mean(
        self, path: Sequence[int] | int, *, period: Any = None, cov_type: str = "clustered"
    ) -> Effect:
        """Estimate the mean outcome that path compliers would have after a treatment path.

        Parameters
        ----------
        path, period, cov_type
            As in `effect`.

        Returns
        -------
        Effect
        """
        code, length = read_path("path", path)
        name = f"Path compliers' mean after {path_name(code, length)}"
        return self._effect(name, 1.0 * (np.arange(2**length) == code), period, cov_type)

    def impulse_response(
        self,
        lags: int | None = None,
        *,
        weights: str | Mapping[Any, float] = "uniform",
        period: Any = None,
        cov_type: str = "clustered",
    ) -> LagEstimates:
        """Estimate the effect on today's outcome of treatment 0, 1, 2, ... periods ago.

        At each lag it is a weighted mean over the paths of the later treatments. The compliers
        differ between lags: at lag p they comply in p + 1 periods running.

        Parameters
        ----------
        lags : int, optional
            The longest lag; by default 2, or as far as the panel or the given weights go.
        weights : {"uniform", "untreated", "treated"} or mapping
            Weigh all later paths alike, or hold the later treatments at 0 or at 1. A mapping
            gives later paths their weights, which sum to one for each length, as in
            ``{(0,): 0.3, (1,): 0.7, (0, 0): 1}``.
        period, cov_type
            As in `effect`.

        Returns
        -------
        LagEstimates
            Its ``plot`` method draws the event study.
        """
        return self._impulse(lags, weights, period, cov_type, None)

    def _impulse(
        self, lags: int | None, weights: Any, period: Any, cov_type: str, notes: list[str] | None
    ) -> LagEstimates:
        panel, (position, when) = self._estimator.panel, self._position(period)
        last = len(panel.labels) - 1 if position is None else position
        longest = min(self._longest(position), max(last - self._burn_in, 0))
        if lags is None and isinstance(weights, Mapping):
            lags = max((int(np.size(path)) for path in weights), default=1)

        def one(lag: int) -> tuple[Estimate, int]:
            coefficients = impulse_coefficients(weights, lag)
            estimate, _, nobs = self._combine(coefficients, position, cov_type, notes)
            return estimate, nobs

        name = f"Impulse response of {self._info.outcome}{when}"
        return self._by_lag(name, read_lags(lags, 0, longest), one, panel.sample.outcome.std())

    def _facts(self) -> Facts:
        estimator, info = self._estimator, self._info
        panel, propensity = estimator.panel, estimator.propensity
        clusters = len(estimator.units.copies) if "groups" in info.options else None
        entities = self._count(np.diff(panel.entity, prepend=-1) > 0)
        how = f"known ({info.options.get('propensity')})"
        if propensity.kind != "known":
            terms = ["period"] + ["covariates"] * bool(info.covariates)
            if self.lags:
                terms.append(f"{self.lags} lag(s) of the {' and '.join(self._history)}")
            how = f"{'cells of' if propensity.kind == 'cells' else propensity.kind + ' on'} "
            how += ", ".join(terms)
        chance = 1 / propensity.inverse[propensity.overlap]
        assert panel.sample.instrument is not None
        p = np.where(panel.sample.instrument[propensity.overlap] == 1, chance, 1 - chance)
        labels = panel.labels
        return [
            *sample_facts(info, self.nobs, clusters),
            (
                "Entities",
                f"{entities:,} ({info.options['entity']})" + ", the clusters" * (not clusters),
            ),
            ("Periods", f"{len(labels):,} ({info.options['time']}), {labels[0]} to {labels[-1]}"),
            ("Propensity", f"{how}; {p.min():.3f} to {p.max():.3f}"),
            ("First-stage F", f"{self._f_statistic:,.1f}"),
        ]

    def _sample_notes(self) -> list[str]:
        propensity, notes = self._estimator.propensity, []
        if self._burn_in:
            notes.append(f"The first {self._burn_in} period(s) serve only as history.")
        elif propensity.kind != "known" and len(self._estimator.panel.labels) > 1:
            notes.append(
                "The first period is taken to have no past. If the instrument was at work before "
                f"it, use fit(burn_in={max(self.lags, 1)})."
            )
        if count := self._count(self._rows(None) & ~propensity.observed):
            notes.append(
                f"{count:,} observations follow a gap or a late entry, and serve only as history."
            )
        if self._params["first_stage"] < 0:
            notes.append("The instrument lowers take-up: compliers are treated when it is 0.")
        if propensity.kind == "known" and self._info.covariates:
            notes.append("The propensity is known, so the covariates enter only static_wald.")
        return notes

    def _as_far_as_possible(
        self, method: Callable[[int], LagEstimates], least: int, notes: list[str]
    ) -> LagEstimates | None:
        """Call a method with the longest of the summary's lags that the data support."""
        last = len(self._estimator.panel.labels) - 1 - self._burn_in
        for lags in range(min(DEFAULT_LAGS, self._longest(None), last), least - 1, -1):
            try:
                return method(lags)
            except DataError as error:
                notes.append(f"Lag {lags} is not shown. {error}")
        return None

    def summary(self) -> Summary:
        """Summarise the lag-0 estimates, the first impulse responses and the diagnostics.

        Returns
        -------
        Summary
            A statsmodels summary, for printing or export.
        """
        notes = [*self._info.notes, *self._sample_notes(), *self._notes]
        blocks: list[Section | str] = [
            Section("", self._facts()),
            estimates_section(self, "Effect of today's treatment"),
        ]
        impulse = self._as_far_as_possible(
            lambda lags: self._impulse(lags, "uniform", None, "clustered", notes), 1, notes
        )
        if impulse is not None:
            blocks.append(impulse._section())
            notes.append(
                "lag0 corrects static_wald for the instrument's history. The response at lag p is "
                "that of compliers in p + 1 periods running, averaged over later treatments."
            )
        methods = (self.serial_correlation, self.static_weights, self.first_stage_check)
        checks = [self._as_far_as_possible(method, 1, notes) for method in methods]
        width = max((len(check.lags) for check in checks if check), default=0)
        rows = [
            [
                title,
                *(f"{a:.3f} ({b:.3f})" for a, b in zip(check.estimate, check.se, strict=True)),
                *[""] * (width - len(check.lags)),
                f"{check.pvalue:.3f}",
            ]
            for title, check in zip(_CHECKS, checks, strict=True)
            if check is not None
        ]
        if rows:
            header = ["", *(f"lag {lag + 1}" for lag in range(width)), "joint p"]
            blocks.append(Section("Diagnostics (standard errors in brackets)", rows, header))
        if checks[2] is not None and checks[2].pvalue < 0.05:
            notes.append(
                f"Past instruments move today's take-up (p = {checks[2].pvalue:.3f}), against the "
                "assumption of a static first stage on which effects beyond lag 0 rest."
            )
        return Summary(
            "Dynamic instrumental variables", [*blocks, *numbered(list(dict.fromkeys(notes)))]
        )
