"""``calibrate()``: yardsticks for c-dependence from the observed covariates."""

from collections.abc import Mapping
from functools import cached_property

import pandas as pd

from ivsensitivity._core.design.calibration import leave_one_out
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.report.summary import Section, number


class Calibrated:
    """Mixin: put it before `BreakdownResults`, so that frontiers show the calibration values."""

    _design: Design

    @cached_property
    def _calibration(self) -> pd.DataFrame:
        return leave_one_out(self._design)

    def calibrate(self) -> pd.DataFrame:
        """Return how far leaving out each covariate moves the propensity score.

        An omitted variable as strong as that covariate would need a ``c`` of about this size,
        in `IVBreakdown` or `TreatmentBreakdown`. Under a logit first step each term is left out,
        together with its interactions.

        Returns
        -------
        DataFrame
            A row per covariate. ``c`` is the largest absolute change in the sample; ``q50``,
            ``q75`` and ``q90`` are its quantiles. The largest change often comes from one small
            cell, so report a quantile beside it.
        """
        return self._calibration.copy()

    def _marks(self) -> Mapping[str, float]:
        return self._calibration["c"].to_dict()

    def _calibration_section(self) -> Section | str:
        rows = [
            [name, *map(number, row[["q50", "q90", "c"]])]
            for name, row in self._calibration.iterrows()
        ]
        title = "Calibration: change in the propensity when one covariate is left out"
        header = ["", "median", "90th percentile", "largest (c)"]
        return Section(title, rows, header) if rows else ""

    def _calibration_sentence(self, breakdown: float) -> str:
        """Compare a breakdown point in c with the calibration values."""
        values = self._calibration
        if values.empty:
            return ""
        larger, typical = ((values[column] > breakdown).sum() for column in ("c", "q50"))
        if not larger:
            return "Leaving out any one covariate moves the propensity by less than this c."
        return (
            f"Leaving out one covariate moves the propensity by more than this c for {larger} of "
            f"{len(values)} covariates at the extreme, and for {typical} at the median."
        )
