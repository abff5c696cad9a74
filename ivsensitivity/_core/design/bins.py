"""An outcome's distinct values: when they count as discrete, their quantiles, and bins of them."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.table import Table
from ivsensitivity._core.errors import check_count

MAX_BINS = 1_000
# An outcome is discrete if it has at most this many values, with this many rows each on average.
_MOST_VALUES, _ROWS_PER_VALUE = 100, 20
# Two other questions have thresholds of their own, whatever the number of rows.
# With more values than this, noise alone almost always makes the arms' masses cross somewhere.
RARELY_CROSSING_VALUES = 10
# No more values than this are the steps of a scale: jitter would change what is estimated.
SCALE_VALUES = 20


def is_discrete(n_values: int, nobs: float, points: int) -> bool:
    """Say whether the arms can be compared value by value, rather than on a grid of ``points``.

    They can if the values are well filled, or if the grid would be no coarser.
    """
    return n_values <= max(points, min(_MOST_VALUES, nobs / _ROWS_PER_VALUE))


def quantile_index(weights: Array, levels: Array) -> Array:
    """Return the first position at which the running share of ``weights`` reaches each level."""
    reached = np.cumsum(weights) / weights.sum()
    return np.minimum(np.searchsorted(reached, levels - 1e-12), len(weights) - 1)


@dataclass(frozen=True)
class Bins:
    """Occupied bins of an outcome.

    Attributes
    ----------
    index : ndarray
        The bin of each distinct value, counted from zero without gaps.
    edges : ndarray
        The left and right end of each bin, a row per bin. Equal for a bin that is one point.
    label : str
        A phrase for a summary table.
    by_quantile : bool
        Whether the bins are cut at quantiles. Their ends are then values of the sample.
    """

    index: Array
    edges: Array
    label: str
    by_quantile: bool = False

    def __len__(self) -> int:
        return len(self.edges)

    @property
    def are_points(self) -> bool:
        """Whether each value is a bin."""
        return bool(np.all(self.edges[:, 0] == self.edges[:, 1]))


def _from_edges(values: Array, edges: Array, label: str) -> Bins:
    """Bin as ``numpy.histogram`` does: closed on the left, and the last bin on both sides."""
    place = np.minimum(np.searchsorted(edges, values, side="right") - 1, len(edges) - 2)
    used, index = np.unique(place, return_inverse=True)
    return Bins(index, np.column_stack([edges[used], edges[used + 1]]), label)


def _by_quantile(values: Array, shares: Array, count: int) -> Bins:
    """Cut by middle ranks, so that the negated outcome has the same bins in reverse."""
    rank = (np.cumsum(shares) - shares / 2) * count
    # A rank on a cut goes towards the median, and the median on a cut goes to neither side.
    inward = np.sign(np.round(count / 2 - rank, 7))
    place = np.floor(rank + 1e-7 * inward) + np.ceil(rank + 1e-7 * inward)
    place[inward == 0] = count
    # An atom that could fill a bin gets one to itself.
    atom = shares * count >= 1 - 1e-9
    first = np.append(True, (np.diff(place) > 0) | atom[1:] | atom[:-1])
    ends = np.column_stack([values[first], values[np.append(first[1:], True)]])
    return Bins(np.cumsum(first) - 1, ends, f"{len(ends)} by quantile", True)


@dataclass(frozen=True)
class Distinct:
    """A variable's increasing distinct values, their shares, and the position of each entry's."""

    values: Array
    shares: Array
    position: Array
    nobs: int

    @classmethod
    def of(cls, table: Table, variable: Array) -> "Distinct":
        """Sort a variable that has a value for each entry of the table."""
        values, position = np.unique(variable, return_inverse=True)
        return cls(values, np.bincount(position, table.mass), position, table.nobs)

    def negated(self) -> "Distinct":
        """Return the same for the variable with its sign changed."""
        position = len(self.values) - 1 - self.position
        return Distinct(-self.values[::-1], self.shares[::-1], position, self.nobs)


def make_bins(variable: Distinct, bins: Any, default: int | None = None) -> Bins:
    """Bin the distinct values of a variable.

    ``bins`` is a count of equal widths, or edges, or None. None keeps each value of a discrete
    variable apart and cuts any other at about ``default`` quantiles: unless given, the cube root
    of the sample size, from 5 to 20.
    """
    values, nobs = variable.values, variable.nobs
    if bins is None:
        default = default or int(np.clip(round(nobs ** (1 / 3)), 5, 20))
        if is_discrete(len(values), nobs, default):
            points = np.column_stack([values, values])
            return Bins(np.arange(len(values)), points, f"{len(values)}, one per value")
        return _by_quantile(values, variable.shares, default)
    if isinstance(bins, numbers.Number):
        count = check_count("bins", bins, 1, MAX_BINS)
        edges = np.linspace(values[0], values[-1], count + 1)
        return _from_edges(values, edges, f"{count} of equal width")
    try:
        edges = np.array(bins, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"bins must be a count or a sequence of edges, not {bins!r}.") from None
    if edges.ndim != 1 or not 2 <= len(edges) <= MAX_BINS + 1 or not np.all(edges[1:] > edges[:-1]):
        raise ValueError(f"bins must be a count, or from 2 to {MAX_BINS + 1:,} increasing edges.")
    if edges[0] > values[0] or edges[-1] < values[-1]:
        raise ValueError(
            f"The edges in bins run from {edges[0]:g} to {edges[-1]:g}, but the outcome runs from "
            f"{values[0]:g} to {values[-1]:g}. Widen them; the ends may be infinite."
        )
    found = _from_edges(values, edges, f"{len(edges) - 1} from given edges")
    return replace(found, edges=found.edges.clip(values[0], values[-1]))
