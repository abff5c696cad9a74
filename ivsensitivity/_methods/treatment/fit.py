"""What TreatmentBreakdown estimates, and how its bounds serve the shared search."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.claim_fit import ClaimFit
from ivsensitivity._core.base.yardsticks import Yardsticks
from ivsensitivity._core.design.clusters import corrected_for_cell
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.jackknife import SmallSample
from ivsensitivity._core.errors import DataError, OverlapWarning, SmallSampleWarning, warn
from ivsensitivity._core.inference.epsilon import Experiment, with_best_step
from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.inference.resampling import Bootstrap, Sampler
from ivsensitivity._core.search.breakdown import Search
from ivsensitivity._core.search.claims import Atom, Claim, Target
from ivsensitivity._core.search.confidence import Deviations
from ivsensitivity._core.search.frontier import Plane
from ivsensitivity._core.search.parameters import Paths, Values
from ivsensitivity._core.search.sets import IdentifiedSet, interval
from ivsensitivity._methods.treatment.benefit_limits import (
    AtomTest,
    WinLimits,
    apart,
    confidence_ends,
    merged,
    win_limits,
)
from ivsensitivity._methods.treatment.cautions import range_note, rare_outcome_note
from ivsensitivity._methods.treatment.cells import EmpiricalCdfs
from ivsensitivity._methods.treatment.conditional_cdfs import Blocks, ConditionalCdfs
from ivsensitivity._methods.treatment.distributions import Support
from ivsensitivity._methods.treatment.search import RefinedSearch
from ivsensitivity._methods.treatment.smoothed_population import SmoothedPopulation
from ivsensitivity._methods.treatment.targets import (
    JOINT,
    MEANS,
    PARAMETERS,
    SHARES,
    TARGETS,
    Evaluator,
    check_options,
    split,
)
from ivsensitivity._methods.treatment.thresholds import Contest

# Values of c at which limits are found on the way to a breakdown point.
_KNOTS = 25
_MANY_CLUSTERS = 100  # from which a limit takes the cluster bootstrap's bias as it is
_MIN_AREA = (
    "band='min_area' fits its shape to the same draws that set its level, so for benefit and dte "
    "it can cover less often than it states. The default, band='studentized', keeps its level."
)


def _biased(draws: Array, bias: Array, inwards: Any) -> Array:
    """Move the draws inwards, where their mean falls short of this bias."""
    return draws + inwards * np.maximum(inwards * (bias - draws.mean(axis=0)), 0)


@dataclass(frozen=True, eq=False)
class TreatmentFit(ClaimFit):
    """The outcome's distributions given the treatment, in the whole sample or in one cell."""

    design: Design
    cdfs: ConditionalCdfs
    support: Support
    cell: int | None
    evaluator: Evaluator
    small_sample: SmallSample = False
    no_errors: str = ""  # why nothing measures this cell's noise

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

    def within(self, cell: int) -> "TreatmentFit":
        """Return the fit of one cell. Its empirical cdfs rest on its own clusters alone."""
        design, cdfs, doubt = self.design, self.cdfs, ""
        if isinstance(cdfs, EmpiricalCdfs) and self.small_sample:
            try:
                design = corrected_for_cell(design, cell, self.small_sample)
            except DataError as error:
                warn(doubt := str(error), SmallSampleWarning)
            cdfs = EmpiricalCdfs(design.table, self.support, cell)
        else:
            cdfs = cdfs.within(cell)
        fit = replace(self.of(design, cdfs, self.support, cell), small_sample=self.small_sample)
        estimates = replace(fit.estimates, covariance=np.full((2, 2), np.nan))
        return replace(fit, estimates=estimates, no_errors=doubt) if doubt else fit

    def _check_errors(self) -> None:
        if self.no_errors:
            raise DataError(self.no_errors)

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
        self._check_errors()
        return self.cdfs.sampler()

    def search(self, claim: Claim) -> Search:
        """See `ClaimFit.search`."""
        search, rough = super().search(claim), self.cdfs.rough
        if rough is None:
            return search
        stand_in = ClaimFit.search(replace(self, state=rough), claim)
        return RefinedSearch(claim, search.margins, rough=stand_in.margins)

    def _drawing(self, targets: Iterable[Target]) -> "TreatmentFit":
        """Return the fit whose draws serve these targets best."""
        means = all(target.name in MEANS for target in targets)
        return replace(self, cdfs=self.cdfs.for_means) if means else self

    def end_deviations(self, target: Target, values: Values, bootstrap: Bootstrap) -> Array:
        """See `BoundsFit.end_deviations`."""
        draws = ClaimFit.end_deviations(self._drawing([target]), target, values, bootstrap)
        return self._with_bias(draws, partial(self.ends, target, values), np.array([[1], [-1]]))

    def _with_bias(self, draws: Array, statistic: Callable[[Blocks], Array], inwards: Any) -> Array:
        """Give the draws at least the inward bias that leaving each row out reveals."""
        if self.cdfs.held_out is None:
            return draws
        return _biased(draws, statistic(self.state) - statistic(self.cdfs.held_out), inwards)

    def _lower_errors(self, claim: Claim, bootstrap: Bootstrap, values: Values) -> Array:
        margins, units = partial(self.margins, claim, values), self.design.table.units
        draws = self.deviations(claim, bootstrap, values)
        cdfs = self._drawing(atom.target for atom in claim.atoms).cdfs
        modest = units.clustered and units.jackknife is None and len(units.copies) < _MANY_CLUSTERS
        if self.small_sample and modest and isinstance(cdfs, EmpiricalCdfs):
            # A trial fixes how many clusters are treated. Varying that hides the bias at a kink.
            bias = bootstrap.deviations(cdfs.sampler_of_outcomes(), margins).mean(axis=0)
            draws = _biased(draws, bias, 1)
        return self._with_bias(draws, margins, 1)

    def deviations(self, claim: Claim, bootstrap: Bootstrap, values: Values) -> Array:
        """See `ClaimFit.deviations`."""
        fit = self._drawing(atom.target for atom in claim.atoms)
        return ClaimFit.deviations(fit, claim, bootstrap, values)

    def _win_limits(self, target: Target, upper: bool, c: Array, run: Bootstrap) -> WinLimits:
        """Return limits on the share who benefit, or with ``upper`` on the share who do not."""
        self._check_errors()
        threshold = check_options(dict(target.options))["threshold"]
        if self.evaluator.kappa is None:
            found = self.cdfs.at_thresholds(Contest(threshold, upper, self.evaluator.tie))
            return win_limits(*found, self.estimates.nobs, c, run)
        values = {"c": np.tile(c, 2), "t": np.repeat([0.0, 1.0], len(c))}
        share = Target("dte" if upper else "benefit", target.options)
        least = partial(self.evaluator.end, target=share, values=values, upper=False)
        excess = run.deviations(self.sampler(values), least).reshape(-1, 2, len(c))
        return WinLimits.of(c, least(self.state).reshape(2, -1), excess)

    def _share_sets(self, target: Target, values: Values, run: Bootstrap, uniform: bool) -> Array:
        """Return confidence sets ``[end, point]`` for benefit or dte."""
        ends = self.ends(target, values, self.state)[0]
        sides = (True, False) if target.name == "dte" else (False, True)
        for single, some, at in split(target, values):
            limits = [self._win_limits(single, up, np.unique(some["c"]), run) for up in sides]
            ends[:, at] = confidence_ends(limits, ends[:, at], some, run.alpha, uniform)
        return ends.clip(0, 1)

    def confidence(
        self, target: Target, values: Values, shape: tuple[int, ...], bootstrap: Bootstrap
    ) -> IdentifiedSet:
        """See `BoundsFit.confidence`."""
        self._caution([target], values["c"].max())
        if target.name not in JOINT:
            return super().confidence(target, values, shape, bootstrap)
        lower, upper = self._share_sets(target, values, bootstrap, False)
        return interval(lower.reshape(shape), upper.reshape(shape), self.range(target))

    def uniform_band(self, target: Target, values: Values, bootstrap: Bootstrap) -> Array:
        """See `BoundsFit.uniform_band`."""
        if target.name not in JOINT:
            return super().uniform_band(target, values, bootstrap)
        self._caution([target], values["c"].max())
        lower, upper = self._share_sets(target, values, bootstrap, True)
        # The true sets are nested, so a limit also holds at every smaller relaxation.
        return np.array(
            [np.maximum.accumulate(lower[::-1])[::-1], np.minimum.accumulate(upper[::-1])[::-1]]
        )

    def tested(
        self, search: Search, paths: Paths, bootstrap: Bootstrap, band: str | None
    ) -> tuple[Search, Deviations]:
        """Test inequalities about benefit and dte with their own limits, and others as usual."""
        atoms = search.claim.atoms
        needs = {a: a.threshold if a.sign > 0 else 1 - a.threshold for a in atoms}
        # No share is below zero, so such an inequality needs no test.
        joint = [a for a in atoms if a.target.name in JOINT and needs[a] + 1e-13 * a.strict > 0]
        others = self.search(Claim(tuple(atom for atom in atoms if atom not in joint)))
        c, moving = np.unique(paths.origin["c"]), paths.direction.get("c", 0)
        if moving and (joint or isinstance(others, RefinedSearch)):
            c = np.unique(np.linspace(0, moving * search.solve(paths).max(), _KNOTS))
            if isinstance(others, RefinedSearch) and others.claim.parts:
                others = others.up_to(c[-1])
        errors = partial(self._lower_errors, others.claim, bootstrap)
        if not joint:
            return Search(search.claim, others.margins), errors
        if band == "min_area":
            warn(_MIN_AREA)
        ranked = bool(paths.origin["t"].min() < 1)
        tests: list[AtomTest | None] = [None] * len(atoms)
        for number, atom in enumerate(joint):
            upper = (atom.target.name == "dte") != (atom.sign < 0)
            limits = self._win_limits(atom.target, upper, c, apart(bootstrap, number))
            tests[atoms.index(atom)] = AtomTest(limits, needs[atom], ranked, bool(moving and band))
        margins = partial(merged, tests, "margin", others.margins)
        return Search(search.claim, margins), partial(merged, tests, "errors", errors)

    def lower_limit(self, search: Search, path: Paths, bootstrap: Bootstrap) -> float:
        """See `ClaimFit.lower_limit`."""
        lower = super().lower_limit(search, path, bootstrap)
        c = path.at(np.array([lower]), np.zeros(1, dtype=int))["c"]
        self._caution([atom.target for atom in search.claim.atoms], c[0])
        return lower

    def lower_band(self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str) -> Array:
        """See `ClaimFit.lower_band`."""
        lower = super().lower_band(plane, points, bootstrap, band)
        c = plane.paths(points).at(lower, np.arange(len(points)))["c"]
        self._caution([a.target for a in plane.search.claim.atoms], c[lower > 0].max(initial=0))
        return lower

    def upper_band(self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str) -> Array:
        """See `ClaimFit.upper_band`."""
        if any(atom.target.name in JOINT for atom in plane.search.claim.atoms):
            raise ValueError(
                "A claim about benefit or dte has no upper band: under rank invariance an effect "
                "too small to detect can benefit everyone. Leave out upper=True."
            )
        return super().upper_band(plane, points, bootstrap, band)

    def _caution(self, targets: list[Target], c: float) -> None:
        """Warn where a confidence statement about these targets, up to this c, can fall short."""
        self._check_errors()
        names = [target.name for target in targets]
        if set(names) - set(JOINT) and (
            note := range_note(self.design, self.support, self.cell, c)
        ):
            warn(note, OverlapWarning)
        for note in filter(
            None, [self.cdfs.caution(names, c), rare_outcome_note(self.design, self.cell, c)]
        ):
            warn(note, SmallSampleWarning)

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
