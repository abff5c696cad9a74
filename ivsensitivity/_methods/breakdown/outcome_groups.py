"""A working model of one variable given the covariates, from which the one-pass bound takes q.

The threshold is q(X) = location(X) + spread(X) * t, or else a constant, with t or the constant
chosen within groups of similar rows. Nothing here need be right: a poor q only widens a bound.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.table import Table

_SPLITS = 6  # so there are at most 64 groups
_LEAST_ARM = 80  # effective observations in each arm of a group
# With fewer rows than this to a coefficient, a row's own outcome would pull its q towards it.
_ROWS_PER_COLUMN, _FOLDS = 200, 5
_LEVEL_PRIOR = 5  # observations that pull a level's coefficient towards the intercept
_LEAST_SPREAD = 0.2  # of the average


@dataclass(frozen=True)
class WorkingModel:
    """A variable's location and spread in each arm, ``[arm, cell]``."""

    location: Array
    spread: Array


def _fit(basis: CovariateBasis, values: Array, weight: Array, prior: float, robust: bool) -> Array:
    """Return coefficients ``[column, 2]`` of the location and of the mean distance from it."""
    inverse = basis.inverse_gram(weight, prior)
    location = inverse @ ((values * weight) @ basis)
    distance = np.abs(values - basis @ location)
    for _ in range(2 * robust):  # Huber's weights, since q lies near the median, not the mean
        damping = 1 / np.maximum(distance * weight.sum() / (weight @ distance + 1e-300), 0.5)
        location = basis.regress(values, weight * damping, prior)
        distance = np.abs(values - basis @ location)
    return np.column_stack([location, inverse @ ((distance * weight) @ basis)])


def regress_arms(
    table: Table, basis: CovariateBasis, values: Array, propensity: Array, robust: bool
) -> WorkingModel:
    """Fit the location and spread of each entry's value, linear in a basis with a row per cell."""
    fitted = np.empty((2, len(basis), 2))
    for arm in (0, 1):
        rows = np.flatnonzero(table.instrument == arm)
        cells, weight, prior = table.cell[rows], table.mass[rows], _LEVEL_PRIOR / table.nobs
        own = basis[cells]
        if table.count[rows].sum() >= _ROWS_PER_COLUMN * basis.width:
            fitted[arm] = basis @ _fit(own, values[rows], weight, prior, robust)
            continue
        # Folds follow the propensity, so they do not depend on the order of rows or terms.
        fold = np.argsort(np.argsort(propensity.round(9), kind="stable")) % _FOLDS
        for k in range(_FOLDS):
            others = weight * (fold[cells] != k)
            coefficients = _fit(
                own, values[rows], others if others.any() else weight, prior, robust
            )
            fitted[arm, fold == k] = (basis @ coefficients)[fold == k]
    spread = fitted[..., 1]
    least = _LEAST_SPREAD * np.abs(spread) @ np.bincount(table.cell, table.mass)
    return WorkingModel(fitted[..., 0], np.maximum(spread, least[:, None] + 1e-12))


def _arm_sums(table: Table) -> Array:
    """Return each cell's sums of weights and of their squares, ``[2, arm, cell]``."""
    return table.by_arm(np.stack([table.mass, table.mass**2 / table.count])).transpose(0, 2, 1)


def has_large_cells(table: Table) -> bool:
    """Return whether each distinct value of the covariates can be a group of its own."""
    if table.n_cells > 4 * 2**_SPLITS:
        return False
    total, squares = _arm_sums(table)
    return bool((total**2 > _LEAST_ARM * squares).all())


def similar_cells(table: Table, propensity: Array, model: WorkingModel) -> Array:
    """Number groups of cells, by halving each along whatever varies most within it."""
    sums = np.ascontiguousarray(_arm_sums(table))
    share = sums[0].sum(axis=0)
    # In these units a like spread of any feature costs the bound about as much.
    features = np.vstack([logit(propensity) / 2, model.location / (model.spread @ share)[:, None]])
    features -= (features @ share)[:, None]
    weighted, group = features * share, np.zeros(len(share), dtype=np.int64)
    for _ in range(_SPLITS):
        total = np.bincount(group, share)
        means = np.array([np.bincount(group, row) for row in weighted]) / total
        squares = np.array([np.bincount(group, row) for row in weighted * features]) / total
        widest = (squares - means**2).argmax(axis=0)
        cut = means[widest, np.arange(len(total))] + 1e-9
        halves = 2 * group + (np.take_along_axis(features, widest[group][None], 0)[0] > cut[group])
        mass, squared = ([np.bincount(halves, s, 2 * len(total)) for s in part] for part in sums)
        large = np.square(mass) > _LEAST_ARM * np.array(squared)
        splits = np.array(large.reshape(2, -1, 2).all(axis=(0, 2)))
        if not splits.any():
            break
        group = (np.cumsum(np.column_stack([np.ones_like(splits), splits]).ravel()) - 1)[halves]
    return group


def calibrated(table: Table, propensity: Array, group: Array) -> Array:
    """Shift each group's log odds until its propensities average its own rate of assignment.

    To first order this adds the term in (Z - p) that makes the bound's score insensitive to p.
    """
    arms, index = table.by_arm(table.mass), logit(propensity)
    share = arms[:, 0] + arms[:, 1]
    for _ in range(3):
        expected = share * propensity
        shift = np.bincount(group, arms[:, 1] - expected) / np.bincount(
            group, expected * (1 - propensity)
        )
        index = index + np.clip(shift, -1, 1)[group]
        propensity = expit(index)
    return propensity
