"""One grid of hard and easy designs, on which every model's default 95% procedures are run.

A model's file defines two functions, and may set ``SKIPPED = {design's name: reason}``.

``truth(stress)``
    Returns whatever ``procedures`` needs to know about the population. It runs once per design.
``procedures(stress, truth, rng)``
    Draws one sample and fits it once. Returns ``{name: function}``, where each function runs one
    procedure and returns its `Score`. A name ends in ``OWN`` if its truth is the package's own
    result on the population, which checks the inference but not the bound.

A warning counts against the procedure that gave it, and one from the fit against all.
"""

from typing import NamedTuple

import numpy as np

OWN = " *"
DRAWS = {"reps": 199, "progress": False}


class Score(NamedTuple):
    """One procedure's result on one sample."""

    covers: tuple  # whether it holds each end of the truth; the worse end's rate is reported
    width: float = np.nan  # of a set, or from a limit to its estimate
    detects: float = np.nan  # whether a set leaves out zero, or a limit or band is above zero


def score_interval(lower, upper, *truth):
    """Score an interval against a true value, or against the two ends of a true set."""
    covers = tuple(lower - 1e-9 <= end <= upper + 1e-9 for end in truth)
    return Score(covers, upper - lower, lower > 0 or upper < 0)


def score_set(found, *truth):
    """Score a ``conf_set``, which may be empty or a union of intervals."""
    covers = tuple(any(a - 1e-9 <= end <= b + 1e-9 for a, b in found.intervals) for end in truth)
    return Score(covers, sum(b - a for a, b in found.intervals), not found.contains(0))


def score_limit(limit, estimate, truth):
    """Score a lower limit for a breakdown point, or a lower band for a frontier."""
    below = bool(np.all(limit <= np.asarray(truth) + 1e-9))
    return Score((below,), float(np.mean(estimate - limit)), bool(np.any(limit > 0)))


def score_test(pvalue):
    """Score a 5% test of a true null, which covers if it does not reject."""
    return Score((pvalue > 0.05,))
