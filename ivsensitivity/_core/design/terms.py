"""Turn the covariates' terms into a basis: a row per cell, and no column that others span."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis, indicators
from ivsensitivity._core.design.splines import curves
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.input.covariates import Covariates, Term
from ivsensitivity._core.limits import MAX_LEVELS

# A term with more levels than this is held as sparse dummies.
MANY_LEVELS = 30
_COLLINEAR = 1e-7


def _dummies(covariates: Covariates, term: Term) -> sparse.csr_array | None:
    """Return a term's sparse columns, or None if it has too few levels to need them."""
    labelled = [name for name in term if isinstance(covariates.factors[name], pd.Categorical)]
    slopes = [covariates.factors[name] for name in term if name not in labelled]
    if not labelled or covariates.contrasts.keys() & set(term) or any(v.ndim > 1 for v in slopes):
        return None
    codes, examples = covariates.group(labelled)
    if len(examples) <= MANY_LEVELS:
        return None
    if len(examples) > MAX_LEVELS:
        raise DataError(
            f"{':'.join(term)!r} has {len(examples):,} levels; the limit is {MAX_LEVELS:,}. Drop "
            "or coarsen it. If it is an identifier, pass it as groups."
        )
    block = indicators(codes)
    for values in slopes:
        block.data *= values / (np.abs(values).max() or 1.0)
    return block


def loose_dummies(covariates: Covariates, terms: Iterable[Term]) -> list[Term]:
    """Return the terms that are dummies made by hand, if they are as many as a factor's levels."""
    names = [term[0] for term in terms if len(term) == 1 and covariates.is_vector(term[0])]
    if len(names) <= MANY_LEVELS:
        return []
    rare = [k for k in names if 0 < np.count_nonzero(covariates.factors[k]) < covariates.size / 4]
    found: list[Term] = [(name,) for name in rare if covariates.is_binary(name)]
    return found if len(found) > MANY_LEVELS else []


def _column(values: Array) -> sparse.csc_array:
    rows = np.flatnonzero(values)
    return sparse.csc_array((np.ones(len(rows)), rows, [0, len(rows)]), shape=(len(values), 1))


def _spans(covariates: Covariates, term: Term, other: Term) -> bool:
    """Whether ``term`` is ``other``, or splits it by the levels of more factors."""
    extra = (covariates.factors[name] for name in term if name not in other)
    return set(other) <= set(term) and all(isinstance(v, pd.Categorical) for v in extra)


def _orthogonalise(columns: Array, scales: Array) -> tuple[Array, list[int]]:
    """Orthogonalise centred ``[column, row]`` in order, in place; also say which ones stay."""
    size, kept = columns.shape[1], list[int]()
    for position, scale in enumerate(scales):
        column, earlier = columns[position], columns[: len(kept)]
        for _ in range(2):  # a second pass removes the rounding error of the first
            column = column - (earlier @ column / size) @ earlier
        left = np.linalg.norm(column)
        if left > _COLLINEAR * scale:
            columns[len(kept)] = column * (np.sqrt(size) / left)
            kept.append(position)
    return columns[: len(kept)], kept


def build_basis(
    covariates: Covariates, terms: Iterable[Term] | None = None, *, dense: bool = False
) -> CovariateBasis:
    """Return the basis of some terms, by default all.

    The dense columns are orthogonal with mean square one, and the first is the intercept. With
    ``dense`` there are no others, and a design too large for that is refused.
    """
    terms = covariates.terms if terms is None else tuple(terms)
    bends = [curves(covariates.factors[k], v) for k, v in covariates.knots.items() if (k,) in terms]
    covariates = covariates.centred(terms)
    levels = None
    if not dense:
        blocks = {term: _dummies(covariates, term) for term in terms}
        coded = {term: block for term, block in blocks.items() if block is not None}
        terms = tuple(t for t in terms if not any(_spans(covariates, other, t) for other in coded))
        loose = {t: _column(covariates.factors[t[0]]) for t in loose_dummies(covariates, terms)}
        terms = tuple(term for term in terms if term not in loose)
        parts = [*coded.values(), *([sparse.hstack([*loose.values()])] if loose else [])]
        levels = sparse.hstack(parts, format="csr") if parts else None
    design, names = covariates.design(terms)
    columns = np.ascontiguousarray(np.vstack([design.T, *bends]))
    varies = np.ptp(columns, axis=1) > 0
    columns[1:] /= np.where(varies, np.abs(columns).max(axis=1), np.inf)[1:, None]
    columns[1:] -= columns[1:].mean(axis=1, keepdims=True)
    scales = np.sqrt(np.einsum("ij,ij->i", columns, columns))
    candidates = np.arange(len(columns))
    if levels is not None:
        absorbed = CovariateBasis(np.empty((covariates.size, 0)), levels)
        left = columns.T
        for _ in range(2):
            left = left - absorbed @ absorbed.regress(left, np.ones(covariates.size))
        # Slopes by level need not span the intercept, so it stays in the comparison.
        _, kept = _orthogonalise(np.ascontiguousarray(left.T), scales)
        candidates = np.union1d([0], kept).astype(int)
        columns = columns[candidates]
    columns, kept = _orthogonalise(columns, scales[candidates])
    dropped = [name for k, name in enumerate(names) if k not in candidates[kept]]
    return CovariateBasis(columns.T, levels, tuple(dropped))
