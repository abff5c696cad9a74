"""IVBreakdown's data frames: sets by cell, potential probabilities and attaining populations."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.search.claims import Target
from ivsensitivity._core.search.parameters import Values
from ivsensitivity._core.search.sets import IdentifiedSet, interval
from ivsensitivity._methods.breakdown import sharp as _sharp
from ivsensitivity._methods.breakdown.cells import CellState
from ivsensitivity._methods.breakdown.events import Bound, Event, Relaxation
from ivsensitivity._methods.breakdown.logit import LogitStep

if TYPE_CHECKING:
    from ivsensitivity._methods.breakdown.results import IVBreakdownResults

_TYPES = {"complier": (0, 1), "always-taker": (1, 1), "never-taker": (0, 0), "defier": (1, 0)}


@dataclass(frozen=True)
class _EachCell:
    """A state whose draws are the cells of one sample."""

    state: CellState | LogitStep

    def mean(self, bound: Bound, relaxation: Relaxation) -> Array:
        return self.state.within_cells(bound, bound.points(relaxation)).T


def _each_cell(res: "IVBreakdownResults", values: Values) -> tuple[Any, Array]:
    """Return a state with a draw for each cell, and which cells the method calls refuted."""
    size = res._design.table.n_cells
    if res.method != "sharp":
        return _EachCell(res._estimate), np.zeros(size, dtype=bool)
    state, at = res._estimate.take(np.arange(size)), Relaxation.of(values)
    return state, _sharp.least_defiers(_sharp.cell_limits(state, at), at.joint).ravel() > (
        at.defiers + 1e-9
    )


def _columns(found: IdentifiedSet) -> dict[str, Array]:
    return {"lower": found.lower, "upper": found.upper, "is_empty": found.is_empty}


def by_cell(res: "IVBreakdownResults", target: Target, values: Values) -> pd.DataFrame:
    """See `IVBreakdownResults.by_cell`."""
    state, empty = _each_cell(res, values)
    ends = [res._end(state, target.name, values, upper)[:, 0] for upper in (False, True)]
    lower, upper = np.where(empty, np.nan, ends) * res._unit(target.name)
    table = res._design.table
    sizes = {
        "nobs": table.by_arm(table.count).sum(axis=1).astype(np.int64),
        "share": table.by_arm(table.mass).sum(axis=1),
    }
    columns = sizes | _columns(interval(lower, upper, res._range(target)))
    return pd.DataFrame(columns, index=res._design.covariates.to_index())


def potential_probabilities(
    res: "IVBreakdownResults", values: Values, each_cell: bool
) -> pd.DataFrame:
    """See `IVBreakdownResults.potential_probabilities`."""
    events = {f"P(D({z})=1)": Event(z, treatment=1) for z in (0, 1)}
    events |= {f"E[Y(D({z}))]": Event(z, outcome=1) for z in (0, 1)}
    events |= {f"E[Y({d})]": Event(d, outcome=1, forced=True) for d in (0, 1)}
    if res._refutation is not None:
        events |= {f"P(D({e[0]})={e[1]}, Y(D({e[0]}))={e[2]})": e for e in _sharp.OBSERVED}
    state, empty = _each_cell(res, values) if each_cell else (res._estimate, res._is_empty(values))
    at, frames = Relaxation.of(values), {}
    for name, event in events.items():
        ends = [res._rule.probability(state, event, at, upper)[:, 0] for upper in (False, True)]
        low, high = res.outcome_bounds if name.startswith("E") else (0.0, 1.0)
        lower, upper = low + (high - low) * np.where(empty, np.nan, ends)
        index = res._design.covariates.to_index() if each_cell else None
        frames[name] = pd.DataFrame(_columns(interval(lower, upper, (low, high))), index=index)
    frame = pd.concat(frames, names=["quantity"])
    return frame if each_cell else frame.droplevel(1)


def attaining_population(
    res: "IVBreakdownResults", target: Target, values: Values, upper: bool
) -> pd.DataFrame:
    """See `IVBreakdownResults.attaining_population`."""
    if not isinstance(res._rule, _sharp.Sharp):
        raise ValueError("Only the ends of a sharp set are attained. Use fit(method='sharp').")
    masses = res._rule.attaining(res._estimate, target.name, Relaxation.of(values), upper)
    fits = -masses[_sharp.SIGN < 0].sum(axis=0) <= _sharp.MISFIT
    masses = masses * res._estimate.weight
    types, frames = _sharp.TYPES, []
    for name, takes in _TYPES.items():
        for z in (0, 1):
            rows = (types[:, :2] == takes).all(axis=1) & (types[:, 4] == z ^ res._design.is_turned)
            share = masses[rows].sum(axis=0)
            cells = np.flatnonzero(np.abs(share) > 1e-13)
            rates = types[rows, 2:4].T @ masses[rows][:, cells] / share[cells]
            mean_y0, mean_y1 = res.outcome_bounds[0] + res._width * rates + 0.0
            columns = {"type": name, "instrument": z, "share": share[cells]}
            columns |= {"mean_y0": mean_y0, "mean_y1": mean_y1, "fits": fits[cells]}
            frames.append(pd.DataFrame(columns, index=cells))
    frame = pd.concat(frames).sort_index(kind="stable")
    if res._identified(target, values, ()).is_empty:
        frame = frame.iloc[:0]
    if not res._design.covariates.factors:
        return frame.reset_index(drop=True)
    return frame.set_axis(res._design.covariates.to_index()[frame.index])
