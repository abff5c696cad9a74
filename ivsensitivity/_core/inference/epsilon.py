"""Choose the numerical delta method's step by simulating coverage, as Masten and Poirier do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_between
from ivsensitivity._core.inference.resampling import Bootstrap

# The paper's candidates, as multiples of 1 / sqrt(nobs).
STEPS = (0.5, 1.0, 1.5, 2.0, 4.0, 6.0, 8.0, 10.0)
_MOST_STEPS = 50

# Draws one sample from a known population. Its result runs the procedure on that sample with
# the options given, and returns whether it covered and how informative it was.
Experiment = Callable[[np.random.Generator], Callable[[Bootstrap], tuple[bool, float]]]


def check_steps(ratios: Any) -> Array:
    """Return a user's candidate steps in increasing order."""
    if np.ndim(ratios) != 1 or not 0 < len(ratios) <= _MOST_STEPS:
        raise ValueError(f"ratios must be a list of 1 to {_MOST_STEPS} numbers, such as {STEPS}.")
    return np.unique([check_between("Each of ratios", ratio, 0, np.inf) for ratio in ratios])


@dataclass(frozen=True)
class _Seeds:
    """A sampler whose states are generators, one to a block: each draw is a whole experiment."""

    width = 2**62
    centre = None

    def draw(self, generator: np.random.Generator, size: int, step: float) -> Any:
        return generator


def _trial(
    experiment: Experiment, inner: Bootstrap, steps: Array, generator: np.random.Generator
) -> Array:
    run = experiment(generator)
    # Every step sees the same sample and the same draws, which sharpens the comparison.
    entropy = generator.integers(2**63, size=2).tolist()
    return np.array([[run(replace(inner, entropy=entropy, step=step)) for step in steps]], float)


def simulate_steps(
    experiment: Experiment, bootstrap: Bootstrap, steps: Array, samples: int
) -> tuple[Array, Array, int]:
    """Return each step's coverage and mean informativeness, and the position of the best.

    The best has the coverage nearest to nominal. A tie goes to the higher coverage, and then to
    the more informative step.
    """
    inner = replace(bootstrap, n_jobs=1, progress=False)
    # The extra word keeps these streams apart from those of the band that follows.
    outer = replace(bootstrap, reps=samples, entropy=[*bootstrap.entropy, 1])
    coverage, gain = outer.draws(_Seeds(), partial(_trial, experiment, inner, steps)).mean(axis=0).T
    distance = np.round(np.abs(coverage - (1 - bootstrap.alpha)), 12)
    return coverage, gain, int(np.lexsort((-gain, -coverage, distance))[0])
