"""Bounds on the probability of one event under c-dependence (Masten and Poirier 2018)."""

import numpy as np

from ivsensitivity._core.aliases import Array

# Rounding must not decide whether an event holds for a whole arm, or whether c has reached p.
_ROUNDING = 1e-12


def lower_probability(joint: Array, propensity: Array, c: Array | float) -> Array:
    """Bound below the probability of an event had everyone been assigned to one arm.

    ``joint`` is P(event, arm) and ``propensity`` is P(arm). Valid for every c in [0, 1].
    """
    slack = propensity - c
    # The complement is at most (p - o) / (p - c), which says nothing once c reaches p.
    open_ended = slack <= _ROUNDING * propensity
    complement = (propensity - joint) / np.where(open_ended, 1.0, slack) + open_ended
    return np.maximum(joint / np.minimum(propensity + c, 1.0), 1 - complement)


def upper_probability(joint: Array, propensity: Array, c: Array | float) -> Array:
    """Bound the same probability above, through the complement of the event."""
    return 1 - lower_probability(propensity - joint, propensity, c)
