"""A factor's values on the rows that are kept, and the covariates that factors make."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy import ContrastMatrix

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError, FormulaError, suggest
from ivsensitivity._core.input.coding import check_finite
from ivsensitivity._core.input.column import Column, some
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.expression import Coded, Expression, unboxed
from ivsensitivity._core.input.formula import Terms, factors_of
from ivsensitivity._core.input.labels import as_covariate, check_identifier, check_labels
from ivsensitivity._core.input.source import as_series


@dataclass(frozen=True)
class Factor:
    """One column, or a matrix of numbers such as a spline's."""

    part: Expression
    values: Column | Array
    coded: Coded | None = None  # if it stands inside C()

    @classmethod
    def of(cls, part: Expression, rows: Array) -> "Factor":
        """Evaluate a factor on the rows where ``rows`` is true."""
        label, columns = part.name.label, part.take(rows)
        try:
            result = part.evaluate(rows, columns)
        finally:  # a spreadsheet's error among the labels says more than what it made fail
            for alias, column in columns.items():
                if not part.is_bare and alias not in part.numeric:
                    check_labels(column, part.notes, part.literal)
        values, coded = unboxed(result), result if isinstance(result, Coded) else None
        if np.shape(values)[:1] != (int(rows.sum()),):
            raise FormulaError(f"{label!r} does not give one value per row.")
        if np.ndim(values) == 2 and np.shape(values)[1] > 1:
            return cls(part, np.asarray(values, dtype=float))
        if part.is_bare:
            return cls(part, next(iter(columns.values())), coded)
        column = Column.of(as_series(values, label), part.name, part.notes, part.literal)
        return cls(part, column.take(np.ones(len(column.values), dtype=bool)), coded)

    @property
    def missing(self) -> Array:
        """Where the factor has no value."""
        if isinstance(self.values, Column):
            return self.values.missing
        return np.asarray(np.isnan(self.values).any(axis=1))

    def column(self) -> Column:
        """Return the factor as one column; ``C(..., levels=)`` makes it ordered."""
        name, column = self.part.name, self.values
        if not isinstance(column, Column):
            raise DataError(f"{name.label} must be one column; it has {column.shape[1]}.")
        if self.coded is None or self.coded.levels is None:
            return column
        levels = list(self.coded.levels)
        if stray := column.values[~column.values.isin(levels)].head(1).tolist():
            raise DataError(
                f"{name.label} has the value {stray[0]!r}, which is not among its levels."
            )
        ordered = column.values.astype(object).astype(pd.CategoricalDtype(levels, ordered=True))
        return Column.of(ordered, column.name, self.part.notes, levels)

    def as_covariate(self) -> Any:
        """Return a Categorical, or a vector or matrix of numbers."""
        part, values = self.part, self.values
        if isinstance(values, Column):
            column = self.column()
            if part.is_bare:
                check_labels(column, part.notes, part.literal)
            series = column.values
            if self.coded is not None:
                for given in part.columns.values() if part.is_bare else [column]:
                    check_identifier(given, part.notes)
            elif series.dtype == object:  # whole numbers too long for int64
                series = column.numbers(part.notes)
            elif series.dtype.kind not in "bif":
                series = as_covariate(column, part.notes)
            if self.coded is not None or series.dtype.kind not in "if":
                categories = pd.Categorical(series)
                _check_contrast(getattr(self.coded, "contrast", None), categories, part.name.label)
                return categories
            values = series.to_numpy()
        check_finite(values, f"The covariate {part.name.label!r}")
        return values


def _check_contrast(contrast: Any, values: pd.Categorical, label: str) -> None:
    """Refuse a reference level that does not exist, although no result would depend on it."""
    is_matrix = isinstance(contrast, list | np.ndarray | ContrastMatrix)
    if not (contrast is None or is_matrix or hasattr(contrast, "code_without_intercept")):
        raise FormulaError(
            f"In {label}, {contrast!r} is not a contrast. For a reference level write "
            f"Treatment(reference={contrast!r})."
        )
    levels = values.categories.tolist()
    for level in (getattr(contrast, name, None) for name in ("reference", "omit")):
        # patsy also takes a level's position, which among numbers only the ends make plain.
        reach = 1 if values.categories.dtype.kind in "iuf" else len(levels)
        is_position = isinstance(level, numbers.Integral) and -reach <= int(level) < reach
        if level is not None and level not in levels and not is_position:
            hint = suggest(level, levels) if isinstance(level, str) else f"It has {some(levels)}."
            raise FormulaError(f"{label} has no level {level!r}. {hint}")


def covariates_of(terms: Terms, factors: dict[str, Factor], values: dict[str, Any]) -> Covariates:
    """Gather the terms' factors, row by row. ``values`` holds any that are coded already."""
    used = {factors[code].part.name.label: code for code in factors_of(terms)}
    contrasts = {}
    for label, code in used.items():
        contrast = getattr(factors[code].coded, "contrast", None)
        if isinstance(contrast, list | np.ndarray | ContrastMatrix) and code not in values:
            contrasts[label] = np.asarray(getattr(contrast, "matrix", contrast))
    labels = {code: label for label, code in used.items()}
    return Covariates(
        size=len(next(iter(factors.values())).missing),
        factors={
            label: values[code] if code in values else factors[code].as_covariate()
            for label, code in used.items()
        },
        terms=tuple(tuple(labels[code] for code in term) for term in terms),
        sources={label: frozenset(factors[code].part.sources) for label, code in used.items()},
        contrasts=contrasts,
    )
