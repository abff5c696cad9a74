"""Bias and coverage of estimators that have a standard error."""

import numpy as np

from benchmarks._harness import simulate


def estimator_rows(design, one_sample, truths):
    """Simulate one_sample, which returns (estimate, se) for each name in truths, in that order.

    An estimate that a sample does not support is NaN. It is counted, and left out of the rest.
    """
    draws, rows = simulate(one_sample), []
    for (name, truth), values in zip(truths.items(), draws.swapaxes(0, 1), strict=True):
        estimate, se = values[np.isfinite(values[:, 0])].T
        rows.append(
            {
                "Design": design,
                "Estimator": name,
                "Truth": float(truth),
                "Bias": f"{estimate.mean() - truth:.3f}",
                "SD": f"{estimate.std():.3f}",
                "Median s.e.": f"{np.median(se):.3f}",
                "Coverage": f"{np.mean(np.abs(estimate - truth) <= 1.959964 * se):.3f}",
                "Samples": len(estimate),
            }
        )
    return rows
