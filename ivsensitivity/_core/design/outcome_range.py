"""The least and greatest values that the outcome can take."""

from typing import Any

import numpy as np

from ivsensitivity._core.design.design import Design


def outcome_range(design: Design, bounds: Any) -> tuple[float, float]:
    """Return a user's ``outcome_bounds`` if they hold the sample, or else the sample's range."""
    least, most = float(design.table.outcome.min()), float(design.table.outcome.max())
    if bounds is None:
        return least, most
    ends = np.asarray(bounds)
    if ends.shape != (2,) or ends.dtype.kind not in "iuf" or not np.isfinite(ends).all():
        raise ValueError(f"outcome_bounds must be two finite numbers, not {bounds!r}.")
    if not (ends[0] <= least and most <= ends[1]):
        raise ValueError(
            f"outcome_bounds={tuple(ends.tolist())} must hold every value of "
            f"{design.info.outcome}, which runs from {least!r} to {most!r}."
        )
    return float(ends[0]), float(ends[1])
