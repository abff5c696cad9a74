"""Tests of a fitted design's assumptions, which the summary reports when they reject."""

from collections.abc import Iterator

import numpy as np

from ivsensitivity._core.design.panel_checks import reversal_caution
from ivsensitivity._core.design.regression import Estimate
from ivsensitivity._core.design.reversals import Partition, partitions
from ivsensitivity._methods.fuzzy_did.fit import DiDFit
from ivsensitivity._methods.fuzzy_did.selection import LEVEL, zero_test
from ivsensitivity._methods.fuzzy_did.take_up import TakeUp

# With this many observations to a cell, on average, the cells are searched for a reversal too.
_ROWS_PER_CELL = 100


def reversed_first_stage(fit: DiDFit) -> str:
    """Say if the exposure moves take-up the other way in some group of a covariate."""
    rows, sample = fit.data.rows(), fit.data.sample
    discrete = 1 < sample.covariates.size <= fit.estimates.nobs / _ROWS_PER_CELL
    parts = [
        Partition(part.group[sample.cell], part.describe)
        for part in partitions(sample.covariates, discrete)
    ]
    z = rows.exposure / np.copysign(np.ptp(rows.exposure), fit.first_stage)
    return reversal_caution(parts, z, rows.treatment, np.ones(len(z)), fit.units, rows.post)


def selection_checks(fit: DiDFit) -> Iterator[str]:
    """Test the earlier period's take-up, and the control function against the next degree."""
    model, degree = fit.selection, fit.options.control_degree
    if model is None or model.exposures == 2:
        return
    take_up = model.take_up()
    linear = TakeUp(model.rows, model.take_up_basis) if take_up.logit else take_up
    if (test := zero_test(linear.earlier.estimate(linear.contrasts), fit.units)).pvalue < LEVEL:
        yield (
            f"Take-up already depends on the exposure in the earlier period ({test}). "
            "The curve and wald_did then mix in earlier effects."
        )
    if terms := model.control_function(take_up, degree + 1).highest_terms():
        scale = model.rows.outcome.std() or 1.0
        test = zero_test(Estimate(terms.value / scale, terms.influence / scale), fit.units)
        if test.pvalue < LEVEL:
            advice = f" Try fit(control_degree={degree + 1})." * (degree < 4)
            yield (
                f"The data reject a control function of degree {degree} ({test}), so "
                f"control_function and ripw may be biased.{advice}"
            )
