"""The covariate-adjusted Wald ratio and its parts."""

from dataclasses import dataclass, replace

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import DataError, WeakInstrumentWarning, warn

WEAK_F = 10.0
VALID_SETS = "IVBreakdown's conf_set('late') and LinearIV's conf_set('effect') stay valid."
_ZERO = 1e-11


@dataclass(frozen=True)
class Baseline:
    """The first stage and the effect of assignment, with their covariance in that order."""

    first_stage: float
    itt: float
    covariance: Array
    df: float = np.inf
    span: float = 1.0  # the treatment's range, against which rounding is judged

    @classmethod
    def of(cls, design: Design) -> "Baseline":
        """Estimate both contrasts."""
        table = design.table
        dose = table.treatment - float(table.treatment.min())
        values = np.stack([dose, table.outcome - table.mass @ table.outcome]).T
        (first_stage, itt), influence = design.adjustment.contrast(values)
        if abs(itt) < 1e-14 * (table.mass @ np.abs(values[:, 1])):  # rounding must not pick a sign
            itt = 0.0
        covariance = table.units.covariance(influence)
        return cls(float(first_stage), float(itt), covariance, table.units.df, float(dose.max()))

    @property
    def is_zero(self) -> bool:
        """Whether the first stage is zero up to rounding."""
        return abs(self.first_stage) <= _ZERO * self.span

    @property
    def f_statistic(self) -> float:
        """The squared robust t statistic of the first stage; infinite under perfect compliance."""
        variance = float(self.covariance[0, 0])
        return self.first_stage**2 / variance if variance > (_ZERO * self.span) ** 2 else np.inf

    @property
    def is_weak(self) -> bool:
        """Whether the first stage fails the rule of thumb F >= 10."""
        return self.is_zero or self.f_statistic < WEAK_F

    def estimates(self) -> tuple[dict[str, float], Array]:
        """Return the Wald ratio (unless the first stage is zero), its parts, and the covariance."""
        parts = {"first_stage": self.first_stage, "itt": self.itt}
        if self.is_zero:
            return parts, self.covariance
        late = self.itt / self.first_stage
        jacobian = np.vstack([np.array([-late, 1.0]) / self.first_stage, np.eye(2)])
        return {"late": late, **parts}, jacobian @ self.covariance @ jacobian.T

    def weak_note(self, advice: str = VALID_SETS) -> str:
        """Say that the ratio's usual errors cannot be trusted, if so. ``advice`` says what can."""
        if not self.is_weak:
            return ""
        strength = 0.0 if self.is_zero else self.f_statistic
        return (
            f"The instrument is weak (first-stage F = {strength:.2f}), so the LATE's standard "
            f"error and conf_int() are unreliable. {advice}"
        )

    def warn_if_weak(self, advice: str = VALID_SETS) -> None:
        """Warn with `weak_note`."""
        if self.is_weak:
            warn(self.weak_note(advice), WeakInstrumentWarning)


def orient(design: Design) -> tuple[Design, Baseline]:
    """Turn round an instrument that lowers take-up; refuse one that does not move it."""
    baseline = Baseline.of(design)
    info = design.info
    dose = design.table.treatment
    binary = bool(np.all((dose == dose.min()) | (dose == dose.max())))
    if baseline.is_zero:
        raise DataError(
            f"The first stage is zero: {info.instrument} does not move {info.treatment}, so there "
            f"is no Wald ratio.{' IVRobustBounds allows a zero first stage.' * binary}"
        )
    if baseline.first_stage > 0:
        return design, baseline
    lowered, moved = ("take-up", "into treatment") if binary else (info.treatment, "up")
    note = (
        f"The instrument {info.instrument} lowers {lowered}, so it is turned round: compliers are "
        f"those whom its lower value moves {moved}, and the first stage and ITT change sign, "
        "in claims too."
    )
    return (
        replace(design.turned(), info=info.noting(note)),
        replace(baseline, first_stage=-baseline.first_stage, itt=-baseline.itt),
    )
