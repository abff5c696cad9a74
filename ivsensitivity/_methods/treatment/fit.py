"""What TreatmentBreakdown estimates, and how its bounds serve the shared search."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.claim_fit import ClaimFit
from ivsensitivity._core.base.yardsticks import Yardsticks
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import OverlapWarning, warn
from ivsensitivity._core.inference.epsilon import Experiment, with_best_step
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.inference.resampling import Bootstrap, Sampler
from ivsensitivity._core.search.breakdown import Search
from ivsensitivity._core.search.claims import Atom, Claim, Target
from ivsensitivity._core.search.confidence import Deviations
from ivsensitivity._core.search.frontier import Plane
from ivsensitivity._core.search.parameters import Paths, Values
from ivsensitivity._core.search.sets import IdentifiedSet
from ivsensitivity._methods.treatment.cells import EmpiricalCdfs
from ivsensitivity._methods.treatment.conditional_cdfs import Blocks, ConditionalCdfs, Support
from ivsensitivity._methods.treatment.linear_margins import LinearMargins
from ivsensitivity._methods.treatment.smoothed_population import SmoothedPopulation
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


@dataclass(frozen=True, eq=False)
class TreatmentFit(ClaimFit):
    """The outcome's distributions given the treatment, in the whole sample or in one cell."""

    design: Design
    cdfs: ConditionalCdfs
    support: Support
    cell: int | None
    evaluator: Evaluator

    targets, parameters, axes = TARGETS, PARAMETERS, ("c", "t")

    @classmethod
    def of(
        cls, design: Design, cdfs: ConditionalCdfs, support: Support, cell: int | None = None
    ) -> "TreatmentFit":
        """Estimate the average effects from a fitted first step."""
        table = design.table
        (ate, att), influence = cdfs.effects()
        params = {"ate": float(ate), "att": float(att)}
        estimates = Estimates(params, table.units.covariance(influence), table.nobs, table.units.df)
        unit = float(np.sqrt(table.mass @ (table.outcome - table.mass @ table.outcome) ** 2))
        tie = cdfs.precision * unit + 4 * float(np.spacing(np.abs(table.outcome).max()))
        evaluator = Evaluator(cdfs.estimate, unit, tie)
        return cls(estimates, cdfs.estimate, design, cdfs, support, cell, evaluator)

    @cached_property
    def yardsticks(self) -> Yardsticks:
        """See `ClaimFit.yardsticks`."""
        return Yardsticks(self.design)

    def claim(self, text: str | None, options: Mapping[str, Any]) -> Claim:
        """See `ClaimFit.claim`."""
        check_options(options)
        return super().claim(text, options)

    def settings(
        self, given: Mapping[str, Any], targets: Iterable[Target], moving: Collection[str] = ()
    ) -> dict[str, Any]:
        """Outside claims and plots, a target's first option broadcasts like a parameter."""
        targets = list(targets)
        settings = super().settings(given, targets, moving)
        for name, value in () if moving else targets[0].options[:1]:
            if np.ndim(value):
                for single in np.ravel(value).tolist():
                    check_options({name: single})
                settings[name] = np.asarray(value, dtype=float)
        return settings

    def range(self, target: Target) -> tuple[float, float]:
        """See `BoundsFit.range`."""
        return (0.0, 1.0) if target.name in SHARES else (-np.inf, np.inf)

    def bounds(self, state: Blocks, target: Target, values: Values) -> tuple[Array, Array]:
        """See `BoundsFit.bounds`. No data refute this model, so ends cross only by rounding."""
        lower, upper = (self.evaluator.end(state, target, values, upper=up) for up in (False, True))
        return lower, np.maximum(lower, upper)

    def margin(self, state: Blocks, atom: Atom, values: Values) -> Array:
        """See `ClaimFit.margin`."""
        end = self.evaluator.end(state, atom.target, values, upper=atom.sign < 0)
        unit = 1.0 if atom.target.name in SHARES else self.evaluator.unit
        return atom.sign * (end - atom.threshold) / unit

    def sampler(self, values: Values) -> Sampler:
        """See `BoundsFit.sampler`."""
        return self.cdfs.sampler()

    def range_note(self, c: float) -> str:
        """Say so if the bounds at this c rest on the sample's extreme outcomes."""
        table, p = self.design.table, self.design.adjustment.propensity
        exposed = np.minimum(p, 1 - p) <= c
        share = table.mass @ exposed[table.cell] if self.cell is None else exposed[self.cell]
        if self.support is not None or share <= _EXPOSED_SHARE:
            return ""
        return (
            f"c = {c:.3g} reaches the chance of one arm for {share:.0%} of the sample, so the "
            "bounds there rest on the most extreme outcomes seen, which understate the true range. "
            "Give it as fit(outcome_bounds=(low, high))."
        )

    def confidence(
        self, target: Target, values: Values, shape: tuple[int, ...], bootstrap: Bootstrap
    ) -> IdentifiedSet:
        """See `BoundsFit.confidence`."""
        if note := self.range_note(values["c"].max()):
            warn(note, OverlapWarning)
        return super().confidence(target, values, shape, bootstrap)

    def end_deviations(self, target: Target, values: Values, bootstrap: Bootstrap) -> Array:
        """See `BoundsFit.end_deviations`."""
        deviations = super().end_deviations(target, values, bootstrap)
        inwards = np.array([[1], [-1]]) * (target.name in JOINT)
        return deviations + inwards * _missed_bias(inwards * deviations)

    def deviations(self, claim: Claim, bootstrap: Bootstrap, values: Values) -> Array:
        """See `ClaimFit.deviations`."""
        deviations = super().deviations(claim, bootstrap, values)
        joint = np.array([[atom.target.name in JOINT] for atom in claim.atoms])
        return deviations + joint * _missed_bias(deviations)

    def tested(
        self, search: Search, paths: Paths, bootstrap: Bootstrap, band: str | None
    ) -> tuple[Search, Deviations]:
        """See `ClaimFit.tested`."""
        search, deviations = super().tested(search, paths, bootstrap, band)
        if band is None or "t" not in paths.direction:
            return search, deviations
        linear = LinearMargins(search, paths, deviations)
        return linear.search, linear.deviations

    def experiment(self, plane: Plane, points: Array, band: str) -> Experiment:
        """Return the band, run on samples from a smoothed population whose frontier is known."""
        if not isinstance(self.cdfs, EmpiricalCdfs) or self.cell is not None:
            raise ValueError(
                "Epsilon can be chosen only for the whole sample under adjust='cells': the "
                "smoothed bootstrap redraws outcomes within cells. Give epsilon as a number."
            )
        population = SmoothedPopulation(self.design, self.support)
        truth = self._refitted(population.whole()).search(plane.search.claim)
        frontier = truth.solve(plane.paths(points))
        return Experiment(partial(self._sample_band, population, plane, points, band), frontier)

    def _refitted(self, design: Design) -> "TreatmentFit":
        return self.of(design, EmpiricalCdfs(design.table, self.support), self.support)

    def _sample_band(
        self,
        population: SmoothedPopulation,
        plane: Plane,
        points: Array,
        band: str,
        generator: np.random.Generator,
    ) -> Callable[[Bootstrap], Any]:
        fit = self._refitted(population.sample(generator))
        return partial(
            fit.band, replace(plane, search=fit.search(plane.search.claim)), points, band=band
        )

    def choose_step(
        self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str
    ) -> Bootstrap:
        """See `ClaimFit.choose_step`."""
        return with_best_step(self.experiment(plane, points, band), bootstrap)
