"""Draw bootstrap tables in seeded blocks, and apply the numerical delta method to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from ivsensitivity._core.aliases import Array, Seed
from ivsensitivity._core.design.jackknife import Jackknife
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.errors import check_between, check_count
from ivsensitivity._core.inference.parallel import run_tasks
from ivsensitivity._core.limits import MAX_KEPT, MAX_REPS
from ivsensitivity._core.seeds import generator_of

_BLOCK_NUMBERS = 2**19
_MOST_TASKS = 32
# The largest relative change of a mass in a numerical derivative.
_NUDGE = 1e-4

T = TypeVar("T")


class Sampler(Protocol):
    """A source of perturbed estimates. A state is whatever a model's bounds read."""

    @property
    def width(self) -> int:
        """How many numbers one draw takes."""

    @property
    def centre(self) -> Any:
        """The unperturbed state, as a batch of one."""

    def draw(self, generator: np.random.Generator, size: int, step: float) -> Any:
        """Return ``size`` states, each ``step`` times as far out as a bootstrap draw."""


def _unchanged(values: Array) -> Array:
    return values


def t_multipliers(generator: np.random.Generator, size: int, width: int, df: float) -> Array:
    """Return ``size`` draws of a multivariate t with unit scale; normal if ``df`` is infinite."""
    normal = generator.standard_normal((size, width))
    if np.isinf(df):
        return normal
    return normal * np.sqrt(df / generator.chisquare(df, (size, 1)))


class LinearSampler:
    """Draw estimates that are linear in an influence function, with no random number per row.

    The draws are normal, or multivariate t with ``df`` degrees of freedom. ``finish`` turns
    estimates ``[draw, k]`` into a state.
    """

    def __init__(
        self,
        estimate: Array,
        covariance: Array,
        df: float = np.inf,
        finish: Callable[[Array], Any] = _unchanged,
    ) -> None:
        self._estimate, self._df, self._finish = estimate, df, finish
        # The symmetric root of the correlations depends on no unit, and on no eigenvector's sign.
        se = np.sqrt(np.maximum(np.diag(covariance), 0))
        scale = np.where(se > 0, se, np.inf)
        values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        values = np.where(values > 1e-13 * len(values), values, 0)
        self._root = (vectors * np.sqrt(values)) @ vectors.T * se
        self.width = len(estimate)

    @classmethod
    def of(
        cls,
        units: Units,
        estimate: Array,
        influence: Array,
        finish: Callable[[Array], Any] = _unchanged,
    ) -> "LinearSampler":
        """Draw estimates ``[k]`` whose influence functions are the columns ``[entry, k]``."""
        return cls(estimate, units.covariance(influence), units.df, finish)

    @property
    def centre(self) -> Any:
        """See `Sampler.centre`."""
        return self._finish(self._estimate[None])

    def draw(self, generator: np.random.Generator, size: int, step: float) -> Any:
        """See `Sampler.draw`."""
        multipliers = t_multipliers(generator, size, len(self._root), self._df)
        return self._finish(self._estimate + step * (multipliers @ self._root))


class TableSampler:
    """Resample units with replacement: rows, or whole clusters.

    ``reduce`` turns masses ``[draw, entry]``, never negative and summing to one, into the
    estimates that are perturbed. ``finish`` turns those into a state; with a step above one they
    may have left the simplex, and it must mend that.

    Under the correction for few clusters nothing is resampled. The estimates are then drawn from a
    t distribution with the jackknife's covariance, and may leave the simplex at any step.
    """

    def __init__(
        self,
        units: Units,
        reduce: Callable[[Array], Array] = _unchanged,
        finish: Callable[[Array], Any] = _unchanged,
    ) -> None:
        matrix, copies = self._matrix, self._copies = units.matrix, units.copies
        self._reduce, self._finish = reduce, finish
        self._total = int(copies.sum())
        # With few copies of each unit, drawing them one by one beats a multinomial.
        few = self._total <= 8 * len(copies)
        self._owner = np.repeat(np.arange(len(copies)), copies) if few else None
        self._mass = copies @ matrix
        self._estimate = reduce(self._mass[None])
        self._jackknife, self._df = units.jackknife, units.df
        moves = 0 if units.jackknife is None else units.jackknife.own.shape[0]
        self.width = max(*matrix.shape, self._estimate.size, moves)

    @property
    def centre(self) -> Any:
        """See `Sampler.centre`."""
        return self._finish(self._estimate)

    def masses(self, generator: np.random.Generator, size: int) -> Array:
        """Return the masses ``[draw, entry]`` of ordinary bootstrap draws."""
        n_units = len(self._copies)
        if self._owner is None:
            counts = generator.multinomial(self._total, self._copies / self._total, size)
        else:
            picks = generator.integers(self._total, size=(size, self._total))
            counts = np.array([np.bincount(self._owner[row], minlength=n_units) for row in picks])
        mass = counts.astype(float) @ self._matrix
        return mass / mass.sum(axis=1, keepdims=True)

    def draw(self, generator: np.random.Generator, size: int, step: float) -> Any:
        """See `Sampler.draw`."""
        if self._jackknife is None:
            change = self._reduce(self.masses(generator, size)) - self._estimate
        else:
            change = self._jackknife_change(self._jackknife, generator, size)
        return self._finish(self._estimate + step * change)

    def _jackknife_change(
        self, jackknife: Jackknife, generator: np.random.Generator, size: int
    ) -> Array:
        """Differentiate ``reduce`` along each draw, since whole draws have negative masses."""
        moves = jackknife.moves(t_multipliers(generator, size, jackknife.own.shape[0], self._df))
        moves -= moves.sum(axis=1, keepdims=True) * self._mass
        length = np.maximum(np.abs(moves / self._mass).max(axis=1), _NUDGE) / _NUDGE
        change = self._reduce(self._mass + moves / length[:, None]) - self._estimate
        return (change.T * length).T


