"""The rows of a fuzzy difference-in-differences design, and its two Wald ratios."""

from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.regression import Estimate, LeastSquares, TwoStage, two_stage


@dataclass(frozen=True)
class DiDRows:
    """Aligned rows. ``post`` and ``treatment`` are 0 or 1; covariates have no constant."""

    outcome: Array
    treatment: Array
    exposure: Array
    post: Array
    covariates: Array
    weights: Array


def wald_did(rows: DiDRows) -> TwoStage | None:
    """Instrument the treatment by exposure times period, controlling for both."""
    exposure = rows.exposure - rows.exposure.mean()
    controls = np.column_stack(
        [np.ones_like(exposure), rows.post, exposure / exposure.std(), rows.covariates]
    )
    return two_stage(rows.outcome, rows.treatment, exposure * rows.post, controls, rows.weights)


def time_corrected_wald(rows: DiDRows, exposed: Array) -> tuple[Estimate, Estimate] | None:
    """Return de Chaisemartin and D'Haultfoeuille's ratio and its first stage, if they exist.

    Each earlier outcome of the exposed is moved forward by the trend of the unexposed with the
    same treatment. What change is left is divided by the change in the exposed group's take-up.
    """
    status = np.column_stack([1 - rows.treatment, rows.treatment])
    design = np.column_stack(
        [
            status * rows.post[:, None],
            status,
            rows.covariates,
            rows.covariates * rows.treatment[:, None],
        ]
    )
    trends = LeastSquares(design, rows.outcome, rows.weights * ~exposed)
    earlier = status * (1 - rows.post)[:, None]
    fit = two_stage(
        rows.outcome + earlier @ trends.coef[:2],
        rows.treatment,
        rows.post,
        np.column_stack([np.ones(len(design)), rows.covariates]),
        rows.weights * exposed,
    )
    if fit is None:
        return None
    gradient = np.zeros(design.shape[1])
    gradient[:2] = (rows.weights * fit.lever) @ earlier
    if not trends.gram.estimates(gradient):
        return None
    influence = fit.effect.influence + trends.influence(gradient)
    return Estimate(fit.effect.value, influence), fit.first_stage


def take_up_change(rows: DiDRows, group: Array) -> Estimate:
    """Return the change between the periods in a group's treated share."""
    design = np.column_stack([np.ones(len(group)), rows.post])
    fit = LeastSquares(design, rows.treatment, rows.weights * group)
    return Estimate(fit.coef[1], fit.influence(np.array([0.0, 1.0])))
