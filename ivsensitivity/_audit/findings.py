"""Put one claim to every fitted model, and keep one answer to each question."""

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ivsensitivity._audit.parts import Parts
from ivsensitivity._core.errors import ClaimError
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.report.findings import Status
from ivsensitivity._core.search.claims import Claim, Targets, parse_claim
from ivsensitivity._core.search.sets import IdentifiedSet
from ivsensitivity._core.validity.assumption_test import AssumptionTest
from ivsensitivity._core.validity.instrument_tests import InstrumentTests, instrument_tests
from ivsensitivity._methods.breakdown.parameters import TARGETS as BREAKDOWN_TARGETS
from ivsensitivity._methods.monotonicity.targets import TARGETS as MONOTONICITY_TARGETS
from ivsensitivity._methods.robust.targets import TARGETS as ROBUST_TARGETS

_ORDER = ("direct", "r2", "c", "defiers")
_TARGETS: dict[str, Targets] = {
    "linear": {"late": {}},
    "breakdown": BREAKDOWN_TARGETS,
    "monotonicity": MONOTONICITY_TARGETS,
    "robust": ROBUST_TARGETS,
}
_NOTHING_FITS = (Status.VACUOUS, Status.REFUTED)


@dataclass(frozen=True, eq=False)
class AuditFindings:
    """What an audit found."""

    parts: Parts
    claim: str | None
    draws: dict[str, Any]  # the options of every resampling run
    tests: dict[str, AssumptionTest]
    # What to pass as each model's claim: None where the data chose its sign.
    claims: dict[str, str | None]
    robust_claim: Claim | None
    # The breakdown_points of each model that judged the claim.
    points: dict[str, pd.DataFrame]
    # The chosen rows of those, with their limits, and with each one's model as "part".
    answers: pd.DataFrame
    skipped: dict[str, str]
    # The Anderson-Rubin set of the 2SLS effect, where the first stage is not clearly strong.
    weak_set: IdentifiedSet | None
    is_rejected: bool  # whether anything in the data rejects the baseline assumptions

    @property
    def alpha(self) -> float:
        """One minus the confidence level."""
        return float(self.draws["alpha"])


def _sign(res: Any) -> str:
    return ">=" if res.params.iloc[0] >= 0 else "<="


def _in_units(text: str, parts: Parts, part: str) -> str:
    """Restate a claim for one model: effect is per unit of treatment, and late per `Parts.step`."""
    if parts.step == 1 or not isinstance(text, str):
        return text
    try:
        claim = parse_claim(text, {"effect": {}, **_TARGETS[part]}, {})
    except ClaimError:
        return text  # the model says what is wrong
    other = ("late", 1 / parts.step) if part == "linear" else ("effect", parts.step)
    return str(claim.scaled(*other))


def _claims(parts: Parts, text: str | None) -> tuple[str | None, dict[str, str | None]]:
    """Return the audit's claim, and what each model with breakdown points is asked."""
    asked = {k: res for k, res in parts.fits.items() if k != "robust" and k not in parts.skipped}
    if text is not None:
        return text, {part: _in_units(text, parts, part) for part in asked}
    if not asked:
        return None, {}
    sign = _sign(next(iter(asked.values())))
    text = f"{'late' if 'breakdown' in asked else 'effect'} {sign} 0"
    return text, {part: None if _sign(res) == sign else text for part, res in asked.items()}


def _tests(parts: Parts, draws: dict[str, Any]) -> dict[str, AssumptionTest]:
    if (design := parts.design) is None:
        return {}
    run = Bootstrap.of(**draws)
    if "robust" not in parts.fits:
        return instrument_tests(design, run)
    done = parts.fits["robust"].tests
    found = done["both"], InstrumentTests(design, run).best_mourifie_wan(), done["exclusion"]
    return {test.method: test for test in found}


def _is_rejected(parts: Parts, tests: dict[str, AssumptionTest], alpha: float) -> bool:
    linear = parts.fits.get("linear")
    disagree = linear is not None and linear.j_pvalue <= alpha
    tested = any(test.rejected for test in tests.values())
    return tested or disagree or parts.reversal is not None or parts.is_out_of_range


