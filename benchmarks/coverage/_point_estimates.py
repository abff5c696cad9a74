"""Bias and coverage of estimators that have a standard error."""

import numpy as np

from benchmarks._harness import simulate


def estimator_rows(design, one_sample, truths, samples=1000):
    """Simulate one_sample, which returns (estimate, se, lower, upper) for each name in truths.

    An estimate that a sample does not support is NaN. It is counted, and left out of the rest.
    """
    draws, rows = simulate(one_sample, samples), []
    for (name, truth), values in zip(truths.items(), draws.swapaxes(0, 1), strict=True):
        estimate, se, lower, upper = values[np.isfinite(values[:, 0])].T
        rows.append(
            {
                "Design": design,
                "Estimator": name,
                "Truth": float(truth),
                "Bias": f"{estimate.mean() - truth:.3f}",
                "SD": f"{estimate.std():.3f}",
                "Median s.e.": f"{np.median(se):.3f}",
                "Coverage": f"{np.mean((lower <= truth) & (truth <= upper)):.3f}",
                "Samples": len(estimate),
            }
        )
    return rows
