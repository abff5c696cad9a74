"""The two Wald ratios of a fuzzy difference-in-differences design."""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.regression import Estimate, TwoStage, join, times, two_stage
from ivsensitivity._methods.fuzzy_did.rows import DiDRows


def wald_did(rows: DiDRows) -> TwoStage | None:
    """Instrument the treatment by exposure times period, controlling for both."""
    exposure = (rows.exposure - rows.exposure.mean()) / rows.exposure.std()
    controls = join(np.ones_like(exposure), rows.post, exposure, rows.covariates)[0]
    return two_stage(
        rows.outcome, rows.treatment, exposure * rows.post, controls, rows.weights, rows.leave_out
    )


def time_corrected_wald(rows: DiDRows, exposed: Array) -> tuple[Estimate, Estimate] | None:
    """Return de Chaisemartin and D'Haultfoeuille's ratio and its first stage, if they exist.

    Each earlier outcome of the exposed is moved forward by the trend of the unexposed with the
    same treatment. What change is left is divided by the change in the exposed group's take-up.
    """
    status, covariates = np.array([1 - rows.treatment, rows.treatment]), rows.covariates
    design = join((status * rows.post).T, status.T, covariates, times(covariates, status[1]))[0]
    trends = rows.regress(design, rows.outcome, ~exposed)
    earlier = status * (1 - rows.post)
    moved = rows.outcome + trends.coef[:2] @ earlier
    controls = join(np.ones(len(moved)), covariates)[0]
    fit = two_stage(
        moved, rows.treatment, rows.post, controls, rows.weights * exposed, rows.leave_out
    )
    if fit is None:
        return None
    gradient = earlier @ (rows.weights * fit.lever) @ trends.pick(np.arange(2))
    if not trends.identifies(gradient):
        return None
    influence = fit.effect.influence + trends.influence(gradient)
    return Estimate(fit.effect.value, influence), fit.first_stage


def take_up_change(rows: DiDRows, group: Array) -> Estimate:
    """Return the change between the periods in a group's treated share."""
    fit = rows.regress(join(np.ones(len(group)), rows.post)[0], rows.treatment, group)
    return fit.estimate(np.array([0.0, 1.0]))
