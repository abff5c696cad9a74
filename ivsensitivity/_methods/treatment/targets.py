"""TreatmentBreakdown's targets: their options, and which bound answers each."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_between
from ivsensitivity._core.limits import MAX_KEPT
from ivsensitivity._core.report.findings import Phrases
from ivsensitivity._core.search.claims import REQUIRED, Target, Targets
from ivsensitivity._core.search.parameters import Parameter, Values
from ivsensitivity._methods.treatment import potential_outcomes as marginal
from ivsensitivity._methods.treatment.conditional_cdfs import Blocks
from ivsensitivity._methods.treatment.effect_distribution import benefit_ends
from ivsensitivity._methods.treatment.smoothed_benefit import smooth_benefit_ends

TARGETS: Targets = {
    "ate": {},
    "att": {},
    "qte": {"quantile": 0.5},
    "benefit": {"threshold": 0},
    "dte": {"threshold": 0},
    "mean": {"treatment": 1},
    "quantile": {"quantile": 0.5, "treatment": 1},
    "cdf": {"outcome": REQUIRED, "treatment": 1},
}
_SELECTION = Phrases(
    "Unconfoundedness",
    "value of c",
    "while a potential outcome moves the chance of treatment by up to {points} percentage points "
    "(c = {value})",
    "however strong the selection on unobservables",
)
_RANKS = Phrases(
    "Rank invariance",
    "share who change rank",
    "while up to {percent} of the population change rank",
    "even if everyone changes rank",
)
PARAMETERS = {
    "c": Parameter("c", "Selection on unobservables, c", calibrated=True, phrases=_SELECTION),
    "t": Parameter("t", "Share without rank invariance, t", phrases=_RANKS),
}
# The targets that depend on how the two potential outcomes are coupled, and so on t.
JOINT = ("benefit", "dte")
SHARES = (*JOINT, "cdf")
MEANS = ("ate", "att", "mean")
_RANGES = {"quantile": (0, 1), "threshold": (-np.inf, np.inf), "outcome": (-np.inf, np.inf)}
# Draws times cells times values of c in one pass.
_PASS = 2**22
_REMEMBERED = 10_000  # values of c


def check_options(given: Mapping[str, Any]) -> dict[str, float]:
    """Return those of the keywords that are options of a target, as floats."""
    treatment = given.get("treatment", 1)
    if not isinstance(treatment, numbers.Real) or treatment not in (0, 1):
        raise ValueError(f"treatment must be 0 or 1, for Y(0) or Y(1); got {treatment!r}.")
    numeric = {k: check_between(k, given[k], *ends) for k, ends in _RANGES.items() if k in given}
    return {**numeric, "treatment": float(treatment)}


def split(target: Target, values: Values) -> Iterator[tuple[Target, Values, Array]]:
    """Yield a target for each value of an option that broadcasts, with its points and places."""
    name = target.options[0][0]
    column = values[name] if name in values else np.full(len(values["c"]), target[name])
    for value in np.unique(column).tolist():
        at = np.flatnonzero(column == value)
        single = Target(target.name, ((name, value), *target.options[1:]))
        yield single, {key: values[key][at] for key in PARAMETERS}, at


@dataclass
class Evaluator:
    """Evaluates one end of a target's identified set."""

    estimate: Blocks
    unit: float  # the outcome's standard deviation
    tie: float
    kappa: float | None = None  # the sharpness of smoothed bounds, if they are
    # A search asks for the estimate at the same values of c again and again.
    _known: dict[Any, tuple[Array, Array]] = field(default_factory=dict, init=False)

    def end(self, state: Blocks, target: Target, values: Values, *, upper: bool) -> Array:
        """Return the lower or upper end, ``[draw, point]``."""
        if target.options and target.options[0][0] in values:
            parts = [
                (self.end(state, single, some, upper=upper), at)
                for single, some, at in split(target, values)
            ]
            ends, positions = map(np.hstack, zip(*parts, strict=True))
            return ends[:, np.argsort(positions)]
        options = check_options(dict(target.options))
        if target.name == "dte":
            return 1 - self.end(state, Target("benefit", target.options), values, upper=not upper)
        known = self._known.get((target, upper)) if state is self.estimate else None
        c = np.unique(values["c"]) if known is None else np.setdiff1d(values["c"], known[0])
        step = max(1, _PASS // state.size)
        passes = [
            (c[i : i + step], self._at(state, target.name, options, c[None, i : i + step], upper))
            for i in range(0, len(c), step)
        ]
        c, ends = (
            np.concatenate(x, -1) for x in zip(*passes, *[known][: bool(known)], strict=True)
        )
        order = np.argsort(c)
        known = c[order], ends[..., order]
        if state is self.estimate and len(c) <= _REMEMBERED:
            self._known = dict([*self._known.items(), ((target, upper), known)][-8:])
        ends = known[1][..., np.searchsorted(known[0], values["c"])]
        return ends[0] + values["t"] * (ends[1] - ends[0]) if target.name == "benefit" else ends

    def _at(
        self, state: Blocks, name: str, options: dict[str, float], c: Array, upper: bool
    ) -> Any:
        blocks, arm = state.blocks(), int(options["treatment"])
        if name == "benefit":
            arguments = blocks, options["threshold"], c
            if self.kappa is None:
                return np.stack(benefit_ends(*arguments, upper=upper, tie=self.tie))
            return np.stack(
                smooth_benefit_ends(
                    *arguments, upper=upper, tie=self.tie, kappa=self.kappa, scale=self.unit
                )
            )
        if name in ("ate", "att"):
            bound = marginal.ate_bound if name == "ate" else marginal.att_bound
            return bound(blocks, c, upper=upper)
        if name == "mean":
            return marginal.mean_bound(blocks, arm, c, upper=upper)
        if name == "cdf":
            value = np.full(c.shape, options["outcome"] + self.tie)
            return marginal.cdf_bound(blocks, arm, value, c, upper=upper)
        if state.atoms > MAX_KEPT:
            raise ValueError(
                f"A quantile needs all {state.atoms:,} fitted values at once; the limit is "
                f"{MAX_KEPT:,}. Lower n_quantiles in fit, or round the covariates."
            )
        level = np.full(c.shape, options["quantile"])
        if name == "qte":
            return marginal.qte_bound(list(blocks), level, c, upper=upper)
        return marginal.quantile_bound(list(blocks), arm, level, c, upper=upper)
