"""Confidence limits for the share who benefit, at any t, from those at t = 0 and t = 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.bands import never_narrowing, upper_quantile
from ivsensitivity._core.inference.intervals import imbens_manski_critical
from ivsensitivity._core.inference.resampling import Bootstrap, Sampler
from ivsensitivity._core.search.parameters import Values
from ivsensitivity._methods.treatment.thresholds import Discounted, ThresholdCdfs, Thresholds

_PILOT_DRAWS = 64
# Thresholds times values of c in one run of the draws.
_RUN = 2**21
# The mean of the highest twentieth of a standard normal distribution.
_NORMAL_TAIL = 2.06


@dataclass(frozen=True)
class WinLimits:
    """Lower limits on the chance of a win, at some values of c.

    A limit is ``centre - critical * scale``. Each array has a row for t = 0 and one for t = 1.
    """

    c: Array
    centre: Array  # [2, c]
    scale: Array  # [2, c]
    draws: Array  # [draw, 2, c], standardised

    @classmethod
    def of(cls, c: Array, bounds: Array, excess: Array) -> "WinLimits":
        """Standardise draws ``[draw, 2, c]`` of the excess of some estimated bounds."""
        excess = never_narrowing(excess)
        mean = excess.mean(axis=0)
        # The draws are skewed, so their upper tail sets the scale.
        tail = np.sort(excess - mean, axis=0)[-max(len(excess) // 20, 1) :].mean(axis=0)
        scale = np.maximum(tail, np.maximum(tail[1] / 10, 1e-9)) / _NORMAL_TAIL
        return cls(c, bounds - mean, scale, (excess - mean) / scale)

    def _at(self, c: Array) -> tuple[Array, Array]:
        """Interpolate the centre and the scale. Past the last c, nothing is known."""
        known = np.append(self.c, self.c[-1] * 1.01 + 1e-9)
        centre = [np.interp(c, known, np.append(row, -1)) for row in self.centre]
        return np.array(centre), np.array([np.interp(c, self.c, row) for row in self.scale])

    def errors(self, c: Array, ranked: Array | bool) -> Array:
        """Return draws ``[draw, point]`` of the worse error; the one at t = 0 only if needed."""
        draws = self.draws[..., np.searchsorted(self.c, c).clip(max=len(self.c) - 1)]
        return np.where(ranked, draws.max(axis=1), draws[:, 1])

    def lower(self, values: Values, critical: Array) -> Array:
        """Return the limits. Any copula includes equal ranks, so the one at t = 1 always holds."""
        centre, scale = self._at(values["c"])
        ranked, free = centre - critical * scale
        return free + (1 - values["t"]) * np.maximum(ranked - free, 0)

    def ratio(self, share: float, values: Values) -> Array:
        """Return the critical value at which `lower` falls to ``share``."""
        centre, scale = self._at(values["c"])
        mix = np.array([1 - values["t"], values["t"]])
        mixed = ((mix * centre).sum(axis=0) - share) / (mix * scale).sum(axis=0)
        return np.maximum(mixed, (centre[1] - share) / scale[1])


def _excess(bounds: Sequence[Discounted], step: float, state: ThresholdCdfs) -> Array:
    return np.stack([one.excess(state, step) for one in bounds], axis=-1)


def win_limits(
    thresholds: Thresholds, sampler: Sampler, cells: float, nobs: int, c: Array, run: Bootstrap
) -> WinLimits:
    """Return the limits at increasing values of c. Noise averages out over ``cells`` equal ones."""
    run.check_size(2 * len(c))
    pilot = sampler.draw(np.random.default_rng(0), _PILOT_DRAWS, 1.0)
    # In one cell a chance win can span many ranks, so it pays to discount it beforehand.
    at = partial(Discounted, thresholds, sampler.centre, pilot)
    tuning = 2 / np.sqrt(cells), np.sqrt(np.log(nobs))
    bounds, excess = [], []
    for some in np.array_split(c, min(len(c), 1 + len(c) * len(thresholds.cell) // _RUN)):
        found = [at(value, *tuning) for value in some]
        bounds += [one.bounds for one in found]
        excess.append(run.draws(sampler, partial(_excess, found, run.step)))
    return WinLimits.of(c, np.transpose(bounds), np.concatenate(excess, axis=-1))


def confidence_ends(
    limits: Sequence[WinLimits], ends: Array, values: Values, alpha: float, uniform: bool
) -> Array:
    """Widen the estimated ``ends[2, point]`` of a share by the limits on it and its complement.

    Each set holds the true share, as in Imbens and Manski (2004). With ``uniform``, all hold the
    whole identified sets at once.
    """
    c, t = values["c"], values["t"]
    at = np.searchsorted(limits[0].c, c)
    noise = np.max([(1 - t) * side.scale[0, at] + t * side.scale[1, at] for side in limits], axis=0)
    level = ndtr(imbens_manski_critical(np.maximum((ends[1] - ends[0]) / noise - 3, 0), alpha))
    found = []
    for side in limits:
        errors = side.errors(c, t < 1)
        critical = (
            upper_quantile(errors.max(axis=1), 1 - alpha / 2)
            if uniform
            else upper_quantile(errors, level)
        )
        found.append(side.lower(values, critical))
    return np.array([np.minimum(found[0], ends[0]), np.maximum(1 - found[1], ends[1])])


@dataclass(frozen=True)
class AtomTest:
    """One inequality of a claim, as a margin and draws of its error, both in standard errors."""

    limits: WinLimits
    share: float  # the chance of a win that the inequality needs
    ranked: bool  # whether any t below 1 is in question
    uniform: bool  # whether the draws must hold at every c at once

    def margin(self, values: Values) -> Array:
        """Return ``[point]``."""
        return self.limits.ratio(self.share, values)

    def errors(self, values: Values) -> Array:
        """Return ``[draw, point]``."""
        if not self.uniform:
            return self.limits.errors(values["c"], self.ranked)
        worst = self.limits.errors(self.limits.c, self.ranked).max(axis=1, keepdims=True)
        return np.repeat(worst, len(values["c"]), axis=1)


def merged(
    tests: Sequence[AtomTest | None], member: str, others: Callable[[Values], Array], values: Values
) -> Array:
    """Stack each test's ``member`` by atom, with a row of ``others`` where there is no test."""
    rest = iter(() if all(tests) else np.moveaxis(others(values), -2, 0))
    rows = [getattr(test, member)(values) if test else next(rest) for test in tests]
    return np.stack(rows, axis=-2)


def apart(run: Bootstrap, number: int) -> Bootstrap:
    """Return options with a stream of their own, so that joint limits assume no correlation."""
    return replace(run, entropy=[*run.entropy, 2, number])