def _source_for_defiers(points: dict[str, pd.DataFrame], rejected: bool) -> str | None:
    """Choose between two valid bounds on the share of defiers: the tighter, unless it is moot."""
    if "monotonicity" not in points or "breakdown" not in points:
        return next((part for part in ("breakdown", "monotonicity") if part in points), None)
    capped, exact = (points[part].loc["defiers"] for part in ("breakdown", "monotonicity"))
    if exact["status"] in _NOTHING_FITS:
        # A share that the data reject is no comfort. One that only noise refutes still is.
        moot = rejected and exact["falsification"] >= capped["breakdown"]
        return "monotonicity" if moot else "breakdown"
    return "monotonicity" if exact["breakdown"] > capped["breakdown"] * 1.001 else "breakdown"


def _answers(
    parts: Parts,
    claims: dict[str, str | None],
    points: dict[str, pd.DataFrame],
    rejected: bool,
    draws: dict[str, Any],
) -> pd.DataFrame:
    """Pick a model for each assumption, and find the confidence limits of those picked."""
    sources: dict[str, str] = {
        name: part
        for part in ("breakdown", "linear")  # for exclusion, the user's own estimate comes first
        if part in points
        for name in points[part].index
    }
    if source := _source_for_defiers(points, rejected):
        sources["defiers"] = source
    limits = {}
    for part in dict.fromkeys(sources.values()):
        along = [name for name, source in sources.items() if source == part]
        limits[part] = parts.fits[part].breakdown_points(
            claims[part], along=along, conf=True, **draws
        )
    names = [name for name in _ORDER if name in sources]
    rows = [{**limits[sources[name]].loc[name], "part": sources[name]} for name in names]
    return pd.DataFrame(rows, index=names)


def examine(parts: Parts, text: str | None, draws: dict[str, Any]) -> AuditFindings:
    """Run the tests, and find the claim's breakdown points with their limits."""
    text, claims = _claims(parts, text)
    skipped, points, errors, robust_claim = dict(parts.skipped), {}, {}, None
    for part, claim in list(claims.items()):
        try:
            points[part] = parts.fits[part].breakdown_points(claim)
        except ValueError as error:
            errors[part] = error
            skipped[part] = _cannot_judge(text, error)
            del claims[part]
    if text is not None and "robust" in parts.fits:
        try:
            as_late = re.sub(r"\beffect\b", "late", _in_units(text, parts, "robust"))
            robust_claim = parse_claim(as_late, ROBUST_TARGETS, {})
        except ClaimError as error:
            errors["robust"] = error
            skipped["robust"] = _cannot_judge(text, error)
    if errors and not points and robust_claim is None:
        # IVBreakdown's error lists more targets than LinearIV's.
        raise errors.get("breakdown") or next(iter(errors.values()))
    if "monotonicity" in points and parts.fits["monotonicity"].defier_bounds.upper == 0:
        skipped["monotonicity"] = "The sample leaves no room for defiers."
        del points["monotonicity"]
    if "breakdown" in skipped:
        skipped["calibration"] = "It is a yardstick for IVBreakdown, which did not run."
    elif parts.design and not parts.design.covariates.terms:
        skipped["calibration"] = "There is no covariate to leave out."
    tests = _tests(parts, draws)
    rejected = _is_rejected(parts, tests, draws["alpha"])
    answers = _answers(parts, claims, points, rejected, draws)
    read = [frame["claim"].iloc[0] for _, frame in sorted(points.items())]
    claim = next(iter(read), None if robust_claim is None else str(robust_claim))
    linear, weak_set = parts.fits.get("linear"), None
    if linear is not None and linear.effective_f < linear.effective_f_critical:
        weak_set = linear.conf_set("effect", **draws)
    return AuditFindings(
        parts,
        claim,
        draws,
        tests,
        claims,
        robust_claim,
        points,
        answers,
        skipped,
        weak_set,
        rejected,
    )


def _cannot_judge(text: str | None, error: ValueError) -> str:
    return f"It cannot judge the claim {text}." if isinstance(error, ClaimError) else str(error)
