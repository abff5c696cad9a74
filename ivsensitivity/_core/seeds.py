"""Turn a user's seed into a generator."""

from typing import Any

import numpy as np


def generator_of(rng: Any) -> np.random.Generator:
    """Return a generator for a user's ``rng``, which may be a legacy ``RandomState``."""
    if isinstance(rng, np.random.RandomState):  # default_rng takes one only from numpy 2.2
        return np.random.default_rng(rng.randint(2**32, size=4, dtype=np.uint64))
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a whole number from 0, a numpy Generator or None, not {rng!r}."
        ) from None
