"""Run every part of an audit on one design."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ivsensitivity._core.base.breakdown_results import BreakdownResults
from ivsensitivity._core.base.model import model_of
from ivsensitivity._core.design.baseline import Baseline, orient
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import WeakInstrumentWarning
from ivsensitivity._core.search.claims import Claim, parse_claim
from ivsensitivity._core.search.frontier import FrontierBand
from ivsensitivity._core.validity.assumption_test import AssumptionTest
from ivsensitivity._methods.breakdown.model import IVBreakdown
from ivsensitivity._methods.breakdown.results import IVBreakdownResults
from ivsensitivity._methods.monotonicity.model import IVMonotonicity
from ivsensitivity._methods.monotonicity.results import IVMonotonicityResults
from ivsensitivity._methods.robust.model import IVRobustBounds
from ivsensitivity._methods.robust.results import IVRobustBoundsResults

# The parts with breakdown points, and the parameters along which those are found.
_MODELS: dict[str, tuple[type[IVBreakdown] | type[IVMonotonicity], list[str]]] = {
    "breakdown": (IVBreakdown, ["c", "defiers"]),
    "monotonicity": (IVMonotonicity, ["defiers"]),
}
# The targets on which each part can judge a claim.
_TARGETS = {
    "breakdown": {k: {} for k in ("late", "ate", "itt", "first_stage", "compliers")},
    "monotonicity": {"late": {}, "ate": {}},
    "robust": {k: {} for k in ("late", "ate", "compliers")},
}


@dataclass(frozen=True)
class Breakdowns:
    """One model's breakdown points, their lower confidence limits, and its band."""

    points: dict[str, float]
    limits: dict[str, float]
    band: FrontierBand

    @classmethod
    def of(
        cls, res: BreakdownResults, claim: str, along: list[str], options: dict[str, Any]
    ) -> "Breakdowns":
        """Solve and resample."""
        return cls(
            {name: res.breakdown_point(claim, along=name) for name in along},
            {name: res.breakdown_conf_int(claim, along=name, **options)[0] for name in along},
            res.frontier_band(claim, **options),
        )


@dataclass(frozen=True)
class Findings:
    """What an audit found. A part is missing from ``breakdowns`` if it is in ``skipped``."""

    design: Design
    baseline: Baseline
    claim: Claim | None
    alpha: float
    tests: dict[str, AssumptionTest]
    breakdown: IVBreakdownResults | None
    monotonicity: IVMonotonicityResults | None
    robust: IVRobustBoundsResults
    breakdowns: dict[str, Breakdowns]
    skipped: dict[str, str]


def _read_claim(text: str | None, baseline: Baseline) -> tuple[Claim | None, dict[str, str]]:
    """Return the claim, and why each part that cannot judge it cannot."""
    skipped = {}
    if baseline.is_zero:
        reason = "the first stage is zero, so there is no Wald ratio"
        skipped = dict.fromkeys(["breakdown", "monotonicity"], reason)
        if text is None:
            return None, skipped
    text = f"late {'>=' if baseline.itt >= 0 else '<='} 0" if text is None else text
    claim = parse_claim(text, {k: v for part in _TARGETS.values() for k, v in part.items()}, {})
    for part, targets in _TARGETS.items():
        unknown = [atom.target.name for atom in claim.atoms if atom.target.name not in targets]
        if unknown:
            skipped.setdefault(part, f"this model cannot judge a claim about {unknown[0]}")
    return claim, skipped


def _once_warned(fit: Callable[..., Any], **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeakInstrumentWarning)
        return fit(**options)


def examine(
    design: Design, formula: str, claim: str | None, outcome_bounds: Any, options: dict[str, Any]
) -> Findings:
    """Fit the three models, and run their tests and bootstraps with the same options."""
    baseline = Baseline.of(design)
    if not baseline.is_zero:
        # One orientation for all, so that "late" means the same group throughout.
        design, baseline = orient(design)
    parsed, skipped = _read_claim(claim, baseline)
    shared = {"outcome_bounds": outcome_bounds}
    robust = model_of(IVRobustBounds, design, formula).fit(**shared, **options)
    tests = {
        "kitagawa": robust.tests["both"],
        "mourifie_wan": robust.test_validity("mourifie_wan", **options),
        "exclusion": robust.tests["exclusion"],
    }
    fits, breakdowns = {}, {}
    for part, (model, along) in _MODELS.items():
        if part in skipped:
            continue
        res = fits[part] = _once_warned(model_of(model, design, formula).fit, **shared)
        if part == "monotonicity" and res.defier_bounds.upper == 0:
            skipped[part] = "the sample leaves no room for defiers"
        else:
            breakdowns[part] = Breakdowns.of(res, str(parsed), along, options)
    if "breakdown" in skipped:
        skipped["calibration"] = "it is a yardstick for IVBreakdown, which did not run"
    elif not design.covariates.terms:
        skipped["calibration"] = "there is no covariate to leave out"
    return Findings(
        design=design,
        baseline=baseline,
        claim=parsed,
        alpha=options["alpha"],
        tests=tests,
        breakdown=fits.get("breakdown"),
        monotonicity=fits.get("monotonicity"),
        robust=robust,
        breakdowns=breakdowns,
        skipped=skipped,
    )
