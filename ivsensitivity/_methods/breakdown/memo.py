"""Keep what a function gave at each point, since a root search returns to the same c."""

from collections.abc import Callable

import numpy as np

from ivsensitivity._core.aliases import Array

_MOST_POINTS, _MOST_NUMBERS = 10_000, 2**22


class Memo:
    """Evaluate a function once at each distinct point. A pickled copy starts empty."""

    def __init__(self) -> None:
        self._known: dict[object, dict[tuple, Array]] = {}
        self._numbers = 0

    def __call__(self, key: object, points: Array, function: Callable[[Array], Array]) -> Array:
        """Return ``function(points)``, whose first axis is the points."""
        if len(points) > _MOST_POINTS:
            distinct, position = np.unique(points, axis=0, return_inverse=True)
            return function(distinct)[position.ravel()]
        if self._numbers > _MOST_NUMBERS:
            self._known, self._numbers = {}, 0
        known = self._known.setdefault(key, {})
        names = list(map(tuple, points.tolist()))
        new = {name: row for row, name in enumerate(names) if name not in known}
        if new:
            found = function(points[list(new.values())])
            known.update(zip(new, found, strict=True))
            self._numbers += found.size + 50 * len(new)  # a key costs as much as 50 numbers
        return np.array([known[name] for name in names])

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()
