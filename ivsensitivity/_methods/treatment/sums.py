"""Normal or t draws of many sparse sums over the table's entries."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.table import Units
from ivsensitivity._core.inference.resampling import LinearSampler, t_multipliers


class Scores(NamedTuple):
    """What a unit of mass at each entry adds to some sums."""

    matrix: sparse.csr_array  # [entry, sum]
    block: int = 0  # if positive, each entry adds to a single run of this many sums

    @classmethod
    def grouped(cls, group: Array, size: int, values: Array) -> "Scores":
        """Return the sums of ``values[entry, k]`` within each of ``size`` groups."""
        rows, block = values.shape
        columns = (group[:, None] * block + np.arange(block)).ravel()
        parts = values.ravel(), columns, np.arange(rows + 1) * block
        matrix = sparse.csr_array(parts, shape=(rows, size * block), copy=True)
        matrix.eliminate_zeros()
        return cls(matrix, block)


def _root(units: Units, scores: Scores) -> sparse.csr_array:
    """Return a matrix R, with few rows if possible, such that R'R is the sums' covariance."""
    root = sparse.csr_array(sparse.diags_array(units.copies**0.5) @ units.matrix @ scores.matrix)
    if units.clustered or not scores.block or root.shape[0] <= root.shape[1]:
        return root
    block, gram = scores.block, sparse.coo_array(root.T @ root)
    blocks = np.zeros((root.shape[1] // block, block, block))
    blocks[gram.row // block, gram.row % block, gram.col % block] = gram.data
    values, vectors = np.linalg.eigh(blocks)
    roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
    group = np.repeat(np.arange(len(blocks)), block)
    return Scores.grouped(group, len(blocks), roots.reshape(-1, block)).matrix


def _joint(roots: Sequence[sparse.csr_array]) -> LinearSampler | None:
    """Return a sampler of all the sums at once, if that is cheaper than a number per cluster."""
    size = sum(root.shape[1] for root in roots)
    if size**2 >= sum(root.nnz for root in roots):
        return None
    root = sparse.hstack(roots, format="csr")
    return LinearSampler(np.zeros(size), (root.T @ root).toarray())


class SumSampler:
    """Draw the changes in sums when each unit's mass is multiplied by noise.

    Independent rows need no random number each, since their groups are independent too. The
    ``parts`` are then drawn apart, so their scores must be uncorrelated. ``extra`` holds, for each
    part, the standard deviations of any independent noise to add. ``finish`` turns the changes
    ``[draw, sum]`` of the parts into a state, which takes ``width`` numbers.
    """

    def __init__(
        self,
        units: Units,
        parts: Sequence[Scores],
        finish: Callable[..., Any],
        width: int,
        extra: Sequence[Array | None] | None = None,
    ) -> None:
        self._units, self._finish = units, finish
        self._extra = extra or [None] * len(parts)
        self._roots = [p.matrix if units.jackknife else _root(units, p) for p in parts]
        self._joint = _joint(self._roots) if units.clustered and not units.jackknife else None
        rows = 0 if self._joint else max(root.shape[0] for root in self._roots)
        self.width = max(width, rows, *(root.shape[1] for root in self._roots))

    @property
    def centre(self) -> Any:
        """See `Sampler.centre`."""
        return self._finish(*(np.zeros((1, root.shape[1])) for root in self._roots))

    def _changes(self, generator: np.random.Generator, size: int) -> Iterable[Array]:
        units, roots = self._units, self._roots
        if self._joint:
            ends = np.cumsum([root.shape[1] for root in roots])
            return np.split(self._joint.draw(generator, size, 1.0), ends[:-1], axis=1)
        if jackknife := units.jackknife:
            moves = t_multipliers(generator, size, jackknife.own.shape[0], units.df)
            noise = jackknife.moves(moves)
        elif units.clustered:
            noise = generator.standard_normal((size, len(units.copies)))
        else:
            return (generator.standard_normal((size, root.shape[0])) @ root for root in roots)
        return (noise @ root for root in roots)

    def draw(self, generator: np.random.Generator, size: int, step: float) -> Any:
        """See `Sampler.draw`."""
        changes = [
            change if extra is None else change + extra * generator.standard_normal(change.shape)
            for change, extra in zip(self._changes(generator, size), self._extra, strict=True)
        ]
        return self._finish(*(step * change for change in changes))
