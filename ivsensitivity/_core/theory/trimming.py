"""Trimming: the least and greatest outcome total that part of a distribution can have.

``values`` is an increasing support and ``masses`` one distribution on it, which need not sum to
one. The mass to ``keep`` may have any shape, and the result has that shape.
"""

import numpy as np

from ivsensitivity._core.aliases import Array

# Shares and masses below this are rounding error.
TINY = 1e-11


def _first_total(values: Array, masses: Array, keep: Array) -> Array:
    """Return the total of the first ``keep`` of the mass, in the order given."""
    reached = np.append(0.0, np.cumsum(masses))
    totals = np.append(0.0, np.cumsum(masses * values))
    # Mass that is asked for and not there is put at the far end, which keeps the total convex.
    return np.interp(keep, reached, totals) + np.maximum(keep - reached[-1], 0) * values[-1]


def lowest_total(values: Array, masses: Array, keep: Array) -> Array:
    """Return the outcome total of the lowest ``keep`` of the mass, splitting an atom."""
    return _first_total(values, masses, keep)


def highest_total(values: Array, masses: Array, keep: Array) -> Array:
    """Return the outcome total of the highest ``keep`` of the mass, splitting an atom."""
    return _first_total(values[::-1], masses[::-1], keep)


def trimmed_totals(values: Array, masses: Array, keep: Array) -> tuple[Array, Array]:
    """Return Lee's bounds on the outcome total of a part with mass ``keep``."""
    return lowest_total(values, masses, keep), highest_total(values, masses, keep)


def cut_index(masses: Array, below: Array) -> Array:
    """Return the first occupied support point at which the running mass reaches ``below``."""
    occupied = np.flatnonzero(masses > 0)
    if not occupied.size:
        return np.zeros(np.shape(below), dtype=int)
    place = np.searchsorted(np.cumsum(masses[occupied]), below - TINY)
    return occupied[np.minimum(place, occupied.size - 1)]


def printed_totals(
    values: Array, masses: Array, keep: Array, *, strict: bool = False
) -> tuple[Array, Array]:
    """Trim at sample quantiles without splitting ties, as in Kédagni, Wu and Cui's appendix D.

    The upper tail lies strictly above its quantile. The lower tail includes its quantile
    (appendix D.2) or, if ``strict``, does not (D.1). An empty tail takes the quantile's value.
    """
    reached = np.append(0.0, np.cumsum(masses))
    totals = np.append(0.0, np.cumsum(masses * values))

    def tail(mass: Array, total: Array, cut: Array) -> Array:
        mean = np.where(mass > TINY, total / np.maximum(mass, TINY), values[cut])
        return np.where(keep < reached[-1] - TINY, keep * mean, totals[-1])

    low, high = cut_index(masses, keep), cut_index(masses, reached[-1] - keep)
    stop = low + (not strict)
    return (
        tail(reached[stop], totals[stop], low),
        tail(reached[-1] - reached[high + 1], totals[-1] - totals[high + 1], high),
    )
