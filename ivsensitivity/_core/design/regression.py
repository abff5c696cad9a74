"""Weighted regressions with their influence functions.

The influence of a row on an estimate is the derivative of the estimate in that row's weight. So
the estimation error is, to first order, the weighted sum of the influences. A row is left out of
a regression by giving it zero weight.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis

# Numbers in the clusters' Gram matrices that are held at once.
_BATCH = 2_000_000


@dataclass(frozen=True)
class Estimate:
    """One or several estimates, and the influence of each row (first axis) on them."""

    value: Array
    influence: Array


def stack(estimates: list[Estimate]) -> Estimate:
    """Put estimates side by side."""
    values = np.hstack([estimate.value for estimate in estimates])
    return Estimate(values, np.vstack([estimate.influence.T for estimate in estimates]).T)


def join(*blocks: Array | CovariateBasis) -> tuple[CovariateBasis, list[Array]]:
    """Put regressors side by side; also return where each block's coefficients are."""
    parts = [
        block if isinstance(block, CovariateBasis) else CovariateBasis(np.atleast_2d(block.T).T)
        for block in blocks
    ]
    widths = [part.dense.shape[1] for part in parts]
    widths += [part.width - part.dense.shape[1] for part in parts]
    runs = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
    levels = [part.levels for part in parts if part.levels is not None]
    design = CovariateBasis(
        np.concatenate([part.dense.T for part in parts], dtype=float).T,
        sparse.hstack(levels, format="csr") if levels else None,
    )
    return design, [np.r_[runs[k], runs[k + len(parts)]] for k in range(len(parts))]


def times(basis: CovariateBasis, factor: Array) -> CovariateBasis:
    """Multiply every column by a variable."""
    levels = None if basis.levels is None else basis.levels.multiply(factor[:, None]).tocsr()
    return CovariateBasis((basis.dense.T * factor).T, levels)


def standardise(basis: CovariateBasis, weights: Array) -> CovariateBasis:
    """Centre the dense columns at their means under ``weights``, and scale them to order one."""
    columns = basis.dense.T[np.ptp(basis.dense, axis=0) > 0]
    columns = columns - (columns @ weights / weights.sum())[:, None]
    return replace(basis, dense=columns.T / np.sqrt(np.mean(columns**2, axis=1)))


def demean(values: Array, codes: Array, weights: Array) -> Array:
    """Subtract the weighted mean within the groups that ``codes`` marks."""
    mass = np.bincount(codes, weights)
    return values - (np.bincount(codes, weights * values) / np.where(mass > 0, mass, 1))[codes]


def _whiten(design: CovariateBasis, weights: Array) -> Array:
    """Return the dense columns net of the levels, orthonormal under the weights."""
    columns = design.dense
    floor = 1e-12 * (weights @ columns**2).max(initial=0)
    if design.levels is not None:
        levels = CovariateBasis(columns[:, :0], design.levels)
        columns = columns - levels @ levels.regress(columns, weights)
    values, vectors = np.linalg.eigh((columns.T * weights) @ columns)
    return ((vectors[:, values > floor] / np.sqrt(values[values > floor])).T @ columns.T).T


