"""The distinct covariate values (cells), and a design matrix for them when one is needed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import INTERCEPT, LookupFactor, ModelDesc, PatsyError, dmatrix
from patsy import Term as PatsyTerm
from patsy.builtins import C

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError, FormulaError
from ivsensitivity._core.input.grouping import group_rows
from ivsensitivity._core.limits import MAX_COLUMNS, MAX_DESIGN

_HIGHEST_POWER = 10

Term = tuple[str, ...]  # the names of the factors that it multiplies


def _columns(values: Iterable[Any]) -> Iterator[Array]:
    for value in values:
        if isinstance(value, pd.Categorical):
            yield value.codes.astype(np.int64)
        else:
            yield from value.reshape(len(value), -1).T


def _is_multiple(values: Array, of: Array) -> bool:
    """Whether one vector is a multiple of another, up to single precision."""
    largest = np.abs(of).argmax()
    if not (values[largest] and of[largest]):
        return False
    return bool(np.allclose(values / values[largest], of / of[largest], rtol=1e-6, atol=0))


def _power(values: Array, base: Array) -> int | None:
    """Return k if ``values`` is a multiple of ``base**k``, for k from 2 up."""
    few = slice(None, None, max(1, len(base) // 20))
    some, others = np.abs(base[few]), np.abs(values[few])
    if np.any((some == 0) != (others == 0)):
        return None
    powers = np.arange(2, _HIGHEST_POWER + 1)
    gaps = np.log(others[some > 0]) - powers[:, None] * np.log(some[some > 0])
    near = np.all(np.abs(gaps - gaps[:, :1]) < 1e-5, axis=1)
    fits = (k for k in powers[near] if _is_multiple(values, (base / np.abs(base).max()) ** k))
    return next(map(int, fits), None)


@dataclass(frozen=True)
class Covariates:
    """Each factor's value in each cell: a Categorical, or a numeric vector or matrix."""

    size: int
    factors: dict[str, Any] = field(default_factory=dict)
    terms: tuple[Term, ...] = ()
    # The data columns that each factor reads.
    sources: dict[str, frozenset[Any]] = field(default_factory=dict)
    # Only contrast matrices are kept: a named full-rank coding changes no fitted value.
    contrasts: dict[str, Array] = field(default_factory=dict)
    # The numeric terms that also get a spline, with its knots.
    knots: dict[str, Array] = field(default_factory=dict)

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

    def is_vector(self, name: str) -> bool:
        """Whether a factor is one column of numbers."""
        value = self.factors[name]
        return isinstance(value, np.ndarray) and value.ndim == 1

    def is_binary(self, name: str) -> bool:
        """Whether a column of numbers has at most two values."""
        parts = self.factors[name][:100], self.factors[name]
        return all(np.all((part == part.min()) | (part == part.max())) for part in parts)

    def powers(self, name: str) -> dict[str, int]:
        """Return the other factors whose values are a power of this one's, with each exponent."""
        if not self.is_vector(name) or self.is_binary(name):
            return {}
        others = (key for key in self.factors if key != name and self.is_vector(key))
        found = {key: _power(self.factors[key], self.factors[name]) for key in others}
        return {key: power for key, power in found.items() if power is not None}

    def centred(self, terms: Iterable[Term]) -> "Covariates":
        """Centre each factor that lies far from zero, and its powers, where the span stays.

        The powers of a calendar year are collinear to rounding error; those of a centred one are
        not. The span stays if every term comes with its lower-order terms.
        """
        present = {frozenset(term) for term in [*terms, ()]}
        factors, done = dict(self.factors), set[str]()
        for name, value in self.factors.items():
            if name in done or not self.is_vector(name):
                continue
            low, high = float(value.min()), float(value.max())
            if not 0 < high - low < abs(high + low) / 4:
                continue
            family = {name: 1, **self.powers(name)}
            by_power = {0: set(), **{power: {key} for key, power in family.items()}}
            if all(
                len(term & family.keys()) == 1
                and family[key] - 1 in by_power
                and term - {key} | by_power[family[key] - 1] in present
                for term in present
                for key in term & family.keys()
            ):
                unit = (value - (low + high) / 2) / (high - low)
                factors.update({key: unit**power for key, power in family.items()})
                done.update(family)
        return replace(self, factors=factors)

    def _width(self, name: str) -> int:
        value = self.factors[name]
        return len(value.unique()) if isinstance(value, pd.Categorical) else value[0].size

    def columns(self, terms: Iterable[Term]) -> float:
        """Return how many columns some terms need, at most."""
        return float(sum(np.prod([float(self._width(name)) for name in term]) for term in terms))

    def design(self, terms: Iterable[Term] | None = None) -> tuple[Array, list[str]]:
        """Return patsy's design matrix, intercept first, and its column names."""
        terms = self.terms if terms is None else tuple(terms)
        if not terms:
            return np.ones((self.size, 1)), ["Intercept"]
        widths = {term: self.columns([term]) for term in terms}
        total = sum(widths.values())
        if total > MAX_COLUMNS or total * self.size > MAX_DESIGN:
            raise DataError(
                f"The covariates need {total:,.0f} columns for {self.size:,} distinct rows; the "
                f"limits are {MAX_COLUMNS:,} columns and {MAX_DESIGN:,} entries. Drop or coarsen "
                f"{':'.join(max(widths, key=widths.__getitem__))!r}. "
                "If it is an identifier, pass it as groups."
            )
        if all(len(term) == 1 and self.is_vector(term[0]) for term in terms):
            # patsy's checks would take longer than the whole first step.
            columns = [np.ones(self.size), *(self.factors[name] for (name,) in terms)]
            return np.array(columns, dtype=float).T, ["Intercept", *(name for (name,) in terms)]
        data = dict(self.factors)
        for name, value in self.factors.items():
            if name in self.contrasts:
                data[name] = C(value, self.contrasts[name])
            elif isinstance(value, pd.Categorical):
                data[name] = value.remove_unused_categories()
        parts = [PatsyTerm([LookupFactor(name) for name in term]) for term in terms]
        try:
            matrix = dmatrix(ModelDesc([], [INTERCEPT, *parts]), data, eval_env=0)
        except (PatsyError, ValueError) as error:
            raise FormulaError(f"Cannot build the covariates' design matrix: {error}") from None
        return np.asarray(matrix), list(matrix.design_info.column_names)
