"""Find the levels of categorical covariates that have too little variation to be used.

The selection model gives each level its own gain from treatment. One level in which that cannot
be estimated would leave the mean gain, and so the whole curve, undetermined.
"""

from collections.abc import Callable

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.overlap import dummy_terms
from ivsensitivity._core.input.sample import Sample

# From each row's level, and which rows are still in, to the rows of the levels that fail.
Check = Callable[[Array, Array], Array]


def _levels(sample: Sample) -> dict[str, Array]:
    """Return each row's level of each term that has a dummy for every level."""
    covariates = sample.covariates
    return {":".join(t): covariates.group(t)[0][sample.cell] for t in dummy_terms(covariates)}


def _constant(group: Array, used: Array, values: Array) -> Array:
    """Mark the rows of the groups in which the used rows have at most one value."""
    example = np.zeros(group.max() + 1)
    example[group[used]] = values[used]
    return np.bincount(group, used & (values != example[group]))[group] == 0


def _leave_out(sample: Sample, weights: Array, checks: list[Check]) -> tuple[Array, str]:
    """Return the rows that stay, and words for the rest. Leaving some out can strand others.

    A check that most of a term fails is skipped: the term then defines the exposure or period.
    """
    levels, kept, before = _levels(sample), weights > 0, None
    lost = dict.fromkeys(levels, 0)
    while before != (before := int(kept.sum())):
        for name, level in levels.items():
            for check in checks:
                failing = check(level, kept) & kept
                if failing.any() and weights @ failing < weights @ kept / 2:
                    lost[name] += len(np.unique(level[failing]))
                    kept &= ~failing
    terms = [f"{n:,} of {levels[t].max() + 1:,} levels of {t}" for t, n in lost.items() if n]
    share = 1 - weights @ kept / weights.sum()
    return kept, f"{' and '.join(terms)} ({share:.2%} of the sample)" * bool(terms)


def informative_rows(sample: Sample, post: Array) -> tuple[Array, str]:
    """Leave out levels with one exposure and one period, which no estimator can use."""
    z = sample.instrument
    assert z is not None
    counts = np.ones(len(z)) if sample.freq is None else sample.freq
    kept, lost = _leave_out(
        sample,
        counts,
        [lambda level, used: _constant(level, used, z) & _constant(level, used, post)],
    )
    name = sample.info.instrument
    return kept, lost and f"Left out {lost}, which have one period and one value of {name}."


def selection_rows(sample: Sample, post: Array, weights: Array) -> tuple[Array, str]:
    """Leave out levels that lack a period, a treatment, or a second exposure in a period."""
    z, info, period = sample.instrument, sample.info, post.astype(np.intp)
    assert z is not None

    def one_exposure(level: Array, used: Array) -> Array:
        return np.bincount(level, used & _constant(2 * level + period, used, z))[level] > 0

    checks: list[Check] = [
        one_exposure,
        lambda level, used: _constant(level, used, post),
        lambda level, used: _constant(level, used, sample.treatment),
    ]
    kept, lost = _leave_out(sample, weights, checks)
    return kept, lost and (
        f"Left out {lost} from the curve, control_function and ripw. Those need both periods in "
        f"each level, two values of {info.instrument} in each period, and both of {info.treatment}."
    )
