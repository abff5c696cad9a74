"""What LinearIV estimated, and how that answers questions about sets and claims."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.claim_fit import ClaimFit
from ivsensitivity._core.errors import WeakInstrumentWarning, warn
from ivsensitivity._core.inference.bands import sup_t_widths
from ivsensitivity._core.inference.resampling import Bootstrap, LinearSampler
from ivsensitivity._core.report.findings import Yardstick
from ivsensitivity._core.search.breakdown import Search, beyond_start
from ivsensitivity._core.search.claims import Atom, Claim, Target, Targets
from ivsensitivity._core.search.confidence import Deviations, lower_band, upper_band
from ivsensitivity._core.search.frontier import Plane
from ivsensitivity._core.search.parameters import Parameter, Paths, Values, flatten
from ivsensitivity._core.search.sets import IdentifiedSet, interval, unions
from ivsensitivity._methods.linear import parameters
from ivsensitivity._methods.linear.baseline import Baseline, by_instrument
from ivsensitivity._methods.linear.calibration import benchmarks
from ivsensitivity._methods.linear.inversion import Tests
from ivsensitivity._methods.linear.limits import (
    RELEVANT,
    blends,
    joint_limits,
    single_limits,
    slacks,
    with_relevance,
)
from ivsensitivity._methods.linear.moments import Moments, Relaxation, blend_of
from ivsensitivity._methods.linear.regression import Regression
from ivsensitivity._methods.linear.sets import Pieces

EFFECT = Target("effect")
# The first stage's sign comes from the data, so its test is never laxer than a two-sided 5% one.
_RELEVANCE_LEVEL = 0.025
_PAIR = ("r2_instrument", "r2_outcome")


@dataclass(frozen=True, eq=False)
class LinearFit(ClaimFit):
    """The state is the `Moments`. Nothing resamples rows: limits invert tests."""

    state: Moments
    baseline: Baseline
    sharp: bool

    @property
    def targets(self) -> Targets:
        """See `BoundsFit.targets`."""
        return {"effect": {}}

    @property
    def aliases(self) -> Mapping[str, str]:
        """See `BoundsFit.aliases`."""
        return {"late": "effect"}

    @property
    def axes(self) -> tuple[str, str]:
        """See `ClaimFit.axes`."""
        return "r2", "direct"

    @property
    def relaxed(self) -> Sequence[str]:
        """See `ClaimFit.relaxed`."""
        return "direct", "r2"

    @cached_property
    def parameters(self) -> Mapping[str, Parameter]:
        """See `BoundsFit.parameters`."""
        return parameters.describe(self.state, self.regression)

    @property
    def regression(self) -> Regression:
        """The regressions behind the moments."""
        return self.baseline.sandwich.regression

    @property
    def tests(self) -> Tests:
        """The tests of trial effects."""
        return self.baseline.tests

    @cached_property
    def instruments(self) -> pd.DataFrame:
        """Each instrument's coefficients, its own estimate of the effect, and its F."""
        frame = by_instrument(self.baseline.sandwich)
        ratio, strength = (
            frame.reduced_form / frame.first_stage,
            frame.first_stage / frame.first_stage_se,
        )
        return frame.assign(effect=ratio, f_statistic=strength**2)

    @cached_property
    def benchmarks(self) -> pd.DataFrame:
        """The R2 values of an omitted variable as strong as each control, strongest first.

        A control is left out if no variable could be as strong, as with a running variable.
        """
        regression = self.regression.with_controls
        frame = benchmarks(regression, {term: [term] for term in regression.terms}, 1.0)
        return frame[frame.r2_instrument < 1].sort_values("r2", ascending=False)

    def defaults(self, named: Collection[str]) -> dict[str, float]:
        """See `BoundsFit.defaults`."""
        if not any(name in named for name in _PAIR):
            return {"direct": 0.0, "r2": 0.0}
        if "r2" in named:
            raise ValueError(
                "r2 sets r2_instrument and r2_outcome together, so it cannot be combined with "
                "either. For their frontier, pass axes=('r2_instrument', 'r2_outcome') or "
                "axes=('r2_instrument', 'direct')."
            )
        return dict.fromkeys(("direct", *_PAIR), 0.0)

    def settings(
        self, given: Mapping[str, Any], targets: Iterable[Target], moving: Collection[str] = ()
    ) -> dict[str, Any]:
        """See `BoundsFit.settings`."""
        if isinstance(given.get("direct"), Mapping):
            raise TypeError(
                "direct is one size for all the instruments. To give each its own, use "
                f"fit(direct_scale={dict(given['direct'])}) and then direct=1."
            )
        return super().settings(given, targets, moving)

    def _pieces(self, values: Values) -> Pieces:
        return Pieces.of(self.state, self.state.directions(self.sharp), Relaxation.of(values))

    def bounds(self, state: Moments, target: Target, values: Values) -> tuple[Array, Array]:
        """See `BoundsFit.bounds`."""
        lower, upper = state.effect(self._pieces(values).kept().hull())
        return lower[None], upper[None]

    def identified(self, target: Target, values: Values, shape: tuple[int, ...]) -> IdentifiedSet:
        """See `BoundsFit.identified`."""
        pieces = self._pieces(values).kept()
        if not self.sharp:  # rounding must not put the estimate outside
            pieces = pieces.holding(self.state.estimate)
        if np.sum(~np.isnan(pieces.lower), axis=1).max() > 1:
            return unions(self.state.effect(np.stack(pieces, axis=-1)).tolist(), shape)
        return interval(*self.state.effect(pieces.hull()).reshape(2, *shape))

    def margin(self, state: Moments, atom: Atom, values: Values) -> Array:
        """See `ClaimFit.margin`."""
        if not self.sharp:
            return slacks(state, Claim((atom, RELEVANT)), values).min(axis=0)[None]
        lower, upper = np.arctan(self._pieces(values).kept(force=True).hull())
        threshold = np.arctan(state.trial(atom.threshold))
        return np.nan_to_num(lower - threshold if atom.sign > 0 else threshold - upper, nan=-1)[
            None
        ]

    def _misfit(self, values: Values) -> Array:
        return self._pieces(values).misfit

    def search(self, claim: Claim) -> Search:
        """See `ClaimFit.search`."""
        return replace(super().search(claim), refutation=self._misfit if self.sharp else None)

    def least_fitting(
        self, axes: tuple[str, str], fixed: Mapping[str, float], grid: Array
    ) -> Array:
        """Return the least value of the second axis at which all the instruments agree."""
        sharp, up = replace(self, sharp=self.state.count > 1), self.parameters[axes[1]]
        origin = flatten({**fixed, axes[0]: grid, up.name: 0.0})[0]
        paths = Paths(origin, {up.name: 1.0}, up.limit, up.unit)
        return sharp.search(self.claim(None, {})).start(paths)

    def floor(
        self, axes: tuple[str, str], fixed: Mapping[str, float]
    ) -> Callable[[Array], Array] | None:
        """See `ClaimFit.floor`."""
        return partial(self.least_fitting, axes, fixed) if self.sharp else None

    def _has_joint(self) -> bool:
        """Return whether the joint test is used; warn if it should be and cannot."""
        if self.state.count > 1 and not self.tests.has_joint:
            warn(
                f"There are too few clusters or observations in effect to test {self.state.count} "
                "instruments jointly, so this result is valid only if they are strong. Combine "
                "them into fewer.",
                WeakInstrumentWarning,
            )
        return self.tests.has_joint

    def _is_anderson_rubin(self, at: Relaxation) -> Array:
        """Say where the joint test decides alone: with nothing relaxed, and not with few clusters.

        An instrument can rest on two or three of those, and the joint test then rejects too often.
        """
        steady = not self.regression.groups or np.isinf(self.tests.df)
        return (at.direct == 0) & (at.bias == 0) & (steady and self.tests.has_joint)

    def accepted(
        self,
        values: Values,
        shape: tuple[int, ...],
        alpha: float,
        critical: float | None = None,
        quiet: bool = False,
    ) -> IdentifiedSet:
        """Invert the tests at level ``alpha``. ``critical`` is a band's, for the 2SLS direction."""
        tests, pointwise = self.tests, critical is None
        joint = tests.has_joint if quiet else self._has_joint()
        level = alpha / 2 if pointwise else None
        single = partial(tests.single, critical=critical or tests.quantile(alpha / 2), alpha=level)

        def excess(blend: Array, at: Relaxation) -> Array:
            own = np.maximum(single(blend, at), single(-blend, at))
            if not joint:
                return own
            together = tests.joint(blend, at, alpha, self.sharp)
            # Instruments that disagree shrink the joint set, but not the set that 2SLS identifies.
            alone = self.sharp | (pointwise & self._is_anderson_rubin(at))
            return np.where(alone, together, np.minimum(own, together))

        found = tests.accepted(excess, Relaxation.of(values), self.sharp)
        return unions((self.state.effect(pieces).tolist() for pieces in found), shape)

    def confidence(
        self, target: Target, values: Values, shape: tuple[int, ...], bootstrap: Bootstrap
    ) -> IdentifiedSet:
        """See `BoundsFit.confidence`."""
        found = self.accepted(values, shape, bootstrap.alpha)
        if self.sharp or not self.tests.has_joint:
            return found
        at, usual = Relaxation.of(values), np.ptp(self.estimates.conf_int(bootstrap.alpha).iloc[0])
        short = self._is_anderson_rubin(at) & np.ravel(found.upper - found.lower < usual)
        misses = not np.all(found.contains(self.estimates.params["effect"]))
        if misses or (short.any() and self.baseline.j_pvalue <= bootstrap.alpha):
            fault = "leaves out the 2SLS estimate" if misses else "is shorter than conf_int()"
            warn(
                f"With nothing relaxed, the Anderson-Rubin set {fault}. The instruments disagree, "
                "by chance or because they move different people or are invalid, so the set is "
                "empty or misleadingly short. Report conf_int() if they are strong, see "
                "falsification_adaptive_set(), or allow some direct effect."
            )
        return found

    def _draws(self, gradient: Array, bootstrap: Bootstrap) -> Array:
        """Return draws ``[draw, ...]`` of the errors whose gradients are ``[..., moment]``."""
        covariance = self.tests.covariance
        bootstrap.check_size(max(gradient[..., 0].size, len(covariance)))
        sampler = LinearSampler(np.zeros(len(covariance)), covariance, self.tests.df)
        return np.tensordot(bootstrap.deviations(sampler, np.asarray), gradient, (1, -1))

    def uniform_band(self, target: Target, values: Values, bootstrap: Bootstrap) -> Array:
        """See `BoundsFit.uniform_band`."""
        at = Relaxation.of(values)
        ends = Pieces.of(self.state, self.state.directions(False), at).kept().hull()
        outwards = blend_of(ends) * [[[1]], [[-1]]]
        draws = self._draws(self.tests.loadings(outwards, at), bootstrap)
        ratios = (draws / self.tests.se(None, outwards, at)).reshape(len(draws), -1)
        critical = max(
            float(sup_t_widths(ratios, np.ones(1), bootstrap.alpha)[0]),
            self.tests.quantile(bootstrap.alpha / 2),
        )
        lower, upper = self.accepted(values, at.direct.shape, bootstrap.alpha, critical)
        return np.array([np.fmin.accumulate(lower), np.fmax.accumulate(upper)])

    def deviations(self, claim: Claim, bootstrap: Bootstrap, values: Values) -> Array:
        """See `ClaimFit.deviations`."""
        gradient = self.tests.loadings(blends(self.state, claim), Relaxation.of(values))
        return self._draws(gradient, bootstrap)

    def _by_slack(self, search: Search, bootstrap: Bootstrap) -> tuple[Search, Deviations]:
        """Split a claim into inequalities that are each nearly linear in the moments."""
        claim = with_relevance(search.claim)
        margins = partial(slacks, self.state, claim)
        return Search(claim, margins), partial(self.deviations, claim, bootstrap)

    def limit(
        self, claim: Claim, path: Paths, alpha: float, relevance: float, joint: float
    ) -> float:
        """Return where a claim stops being significant, given the level of each test."""
        limits = []
        if joint < 1 and self._has_joint():
            limits.append(joint_limits(self.tests, claim, path, joint, self.sharp))
        if not (limits and self.sharp):
            limits.append(single_limits(self.tests, claim, path, alpha, relevance))
        return float(np.min(limits))

    def lower_limit(self, search: Search, path: Paths, bootstrap: Bootstrap) -> float:
        """See `ClaimFit.lower_limit`."""
        claim, alpha = search.claim, bootstrap.alpha
        each = alpha / 2 if claim.has_alternatives else alpha
        joint = alpha * (1 + claim.from_data)  # that test looks both ways already
        lower = self.limit(claim, path, each, min(each, _RELEVANCE_LEVEL), joint)
        if not self.sharp:
            return lower
        return float(
            np.minimum(beyond_start(np.array(lower), search.start(path)), search.solve(path))[0]
        )

    def lower_band(self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str) -> Array:
        """See `ClaimFit.lower_band`."""
        if self.sharp and band != "studentized":
            raise ValueError(f"band={band!r} needs method='analytic'. Use the default band.")
        paths, claim = plane.paths(points), plane.search.claim
        joint = bootstrap.alpha * (1 + claim.from_data)
        bands = (
            [joint_limits(self.tests, claim, paths, joint, self.sharp)] if self._has_joint() else []
        )
        if not (bands and self.sharp):
            search, deviations = self._by_slack(plane.search, bootstrap)
            bands.append(lower_band(search, paths, deviations, bootstrap, band, points))
        return np.min(bands, axis=0)

    def upper_band(self, plane: Plane, points: Array, bootstrap: Bootstrap, band: str) -> Array:
        """See `ClaimFit.upper_band`."""
        if self.sharp:
            raise ValueError("upper=True needs method='analytic'.")
        if self.baseline.is_weak:
            warn(
                "The upper band, unlike the lower, needs a strong first stage.",
                WeakInstrumentWarning,
            )
        search, deviations = self._by_slack(plane.search, bootstrap)
        return upper_band(search, plane.paths(points), deviations, bootstrap, band, points)

    def marks(self) -> Mapping[str, float]:
        """See `ClaimFit.marks`."""
        return {
            f"As strong as {name}: r2 = {r2:.3g}": r2 for name, r2 in self.benchmarks.r2.items()
        }

    def yardstick(self, claim: Claim, parameter: str, point: float) -> Yardstick:
        """See `ClaimFit.yardstick`."""
        if parameter == "direct":
            return parameters.against_outcome(self.state, self.regression, point)
        return parameters.against_controls(self.benchmarks.r2, point, self.regression.with_controls)
