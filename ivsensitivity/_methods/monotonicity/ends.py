"""One end of a target's identified set, written as a lower bound on the target or on its negative.

Each end rests on one or two linear functionals of the distribution functions. Inference finds the
sampling error of those, and passes it back as ``slack``, indexed ``[functional, point]``.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._methods.monotonicity.cells import Candidates
from ivsensitivity._methods.monotonicity.effects import Curves, Functional

# A functional, and the value at which it is tested: None for its own estimate.
Test: TypeAlias = tuple[Functional, Array | float | None]


@dataclass(frozen=True)
class LinearEnd:
    """An end of an average effect, or of a distribution function at one outcome."""

    functional: Functional

    def value(self, candidates: Candidates, delta: Array, slack: Array | None = None) -> Array:
        """Return the bound at each point."""
        return candidates.lower(self.functional, delta)[0] - (0.0 if slack is None else slack[0])

    def tests(self, candidates: Candidates, delta: Array, threshold: float | None) -> list[Test]:
        """Return what must be bounded below to show that this end exceeds a threshold."""
        return [(self.functional, threshold)]


@dataclass(frozen=True)
class QuantileEnd:
    """An end of a quantile effect: the least quantile under ``first`` less the other's greatest.

    Slack moves the quantiles' levels, as in Woodruff's (1952) interval. Unlike a bootstrap of the
    quantiles themselves, that also works for a discrete outcome.
    """

    curves: Curves
    group: str
    first: int
    level: Array

    def _cdfs(self, candidates: Candidates, delta: Array) -> tuple[Array, Array]:
        lower, upper = candidates.cdfs(self.group, delta)
        return upper[:, self.first], lower[:, 1 - self.first]

    def value(self, candidates: Candidates, delta: Array, slack: Array | None = None) -> Array:
        """Return the bound at each point."""
        high, low = self._cdfs(candidates, delta)
        down, up = (0.0, 0.0) if slack is None else slack
        least = self.curves.quantile(high, self.level - down, last=False)
        return least - self.curves.quantile(low, self.level + up, last=True)

    def tests(self, candidates: Candidates, delta: Array, threshold: float | None) -> list[Test]:
        """Return the two distribution functions, each where it comes nearest to the level."""
        tests: list[Test] = []
        arms = (self.first, 1 - self.first)
        for cdf, d, sign in zip(self._cdfs(candidates, delta), arms, (-1, 1), strict=True):
            nearest = np.abs(cdf - self.level[..., None]).argmin(axis=-1)
            weights = np.zeros((len(cdf), 2, cdf.shape[-1]))
            weights[np.arange(len(cdf)), d, nearest] = sign
            tests.append((Functional(self.group, weights, np.zeros(())), sign * self.level))
        return tests


End: TypeAlias = LinearEnd | QuantileEnd
