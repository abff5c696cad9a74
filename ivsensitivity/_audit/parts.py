"""Fit every model that can take a specification, on one reading of the data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ivsensitivity._core.base.model import model_from_sample, model_of
from ivsensitivity._core.base.results import Results
from ivsensitivity._core.design.baseline import Baseline, orient
from ivsensitivity._core.design.clusters import with_small_sample
from ivsensitivity._core.design.design import Design, build_design
from ivsensitivity._core.design.reversals import Reversal, find_reversal
from ivsensitivity._core.errors import DataError, FormulaError, held_warnings
from ivsensitivity._core.input.evaluated import Evaluated
from ivsensitivity._core.input.sample import Kinds, SampleInfo
from ivsensitivity._methods.breakdown.model import IVBreakdown
from ivsensitivity._methods.linear.model import LinearIV
from ivsensitivity._methods.monotonicity.model import IVMonotonicity
from ivsensitivity._methods.robust.model import IVRobustBounds

LINEAR = Kinds("linear", "linear")
MODELS = {
    "linear": "LinearIV",
    "breakdown": "IVBreakdown",
    "monotonicity": "IVMonotonicity",
    "robust": "IVRobustBounds",
}
_ON_A_DESIGN = ("breakdown", "monotonicity", "robust")


@dataclass
class Parts:
    """The fitted models, and why each of the others does not apply."""

    formula: str
    info: SampleInfo
    design: Design | None = None
    reversal: Reversal | None = None
    # The usual standard error of 2SLS, where a correction for few clusters replaced it.
    usual_se: float | None = None
    # The units of 2SLS's treatment in the other models' move from 0 to 1.
    step: float = 1.0
    fits: dict[str, Any] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def attempt(self, parts: tuple[str, ...], call: Callable[[], Any]) -> Any:
        """Return what ``call`` does; or None, with its reason, if the data do not allow it."""
        try:
            return call()
        except (DataError, FormulaError) as error:
            self.skipped |= dict.fromkeys(parts, str(error))
            return None

    def fit(self, part: str, call: Callable[[], Results]) -> None:
        """Fit one model if it applies."""
        if part not in self.skipped and (res := self.attempt((part,), call)) is not None:
            self.fits[part] = res

    @property
    def reweighted(self) -> Any:
        """Results whose baseline is the reweighted Wald ratio, if any model has one."""
        return next((self.fits[part] for part in _ON_A_DESIGN if part in self.fits), None)

    @property
    def is_out_of_range(self) -> bool:
        """Whether the Wald ratio is larger than any effect on this outcome could be."""
        res = self.fits.get("breakdown")
        return res is not None and bool(res.identified_set("late").is_empty)


def _designs(
    read: Evaluated, first_step: dict[str, Any], small_sample: Any
) -> tuple[Design, Design, Baseline]:
    """Return the shared design, before and after any correction for few clusters."""
    design = build_design(read.sample(Kinds("ordered")), **first_step)
    baseline = Baseline.of(design)
    if baseline.first_stage < 0 and not baseline.is_zero:
        design, baseline = orient(design)  # so that "late" means one group throughout
    return design, with_small_sample(design, small_sample), baseline


def fit_parts(
    read: Evaluated,
    formula: str,
    first_step: dict[str, Any],
    small_sample: Any,
    outcome_bounds: Any,
    draws: dict[str, Any],
) -> Parts:
    """Fit LinearIV, and the models for a binary instrument on one shared design."""
    sample = read.sample(LINEAR)
    parts, shared = Parts(formula, sample.info), {"small_sample": small_sample}
    dose = sample.treatment
    if np.all((dose == dose.min()) | (dose == dose.max())):
        parts.step = float(np.ptp(dose))
    parts.fit("linear", lambda: model_from_sample(LinearIV, sample, formula).fit(**shared))
    if (linear := parts.fits.get("linear")) and np.isfinite(linear.df["effect"]):
        with held_warnings():
            parts.usual_se = linear.model.fit(small_sample=False).bse["effect"]
    designs = parts.attempt(_ON_A_DESIGN, lambda: _designs(read, first_step, small_sample))
    if designs is not None:
        design, parts.design, baseline = designs
        if baseline.is_zero:
            reason = "The first stage is zero, so there is no Wald ratio."
            parts.skipped |= dict.fromkeys(["breakdown", "monotonicity"], reason)
        else:
            parts.reversal = find_reversal(parts.design, baseline)
        if design.table.treatment.dtype.kind == "f":
            reason = f"The treatment {design.info.treatment} has more than two values."
            parts.skipped |= dict.fromkeys(["monotonicity", "robust"], reason)
        shared["outcome_bounds"] = outcome_bounds
        parts.fit("breakdown", lambda: model_of(IVBreakdown, design, formula).fit(**shared))
        parts.fit("monotonicity", lambda: model_of(IVMonotonicity, design, formula).fit(**shared))
        parts.fit(
            "robust", lambda: model_of(IVRobustBounds, design, formula).fit(**shared, **draws)
        )
    if not parts.fits:
        raise DataError(parts.skipped["linear"])
    return parts
