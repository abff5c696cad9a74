"""A root search that passes over a large sample only a few times."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.search.breakdown import Search, first_failure
from ivsensitivity._core.search.parameters import Paths, Values

_MOST_PASSES, _TOLERANCE = 6, 1e-7
_KNOTS = 9


@dataclass(frozen=True)
class RefinedSearch(Search):
    """Solve with rough margins, shifted to equal the exact ones at the last root found."""

    rough: Callable[[Values], Array] = field(kw_only=True)

    def _shifted(self, paths: Paths, offset: Array, distance: Array, rows: Array) -> Array:
        return self.claim.combine(self.rough(paths.at(distance, rows)) + offset[:, rows])

    def failure(self, paths: Paths, start: Array | None = None) -> Array:
        """See `Search.failure`. Along t one pass gives the exact margins everywhere."""
        if not paths.direction.get("c"):
            return super().failure(paths, start)
        distance = Search(self.claim, self.rough).failure(paths)
        for _ in range(_MOST_PASSES):
            at, last = paths.at(distance, np.arange(len(paths))), distance
            margin = partial(self._shifted, paths, self.margins(at) - self.rough(at))
            distance = first_failure(margin, len(paths), paths.limit)
            if np.abs(distance - last).max() < _TOLERANCE:
                break
        return distance

    def _interpolated(self, c: Array, offset: Array, values: Values) -> Array:
        return self.rough(values) + [np.interp(values["c"], c, row) for row in offset]

    def up_to(self, most: float) -> Search:
        """Return a search, for a claim that ignores t, whose margins are exact at a few c."""
        c = np.linspace(0, most, _KNOTS)
        knots = {"c": c, "t": np.zeros(_KNOTS)}
        offset = self.margins(knots) - self.rough(knots)
        return Search(self.claim, partial(self._interpolated, c, offset))
