"""IVBreakdown's data frames: sets by cell, potential probabilities and attaining populations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.search.claims import Target
from ivsensitivity._core.search.parameters import Values
from ivsensitivity._core.search.sets import IdentifiedSet, interval
from ivsensitivity._methods.breakdown import sharp as _sharp
from ivsensitivity._methods.breakdown.cells import CellState
from ivsensitivity._methods.breakdown.events import Bound, Event, Relaxation
from ivsensitivity._methods.breakdown.fit import BreakdownFit
from ivsensitivity._methods.breakdown.logit import LogitStep

_TYPES = {"complier": (0, 1), "always-taker": (1, 1), "never-taker": (0, 0), "defier": (1, 0)}


@dataclass(frozen=True)
class _EachCell:
    """A state whose draws are the cells of one sample."""

    state: CellState | LogitStep

    def mean(self, bound: Bound, relaxation: Relaxation) -> Array:
        return self.state.within_cells(bound, bound.points(relaxation)).T


def _each_cell(fit: BreakdownFit, values: Values) -> tuple[Any, Array]:
    """Return a state with a draw for each cell, and which cells the method calls refuted."""
    size = fit.design.table.n_cells
    if fit.method != "sharp":
        return _EachCell(fit.state), np.zeros(size, dtype=bool)
    state, at = fit.state.take(np.arange(size)), Relaxation.of(values)
    return state, _sharp.least_defiers(_sharp.cell_limits(state, at), at.joint).ravel() > (
        at.defiers + 1e-9
    )


def _columns(found: IdentifiedSet) -> dict[str, Array]:
    return {"lower": found.lower, "upper": found.upper, "is_empty": found.is_empty}


def by_cell(fit: BreakdownFit, target: Target, values: Values) -> pd.DataFrame:
    """See `IVBreakdownResults.by_cell`."""
    state, empty = _each_cell(fit, values)
    ends = [fit.end(state, target.name, values, upper)[:, 0] for upper in (False, True)]
    lower, upper = np.where(empty, np.nan, ends) * fit.unit(target.name)
    table = fit.design.table
    sizes = {
        "nobs": table.by_arm(table.count).sum(axis=1).astype(np.int64),
        "share": table.by_arm(table.mass).sum(axis=1),
    }
    columns = sizes | _columns(interval(lower, upper, fit.range(target)))
    return pd.DataFrame(columns, index=fit.design.covariates.to_index())


def potential_probabilities(fit: BreakdownFit, values: Values, each_cell: bool) -> pd.DataFrame:
    """See `IVBreakdownResults.potential_probabilities`."""
    events = {f"P(D({z})=1)": Event(z, treatment=1) for z in (0, 1)}
    events |= {f"E[Y(D({z}))]": Event(z, outcome=1) for z in (0, 1)}
    events |= {f"E[Y({d})]": Event(d, outcome=1, forced=True) for d in (0, 1)}
    if fit.refutation is not None:
        events |= {f"P(D({e[0]})={e[1]}, Y(D({e[0]}))={e[2]})": e for e in _sharp.OBSERVED}
    state, empty = _each_cell(fit, values) if each_cell else (fit.state, fit.is_empty(values))
    at, frames = Relaxation.of(values), {}
    for name, event in events.items():
        ends = [fit.rule.probability(state, event, at, upper)[:, 0] for upper in (False, True)]
        low, high = fit.outcome_bounds if name.startswith("E") else (0.0, 1.0)
        lower, upper = low + (high - low) * np.where(empty, np.nan, ends)
        index = fit.design.covariates.to_index() if each_cell else None
        frames[name] = pd.DataFrame(_columns(interval(lower, upper, (low, high))), index=index)
    frame = pd.concat(frames, names=["quantity"])
    return frame if each_cell else frame.droplevel(1)


def attaining_population(
    fit: BreakdownFit, target: Target, values: Values, upper: bool
) -> pd.DataFrame:
    """See `IVBreakdownResults.attaining_population`."""
    if not isinstance(fit.rule, _sharp.Sharp):
        raise ValueError("Only the ends of a sharp set are attained. Use fit(method='sharp').")
    masses = fit.rule.attaining(fit.state, target.name, Relaxation.of(values), upper)
    fits = -masses[_sharp.SIGN < 0].sum(axis=0) <= _sharp.MISFIT
    masses = masses * fit.state.weight
    types, frames = _sharp.TYPES, []
    for name, takes in _TYPES.items():
        for z in (0, 1):
            rows = (types[:, :2] == takes).all(axis=1) & (types[:, 4] == z ^ fit.design.is_turned)
            share = masses[rows].sum(axis=0)
            cells = np.flatnonzero(np.abs(share) > 1e-13)
            rates = types[rows, 2:4].T @ masses[rows][:, cells] / share[cells]
            mean_y0, mean_y1 = fit.outcome_bounds[0] + fit.width * rates + 0.0
            columns = {"type": name, "instrument": z, "share": share[cells]}
            columns |= {"mean_y0": mean_y0, "mean_y1": mean_y1, "fits": fits[cells]}
            frames.append(pd.DataFrame(columns, index=cells))
    frame = pd.concat(frames).sort_index(kind="stable")
    if fit.identified(target, values, ()).is_empty:
        frame = frame.iloc[:0]
    if not fit.design.covariates.factors:
        return frame.reset_index(drop=True)
    return frame.set_axis(fit.design.covariates.to_index()[frame.index])
