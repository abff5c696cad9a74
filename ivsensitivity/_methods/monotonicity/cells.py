"""Noack's bounds for a population of covariate cells (section 5.3), or for one pooled cell.

Pooled, ``defiers`` is the exact share. By cell it is a cap on each cell's share, so a bound is the
worst case over the cells' shares. That is a ratio of two sums over cells, and Dinkelbach's
iteration reduces it to a search within each cell.
"""

from dataclasses import dataclass, replace

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.theory.extrema import EXACT, Extrema
from ivsensitivity._core.theory.monotonicity import TOLERANCE, Envelope, defier_range, envelope
from ivsensitivity._methods.monotonicity.effects import Functional, group_sums
from ivsensitivity._methods.monotonicity.gap import GapEnvelope

# Where each cell's share is tried, between its least and greatest value. The bounds are not
# convex in the share. The points next to the ends catch a group that is about to vanish.
SHARE_FRACTIONS = np.r_[0, 1e-6, np.arange(1, 64) / 64, 1 - 1e-6, 1]
_NO_MEMBERS = 1e-13
_BLOCK_NUMBERS = 2**19


@dataclass(frozen=True)
class Population:
    """The masses ``[..., cell, z, d, j]`` and the cells' shares ``[..., cell]``.

    ``pairs`` is as in `envelope`, or ``"effect"`` for `GapEnvelope`.
    """

    masses: Array
    weights: Array
    support: Array
    pairs: str
    capped: bool
    fewest: float = 0.0  # a share of defiers that is needed whatever the masses say

    @property
    def delta_limit(self) -> float:
        """The value of delta that restricts nothing."""
        return 2 * float(np.ptp(self.support)) if self.pairs == "effect" else 1.0

    def blocks(self, points: int) -> list[slice]:
        """Split points into blocks small enough to work on at once."""
        searched = self.capped and self.masses.ndim == 4
        size = max(
            _BLOCK_NUMBERS // (self.masses.size * (len(SHARE_FRACTIONS) if searched else 1)), 1
        )
        return [slice(start, start + size) for start in range(0, points, size)]

    def defier_range(self) -> tuple[float, float, bool]:
        """Return the least and greatest ``defiers`` that matter, and whether any fits."""
        least, greatest = defier_range(self.masses)
        fits = bool(np.all(least <= greatest + TOLERANCE))
        least = np.maximum(np.where(least < TOLERANCE, 0, least), self.fewest)
        return float(least.max()), float(greatest.max()), fits

    def _envelope(self, masses: Array, shares: Array, extrema: Extrema) -> Envelope:
        if self.pairs == "effect":
            return GapEnvelope.of(masses, shares, self.support, extrema)
        return envelope(masses, shares, self.pairs, extrema)

    def at(self, defiers: Array, *, relaxed: bool = False) -> "Candidates":
        """List the shares that each cell may have at each value in the vector ``defiers``.

        ``relaxed`` keeps those that the masses refute, as inference must.
        """
        shares = defiers[:, None, None]
        if self.capped:
            least, greatest = (end[:, None] for end in defier_range(self.masses))
            greatest = np.minimum(greatest, shares)
            least = np.minimum(0 if relaxed else least, greatest)
            shares = least + SHARE_FRACTIONS * (greatest - least)
        bounds = self._envelope(self.masses[:, None], shares, EXACT)
        if self.fewest:
            bounds = replace(bounds, fits=bounds.fits & (shares >= self.fewest - TOLERANCE))
        return Candidates(self, bounds, relaxed)

    def delta_range(self, defiers: Array) -> Array:
        """Return the least and greatest delta, ``[2, point]``; NaN where the share is refuted."""
        blocks = self.blocks(len(defiers))
        return np.concatenate([self.at(defiers[rows]).delta_range() for rows in blocks], axis=1)

    def given(self, shares: Array, extrema: Extrema) -> Envelope:
        """Prepare the bounds ``[..., point, cell]`` at given shares ``[point, cell]``."""
        return self._envelope(self.masses[..., None, :, :, :, :], shares, extrema)

    def lower_parts(
        self, functional: Functional, shares: Array, delta: Array, extrema: Extrema
    ) -> tuple[Array, Array]:
        """Return a lower bound's numerator and denominator ``[..., point]``, at given shares."""
        total, size = _parts(self.given(shares, extrema), functional, delta[:, None], 1)
        if functional.group == "compliers":
            # Unlike the envelope's, this share stays linear in the masses when it is negative.
            take_up = self.masses[..., None, :, :, 1, :].sum(axis=-1)
            size = take_up[..., 1] - take_up[..., 0] + shares
        weights = self.weights[..., None, :]
        return (weights * total).sum(axis=-1), (weights * size).sum(axis=-1)


def _divide(total: Array, size: Array) -> Array:
    return total / np.where(size > _NO_MEMBERS, size, np.nan)


