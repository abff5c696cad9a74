"""The bias of a bound that picks its threshold on the rows that it is then estimated on.

In each cell a bound is the better of two that are linear in the data, so noise flatters it. With
many cells that bias adds up while the standard error shrinks. Choosing on four fifths of a cell
and estimating on the rest has no such bias. Averaged over all such splits it has a closed form,
by Stein's lemma, so nothing need be split. Confidence limits allow for it; estimates do not.
"""

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.table import Table

# The noise that leaving out a fifth adds to a mean, in its own standard errors.
_FOLD = 0.5


def optimism(first: Array, second: Array, variance: Array) -> Array:
    """Return how much more the lesser of two estimates is, when it is chosen on other rows.

    ``variance`` is that of their difference.
    """
    error = np.sqrt(variance) + 1e-150
    distance = np.minimum(np.abs(first - second) / (_FOLD * error), 30)
    density = np.exp(-(distance**2) / 2) / np.sqrt(2 * np.pi)
    return error * (_FOLD * distance * ndtr(-distance) + density / _FOLD)


def inverse_sizes(table: Table, group: Array, weight: Array) -> Array:
    """Return one over the effective number of observations, ``[arm, group]``.

    ``weight`` is each entry's. Rows of one cluster count for less, by the outcome's correlation
    within clusters.
    """
    size, units = 2 * (int(group.max()) + 1), table.units
    stratum, entries = 2 * group + table.instrument, np.arange(len(group))
    squared_total = np.bincount(stratum, weight, size) ** 2
    ratio = weight / table.mass

    def concentration(values: Array, labels: Array, count: int) -> Array:
        columns = sparse.csr_array((ratio * values, (entries, labels)), shape=(len(group), count))
        return units.copies @ (units.matrix @ columns).power(2)

    together = concentration(np.ones(len(group)), stratum, size)
    if units.clustered:
        arm, own = table.instrument, weight**2 / table.count
        residual = (
            table.outcome
            - (np.bincount(arm, weight * table.outcome) / np.bincount(arm, weight))[arm]
        )
        pairs = concentration(np.ones(len(group)), arm, 2).sum() - own.sum()
        products = concentration(residual, arm, 2).sum() - own @ residual**2
        variance = np.average(residual**2, weights=weight)
        correlation = np.clip(products / max(pairs * variance, 1e-300), 0, 1)
        together = correlation * together + (1 - correlation) * np.bincount(stratum, own, size)
    return (together / squared_total).reshape(-1, 2).T
