"""Regress the outcome and the treatment on the instruments, the controls and the fixed effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr, solve_triangular

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.grouping import ranks
from ivsensitivity._core.input.sample import Sample, SampleInfo
from ivsensitivity._methods.linear import absorb
from ivsensitivity._methods.linear.columns import MANY_LEVELS, Columns, many_levelled, stack

# A column is collinear if earlier ones leave less than this share of its spread: data stored in
# single precision have no more digits. Powers of a year are centred before that can happen.
_COLLINEAR = 2e-7
_NEARLY_COLLINEAR = 1e-4
# A column is constant if it varies by less than this share of its size.
_CONSTANT = 1e-14
_BLOCK = 2**17
_NAMED = 8


@dataclass(frozen=True, eq=False)
class Regression:
    """An orthonormal basis of the controls and then the instruments, and what it leaves.

    Arrays by row are multiplied by the root of the row's mass, so their products are means.
    """

    info: SampleInfo
    basis: Array  # [column, row]
    triangle: Array  # the user's columns are triangle.T @ basis, net of the fixed effects
    terms: list[str]  # of each control column
    instruments: list[str]  # the names of the last columns
    coefficients: Array  # of the outcome and the treatment on the basis: [variable, column]
    residuals: Array  # [variable, row]
    outcome: Array  # as given
    outcome_sd: float
    instrument_sd: float | None  # of a single instrument that is not a dummy
    mass: Array
    freq: Array
    groups: list[Array]  # each way of clustering
    effects: list[Array]
    absorbed: dict[str, int]  # the number of levels of each fixed effect
    nobs: int
    rank: int  # the number of parameters, fixed effects included
    unblocked: "Regression | None" = None  # the same, if a few blocks of clusters were absorbed

    @property
    def with_controls(self) -> "Regression":
        """The regression in which every control with few levels has its columns."""
        return self.unblocked or self

    @property
    def ways(self) -> Sequence[Array | None]:
        """Each way of clustering; without clusters, one None."""
        return [*self.groups] or [None]


def _triangle(columns: Array, root: Array) -> Array:
    """Return R of the weighted columns' QR decomposition, in blocks that fit the cache."""
    width, size = columns.shape
    triangle, step = np.zeros((width, width)), max(_BLOCK // width, 20 * width)
    for start in range(0, size, step):
        block = np.hstack(
            [triangle.T, columns[:, start : start + step] * root[start : start + step]]
        )
        triangle = qr(block.T, mode="raw", overwrite_a=True, check_finite=False)[1]
    return triangle


def _independent(triangle: Array) -> list[int]:
    """Return the columns, of length one at most, that those kept before them do not span."""
    basis, kept = np.zeros_like(triangle), list[int]()
    for position, column in enumerate(triangle.T):
        for _ in range(2):  # a second pass removes the rounding error of the first
            column = column - (basis[: len(kept)] @ column) @ basis[: len(kept)]
        if (left := np.linalg.norm(column)) > _COLLINEAR:
            basis[len(kept)] = column / left
            kept.append(position)
    return kept


def _standardise(columns: Array, mass: Array) -> Array:
    """Give each column a mean of zero and a spread of one, in place; return the spreads."""
    spreads = np.zeros(len(columns))
    for position, column in enumerate(columns):
        low, high = column.min(), column.max()
        if high - low > _CONSTANT * max(-low, high):
            column -= low
            column /= high - low  # so that no square overflows
            column -= mass @ column
            spread = np.sqrt(mass * column @ column)
            column /= spread
            spreads[position] = spread * (high - low)
        else:
            column[:] = 0
    return spreads


def shortened(names: list[str]) -> str:
    """List the first few names."""
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def _ways(sample: Sample) -> list[Array]:
    return [codes for codes in (sample.groups, sample.second_groups) if codes is not None]


def _absorbing(sample: Sample, blocks: bool) -> tuple[Sample, list[tuple[str, ...]]]:
    """Absorb the many-levelled terms too, and drop singletons. Return the other terms as well."""
    automatic = many_levelled(sample.covariates, _ways(sample) if blocks else [])
    effects = {":".join(term): levels for term, levels in automatic.items()} | sample.absorb
    terms = [term for term in sample.covariates.terms if term not in automatic]
    size, info = len(sample.outcome), sample.info
    kept = absorb.without_singletons(effects.values(), sample.freq, size)
    if len(kept) == size:
        return replace(sample, absorb=effects), terms
    if not kept.size:
        raise DataError(
            f"No rows are left: each is alone in its level of {' or '.join(effects)}, which fits "
            "it exactly. Use coarser fixed effects. An identifier belongs in groups."
        )
    assert sample.instruments is not None
    arrays = {k: getattr(sample, k) for k in ("outcome", "treatment", "weight", "freq")}
    codes = {k: getattr(sample, k) for k in ("groups", "second_groups")}
    note = (
        f"Left out {size - len(kept):,} singleton rows, each alone in its level of "
        f"{' or '.join(effects)}. They do not affect the estimates."
    )
    changes = {
        **{k: v[kept] for k, v in arrays.items() if v is not None},
        **{k: ranks(v[kept])[0] for k, v in codes.items() if v is not None},
        "covariates": sample.covariates.take(kept),
        "instruments": sample.instruments.take(kept),
        "absorb": {name: ranks(levels[kept])[0] for name, levels in effects.items()},
    }
    return replace(sample, info=info.noting(note), **changes), terms


def _check_instruments(triangle: Array, controls: int, terms: list[str], kept: list[int]) -> None:
    """Refuse an instrument of which the controls and fixed effects leave nothing."""
    span = np.linalg.qr(triangle[:, [k for k in kept if k < controls]])[0]
    left = np.linalg.norm(triangle - span @ (span.T @ triangle), axis=0)
    alive = {term for term, size in zip(terms, left, strict=True) if size > _COLLINEAR}
    for term in terms[controls:]:
        if term not in alive:
            raise DataError(
                f"The controls and fixed effects absorb the instrument {term!r}: it does not vary "
                "once they are held fixed. Drop those that determine it, or drop the instrument."
            )


def _is_measured(instruments: Covariates) -> bool:
    """Return whether there is one instrument, and it has more than two values."""
    (name, values), *others = instruments.factors.items()
    if others or not instruments.is_vector(name):
        return False
    return bool(np.any((values > values.min()) & (values < values.max())))


def regress(sample: Sample, *, first_stage: bool = True) -> Regression:
    """Run both regressions. Without ``first_stage``, the treatment need not vary."""
    found = _regress(sample, first_stage, blocks=True)
    in_formula = (size for name, size in found.absorbed.items() if name not in sample.absorb)
    if min(in_formula, default=np.inf) > MANY_LEVELS:
        return found
    return replace(found, unblocked=_regress(sample, first_stage, blocks=False))


def _regress(sample: Sample, first_stage: bool, blocks: bool) -> Regression:
    sample, control_terms = _absorbing(sample, blocks)
    instruments, info, size = sample.instruments, sample.info, len(sample.outcome)
    assert instruments is not None
    groups = _ways(sample)
    if any(codes.max() == 0 for codes in groups):
        raise DataError("Without the singletons, groups has only one cluster. Cluster more finely.")
    freq = np.ones(size) if sample.freq is None else sample.freq.astype(float)
    mass = freq if sample.weight is None else freq * (sample.weight / sample.weight.max())
    mass = mass / mass.sum()
    root, effects = np.sqrt(mass), absorb.finest(sample.absorb.values())
    margins = [*sample.covariates.terms, *((name,) for name in sample.absorb)]

    def decompose(covariates: Covariates) -> tuple[Array, Array, Array, list[str], list[str]]:
        blocks = (
            Columns.of(covariates, control_terms, covariates.terms),
            Columns.of(instruments, instruments.terms, [*margins, *instruments.terms]),
        )
        columns, terms, names = stack(blocks, [sample.outcome, sample.treatment])
        spreads = _standardise(columns, mass)
        if effects:
            absorb.demean(columns, effects, mass)
        return columns, spreads, _triangle(columns[:-2], root), terms, names

    columns, spreads, triangle, terms, names = decompose(sample.covariates)
    if np.abs(np.diag(triangle)).min() < _NEARLY_COLLINEAR:
        centred = sample.covariates.centred(sample.covariates.terms)
        if any(v is not sample.covariates.factors[k] for k, v in centred.factors.items()):
            columns, spreads, triangle, terms, names = decompose(centred)
    controls = terms.index(":".join(instruments.terms[0]))
    kept = _independent(triangle)
    _check_instruments(triangle, controls, terms, kept)
    if dropped := [name for k, name in enumerate(names) if k not in kept]:
        info = info.noting(f"Left out as collinear with other terms: {shortened(dropped)}.")
    rank = len(kept) + absorb.rank(effects)
    if sample.nobs < rank + 2:
        raise DataError(
            f"{sample.nobs:,} observations are too few for {rank:,} controls, fixed effects and "
            "instruments. Drop some of those."
        )

    columns *= root
    triangle = qr(triangle[:, kept], mode="raw")[1]
    basis = columns[:-2] if not dropped else columns[kept]
    basis = solve_triangular(triangle, np.eye(len(kept))).T @ basis
    coefficients = columns[-2:] @ basis.T
    residuals = columns[-2:] - coefficients @ basis
    controls = sum(k < controls for k in kept)
    left = np.hypot(*(np.linalg.norm(v, axis=1) for v in (residuals, coefficients[:, controls:])))
    for role, spread in zip(("outcome", "treatment")[: 1 + first_stage], left, strict=False):
        if spread <= _COLLINEAR:
            raise DataError(
                f"The controls and fixed effects absorb the {role} {getattr(info, role)!r}: it "
                "does not vary once they are held fixed. Drop those that determine it."
            )
    residuals[np.linalg.norm(residuals, axis=1) < 1e-12] = 0  # as under perfect compliance
    return Regression(
        info=info,
        basis=basis,
        triangle=triangle * spreads[kept],
        terms=[terms[k] for k in kept[:controls]],
        instruments=[names[k] for k in kept[controls:]],
        coefficients=coefficients * spreads[-2:, None],
        residuals=residuals * spreads[-2:, None],
        outcome=sample.outcome,
        outcome_sd=float(spreads[-2]),
        instrument_sd=float(spreads[-3]) if _is_measured(instruments) else None,
        mass=mass,
        freq=freq,
        groups=groups,
        effects=effects,
        absorbed={name: int(levels.max()) + 1 for name, levels in sample.absorb.items()},
        nobs=sample.nobs,
        rank=rank,
    )
