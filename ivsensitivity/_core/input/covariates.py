"""The distinct covariate values (cells), and a design matrix for them when one is needed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import INTERCEPT, LookupFactor, ModelDesc, PatsyError, Term, dmatrix
from patsy.builtins import C

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError, FormulaError
from ivsensitivity._core.input.grouping import group_rows
from ivsensitivity._core.limits import MAX_COLUMNS, MAX_DESIGN

_COLLINEAR = 1e-7


@dataclass(frozen=True)
class Basis:
    """A design matrix with a row per cell and orthogonal columns of mean square one."""

    matrix: Array
    dropped: tuple[str, ...]  # collinear columns


def _columns(values: Iterable[Any]) -> Iterator[Array]:
    for value in values:
        if isinstance(value, pd.Categorical):
            yield value.codes.astype(np.int64)
        else:
            yield from value.reshape(len(value), -1).T


@dataclass(frozen=True)
class Covariates:
    """Each factor's value in each cell: a Categorical, or a numeric vector or matrix."""

    size: int
    factors: dict[str, Any] = field(default_factory=dict)
    terms: tuple[tuple[str, ...], ...] = ()
    # The data columns that each factor reads.
    sources: dict[str, frozenset[Any]] = field(default_factory=dict)
    # Only contrast matrices are kept: a named full-rank coding changes no fitted value.
    contrasts: dict[str, Array] = field(default_factory=dict)

    def take(self, rows: Array) -> "Covariates":
        """Return the cells at these positions."""
        return replace(self, size=len(rows), factors={k: v[rows] for k, v in self.factors.items()})

    def group(self, names: Iterable[str]) -> tuple[Array, Array]:
        """Merge the cells that agree on the named factors; see `group_rows`."""
        return group_rows(_columns(self.factors[name] for name in names), self.size)

    def to_index(self) -> pd.Index:
        """Return an index that labels each cell by its covariates."""
        frame = self.to_frame()
        return frame.set_index(list(frame.columns)).index if frame.shape[1] else frame.index

    def to_frame(self) -> pd.DataFrame:
        """Return the covariates' values, a row per cell."""
        columns = {}
        for name, value in self.factors.items():
            if value.ndim == 1:
                columns[name] = value
            else:
                columns.update({f"{name}[{k}]": column for k, column in enumerate(value.T)})
        return pd.DataFrame(columns, index=pd.RangeIndex(self.size, name="cell"))

    def _width(self, name: str) -> int:
        value = self.factors[name]
        return len(value.unique()) if isinstance(value, pd.Categorical) else value[0].size

    def design(self, terms: Iterable[tuple[str, ...]] | None = None) -> tuple[Array, list[str]]:
        """Return patsy's design matrix, intercept first, and its column names."""
        terms = self.terms if terms is None else tuple(terms)
        if not terms:
            return np.ones((self.size, 1)), ["Intercept"]
        widths = {term: np.prod([float(self._width(name)) for name in term]) for term in terms}
        total = sum(widths.values())
        if total > MAX_COLUMNS or total * self.size > MAX_DESIGN:
            raise DataError(
                f"The covariates need {total:,.0f} columns for {self.size:,} distinct rows; the "
                f"limits are {MAX_COLUMNS:,} columns and {MAX_DESIGN:,} entries. Drop or coarsen "
                f"{':'.join(max(widths, key=widths.__getitem__))!r}. "
                "If it is an identifier, pass it as groups."
            )
        data = dict(self.factors)
        for name, value in self.factors.items():
            if name in self.contrasts:
                data[name] = C(value, self.contrasts[name])
            elif isinstance(value, pd.Categorical):
                data[name] = value.remove_unused_categories()
        parts = [Term([LookupFactor(name) for name in term]) for term in terms]
        try:
            matrix = dmatrix(ModelDesc([], [INTERCEPT, *parts]), data, eval_env=0)
        except (PatsyError, ValueError) as error:
            raise FormulaError(f"Cannot build the covariates' design matrix: {error}") from None
        return np.asarray(matrix), list(matrix.design_info.column_names)

    def basis(self, terms: Iterable[tuple[str, ...]] | None = None) -> Basis:
        """Orthogonalise the design in order, dropping columns that earlier ones span."""
        design, names = self.design(terms)
        basis = np.ones((design.shape[1], self.size))
        rank, dropped = 1, []
        for name, raw in zip(names[1:], design.T[1:], strict=True):
            column = raw - raw.mean()
            scale = np.linalg.norm(column)
            for _ in range(2):  # a second pass removes the rounding error of the first
                column = column - (basis[:rank] @ column / self.size) @ basis[:rank]
            left = np.linalg.norm(column)
            if left <= _COLLINEAR * scale or np.ptp(raw) == 0:
                dropped.append(name)
            else:
                basis[rank] = column * np.sqrt(self.size) / left
                rank += 1
        return Basis(np.ascontiguousarray(basis[:rank].T), tuple(dropped))
