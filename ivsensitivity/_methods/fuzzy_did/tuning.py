"""A fit's options, and the support, cutoff and knots that it takes from the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.jackknife import SmallSample, check_small_sample
from ivsensitivity._core.design.regression import LeaveOut
from ivsensitivity._core.errors import check_between, check_choice, check_count
from ivsensitivity._core.input.grouping import group_rows
from ivsensitivity._methods.fuzzy_did.basis import ExposureBasis
from ivsensitivity._methods.fuzzy_did.rows import DiDRows

_MOST_CHOSEN = 12
# With more values than this, an exposure is treated as continuous.
_DISCRETE = 10


@dataclass(frozen=True)
class DiDOptions:
    """The checked options of a fit. ``degrees`` is (first stage, outcome), or None."""

    basis: str
    degrees: tuple[int, int] | None
    knots: int
    trim: float
    control_degree: int
    cutoff: float | None
    small_sample: SmallSample
    logit: bool

    @classmethod
    def of(
        cls,
        basis: Any,
        degree: Any,
        knots: Any,
        trim: Any,
        control_degree: Any,
        cutoff: Any,
        small_sample: Any,
        logit: bool,
    ) -> "DiDOptions":
        """Check the options."""
        check_choice("basis", basis, ("polynomial", "spline"))
        if basis == "polynomial" and knots is not None:
            raise ValueError("knots needs basis='spline'.")
        knots = (basis == "spline") * check_count("knots", 1 if knots is None else knots, 1, 20)
        degrees = None
        if degree is not None:
            pair = degree if isinstance(degree, tuple | list) else (degree, degree)
            if len(pair) != 2:
                raise ValueError("degree must be one number, or a pair (first stage, outcome).")
            first, second = (check_count("degree", value, 1, _MOST_CHOSEN) for value in pair)
            degrees = (first, second)
        trim = 0.0 if trim == 0 else check_between("trim", trim, 0, 0.5)
        control_degree = check_count("control_degree", control_degree, 0, 4)
        if cutoff is not None:
            cutoff = check_between("cutoff", cutoff, -np.inf, np.inf)
        return cls(
            basis,
            degrees,
            knots,
            trim,
            control_degree,
            cutoff,
            check_small_sample(small_sample),
            logit,
        )


def weighted_quantiles(values: Array, weights: Array, shares: Array) -> Array:
    """Return the least value at which the weighted distribution reaches each share."""
    used = weights > 0
    order = np.argsort(values[used])
    reached = np.cumsum(weights[used][order])
    # The slack keeps a share that falls on a step from depending on the weights' scale.
    index = np.searchsorted(reached, (np.asarray(shares) - 1e-10) * reached[-1])
    return values[used][order[index]]


def control_cutoff(rows: DiDRows, cutoff: float | None) -> float:
    """Return the highest exposure in the time-corrected ratio's control group."""
    z = rows.exposure
    if cutoff is None:
        median = weighted_quantiles(z, rows.weights, np.array([0.5]))[0]
        return float(min(median, z[z < z.max()].max()))
    if not z.min() <= cutoff < z.max():
        raise ValueError(
            f"cutoff={cutoff:g} leaves a group empty: the exposure runs from {z.min():g} to "
            f"{z.max():g}, and rows at or below the cutoff are the control group."
        )
    return cutoff


def common_support(rows: DiDRows, trim: float) -> tuple[float, float]:
    """Return the range of exposure that both periods share, less ``trim`` of each one's tails.

    A continuous exposure must also have treated and untreated rows in the later period.
    """
    z, later = rows.exposure, rows.post > 0
    count = len(np.unique(z))
    shares = np.array([trim, 1 - trim] if count > 2 else [0, 1])
    ends = [weighted_quantiles(z, rows.weights * period, shares) for period in (later, ~later)]
    if count > _DISCRETE:
        for status in (0, 1):
            seen = z[later & (rows.treatment == status)]
            ends.append(np.array([seen.min(), seen.max()] if seen.size else [np.inf, -np.inf]))
    return float(max(end[0] for end in ends)), float(min(end[1] for end in ends))


def distinct_exposures(rows: DiDRows) -> int:
    """Return the number of exposures in the period that has fewer."""
    used = rows.weights > 0
    return min(len(np.unique(rows.exposure[used & (rows.post == t)])) for t in (0, 1))


def has_lone_exposure(rows: DiDRows, leave_out: LeaveOut) -> bool:
    """Whether, in a period, some exposure belongs to a single cluster or observation."""
    unit = np.arange(len(rows.post)) if leave_out.clusters is None else leave_out.clusters
    for period in (0, 1):
        used = np.flatnonzero((rows.weights > 0) & (rows.post == period))
        value = np.unique(rows.exposure[used], return_inverse=True)[1]
        example = group_rows([value, unit[used]], len(used))[1]
        if np.bincount(value[example], leave_out.copies[used[example]]).min() < 2:
            return True
    return False


def linear_basis(rows: DiDRows, support: tuple[float, float], knots: int) -> ExposureBasis:
    """Return the basis of degree one, with knots at quantiles of the support's interior."""
    if not knots:
        return ExposureBasis(*support, 1)
    interior = rows.weights * (rows.exposure > support[0]) * (rows.exposure < support[1])
    shares = np.arange(1, knots + 1) / (knots + 1)
    found = np.empty(0)
    if interior.any():
        found = np.unique(weighted_quantiles(rows.exposure, interior, shares))
    if len(found) < knots:
        raise ValueError(
            f"The exposure has too few distinct values for a spline with {knots} knot(s). Use "
            "fewer knots, or basis='polynomial'."
        )
    return ExposureBasis(*support, 1, tuple(map(float, found)))
