"""Kédagni, Wu and Cui's identified sets under each menu of assumptions.

``masses[z, d, y]`` is P(Y=y, D=d | Z=z) on an increasing support. For treatment d, the *own* arm
is z = d, which holds the compliers, and the *other* arm holds the defiers. Under exclusion the
stayers have one distribution in both arms, so it lies below the two arms' partial densities.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.table import sum_by
from ivsensitivity._core.theory.monotonicity import defier_range, envelope
from ivsensitivity._core.theory.trimming import (
    TINY,
    highest_total,
    lowest_total,
    printed_totals,
    trimmed_totals,
)
from ivsensitivity._methods.robust.compliance import (
    Cells,
    Ends,
    TypeBounds,
    remainders,
    type_shares,
)

CELLS = ((0, 0), (0, 1), (1, 0), (1, 1))


def _envelope(pair: Array, group: Array) -> Array:
    """Return masses whose running sum in each group is the lesser of two arms' running sums."""
    first = np.append(True, group[1:] != group[:-1])
    running = np.cumsum(pair, axis=-1)
    start = np.maximum.accumulate(np.where(first, np.arange(len(group)), 0))
    least = (running - (running - pair)[:, start]).min(axis=0)
    return np.maximum(np.where(first, least, np.diff(least, prepend=0.0)), 0)


