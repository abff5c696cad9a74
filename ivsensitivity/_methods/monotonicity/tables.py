"""IVMonotonicity's sets within each covariate cell, and its bounds on whole distributions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.search.claims import Target
from ivsensitivity._core.search.parameters import Values, flatten
from ivsensitivity._methods.monotonicity.fit import MonotonicityFit
from ivsensitivity._methods.monotonicity.targets import SEEN, bounds_group


def by_cell(fit: MonotonicityFit, target: Target, values: Values) -> pd.DataFrame:
    """See `IVMonotonicityResults.by_cell`."""
    cells = fit.state if fit.state.capped else fit.recipe.estimate(fit.design, True)[0]
    rows = []
    for masses in cells.masses:
        cell = replace(cells, masses=masses[None], weights=np.ones(1))
        found = replace(fit, state=cell).identified(target, values, ())
        least, greatest, fits = cell.defier_range()
        allowed = (least, greatest) if fits else (np.nan, np.nan)
        rows.append((*allowed, found.lower, found.upper, found.is_empty))
    table, columns = fit.design.table, ["defiers_min", "defiers_max", "lower", "upper", "is_empty"]
    frame = pd.DataFrame(rows, fit.design.covariates.to_index(), columns)
    frame.insert(0, "share", cells.weights)
    frame.insert(0, "nobs", np.bincount(table.cell, table.count).astype(np.int64))
    return frame


def cdfs(fit: MonotonicityFit, group: str, sensitivity: Mapping[str, Any]) -> dict[int, Array]:
    """Return both bounds, ``[2, j]``, under each treatment at which the group is seen."""
    fit.rules.require_distributions()
    name = bounds_group(group)
    values, shape = flatten(fit.settings(sensitivity, [Target("late")]))
    if shape:
        raise ValueError("defiers and delta must be single numbers here.")
    candidates = fit.state.at(values["defiers"])
    ends = np.clip(np.sort(candidates.cdfs(name, values["delta"]), axis=0)[:, 0], 0, 1)
    fits = candidates.feasible(values["delta"])
    return {d: np.where(fits, ends[:, d], np.nan) for d in SEEN[group]}
