"""Turn terms into columns, or into fixed effects where their dummies would be many."""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.input.covariates import Covariates, Term
from ivsensitivity._core.limits import MAX_COLUMNS, MAX_DESIGN
from ivsensitivity._methods.linear.absorb import is_nested

MANY_LEVELS = 20
# Clusters to a level. A jackknife that refitted such blocks' dummies would be far too wide.
_SMALL_BLOCK = 4


def _is_block(level: Array, groups: Array) -> bool:
    """Whether the levels are pairs or small blocks of whole clusters."""
    return 1 < (groups.max() + 1) / (level.max() + 1) <= _SMALL_BLOCK and is_nested(groups, level)


def many_levelled(covariates: Covariates, ways: Sequence[Array]) -> dict[Term, Array]:
    """Return each row's level of the terms that are better absorbed."""
    found = {}
    for term in covariates.terms:
        plain = (name for name in term if name not in covariates.contrasts)
        if sum(isinstance(covariates.factors[name], pd.Categorical) for name in plain) == len(term):
            level, examples = covariates.group(term)
            if len(examples) > MANY_LEVELS or any(_is_block(level, way) for way in ways):
                found[term] = level
    return found


class _Factor:
    """One factor's columns within one term. None is built until it is asked for."""

    def __init__(self, covariates: Covariates, name: str, reduced: bool) -> None:
        self._name, value = name, covariates.factors[name]
        self._codes, self._table = None, covariates.contrasts.get(name)
        if not isinstance(value, pd.Categorical):
            self._table = value.reshape(len(value), -1)
            self.columns = list(range(self._table.shape[1]))
        elif self._table is not None:
            self._codes, self.columns = value.codes, list(range(self._table.shape[1]))
        else:
            self._codes, self._levels = value.codes, value.categories
            used = np.flatnonzero(np.bincount(value.codes)).tolist()
            self.columns = used[1:] if reduced and len(used) > 1 else used

    def label(self, column: int) -> str:
        if self._table is None:
            return f"{self._name}[{self._levels[column]}]"
        return self._name if len(self.columns) == 1 else f"{self._name}[{column}]"

    def values(self, column: int) -> Array:
        if self._table is None:
            return np.asarray(self._codes == column)
        return self._table[:, column] if self._codes is None else self._table[self._codes, column]


@dataclass(frozen=True)
class Columns:
    """The columns of some terms. A factor loses its first level if a margin stands in for it."""

    factors: dict[str, list[_Factor]]  # by term

    @classmethod
    def of(
        cls, covariates: Covariates, terms: Iterable[Term], present: Collection[Term]
    ) -> "Columns":
        """Lay out ``terms``, in a regression whose terms are ``present``."""
        known = {frozenset(term) for term in (*present, ())}
        return cls(
            {
                ":".join(term): [
                    _Factor(covariates, name, frozenset(term) - {name} in known) for name in term
                ]
                for term in terms
            }
        )

    @property
    def widths(self) -> dict[str, int]:
        """The number of columns of each term."""
        return {k: math.prod(len(f.columns) for f in v) for k, v in self.factors.items()}

    def __iter__(self) -> Iterator[tuple[str, str, Array]]:
        """Yield each column's term, name and values."""
        for term, factors in self.factors.items():
            for chosen in itertools.product(*(factor.columns for factor in factors)):
                pairs = list(zip(factors, chosen, strict=True))
                values = math.prod((f.values(k) for f, k in pairs), start=np.ones(1))
                yield term, ":".join(f.label(k) for f, k in pairs), values


def stack(blocks: Sequence[Columns], last: Sequence[Array]) -> tuple[Array, list[str], list[str]]:
    """Return the matrix ``[column, row]`` that ends with ``last``; the others' terms and names."""
    size = len(last[0])
    widths = {term: width for block in blocks for term, width in block.widths.items()}
    total = sum(widths.values())
    if total > MAX_COLUMNS or total * size > MAX_DESIGN:
        raise DataError(
            f"The controls and instruments need {total:,} columns for {size:,} rows; the limits "
            f"are {MAX_COLUMNS:,} columns and {MAX_DESIGN:,} entries. Drop or coarsen "
            f"{max(widths, key=widths.__getitem__)!r}."
        )
    matrix, terms, names = np.empty((total + len(last), size)), [], []
    for row, (term, name, values) in zip(matrix[:total], itertools.chain(*blocks), strict=True):
        row[:] = values
        terms.append(term)
        names.append(name)
    matrix[total:] = last
    return matrix, terms, names
