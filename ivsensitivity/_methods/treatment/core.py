"""The hooks through which TreatmentBreakdown uses the shared breakdown machinery."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.breakdown_results import BreakdownResults
from ivsensitivity._core.base.calibration import Calibrated
from ivsensitivity._core.base.model import Model
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import OverlapWarning, warn
from ivsensitivity._core.inference.resampling import Bootstrap, Sampler
from ivsensitivity._core.search.breakdown import Search
from ivsensitivity._core.search.claims import Atom, Claim, Target
from ivsensitivity._core.search.confidence import Deviations
from ivsensitivity._core.search.frontier import Plane
from ivsensitivity._core.search.parameters import Values
from ivsensitivity._core.search.sets import IdentifiedSet
from ivsensitivity._methods.treatment.conditional_cdfs import Blocks, ConditionalCdfs, Support
from ivsensitivity._methods.treatment.linear_margins import LinearMargins
from ivsensitivity._methods.treatment.targets import (
    JOINT,
    PARAMETERS,
    SHARES,
    TARGETS,
    Evaluator,
    check_options,
)

_EXPOSED_SHARE = 0.05
# The bias of the maximum of a noisy curve grows as the noise's variance to the power 2/3. A draw
# has twice the sample's variance, so the bootstrap finds only this share of the bias.
_BIAS_FOUND = 2 ** (2 / 3) - 1


def _missed_bias(deviations: Array) -> Array:
    """Return the upward bias in Makarov's bound that its draws do not show."""
    return np.maximum(deviations.mean(axis=0), 0) * (1 / _BIAS_FOUND - 1)


class TreatmentCore(Calibrated, BreakdownResults):
    """Sets, breakdown points, frontiers and bands, from a fitted first step."""

    _targets, _parameters, _axes = TARGETS, PARAMETERS, ("c", "t")

    def __init__(
        self,
        model: Model,
        design: Design,
        step: ConditionalCdfs,
        support: Support,
        cell: int | None = None,
    ) -> None:
        table = design.table
        (ate, att), influence = step.effects()
        params = {"ate": float(ate), "att": float(att)}
        super().__init__(model, params, table.units.covariance(influence), table.nobs)
        self._design, self._cdfs, self._support, self._cell = design, step, support, cell
        self._estimate = step.estimate
        unit = float(np.sqrt(table.mass @ (table.outcome - table.mass @ table.outcome) ** 2))
        tie = step.precision * unit + 4 * float(np.spacing(np.abs(table.outcome).max()))
        self._evaluator = Evaluator(step.estimate, unit, tie)

    def _claim(self, claim: str | None, options: Mapping[str, Any]) -> Claim:
        check_options(options)
        return super()._claim(claim, options)

    def _settings(
        self, given: Mapping[str, Any], targets: Iterable[Target], moving: Collection[str] = ()
    ) -> dict[str, Any]:
        targets = list(targets)
        settings = super()._settings(given, targets, moving)
        # Outside claims and plots, a target's first option broadcasts like a parameter.
        for name, value in () if moving else targets[0].options[:1]:
            if np.ndim(value):
                for single in np.ravel(value).tolist():
                    check_options({name: single})
                settings[name] = np.asarray(value, dtype=float)
        return settings

    def _range_note(self, c: float) -> str:
        """Say so if the bounds at this c rest on the sample's extreme outcomes."""
        table, p = self._design.table, self._design.adjustment.propensity
        exposed = np.minimum(p, 1 - p) <= c
        share = table.mass @ exposed[table.cell] if self._cell is None else exposed[self._cell]
        if self._support is not None or share <= _EXPOSED_SHARE:
            return ""
        return (
            f"c = {c:.3g} reaches the chance of one arm for {share:.0%} of the sample, so the "
            "bounds there rest on the most extreme outcomes seen, which understate the true range. "
            "Give it as fit(outcome_bounds=(low, high))."
        )

    def _confidence(
        self, target: Target, values: Values, shape: tuple[int, ...], bootstrap: Bootstrap
    ) -> IdentifiedSet:
        if note := self._range_note(values["c"].max()):
            warn(note, OverlapWarning)
        return super()._confidence(target, values, shape, bootstrap)

    def _bounds(self, state: Blocks, target: Target, values: Values) -> tuple[Array, Array]:
        lower, upper = (self._end(state, target, values, side) for side in (False, True))
        # No data refute this model, so the ends can cross only by rounding.
        return lower, np.maximum(lower, upper)

    def _end(self, state: Blocks, target: Target, values: Values, upper: bool) -> Array:
        name = target.options[0][0] if target.options else None
        if name not in values:
            return self._evaluator.end(state, target, values, upper=upper)
        parts = []
        for value in np.unique(values[name]).tolist():
            single = Target(target.name, ((name, value), *target.options[1:]))
            at = {key: column[values[name] == value] for key, column in values.items()}
            parts.append(self._evaluator.end(state, single, at, upper=upper))
        return np.hstack(parts)[:, np.argsort(np.argsort(values[name], kind="stable"))]

    def _margin(self, state: Blocks, atom: Atom, values: Values) -> Array:
        end = self._evaluator.end(state, atom.target, values, upper=atom.sign < 0)
        unit = 1.0 if atom.target.name in SHARES else self._evaluator.unit
        return atom.sign * (end - atom.threshold) / unit

    def _end_deviations(self, target: Target, values: Values, bootstrap: Bootstrap) -> Array:
        deviations = super()._end_deviations(target, values, bootstrap)
        inwards = np.array([[1], [-1]]) * (target.name in JOINT)
        return deviations + inwards * _missed_bias(inwards * deviations)

    def _deviations(self, claim: Claim, bootstrap: Bootstrap, values: Values) -> Array:
        deviations = super()._deviations(claim, bootstrap, values)
        joint = np.array([[atom.target.name in JOINT] for atom in claim.atoms])
        return deviations + joint * _missed_bias(deviations)

    def _band_margins(
        self, plane: Plane, points: Array, bootstrap: Bootstrap
    ) -> tuple[Search, Deviations]:
        search, deviations = super()._band_margins(plane, points, bootstrap)
        if plane.vertical.name != "t":
            return search, deviations
        linear = LinearMargins(plane, points, deviations)
        return linear.search, linear.deviations

    def _range(self, target: Target) -> tuple[float, float]:
        return (0.0, 1.0) if target.name in SHARES else (-np.inf, np.inf)

    def _sampler(self, values: Values) -> Sampler:
        return self._cdfs.sampler()