def _run_blocks(
    sampler: Sampler,
    statistic: Callable[[Any], Array],
    step: float,
    entropy: list[int],
    blocks: list[tuple[int, int]],
) -> Array:
    return np.concatenate(
        [
            statistic(sampler.draw(np.random.default_rng([*entropy, first]), size, step))
            for first, size in blocks
        ]
    )


@dataclass(frozen=True)
class Bootstrap:
    """The checked options of one resampling run."""

    alpha: float
    reps: int
    entropy: list[int]
    step: float = 1.0  # epsilon * sqrt(nobs); one is the ordinary bootstrap
    n_jobs: int | None = None
    progress: bool | None = None

    @classmethod
    def of(
        cls,
        *,
        alpha: float,
        reps: int,
        rng: Seed,
        n_jobs: int | None,
        progress: bool | None,
        step: float = 1.0,
    ) -> "Bootstrap":
        """Check a user's options. ``rng`` is consumed here, so reruns repeat the same draws."""
        alpha = check_between("alpha", alpha, 0, 0.5 + 1e-12)
        reps = check_count("reps", reps, 1, MAX_REPS)
        if (reps + 1) * alpha < 1 - 1e-9:
            raise ValueError(
                f"reps={reps} is too few for alpha={alpha:g}: "
                f"use at least {int(np.ceil(1 / alpha - 1 - 1e-9))}."
            )
        if n_jobs is not None and check_count("n_jobs", n_jobs, -1024, 1024) == 0:
            raise ValueError("n_jobs must not be 0. Use 1 for one worker, or -1 for every core.")
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {progress!r}.")
        entropy = generator_of(rng).integers(2**63, size=2).tolist()
        return cls(alpha, reps, entropy, step, n_jobs, progress)

    def check_size(self, statistics: int) -> None:
        """Refuse a run whose results would not fit in memory."""
        if statistics * self.reps > MAX_KEPT:
            raise ValueError(
                f"{self.reps:,} draws of {statistics:,} statistics are more than the limit of "
                f"{MAX_KEPT:,} numbers. Use fewer reps or a smaller grid."
            )

    def draws(self, sampler: Sampler, statistic: Callable[[Any], Array]) -> Array:
        """Return the statistic of every draw, ``[draw, ...]``.

        Blocks, each with its own stream, depend on the sampler alone. So the result does not
        depend on how they are shared among workers.
        """
        size = int(np.clip(_BLOCK_NUMBERS // sampler.width, 1, 250))
        blocks = [(first, min(size, self.reps - first)) for first in range(0, self.reps, size)]
        per_task = -(-len(blocks) // _MOST_TASKS)
        tasks = [blocks[k : k + per_task] for k in range(0, len(blocks), per_task)]
        run = partial(_run_blocks, sampler, statistic, self.step, self.entropy)
        return np.concatenate(self.map(run, tasks))

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Return ``function`` of each item, on this run's workers and with its progress bar."""
        return run_tasks(function, items, self.n_jobs, self.progress)

    def deviations(self, sampler: Sampler, statistic: Callable[[Any], Array]) -> Array:
        """Return draws that mimic the statistic's estimate minus its true value.

        This is the numerical delta method of Hong and Li (2018).
        """
        centre = statistic(sampler.centre)
        self.check_size(centre.size)
        return (self.draws(sampler, statistic) - centre) / self.step


def delta_step(epsilon: float | None, nobs: int) -> float:
    """Return epsilon * sqrt(nobs), for a default epsilon of 2 / sqrt(nobs)."""
    return 2.0 if epsilon is None else check_between("epsilon", epsilon, 0, np.inf) * nobs**0.5
