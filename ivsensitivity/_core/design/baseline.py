"""The covariate-adjusted Wald ratio and its parts."""

from dataclasses import dataclass, replace

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.errors import DataError, WeakInstrumentWarning, warn

WEAK_F = 10.0
_ZERO = 1e-11


@dataclass(frozen=True)
class Baseline:
    """The first stage and the effect of assignment, with their covariance in that order."""

    first_stage: float
    itt: float
    covariance: Array
    df: float = np.inf

    @classmethod
    def of(cls, design: Design) -> "Baseline":
        """Estimate both contrasts."""
        table = design.table
        values = np.column_stack([table.treatment, table.outcome - table.mass @ table.outcome])
        (first_stage, itt), influence = design.adjustment.contrast(values)
        if abs(itt) < 1e-14 * (table.mass @ np.abs(values[:, 1])):  # rounding must not pick a sign
            itt = 0.0
        units = table.units
        return cls(float(first_stage), float(itt), units.covariance(influence), units.df)

    @property
    def is_zero(self) -> bool:
        """Whether the first stage is zero up to rounding."""
        return abs(self.first_stage) < _ZERO

    @property
    def f_statistic(self) -> float:
        """The squared robust t statistic of the first stage; infinite under perfect compliance."""
        variance = float(self.covariance[0, 0])
        return self.first_stage**2 / variance if variance > _ZERO**2 else np.inf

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

    def warn_if_weak(self) -> None:
        """Warn that the usual standard errors of the ratio cannot be trusted."""
        if self.is_weak:
            warn(
                f"The instrument is weak (first-stage F = {self.f_statistic:.2f}), so the LATE's "
                "standard error and conf_int() are unreliable. IVBreakdown's conf_set('late') "
                "stays valid.",
                WeakInstrumentWarning,
            )


def orient(design: Design) -> tuple[Design, Baseline]:
    """Turn round an instrument that lowers take-up; refuse one that does not move it."""
    baseline = Baseline.of(design)
    info = design.info
    if baseline.is_zero:
        raise DataError(
            f"The first stage is zero: {info.instrument} does not move {info.treatment}, so there "
            "is no Wald ratio. IVRobustBounds allows a zero first stage."
        )
    if baseline.first_stage > 0:
        return design, baseline
    note = (
        f"The instrument {info.instrument} lowers take-up, so it is turned round: compliers are "
        "those whom its lower value moves into treatment, and the first stage and ITT change sign, "
        "in claims too."
    )
    return (
        replace(design.turned(), info=info.noting(note)),
        replace(baseline, first_stage=-baseline.first_stage, itt=-baseline.itt),
    )