def _parts(
    bounds: Envelope, functional: Functional, delta: Array, axes: int
) -> tuple[Array, Array]:
    """Return the numerator and denominator of a lower bound, ``axes`` axes after the point's."""
    least, greatest, share = group_sums(bounds, functional.group, delta)
    weights = functional.weights[(..., *[None] * axes, slice(None), slice(None))]
    total = np.einsum("...dj,...dj->...", np.where(weights > 0, least, greatest), weights)
    # Only the stayers' share depends on d, and their functionals use one d.
    treated = np.any(functional.weights[..., 1, :]) and share.shape[-2] == 2
    return total, np.broadcast_to(share[..., int(treated), 0], total.shape)


@dataclass(frozen=True)
class Candidates:
    """The bounds at every share that a cell may have, indexed ``[point, cell, choice]``.

    Methods take a vector ``delta`` with a value for each point. A group that can have no members
    gets the widest bounds.
    """

    population: Population
    bounds: Envelope
    relaxed: bool

    def feasible(self, delta: Array) -> Array:
        """Return whether every cell has a share that fits."""
        return np.all(self.bounds.feasible(delta[:, None, None]).any(axis=-1), axis=-1)

    def _deltas(self) -> tuple[Array, Array]:
        """Return each choice's least and greatest delta, or the worst value if it is refuted."""
        fits = self.bounds.fits | ~self.bounds.fits.any(axis=-1, keepdims=True)
        return (
            np.where(fits, self.bounds.least_delta(), np.inf),
            np.where(fits, self.bounds.greatest_delta(), -np.inf),
        )

    def delta_range(self) -> Array:
        """Return the least and greatest delta, ``[2, point]``; NaN where the share is refuted."""
        lows, highs = self._deltas()
        limit, least = self.population.delta_limit, lows.min(axis=-1).max(axis=-1)
        least = np.where(least > TOLERANCE * limit, np.minimum(least, limit), 0.0)
        # Defiers who do not exist can differ from compliers by any amount.
        absent = self.bounds.defiers.max(axis=(1, 2, 3, 4)) <= TOLERANCE
        greatest = np.clip(np.where(absent, limit, highs.max(axis=(-2, -1))), least, limit)
        return np.where(self.bounds.fits.any(axis=-1).all(axis=-1), [least, greatest], np.nan)

    def delta_shares(self) -> tuple[Array, Array]:
        """Return the shares ``[point, cell]`` at which each cell's delta is least, and greatest."""
        lows, highs = self._deltas()
        return self._shares(lows.argmin(-1)[..., None]), self._shares(highs.argmax(-1)[..., None])

    def _shares(self, choice: Array) -> Array:
        shares = np.broadcast_to(self.bounds.defiers[..., 0, 0], self.bounds.fits.shape)
        return np.take_along_axis(shares, choice, -1)[..., 0]

    def lower(self, functional: Functional, delta: Array) -> tuple[Array, Array]:
        """Bound a functional from below. Also return the cells' shares that attain the bound."""
        total, size = _parts(self.bounds, functional, delta[:, None, None], 2)
        value, choice = _least_ratio(total, size, self._allowed(delta), self.population.weights)
        value = functional.constant + np.where(np.isnan(value), functional.floor, value)
        return value, self._shares(choice)

    def cdfs(self, group: str, delta: Array) -> tuple[Array, Array]:
        """Bound a group's distribution functions, indexed ``[point, d, j]``."""
        parts = np.broadcast_arrays(*group_sums(self.bounds, group, delta[:, None, None]))
        least, greatest, size = (np.moveaxis(part, (1, 2), (3, 4)) for part in parts)
        allowed, weights = self._allowed(delta)[:, None, None], self.population.weights
        lower = _least_ratio(least, size, allowed, weights)[0]
        upper = -_least_ratio(-greatest, size, allowed, weights)[0]
        return np.nan_to_num(lower, nan=0.0), np.nan_to_num(upper, nan=1.0)

    def _allowed(self, delta: Array) -> Array:
        if self.relaxed or not self.population.capped:
            return np.ones(self.bounds.fits.shape, dtype=bool)
        fits = self.bounds.feasible(delta[:, None, None])
        return fits | ~fits.any(axis=-1, keepdims=True)


def _least_ratio(total: Array, size: Array, allowed: Array, weights: Array) -> tuple[Array, Array]:
    """Make one choice (last axis) in each cell (next to last) to minimise a ratio of sums."""

    def value_of(choice: Array) -> Array:
        sums = (np.take_along_axis(part, choice, -1)[..., 0] @ weights for part in (total, size))
        return _divide(*sums)

    choice = np.where(allowed, size, -np.inf).argmax(axis=-1)[..., None]
    value = value_of(choice)
    while total.shape[-1] > 1:
        cost = np.where(allowed, total - np.nan_to_num(value)[..., None, None] * size, np.inf)
        proposal = cost.argmin(axis=-1)[..., None]
        proposed = value_of(proposal)
        better = proposed < value
        if not better.any():
            break
        choice = np.where(better[..., None, None], proposal, choice)
        value = np.where(better, proposed, value)
    return value, choice
