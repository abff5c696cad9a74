"""Lower bounds on the chance of a win from a few thresholds, and a ceiling on their error.

At a threshold y, let H be the least cdf of the arm that is to lose and G the greatest cdf of the
other. With the gap D = H - G and the loser's mass h since the threshold before, any increasing
thresholds give a chance of a win of at least

    sum_j clip(D_j, 0, h_j)    under rank invariance,
    max_j D_j                  under any copula.

Neither has an error that a bootstrap can mimic, since noise alone makes both positive. But with
errors e in D and f in h, and any discount s >= 0, whatever the true values:

    max (D + e) - max D                       <=  max e
    clip(D + e - s, 0, h + f) - clip(D, 0, h)  <=  f if D >= h, else clip(e - s, 0, h + f)

The right sides depend on the errors alone, which are asymptotically normal. Thresholds that are
clearly far from deciding count for less, as in Andrews and Soares's (2010) moment selection.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._methods.treatment.distributions import Support, slopes


class Contest(NamedTuple):
    """The event Y(1) - Y(0) > threshold or, for the ``upper`` bound on its chance, the opposite."""

    threshold: float
    upper: bool
    tie: float  # an effect this near to the threshold equals it

    def cuts(self, controls: Array) -> Array:
        """Return ``[arm, threshold]``: the outcome at which each arm's cdf is read."""
        offsets = [[-self.tie if self.upper else self.tie], [self.threshold + self.tie]]
        return controls + np.array(offsets)


class ThresholdCdfs(NamedTuple):
    """A batch of draws of the first step, read at the thresholds. It may leave [0, 1]."""

    cdf: Array  # [draw, arm, threshold]
    propensity: Array  # [draw, cell]
    share: Array  # [draw, cell]


@dataclass(frozen=True, eq=False)
class Thresholds:
    """The thresholds of all cells, in order. Each cell's last is infinite."""

    contest: Contest
    support: Support
    cell: Array
    cuts: Array  # [arm, threshold]
    pooled: Array  # the cdf of both arms together
    size: Array  # a difference in means has the variance of one mean of this many rows

    @classmethod
    def of(
        cls,
        contest: Contest,
        support: Support,
        atoms: tuple[Array, Array, Array],
        size: Array,
        most: int,
    ) -> "Thresholds":
        """Cut each cell at quantiles of both arms together, about one standard error apart.

        ``atoms`` are a cell, an outcome on the controls' scale and a count. ``size`` has a number
        for each cell, and a cell gets at ``most`` this many thresholds.
        """
        order = np.lexsort(atoms[1::-1])
        owner, value, count = (part[order] for part in atoms)
        total = np.bincount(owner, count)
        number = np.clip(np.ceil(np.pi * np.sqrt(size)), 3, most).astype(int)
        cell = np.repeat(np.arange(len(size)), number)
        place = np.arange(1, len(cell) + 1) - (np.cumsum(number) - number)[cell]
        level = np.sin(np.pi / 2 * place / number[cell]) ** 2
        rank = (np.cumsum(total) - total)[cell] + np.round(level * total[cell]).clip(
            1, total[cell] - 1
        )
        # Halfway between two observations, a threshold favours neither arm.
        sides = np.searchsorted(np.cumsum(count), rank + np.array([[-0.5], [0.5]]))
        middle = np.where(place < number[cell], value[sides].mean(axis=0), np.inf)
        kept = (place == 1) | (middle != np.roll(middle, 1))
        cell, before = cell[kept], (np.cumsum(total) - total)[cell[kept]]
        middle, pooled = middle[kept], (np.cumsum(count)[sides[0, kept]] - before) / total[cell]
        pooled = np.where(np.isinf(middle), 1.0, pooled.clip(0, 1))
        return cls(contest, support, cell, contest.cuts(middle), pooled, size[cell])

    @cached_property
    def first(self) -> Array:
        """The position of each cell's first threshold."""
        return np.flatnonzero(np.diff(self.cell, prepend=-1))

    def running(self, masses: Array) -> Array:
        """Return the running sums of ``[..., threshold]`` within each cell."""
        sums = np.cumsum(masses, axis=-1)
        return sums - (sums - masses)[..., self.first[self.cell]]

    def increments(self, cdf: Array) -> Array:
        """Undo `running`."""
        masses = np.diff(cdf, prepend=0)
        masses[..., self.first] = cdf[..., self.first]
        return masses

    def _least_cdf(self, cdf: Array, chance: Array, c: float) -> Array:
        flat, steep = (s[:, self.cell, 0] for s in slopes(chance, np.full((1, 1), c)))
        inside = cdf.clip(0, 1)
        # A draw that leaves [0, 1] keeps its excess, or it would lose part of its noise.
        least = np.maximum(flat * inside, 1 - steep * np.maximum(1 - inside, 1e-140))
        return least + (cdf - inside)

    def gaps(self, state: ThresholdCdfs, c: float) -> tuple[Array, Array]:
        """Return D and h, each ``[draw, threshold]``."""
        loser = int(self.contest.upper)
        chance = (state.propensity if loser else 1 - state.propensity).clip(1e-6, 1 - 1e-6)
        below = self._least_cdf(state.cdf[:, loser], chance, c)
        above = self._least_cdf(1 - state.cdf[:, 1 - loser], 1 - chance, c)
        low, high = self.support or (-np.inf, np.inf)
        below[:, self.cuts[loser] >= high] = 1.0
        above[:, self.cuts[1 - loser] < low] = 1.0
        return below + above - 1, self.increments(below)