@dataclass(frozen=True)
class LeaveOut:
    """What is left out at a time: one copy of a row's cluster, or of the row itself."""

    copies: Array
    clusters: Array | None

    def __getitem__(self, rows: Array | slice) -> "LeaveOut":
        return LeaveOut(self.copies[rows], None if self.clusters is None else self.clusters[rows])

    def errors(self, white: Array, resid: Array, weights: Array) -> Array:
        """Turn a regression's residuals into its errors in predicting what is left out.

        ``white`` holds its regressors, orthonormal under the weights.
        """
        if self.clusters is None:
            leverage = weights / self.copies * np.einsum("ij,ij->i", white, white)
            return (resid.T / np.maximum(1 - leverage, 1e-8)).T
        used = np.flatnonzero(weights)
        sizes = np.bincount(self.clusters[used])[self.clusters[used]]
        order = np.lexsort([self.clusters[used], sizes])
        used, sizes, width = used[order], sizes[order], white.shape[1]
        errors = resid.reshape(len(resid), -1).copy()
        # Clusters of one size are solved together.
        for run in np.split(np.arange(len(used)), np.flatnonzero(np.diff(sizes)) + 1):
            members = used[run].reshape(-1, sizes[run[0]])
            for rows in np.array_split(members, 1 + len(members) * width**2 // _BATCH):
                terms = white[rows]
                weighted = (terms * (weights[rows] / self.copies[rows])[..., None]).swapaxes(1, 2)
                rest = (1 + 1e-8) * np.eye(width) - weighted @ terms
                errors[rows] += terms @ np.linalg.solve(rest, weighted @ errors[rows])
        return errors.reshape(resid.shape)


class LeastSquares:
    """Weighted least squares that allows collinear columns, each of order one.

    With ``leave_out``, a unit's total influence is exactly the jackknife's change in the estimate.
    """

    def __init__(
        self,
        design: CovariateBasis,
        response: Array,
        weights: Array,
        leave_out: LeaveOut | None = None,
    ) -> None:
        self.design, self.weights, self._leave_out = design, weights, leave_out
        self._inverse = design.inverse_gram(weights)
        self.coef = self._inverse @ ((response.T * weights) @ design).T
        self.fitted = design @ self.coef
        self.resid = response - self.fitted

    def pick(self, columns: Array) -> Array:
        """Return the gradients that pick these coefficients."""
        gradient = np.zeros((len(columns), self.design.width))
        gradient[np.arange(len(columns)), columns] = 1
        return gradient

    def lever(self, gradient: Array) -> Array:
        """Return what multiplies each row's weight and response in ``gradient @ coef``."""
        return self.design @ (self._inverse @ gradient.T)

    def identifies(self, gradient: Array) -> bool:
        """Whether ``gradient @ coef`` is the same for every least-squares solution."""
        recovered = (self.lever(gradient).T * self.weights) @ self.design
        return bool(np.abs(recovered - gradient).sum() <= 1e-5 * np.abs(gradient).sum())

    @cached_property
    def errors(self) -> Array:
        """The residuals that standard errors use."""
        resid = (self.resid.T * (self.weights > 0)).T
        if self._leave_out is None:
            return resid
        # Sparse levels are not refitted, which is exact for levels that lie within clusters.
        return self._leave_out.errors(_whiten(self.design, self.weights), resid, self.weights)

    def influence(self, gradient: Array) -> Array:
        """Influence on ``gradient @ coef``; a matrix of gradients gives a column for each."""
        return (self.lever(gradient).T * self.errors).T

    def estimate(self, gradient: Array) -> Estimate:
        """Return ``gradient @ coef``."""
        return Estimate(gradient @ self.coef, self.influence(gradient))

    def through(self, gradient: Array, columns: Array, change: Array | CovariateBasis) -> Array:
        """Derivative of ``gradient @ coef`` in a generated value of each row.

        ``change`` is the derivative of the design's ``columns`` in that value.
        """
        adjoint = self._inverse @ gradient.T
        direct = (change @ adjoint[columns]).T * self.resid
        moved = (self.design @ adjoint).T * (change @ self.coef[columns])
        return ((direct - moved) * self.weights).T


@dataclass(frozen=True)
class TwoStage:
    """A just-identified two-stage least-squares fit.

    The effect is ``sum(weights * lever * outcome)``.
    """

    effect: Estimate
    first_stage: Estimate
    lever: Array


def two_stage(
    outcome: Array,
    treatment: Array,
    instrument: Array,
    controls: CovariateBasis,
    weights: Array,
    leave_out: LeaveOut | None = None,
) -> TwoStage | None:
    """Fit two-stage least squares; return None where the first stage is zero."""
    design, (excluded, _) = join(instrument, controls)
    fit = LeastSquares(design, np.array([outcome, treatment], dtype=float).T, weights, leave_out)
    wanted = fit.pick(excluded)[0]
    reduced, slope = wanted @ fit.coef
    if not fit.identifies(wanted) or abs(slope) <= 1e-8:
        return None
    effect, lever, errors = reduced / slope, fit.lever(wanted) * (weights > 0), fit.errors
    return TwoStage(
        Estimate(effect, lever * (errors @ np.array([1, -effect])) / slope),
        Estimate(slope, lever * errors[:, 1]),
        lever / slope,
    )
