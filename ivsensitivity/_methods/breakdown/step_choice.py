"""The experiment by which ``epsilon="auto"`` is chosen: the sample stands for the population."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.base.claim_fit import ClaimFit
from ivsensitivity._core.inference.epsilon import Experiment
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.search.frontier import Plane
from ivsensitivity._methods.breakdown.cell_estimator import CellEstimator

Refit = Callable[[CellEstimator], ClaimFit]


def _band(
    refit: Refit,
    source: CellEstimator,
    plane: Plane,
    points: Array,
    band: str,
    generator: np.random.Generator,
) -> Callable[[Bootstrap], Any]:
    fit = refit(source.resampled(generator))
    search = ClaimFit.search(fit, plane.search.claim)  # coverage does not depend on refutation
    return partial(fit.band, replace(plane, search=search), points, band=band)


def resampling_experiment(
    refit: Refit, source: CellEstimator, plane: Plane, points: Array, band: str
) -> Experiment:
    """Return the band, run on bootstrap samples whose true frontier is the estimated one."""
    if source.table.units.jackknife is not None:
        raise ValueError(
            "Epsilon cannot be chosen under the correction for few clusters, since resampling "
            "them does not stand for new samples. Give a number, or leave it out."
        )
    frontier = plane.search.failure(plane.paths(points))
    return Experiment(partial(_band, refit, source, plane, points, band), frontier)