class Discounted:
    """Both bounds at one value of c, with the first discounted, and draws of their excess.

    ``pilot`` holds a few draws, for standard errors. A gap counts as clearly positive or negative
    beyond ``clear`` of them. Any ``discount``, also in standard errors, gives valid limits.
    """

    def __init__(
        self,
        thresholds: Thresholds,
        estimate: ThresholdCdfs,
        pilot: ThresholdCdfs,
        c: float,
        discount: float,
        clear: float,
    ) -> None:
        self._thresholds, self._share, self._c = thresholds, estimate.share[0], c
        first, cell, pooled = thresholds.first, thresholds.cell, thresholds.pooled
        (gap,), (mass,) = thresholds.gaps(estimate, c)
        # The mean absolute error exists even for the heavy tails of few clusters.
        error = np.sqrt(np.pi / 2) * np.abs(thresholds.gaps(pilot, c)[0] - gap).mean(axis=0)
        error = np.maximum(error, np.sqrt(pooled * (1 - pooled) / thresholds.size))
        self._gap, self._mass, self._discount = gap, mass.clip(0), discount * error
        best = np.maximum.reduceat(gap, first)
        counted = (gap - self._discount).clip(0, self._mass)
        self._by_cell = np.array([np.add.reduceat(counted, first), best])
        self.bounds = self._by_cell @ self._share
        # The least favourable true values that the estimates leave open.
        self._nearest = gap - gap.clip(-clear * error, clear * error)
        # A small arm leaves gaps between its rows, where its true mass is not zero.
        self._cap = np.maximum(mass, thresholds.increments(pooled))
        reach = best - clear * np.maximum.reduceat(error, first)
        self._behind = np.maximum(reach[cell] - gap, 0)

    def excess(self, state: ThresholdCdfs, step: float) -> Array:
        """Return ``[draw, 2]``: the most by which such errors could raise the two bounds."""
        thresholds, nearest, cap = self._thresholds, self._nearest, self._cap
        gap, mass = thresholds.gaps(state, self._c)
        error, growth = (gap - self._gap) / step, (mass - self._mass) / step
        free = np.maximum.reduceat(error - self._behind, thresholds.first, axis=1) @ self._share
        room = cap + np.maximum(growth, 0) * (nearest < cap)
        reached = np.minimum(error + (nearest - self._discount), room)
        weight = self._share[thresholds.cell]
        ranked = np.maximum(reached - nearest.clip(0, cap), 0) @ weight
        ranked += growth @ (weight * (self._gap > self._mass))
        through_shares = (state.share - self._share) @ self._by_cell.T / step
        return np.column_stack([ranked, free]) + through_shares
