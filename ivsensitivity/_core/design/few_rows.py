"""Warn when an estimate rests on too few observations to be normal, whatever the sample's size."""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.jackknife import effective_count
from ivsensitivity._core.errors import SmallSampleWarning, warn

_FEW_ROWS = 30  # in an arm, by Kish's formula
_FEW_EFFECTIVE = 20  # behind the variance
_FEW_EVENTS = 5  # expected in an arm, as for a chi-squared test
# Cochran's rule for a mean, n > 25 skewness^2, bounds the estimate's own skewness by a fifth.
_MOST_SKEW = 0.2


def warn_if_few_rows(shares: Array, copies: Array, what: str) -> None:
    """Warn of a small arm, or of weights that leave the estimate to a few observations.

    ``shares[row, arm]`` is one observation's part of an arm's mean, and the sample has
    ``copies[row]`` of it. ``what`` completes "one ..." in a message about an arm.
    """
    squares = shares**2
    sizes = 1 / (copies @ squares)
    least = int(sizes.argmin())
    rows = int(copies @ (shares[:, least] > 0))
    effective = effective_count(squares @ np.ones(len(sizes)), copies)
    if sizes[least] < _FEW_ROWS - 1e-6:
        weighted = f", which their weights make {sizes[least]:.0f} in effect"
        cause = f"One {what} has only {rows:,} observations"
        cause += weighted if sizes[least] < rows - 1 else ""
    elif effective < _FEW_EFFECTIVE:
        cause = f"The weights are so uneven that the variance rests on about {effective:.0f} rows"
    else:
        return
    warn(
        f"{cause}, so standard errors, limits and bands tend to be too narrow. "
        "fit(small_sample=True) corrects them with a jackknife and a t distribution.",
        SmallSampleWarning,
    )


def _own_skewness(shares: Array, copies: Array, values: Array) -> float:
    """Return the skewness of the contrast, from each arm's own moments."""
    parts = shares * (values[:, None] - (copies * values) @ shares) / (np.ptp(values) or 1.0)
    squares = parts**2
    second, third = copies @ squares, copies @ (squares * parts)
    return float((third[1] - third[0]) / max(second.sum(), 1e-30) ** 1.5)


def warn_if_skewed(
    shares: Array, copies: Array, outcome: Array, mass: Array, name: str, by_row: Array
) -> None:
    """Warn if a rare or skewed outcome leaves the contrast of two arms far from normal.

    A small arm that lacks the outcome's large values has both too low a mean and too low a
    standard error. Its own rows cannot show that, so the skewness is that of the whole sample:
    of ``outcome``, whose values have the probabilities ``mass``. Equal arms then offset each other,
    but not if only one has a long tail. So each arm's own skewness is tried too, in ``by_row``:
    the outcome of each row of ``shares``, or its residual.
    """
    low, high = outcome.min(), outcome.max()
    centred = (outcome - mass @ outcome) / (high - low)
    weighted = mass * centred**2
    skewness = float(weighted @ centred / weighted.sum() ** 1.5)
    squares = shares**2
    second, third = copies @ squares, copies @ (squares * shares)
    size = 1 / second.max()
    skewed = abs(skewness * (third[1] - third[0])) > _MOST_SKEW * second.sum() ** 1.5
    if np.all((outcome == low) | (outcome == high)):
        rate = float(mass @ (outcome == high))
        events = size * min(rate, 1 - rate)
        skewed |= events < _FEW_EVENTS
        cause = f"At the sample's rate, the smaller arm has about {events:.2g} cases of the rarer "
        cause += f"value of {name}"
        advice = "Treat them as rough"
    else:
        cause = f"{name} has a skewness of {skewness:.1f}, which is too much for an arm of "
        cause += f"{size:,.0f} observations in effect"
        advice = "Treat them as rough, or cap the outcome or take its logarithm"
        own = abs(_own_skewness(shares, copies, by_row))
        # What a normal outcome shows by chance, since its sixth moment is 15.
        noise = np.sqrt(15 * np.sum(copies @ (squares * squares * squares)) / second.sum() ** 3)
        if not skewed and own > max(_MOST_SKEW, 3 * noise):
            skewed = True
            cause = f"A few extreme values of {name} in one arm give its contrast with the other "
            cause += f"a skewness of {own:.2f}"
    if skewed:
        warn(
            f"{cause}. The estimates are then far from normal, and intervals, limits and bands "
            f"can cover well below their level. {advice}.",
            SmallSampleWarning,
        )
