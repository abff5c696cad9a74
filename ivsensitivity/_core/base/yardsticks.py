"""Yardsticks for c-dependence from the observed covariates, and ``calibrate()``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.design.calibration import Calibration, calibrate
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.report.findings import Yardstick
from ivsensitivity._core.report.summary import Section, number


@dataclass(frozen=True, eq=False)
class Yardsticks:
    """What reports say of a design's calibration. It is computed when first read."""

    design: Design

    @cached_property
    def calibration(self) -> Calibration:
        """How far leaving out each covariate moves the propensity."""
        return calibrate(self.design)

    def marks(self) -> dict[str, float]:
        """Return the shifts that stand out from noise, by their text in a legend."""
        shifts = self.calibration.covariates["signal"]
        return {f"Leaving out {name}: c = {c:.3g}": c for name, c in shifts[shifts > 0].items()}

    def section(self) -> Section | str:
        """Return the table for a summary."""
        rows = [
            [
                name,
                *map(number, row[["c", "noise_c", "rms", "noise_rms"]]),
                number(row["signal"]) if row["signal"] else "none",
            ]
            for name, row in self.calibration.covariates.iterrows()
        ]
        title = "Calibration: change in the propensity when one covariate is left out"
        header = ["", "largest", "by noise", "typical", "by noise", "beyond noise"]
        return Section(title, rows, header) if rows else ""

    def for_point(self, point: float) -> Yardstick:
        """Compare a breakdown point in c with the strongest covariate."""
        shifts = self.calibration.covariates["signal"]
        if shifts.empty:
            return Yardstick()
        if not shifts.any():
            return Yardstick(
                "only noise",
                "The covariates give no yardstick: none moves that chance more than noise would.",
            )
        name, shift = shifts.idxmax(), shifts.max()
        return Yardstick(
            f"{number(shift)} ({name})",
            f"Leaving out {name}{', the strongest covariate,' * (len(shifts) > 1)} typically moves "
            f"that chance by {number(100 * shift)} points beyond noise, so an omitted variable as "
            f"strong {'could' if shift > point else 'would not typically'} overturn the claim.",
            float(shift),
        )


class Calibrated:
    """The members of results whose fit has a design."""

    _fit: Any

    @property
    def is_turned(self) -> bool:
        """Whether the instrument's two values were swapped, so that it raises the treatment."""
        return bool(self._fit.design.is_turned)

    @property
    def adjust(self) -> str:
        """The first step that ran: "cells", "logit" (on splines too) or "cross-fitted"."""
        return str(self._fit.design.adjustment.kind)

    def calibrate(
        self,
        *,
        together: Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None = None,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Return how far leaving out each covariate moves the propensity score.

        An omitted variable as strong as that covariate would need a ``c`` of about this size,
        in `IVBreakdown` or `TreatmentBreakdown`. Under a logit first step each term is left out,
        together with its interactions.

        Parameters
        ----------
        together : dict or list of lists of str, optional
            Terms to leave out together, as in ``{"region": ["reg1", "reg2"]}``. Each adds a row.
        rng : int or numpy.random.Generator, optional
            Seed for permuting the instrument.

        Returns
        -------
        DataFrame
            A row per covariate. ``c`` is the largest absolute change in the sample; ``q50``,
            ``q75`` and ``q90`` are its quantiles and ``rms`` its root mean square. Each has a
            ``noise_`` column: its mean with the instrument permuted. ``pvalue`` tests ``rms``
            against noise. Report ``signal``: ``rms`` net of noise, and 0 unless it is significant.
        """
        return calibrate(self._fit.design, together=together, rng=rng).frame.copy()
