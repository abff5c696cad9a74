"""Fixed effects: their singletons, demeaning, degrees of freedom and leverage."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.input.grouping import group_rows

_TOLERANCE = 1e-12
_MOST_ITERATIONS = 10_000


def without_singletons(effects: Iterable[Array], freq: Array | None, size: int) -> Array:
    """Return which rows stay once no level of any effect has a single observation."""
    effects, kept = list(effects), np.arange(size)
    while effects and kept.size:
        counts = None if freq is None else freq[kept]
        alone = np.any([np.bincount(levels, counts)[levels] == 1 for levels in effects], axis=0)
        if not alone.any():
            break
        effects, kept = [levels[~alone] for levels in effects], kept[~alone]
    return kept


def demean(columns: Array, effects: Sequence[Array], mass: Array) -> None:
    """Remove the fixed effects from ``columns[column, row]``, in place."""
    if len(effects) == 1:
        (levels,), total = effects, np.bincount(effects[0], mass)
        for column in columns:
            column -= (np.bincount(levels, mass * column) / total)[levels]
        return
    import within

    weights = None if np.ptp(mass) == 0 else mass / mass.mean()
    solver = within.Solver(np.array(effects, dtype=np.uint32).T, weights)
    options = within.LsmrOptions(tol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
    for column in columns:
        solved = solver.solve(column, options)
        if not solved.converged:
            raise DataError(
                f"The fixed effects were not removed in {_MOST_ITERATIONS:,} iterations. Absorb "
                "fewer of them, or check the weights for extreme values."
            )
        column[:] = solved.demeaned


def _components(first: Array, second: Array) -> int:
    from scipy.sparse.csgraph import connected_components

    example = group_rows([first, second], len(first))[1]
    offset, size = first.max() + 1, first.max() + second.max() + 2
    edges = np.ones(len(example)), (first[example], offset + second[example])
    return int(connected_components(sparse.coo_matrix(edges, (size, size)), directed=False)[0])


def rank(effects: Sequence[Array]) -> int:
    """Count the fixed effects' free parameters, with the intercept.

    The count is exact for up to two effects. With more it can be too high, which is cautious.
    """
    free = (
        int(levels.max())
        + 1
        - max((_components(other, levels) for other in effects[:k]), default=0)
        for k, levels in enumerate(effects)
    )
    return sum(free) or 1


def is_nested(levels: Array, groups: Array) -> bool:
    """Return whether each level lies within one group."""
    home = np.empty(levels.max() + 1, dtype=groups.dtype)
    home[levels] = groups
    return bool(np.array_equal(home[levels], groups))


def finest(effects: Iterable[Array]) -> list[Array]:
    """Leave out each effect that another one spans, as counties' span their states'."""
    kept: list[Array] = []
    for levels in sorted(effects, key=np.max, reverse=True):
        if not any(is_nested(finer, levels) for finer in kept):
            kept.append(levels)
    return kept


def leverage(
    effects: Sequence[Array], mass: Array, fitted: Array, groups: Array | None, freq: Array
) -> Array:
    """Return the share of each unit's score variance that the fixed effects take from it.

    A unit is a cluster, or else an observation. ``fitted`` is the demeaned instrument. An effect
    that is nested in the clusters takes nothing, and one for each pair of clusters takes half.
    """
    if groups is None:
        shares = [mass / freq / np.bincount(levels, mass)[levels] for levels in effects]
    else:
        shares, size = [], np.maximum(np.bincount(groups, mass * fitted**2), 1e-300)
        for levels in (levels for levels in effects if not is_nested(levels, groups)):
            cell, example = group_rows([groups, levels], len(groups))
            taken = (
                np.bincount(cell, mass * fitted) ** 2 / np.bincount(levels, mass)[levels[example]]
            )
            shares.append(np.bincount(groups[example], taken) / size)
    # Each effect takes its share of what the others leave.
    return 1 - np.prod([1 - share for share in shares], axis=0)
