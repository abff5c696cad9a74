"""Choose a sieve's degree by leaving out one row, entity or cluster at a time."""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.regression import LeastSquares, LeaveOut
from ivsensitivity._methods.fuzzy_did.basis import ExposureBasis
from ivsensitivity._methods.fuzzy_did.rows import DiDRows
from ivsensitivity._methods.fuzzy_did.two_periods import TwoPeriods

_MOST_TRIED = 6
# Rows at a time: few enough to stay in the processor's cache, so that time grows as the rows do.
_BLOCK = 8192


def _held_out(
    bases: list[ExposureBasis],
    exposure: Array,
    others: CovariateBasis,
    response: Array,
    weights: Array,
    leave_out: LeaveOut,
) -> Array:
    """Return each row's error of prediction ``[basis, row]``.

    The coefficients on ``others`` are partialled out once, on all rows.
    """
    span = bases[0].spanning(bases[-1])
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(response), _BLOCK)]
    columns = np.empty((span.size + 1, len(response)))
    for block in blocks:
        columns[:-1, block], columns[-1, block] = span(exposure[block]).T, response[block]
    if others.width:
        columns = LeastSquares(others, columns.T, weights).resid.T
    gram = np.sum([(columns[:, b] * weights[b]) @ columns[:, b].T for b in blocks], axis=0)
    errors = np.empty((len(bases), len(response)))
    for error, basis in zip(errors, bases, strict=True):
        terms = span.coefficients_of(basis)
        values, vectors = np.linalg.eigh(terms.T @ gram[:-1, :-1] @ terms)
        kept = values > 1e-12 * weights.sum()
        root = terms @ (vectors[:, kept] / np.sqrt(values[kept]))
        slopes = gram[-1, :-1] @ root
        for block in blocks if leave_out.clusters is None else [slice(None)]:
            white = root.T @ columns[:-1, block]
            resid = columns[-1, block] - slopes @ white
            error[block] = leave_out[block].errors(white.T, resid, weights[block])
    return errors


def cross_validate(
    data: TwoPeriods,
    rows: DiDRows,
    response: Array,
    others: CovariateBasis,
    basis: ExposureBasis,
    least: int,
    most: int,
    precision: Array | None = None,
) -> ExposureBasis:
    """Return the lowest degree whose held-out loss is within a standard error of the best.

    The best degree itself is often one whose top coefficient is large by chance, which ruins a
    derivative. A panel's loss is that of the change over time, from which unit effects cancel.
    ``precision`` is each row's inverse variance, for a logit's working response.
    """
    least = min(least, most)
    degrees = range(least, max(least, min(most, _MOST_TRIED)) + 1)
    if len(degrees) == 1:
        return basis.with_degree(least)
    bases = [basis.with_degree(degree) for degree in degrees]
    weights = rows.weights if precision is None else rows.weights * precision
    errors = np.zeros((len(degrees), len(response)))
    for period in (0, 1):
        used = np.flatnonzero((rows.weights > 0) & (rows.post == period))
        aligned = (rows.exposure[used], others[used], response[used], weights[used])
        found = _held_out(bases, *aligned, LeaveOut(data.copies, data.sample.groups)[used])
        for error, values in zip(errors, found, strict=True):
            error[used] = values if precision is None else values * np.sqrt(precision[used])
    if data.paired:
        errors[:, ::2] = errors[:, 1::2] = errors[:, 1::2] - errors[:, ::2]
    losses = np.square(errors, out=errors)
    best = losses[np.argmin(losses @ rows.weights)]
    for candidate, loss in zip(bases, losses, strict=True):
        excess = loss - best
        mean = rows.weights @ excess
        influence = (excess - mean / rows.weights.sum()) * (rows.weights > 0)
        if mean <= np.sqrt(data.units.variances(influence)) + 1e-12 * response.var():
            return candidate
    return bases[-1]
