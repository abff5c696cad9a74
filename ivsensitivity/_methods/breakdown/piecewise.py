"""Numbers that remember the linear terms from which they were picked.

A bound is made of sums, maxima and minima of means over rows. Running its rule on these gives the
means that decided it, and so its score in each row.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ivsensitivity._core.aliases import Array


@dataclass(frozen=True, eq=False)
class Piecewise(NDArrayOperatorsMixin):
    """A value, and pairs of a coefficient and a term, of which it is the sum plus a constant."""

    value: Array
    terms: tuple[tuple[Array | float, Any], ...] = ()

    def scaled(self, factor: Array | float) -> tuple[tuple[Array | float, Any], ...]:
        """Return the terms with their coefficients multiplied."""
        return tuple((factor * coefficient, term) for coefficient, term in self.terms)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> "Piecewise":
        first, second = (x if isinstance(x, Piecewise) else Piecewise(x) for x in inputs)
        value = ufunc(first.value, second.value)
        if ufunc in (np.add, np.subtract):
            return Piecewise(value, first.terms + second.scaled(1.0 if ufunc is np.add else -1.0))
        if ufunc in (np.maximum, np.minimum):
            picked = (value == first.value) * 1.0
            return Piecewise(value, first.scaled(picked) + second.scaled(1 - picked))
        return NotImplemented