@dataclass(frozen=True)
class Identification:
    """The identified sets of one table of masses.

    Attributes
    ----------
    values, masses : ndarray
        The support, and the masses on it.
    bin_of : ndarray
        The bin of each support point, counted from zero. The arms' densities are compared by bin.
    method : str
        ``"analytic"``, ``"sharp"`` or ``"published"``.
    support, assigned
        See `TypeBounds`.
    noisy : bool
        Whether the masses' violations of monotonicity are put down to noise. They then rule out
        no share of defiers.
    by_bin : ndarray, optional
        The masses that say which shares of defiers fit, if not those of ``bin_of``.
    """

    values: Array
    masses: Array
    bin_of: Array
    method: str
    support: tuple[float, float]
    assigned: float
    noisy: bool = False
    by_bin: Array | None = None

    @cached_property
    def mass(self) -> Array:
        """P(D=d | Z=z)."""
        return self.masses.sum(axis=-1)

    @cached_property
    def total(self) -> Array:
        """E[Y 1{D=d} | Z=z]."""
        return self.masses @ self.values

    @cached_property
    def binned(self) -> Array:
        """The masses by bin."""
        if self.by_bin is not None:
            return self.by_bin
        starts = np.flatnonzero(np.diff(self.bin_of, prepend=-1))
        return np.add.reduceat(self.masses, starts, axis=-1)

    def of_event(self, inside: Array, support: tuple[float, float]) -> "Identification":
        """Return the sets for an event's indicator, which is 1 at the support points ``inside``.

        Its means are the probabilities of Propositions 2 and 3 and of appendix A.2.
        """
        size = self.bin_of[-1] + 1
        used, point = np.unique(inside * size + self.bin_of, return_inverse=True)
        return replace(
            self,
            values=1.0 * (used // size),
            masses=sum_by(self.masses, point, len(used)),
            bin_of=np.arange(len(used)),
            method="sharp" if self.method == "sharp" else "analytic",
            support=support,
            by_bin=self.binned,
        )

    @property
    def printed(self) -> bool:
        """Whether appendix D's trimming is used; a binary outcome has appendix C's exact one."""
        return self.method == "published" and len(self.values) > 2

    @cached_property
    def monotone_defiers(self) -> float:
        """The defier share under monotonicity, which allows compliers or defiers but not both."""
        share = float(self.mass[0, 1] - self.mass[1, 1])
        return share if share > TINY else 0.0

    def fits(self, assume: str) -> bool:
        """Say whether the binned masses satisfy a menu's testable inequalities."""
        least, most = map(float, defier_range(self.binned))
        limit = {"both": self.monotone_defiers, "exclusion": most, "monotonicity": np.inf}[assume]
        return bool(least <= limit + TINY)

    def defier_shares(self, assume: str) -> tuple[float, float]:
        """Return a menu's range of defier shares: the greatest possible one if the ends cross."""
        if assume != "exclusion":
            return self.monotone_defiers, self.monotone_defiers
        least, most = map(float, defier_range(self.binned))
        if self.noisy or least <= self.monotone_defiers + TINY:
            least = self.monotone_defiers
        return min(least, most), most

    def types(self, assume: str, defiers: Array) -> TypeBounds:
        """Return what a menu says at defier shares within its range."""
        shares = type_shares(self.mass, defiers)
        if assume == "monotonicity":
            stayers, movers = self._within_arms(shares)
        else:
            stayers, movers = self._across_arms(shares)
        excluded = assume != "monotonicity"
        return TypeBounds(
            shares, self.total, stayers, movers, excluded, self.support, self.assigned
        )

    def _within_arms(self, shares: dict[str, Array]) -> tuple[Cells, Cells]:
        """Corollary 2: without exclusion each cell is trimmed by itself."""
        trim = printed_totals if self.printed else trimmed_totals
        stayers, movers = {}, {}
        for z, d in CELLS:
            stayers[z, d] = trim(self.values, self.masses[z, d], shares["a" if d else "n"])
            movers[z, d] = trim(self.values, self.masses[z, d], shares["c" if z == d else "df"])
        return stayers, movers

    def _compared_within(self, group: Array) -> list[tuple[Array, Array]]:
        pairs = [self.masses[:, d] for d in (0, 1)]
        return [(_envelope(p, group), _envelope(p[:, ::-1], group[::-1])[::-1]) for p in pairs]

    @cached_property
    def _envelopes(self) -> list[list[tuple[Array, Array]]]:
        """By d, the measures whose low and high tails are the stayers' extreme choices.

        The first come from running sums compared over the whole support, which is Corollary 1.
        "sharp" adds tighter ones: compared afresh in each bin, or Noack's if each value is a bin.
        """
        found = [self._compared_within(np.zeros_like(self.bin_of))]
        if self.method != "sharp":
            return found
        if self.bin_of[-1] + 1 < len(self.values):
            return [*found, self._compared_within(self.bin_of)]
        # The stayers at the least defier share; at any other they are a tail of these.
        bounds = envelope(self.masses, np.min(defier_range(self.masses)), "none")
        least, greatest, share = bounds.group_sums("stayers")
        low, high = (np.diff(sums, prepend=0.0, append=share) for sums in (greatest, least))
        return [*found, list(zip(np.maximum(low, 0), np.maximum(high, 0), strict=True))]

    def _stayers(self, d: int, keep: Array) -> Ends:
        if self.printed:
            arms = [printed_totals(self.values, m, keep, strict=True) for m in self.masses[:, d]]
            return np.maximum(arms[0][0], arms[1][0]), np.minimum(arms[0][1], arms[1][1])
        (from_below, from_above), *tighter = (pair[d] for pair in self._envelopes)
        low = lowest_total(self.values, from_below, keep)
        high = highest_total(self.values, from_above, keep)
        for from_below, from_above in tighter:
            # At a share that only noise rules out, the densities overlap too little to be used.
            enough = keep <= from_below.sum() + TINY
            low = np.where(enough, lowest_total(self.values, from_below, keep), low)
            high = np.where(enough, highest_total(self.values, from_above, keep), high)
        # Noise within a bin can push these outside what the smaller arm holds by itself.
        limits = trimmed_totals(self.values, self.masses[self.mass[:, d].argmin(), d], keep)
        return np.clip(low, *limits), np.clip(high, *limits)

    def _across_arms(self, shares: dict[str, Array]) -> tuple[Cells, Cells]:
        """Theorem 1. With no compliers or no defiers the smaller arm holds only stayers."""
        mixed = np.minimum(shares["c"], shares["df"]) > TINY
        stayers = {}
        for d, kind in enumerate("na"):
            low, high = self._stayers(d, shares[kind])
            whole = self.total[self.mass[:, d].argmin(), d]
            # The ends cross only by noise that the bins or a test have ruled no evidence.
            stayers[0, d] = stayers[1, d] = (
                np.where(mixed, np.minimum(low, high), whole),
                np.where(mixed, np.maximum(low, high), whole),
            )
        movers = remainders(self.total, stayers)
        if self.printed:
            # The printed rule's error is divided by the movers' share, however small that is.
            for (z, d), (low, high) in movers.items():
                share = shares["c" if z == d else "df"]
                least, most = share * self.values[0], share * self.values[-1]
                movers[z, d] = (
                    np.where(mixed, np.clip(low, least, most), low),
                    np.where(mixed, np.clip(high, least, most), high),
                )
        return stayers, movers

    def knots(self, assume: str) -> Array:
        """Return the shares in a menu's range between which every bound is monotone."""
        least, most = self.defier_shares(assume)
        if least == most:
            return np.array([least])
        # The even grid is for stretches where noise makes the ends cross, which have other kinks.
        found = [np.linspace(least, most, 257)]
        for d in (0, 1):
            arms = [(arm, arm) for arm in self.masses[:, d]]
            for low, high in arms if self.printed else [pair[d] for pair in self._envelopes]:
                for tail in (low, high[::-1]):
                    found.append(self.mass[1 - d, d] - np.cumsum(tail[tail > 0]))
        knots = np.unique(np.concatenate(found))
        if self.printed:
            # The printed bounds jump at each knot.
            knots = np.concatenate([knots - 1e-9, knots, knots + 1e-9])
        return knots[(knots >= least) & (knots <= most)]

    def union(self, assume: str, names: tuple[str, ...]) -> Array:
        """Return the ends ``[name, 2]`` of each set over all the defier shares a menu allows."""
        types = self.types(assume, self.knots(assume))
        return np.array([(np.min(low), np.max(high)) for low, high in map(types.bounds, names)])
