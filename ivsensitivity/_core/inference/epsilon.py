"""Choose the numerical delta method's step by simulating coverage, as Masten and Poirier do."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import check_between
from ivsensitivity._core.inference.resampling import Bootstrap

# Masten and Poirier's candidates, as multiples of 1 / sqrt(nobs).
STEPS = (0.5, 1.0, 1.5, 2.0, 4.0, 6.0, 8.0, 10.0)
SAMPLES, REPS = 500, 199
_MOST_STEPS = 50


@dataclass(frozen=True)
class Experiment:
    """A population whose frontier is known, and bands on samples from it.

    ``sample`` draws one sample. Its result takes the options of a run and returns the band,
    which has ``lower`` and ``lower_area``. It must pickle.
    """

    sample: Callable[[np.random.Generator], Callable[[Bootstrap], Any]]
    frontier: Array


def check_steps(ratios: Any) -> Array:
    """Return a user's candidate steps in increasing order."""
    if np.ndim(ratios) != 1 or not 0 < len(ratios) <= _MOST_STEPS:
        raise ValueError(f"ratios must be a list of 1 to {_MOST_STEPS} numbers, such as {STEPS}.")
    return np.unique([check_between("Each of ratios", ratio, 0, np.inf) for ratio in ratios])


def _trial(experiment: Experiment, inner: Bootstrap, steps: Array, number: int) -> Array:
    # The extra word keeps these streams apart from those of the band that follows.
    generator = np.random.default_rng([*inner.entropy, 1, number])
    run = experiment.sample(generator)
    # Every step sees the same sample and the same draws, which sharpens the comparison.
    entropy = generator.integers(2**63, size=2).tolist()
    bands = (run(replace(inner, entropy=entropy, step=step)) for step in steps)
    return np.array([[np.all(b.lower <= experiment.frontier + 1e-9), b.lower_area] for b in bands])


def simulate_steps(
    experiment: Experiment, bootstrap: Bootstrap, steps: Array, samples: int
) -> tuple[Array, Array, int]:
    """Return each step's coverage and mean area under the band, and the position of the best.

    The best has the coverage nearest to nominal. A tie goes to the higher coverage, and then to
    the greater area.
    """
    trial = partial(_trial, experiment, replace(bootstrap, n_jobs=1, progress=False), steps)
    coverage, area = np.mean(bootstrap.map(trial, range(samples)), axis=0).T
    distance = np.round(np.abs(coverage - (1 - bootstrap.alpha)), 12)
    return coverage, area, int(np.lexsort((-area, -coverage, distance))[0])


def with_best_step(experiment: Experiment, bootstrap: Bootstrap) -> Bootstrap:
    """Return the options with the step that ``epsilon="auto"`` picks."""
    reps = min(bootstrap.reps, max(REPS, math.ceil(10 / bootstrap.alpha) - 1))
    *_, best = simulate_steps(experiment, replace(bootstrap, reps=reps), np.array(STEPS), SAMPLES)
    return replace(bootstrap, step=STEPS[best])
