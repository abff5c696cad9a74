"""Confidence intervals for a parameter that is only known to lie between two bounds."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import warn
from ivsensitivity._core.inference.bands import never_narrowing, upper_quantile


def imbens_manski_critical(relative_width: Array, alpha: float) -> Array:
    """Solve Phi(C + width / s.e.) - Phi(-C) = 1 - alpha for C (Imbens and Manski 2004)."""
    width = np.minimum(relative_width, 40.0)
    critical = np.full(np.shape(width), ndtri(1 - alpha))
    for _ in range(12):  # the left side is concave, so Newton's steps rise to the root
        density = np.exp(-((critical + width) ** 2) / 2) + np.exp(-(critical**2) / 2)
        gap = 1 - alpha - ndtr(critical + width) + ndtr(-critical)
        critical = critical + gap * np.sqrt(2 * np.pi) / density
    return critical


def imbens_manski(ends: Array, deviations: Array, alpha: float) -> tuple[Array, Array]:
    """Widen estimated ``ends[2, ...]`` by quantiles of their ``deviations[draw, 2, ...]``.

    As Stoye (2009) requires, a width that noise could explain counts as zero.
    """
    lower, upper = deviations[:, 0], deviations[:, 1]
    width = np.maximum(ends[1] - ends[0] - 2 * (upper - lower).std(axis=0), 0)
    noise = np.maximum(deviations.std(axis=0).max(axis=0), 1e-150)
    level = ndtr(imbens_manski_critical(width / noise, alpha))
    return (
        ends[0] - np.maximum(upper_quantile(never_narrowing(lower), level), 0),
        ends[1] + np.maximum(upper_quantile(never_narrowing(-upper), level), 0),
    )


def accepted_intervals(
    excess: Callable[[Array], Array], candidates: Array
) -> list[tuple[float, float]]:
    """Invert a test: return the intervals where ``excess`` is not positive.

    Each change of sign between neighbouring ``candidates`` is solved for.
    """
    from scipy.optimize.elementwise import find_root

    points = np.unique(candidates)
    excesses = excess(points)
    if np.isnan(excesses).any():
        warn("The test is undefined at some values, which the confidence set therefore includes.")
    accepted = ~(excesses > 0)
    changes = np.flatnonzero(accepted[1:] != accepted[:-1])
    edges = []
    if changes.size:

        def signed(values: Array) -> Array:
            result = excess(values.ravel()).reshape(values.shape)
            return np.where(result == 0, -1e-300, result)

        tolerances = {"xatol": 1e-9 * (points[-1] - points[0]), "xrtol": 0, "fatol": 0}
        roots = find_root(signed, (points[changes], points[changes + 1]), tolerances=tolerances)
        # Where the search fails, the rejected neighbour is an edge that can only widen the set.
        edges = np.where(roots.success, roots.x, points[changes + accepted[changes]]).tolist()
        if not roots.success.all():
            warn(
                "The search for an end of a confidence set did not converge, so the set is "
                "widened to the nearest value that the test rejects."
            )
    edges = [points[0]] * int(accepted[0]) + edges + [points[-1]] * int(accepted[-1])
    return [(float(low), float(high)) for low, high in zip(edges[::2], edges[1::2], strict=True)]
