"""How far leaving out one covariate moves the propensity: a yardstick for c."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import fit_propensity
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.terms import build_basis

_QUANTILES = {"q50": 0.5, "q75": 0.75, "q90": 0.9}


def _left_out(design: Design, share: Array) -> Iterator[tuple[str, Array]]:
    """Yield each covariate with every cell's propensity once it is left out."""
    covariates = design.covariates
    if design.adjustment.kind == "logit":
        for term in covariates.terms:
            others = [other for other in covariates.terms if not set(term) <= set(other)]
            basis = build_basis(covariates, others)
            yield ":".join(term), fit_propensity(design.table, basis).fitted
        return
    for name, source in covariates.sources.items():
        # age and I(age**2) make the same cells, so they leave together.
        group, _ = covariates.group(
            other
            for other, its_source in covariates.sources.items()
            if other != name and not (source and source == its_source)
        )
        assigned = np.bincount(group, share * design.adjustment.propensity)
        yield name, (assigned / np.bincount(group, share))[group]


def leave_one_out(design: Design) -> pd.DataFrame:
    """Return the largest change in the propensity, and its quantiles, a row per covariate."""
    share = np.bincount(design.table.cell, design.table.mass)
    rows = {}
    for name, propensity in _left_out(design, share):
        change = np.abs(design.adjustment.propensity - propensity)
        order = np.argsort(change)
        positions = np.searchsorted(
            np.cumsum(share[order]), np.array([*_QUANTILES.values()]) - 1e-12
        )
        rows[name] = [change.max(), *change[order[positions]]]
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=["c", *_QUANTILES], dtype=float)
    return frame.rename_axis("covariate")
