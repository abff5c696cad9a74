"""Noack's bounds for a population of covariate cells (section 5.3), or for one pooled cell.

Pooled, ``defiers`` is the exact share. By cell it is a cap on each cell's share, so a bound is the
worst case over the cells' shares. That is a ratio of two sums over cells, and Dinkelbach's
iteration reduces it to a search within each cell.
"""

from dataclasses import dataclass

import numpy as np

from ivsensitivity._typing import Array
from ivsensitivity.bounds._extrema import EXACT, Extrema
from ivsensitivity.bounds._monotonicity import TOLERANCE, Envelope, defier_range, envelope
from ivsensitivity.bounds._monotonicity_effects import Functional, group_sums

# Where each cell's share is tried, between its least and greatest value. The bounds are not
# convex in the share. The points next to the ends catch a group that is about to vanish.
STEPS = np.r_[0, 1e-6, np.arange(1, 64) / 64, 1 - 1e-6, 1]
_NO_MEMBERS = 1e-13


@dataclass(frozen=True)
class Population:
    """The masses ``[..., cell, z, d, j]`` and the cells' shares ``[..., cell]``."""

    masses: Array
    weights: Array
    pairs: str
    capped: bool

    @property
    def cost(self) -> int:
        """The size of the arrays needed for one value of ``defiers``."""
        return self.masses.size // 2 * (len(STEPS) if self.capped else 1)

    def defier_range(self) -> tuple[float, float, bool]:
        """Return the least and greatest ``defiers`` that matter, and whether any fits."""
        least, greatest = defier_range(self.masses)
        fits = bool(np.all(least <= greatest + TOLERANCE))
        least = np.where(least < TOLERANCE, 0, least)
        return float(least.max()), float(greatest.max()), fits

    def at(self, defiers: Array, *, relaxed: bool = False) -> "Choices":
        """List the shares that each cell may have at each value in the vector ``defiers``.

        ``relaxed`` keeps those that the masses refute, as inference must.
        """
        shares = defiers[:, None, None]
        if self.capped:
            least, greatest = (end[:, None] for end in defier_range(self.masses))
            greatest = np.minimum(greatest, shares)
            least = np.minimum(0 if relaxed else least, greatest)
            shares = least + STEPS * (greatest - least)
        return Choices(self, envelope(self.masses[:, None], shares, self.pairs), relaxed)

    def lower_at(
        self, functional: Functional, shares: Array, delta: Array, extrema: Extrema = EXACT
    ) -> Array:
        """Bound a functional from below at given shares ``[point, cell]``: ``[..., point]``."""
        bounds = envelope(self.masses[..., None, :, :, :, :], shares, self.pairs, extrema)
        total, size = _parts(bounds, functional, delta[:, None], 1)
        weights = self.weights[..., None, :]
        value = _divide((weights * total).sum(axis=-1), (weights * size).sum(axis=-1))
        return functional.constant + np.where(np.isnan(value), _floor(functional), value)


def _divide(total: Array, size: Array) -> Array:
    return total / np.where(size > _NO_MEMBERS, size, np.nan)


def _floor(functional: Functional) -> Array:
    """Return the least value that any distribution functions give, less the constant."""
    return np.minimum(functional.weights, 0).sum(axis=(-2, -1))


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
class Choices:
    """The bounds at every share that a cell may have, indexed ``[point, cell, choice]``.

    Methods take a vector ``delta`` with a value for each point. A group that can have no members
    gets the widest bounds.
    """

    population: Population
    bounds: Envelope
    relaxed: bool

    def feasible(self, delta: Array) -> Array:
        """Return whether every cell has a share that fits."""
        return self.bounds.feasible(delta[:, None, None]).any(axis=-1).all(axis=-1)

    def delta_range(self) -> tuple[Array, Array]:
        """Return the least and greatest delta; NaN where the share is refuted."""
        fits = self.bounds.fits
        least = np.where(fits, self.bounds.least_delta(), np.inf).min(axis=-1).max(axis=-1)
        greatest = np.where(fits, self.bounds.greatest_delta(), 0).max(axis=(-2, -1))
        some = fits.any(axis=-1).all(axis=-1)
        least = np.where(some, np.clip(least, 0, 1) * (least > TOLERANCE), np.nan)
        return least, np.clip(greatest, least, 1)

    def lower(self, functional: Functional, delta: Array) -> tuple[Array, Array]:
        """Bound a functional from below. Also return the cells' shares that attain the bound."""
        total, size = _parts(self.bounds, functional, delta[:, None, None], 2)
        value, choice = _least_ratio(total, size, self._allowed(delta), self.population.weights)
        shares = np.broadcast_to(self.bounds.defiers[..., 0, 0], total.shape)
        value = functional.constant + np.where(np.isnan(value), _floor(functional), value)
        return value, np.take_along_axis(shares, choice, -1)[..., 0]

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
