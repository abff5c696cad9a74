"""Bootstrap draws of the boundaries of Noack's regions and sets.

Every method returns a *series*: the estimate at position 0 of the first axis and the draws after
it, signed so that a lower confidence limit is the one that is wanted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.resampling import Bootstrap
from ivsensitivity._core.search.claims import Target
from ivsensitivity._core.search.parameters import Values
from ivsensitivity._core.theory.extrema import Extrema
from ivsensitivity._core.theory.monotonicity import TOLERANCE, defier_range, ratio
from ivsensitivity._methods.monotonicity.cells import Population
from ivsensitivity._methods.monotonicity.targets import TargetRules, take


@dataclass(frozen=True)
class BoundaryDraws:
    """The sample's raw masses with their draws, beside the population that was estimated."""

    estimate: Population
    drawn: Population
    extrema: Extrema
    rules: TargetRules
    bootstrap: Bootstrap

    def _by_block(self, series: Callable[[Values], Array], values: Values) -> Array:
        """Compute a series a few points at a time: the maxima need all the draws at once."""
        points = len(values["defiers"])
        self.bootstrap.check_size(2 * points)
        blocks = [take(values, rows) for rows in self.drawn.blocks(points)]
        return np.concatenate(self.bootstrap.map(series, blocks), axis=-1)

    def shares(self) -> Array:
        """Return the least share of defiers and minus the greatest, ``[1 + draw, 2]``."""
        least, greatest = defier_range(self.drawn.masses, self.extrema)
        ends = self.extrema.running_max(least)[:, -1], -self.extrema.largest(greatest)
        return np.stack(ends, axis=1)

    def deltas(self, defiers: Array) -> Array:
        """Return the least delta and minus the greatest, ``[1 + draw, 2, point]``."""
        return self._by_block(self._deltas, {"defiers": defiers})

    def _deltas(self, values: Values) -> Array:
        for_least, for_greatest = self.estimate.at(values["defiers"]).delta_shares()
        bounds = self.drawn.given(for_least, self.extrema)
        least = self.extrema.running_max(bounds.least_delta())[..., -1]
        if self.estimate.capped:
            bounds = self.drawn.given(for_greatest, self.extrema)
        greatest = self.extrema.largest(bounds.greatest_delta())
        greatest = np.where(values["defiers"] > TOLERANCE, greatest, self.estimate.delta_limit)
        return np.stack([least, -greatest], axis=1)

    def tests(
        self, target: Target, sign: int, threshold: float | None, values: Values
    ) -> tuple[Array, Array]:
        """Return what one end of a target's set rests on: point estimates, and their series.

        The first is ``[functional, point]``. It differs from the start of the series by any
        denoising of the masses and any smoothing of the maxima.
        """
        tests = partial(self._tests, target=target, sign=sign, threshold=threshold)
        both = self._by_block(tests, values)
        return both[0], both[1:]

    def _tests(self, values: Values, target: Target, sign: int, threshold: float | None) -> Array:
        candidates, delta = self.estimate.at(values["defiers"], relaxed=True), values["delta"]
        columns = []
        for functional, null in self.rules.end(target, sign, values).tests(
            candidates, delta, threshold
        ):
            estimate, shares = candidates.lower(functional, delta)
            total, size = self.drawn.lower_parts(functional, shares, delta, self.extrema)
            centre = ratio(total[0], size[0]) if null is None else null - functional.constant
            # Multiplying the ratio out keeps the draws sound when its denominator is near zero.
            series = centre + ratio(total - centre * size, size[0])
            series = np.where(size[0] > TOLERANCE, series, functional.floor)
            columns.append(np.vstack([estimate, functional.constant + series]))
        return np.stack(columns, axis=1)
