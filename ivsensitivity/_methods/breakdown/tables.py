"""IVBreakdown's data frames: sets by cell, potential probabilities and attaining populations."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.search.claims import Target
from ivsensitivity._core.search.parameters import Values
from ivsensitivity._core.search.sets import IdentifiedSet, interval
from ivsensitivity._methods.breakdown.events import Event
from ivsensitivity._methods.breakdown.fit import BreakdownFit
from ivsensitivity._methods.breakdown.latent import MISFIT, OBSERVED, least_needed
from ivsensitivity._methods.breakdown.sharp import Sharp, cell_limits, types_at

_TYPES = {"complier": (0, 1), "always-taker": (1, 1), "never-taker": (0, 0), "defier": (1, 0)}


def _each_cell(fit: BreakdownFit, values: Values) -> tuple[BreakdownFit, Array, Array]:
    """Return a fit whose draws are cells, which of them are refuted, and each cell's draw."""
    state, position = fit.source.each_cell()
    if fit.method != "sharp":
        return replace(fit, state=state), np.zeros(position.max() + 1, dtype=bool), position
    cells, at = fit.state.take(position), fit.relaxation(values)
    direct = bool(at.direct.any())
    needed = least_needed(cell_limits(cells, at), at.joint, direct).ravel()
    return (
        replace(fit, state=cells, rule=Sharp()),
        needed > (at.direct if direct else at.defiers) + 1e-9,
        position,
    )


def _columns(found: IdentifiedSet) -> dict[str, Array]:
    return {"lower": found.lower, "upper": found.upper, "is_empty": found.is_empty}


def by_cell(fit: BreakdownFit, target: Target, values: Values) -> pd.DataFrame:
    """See `IVBreakdownResults.by_cell`."""
    unit, (cells, empty, position) = fit.unit(target.name), _each_cell(fit, values)
    ends = [cells.end(cells.state, target.name, values, upper)[:, 0] for upper in (False, True)]
    lower, upper = np.where(empty, np.nan, ends)[:, position] * unit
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
    if fit.is_ordered:
        events = {f"E[D({z})]": Event(z, dose=True) for z in (0, 1)}
    events |= {f"E[Y(D({z}))]": Event(z, outcome=1) for z in (0, 1)}
    if not fit.is_ordered:
        events |= {f"E[Y({d})]": Event(d, outcome=1, forced=True) for d in (0, 1)}
    if fit.refutation is not None:
        events |= {f"P(D({e[0]})={e[1]}, Y(D({e[0]}))={e[2]})": e for e in OBSERVED}
    whole = fit, fit.is_empty(values), np.zeros(1, dtype=int)
    each, empty, position = _each_cell(fit, values) if each_cell else whole
    at, frames = fit.relaxation(values), {}
    for name, event in events.items():
        ends = [
            each.rule.probability(each.state, event, at, upper)[:, 0] for upper in (False, True)
        ]
        low, high = {"E[Y": fit.outcome_bounds, "E[D": fit.doses}.get(name[:3], (0.0, 1.0))
        lower, upper = low + (high - low) * np.where(empty, np.nan, ends)[:, position]
        index = fit.design.covariates.to_index() if each_cell else None
        frames[name] = pd.DataFrame(_columns(interval(lower, upper, (low, high))), index=index)
    frame = pd.concat(frames, names=["quantity"])
    return frame if each_cell else frame.droplevel(1)


def attaining_population(
    fit: BreakdownFit, target: Target, values: Values, upper: bool
) -> pd.DataFrame:
    """See `IVBreakdownResults.attaining_population`."""
    if not isinstance(fit.rule, Sharp):
        raise ValueError("Only the ends of a sharp set are attained. Use fit(method='sharp').")
    at = fit.relaxation(values)
    masses, types = fit.rule.attaining(fit.state, target.name, at, upper), types_at(at)
    fits = -types.negative @ masses <= MISFIT
    masses, frames = masses * fit.state.share, []
    for name, takes in _TYPES.items():
        for z in (0, 1):
            rows = np.all(takes == types.takes.T, axis=1) & (types.arm == z ^ fit.design.is_turned)
            share = masses[rows].sum(axis=0)
            cells = np.flatnonzero(np.abs(share) > 1e-13)
            within = fit.width * masses[rows][:, cells] / share[cells]
            mean_y0, mean_y1 = fit.outcome_bounds[0] + types.outcomes[:, rows] @ within + 0.0
            columns = {"type": name, "instrument": z, "share": share[cells]}
            columns |= {"mean_y0": mean_y0, "mean_y1": mean_y1, "fits": fits[cells]}
            if types.has_direct:
                columns["direct"] = types.direct[rows] @ within + 0.0
            frames.append(pd.DataFrame(columns, index=cells))
    frame = pd.concat(frames).sort_index(kind="stable")
    if fit.identified(target, values, ()).is_empty:
        frame = frame.iloc[:0]
    if not fit.design.covariates.factors:
        return frame.reset_index(drop=True)
    return frame.set_axis(fit.design.covariates.to_index()[frame.index])
