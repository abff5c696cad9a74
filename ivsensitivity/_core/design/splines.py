"""Natural cubic splines of the numeric covariates."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.input.covariates import Covariates

FEW_VALUES = 10  # a number with no more is discrete
_OUTER_KNOT = 0.025
_KNOTS = 4, 10
_SAMPLED = 20_000


def distinct_values(values: Array) -> Array | None:
    """Return a discrete number's values in order, or None if it has more than `FEW_VALUES`."""
    for part in (values[:: max(1, len(values) // 200)], values):
        found = np.unique(part)
        if len(found) > FEW_VALUES:
            return None
    return found


def quantiles(values: Array, share: Array, levels: Array) -> Array:
    """Return quantiles of values that hold these shares; of a part, if there are very many."""
    stride = max(1, len(values) // _SAMPLED)
    values, share = values[::stride], share[::stride]
    order = np.argsort(values)
    below = np.cumsum(share[order])
    return values[order[np.searchsorted(below, (np.asarray(levels) - 1e-9) * below[-1])]]


def with_knots(covariates: Covariates, table: Table) -> Covariates:
    """Give each numeric term a spline, whose knots grow with the rarer arm's observations.

    A discrete term gets a knot at each value, which is the same as a dummy for each.
    """
    share, rarer = (
        np.bincount(table.cell, table.mass),
        np.bincount(table.instrument, table.count).min(),
    )
    names = [term[0] for term in covariates.terms if len(term) == 1]
    names = [name for name in names if covariates.is_vector(name)]
    powers = {power for name in names for power in covariates.powers(name)}
    levels = np.linspace(_OUTER_KNOT, 1 - _OUTER_KNOT, int(np.clip(1 + rarer**0.2, *_KNOTS)))
    knots = {}
    for name in (name for name in names if name not in powers):
        values = covariates.factors[name]
        found = distinct_values(values)
        if found is None:
            found, ties = np.unique(quantiles(values, share, levels), return_counts=True)
            if ties.max() > 1:  # a heap, such as zero earnings, must not take the others' knots
                rest = ~np.isin(values, found[ties > 1])
                found = np.union1d(found[ties > 1], quantiles(values[rest], share[rest], levels))
        if len(found) > 2:
            knots[name] = found.astype(float)
    return replace(covariates, knots=knots)


def curves(values: Array, knots: Array) -> Array:
    """Return the columns ``[column, row]`` that a natural spline adds to a straight line."""
    values, knots = ((part - knots[0]) / np.ptp(knots) for part in (values, knots))
    spline = CubicSpline(knots, np.eye(len(knots))[1:-1], axis=1, bc_type="natural")
    below, above = spline([0, 1], 1).T[..., None]
    inside = np.clip(values, 0, 1)
    return spline(inside) + np.where(values < 0, below, above) * (values - inside)
