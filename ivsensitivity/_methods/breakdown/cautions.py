"""Warnings about confidence limits that the sample cannot support."""

from collections.abc import Collection

import numpy as np

from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.inference.sample_range import warn_if_range_is_open

# The range matters if moving an end out by this share of it moves the bound this many errors.
_FURTHER, _NOTICEABLE = 0.25, 0.5


def warn_if_range_matters(
    design: Design, baseline: Baseline, targets: Collection[str], c: float
) -> None:
    """Warn if limits at this ``c`` give some people the sample's most extreme outcome."""
    table, propensity = design.table, design.adjustment.propensity
    if "ate" in targets:
        warn_if_range_is_open(design, "A confidence limit for the ATE")
    elif not set(targets) <= {"first_stage", "compliers"}:
        rarer = np.minimum(propensity, 1 - propensity)[table.cell]
        share = float(table.mass @ (rarer <= c * 1.05))
        if _FURTHER * share * np.ptp(table.outcome) > _NOTICEABLE * np.sqrt(
            baseline.covariance[1, 1]
        ):
            warn_if_range_is_open(
                design,
                f"c = {c:.3g} reaches the chance of one of the instrument's values for "
                f"{share:.1%} of the sample, so the confidence limit",
            )
