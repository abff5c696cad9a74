"""Turn the covariate values at which a user wants the curve into values of the model's columns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.regression import LeastSquares
from ivsensitivity._core.design.terms import build_basis
from ivsensitivity._core.errors import DataError, OverlapWarning, suggest, warn
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.expression import categorical, unboxed
from ivsensitivity._core.input.sample import Sample
from ivsensitivity._methods.fuzzy_did.rows import DiDRows


def _evaluate(label: str, columns: dict[Any, Any]) -> Any:
    """Return a term's value given its columns', or None if it also depends on other rows."""
    found = []
    for sign in (-1, 1):
        steps = sign * np.arange(3.0)
        padded = {
            name: pd.Series(value + steps * (1 + abs(value)) if _is_number(value) else [value] * 3)
            for name, value in columns.items()
        }
        own = {"np": np, "pd": pd, "C": categorical, "Q": padded.__getitem__}
        try:
            with np.errstate(all="ignore"):
                result = EvalEnvironment([padded, own, vars(patsy.builtins)]).eval(label)
            found.append(np.asarray(unboxed(result))[0])
        except (
            ArithmeticError,
            AttributeError,
            LookupError,
            NameError,
            TypeError,
            ValueError,
            NotImplementedError,
        ):
            return None
    return found[0] if np.array_equal(*found) else None


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"


def _term_values(covariates: Covariates, given: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the value of each factor that is named, or that reads a column that is named."""
    columns = {name for names in covariates.sources.values() for name in names}
    valid = [*covariates.factors, *(c for c in columns if isinstance(c, str))]
    for name in given:
        if name not in valid:
            hint = suggest(name, dict.fromkeys(valid)) if valid else "The model has none."
            raise ValueError(f"Unknown covariate {name!r}. {hint}")
    values = {}
    for label, sources in covariates.sources.items():
        if label in given:
            values[label] = given[label]
        elif named := sources & given.keys():
            values[label] = _evaluate(label, {name: given[name] for name in named})
            if values[label] is None:
                raise ValueError(
                    f"The term {label!r} cannot be computed from the given "
                    f"{', '.join(sorted(map(str, named)))} alone. Add its own value to "
                    f"covariates, under the key {label!r}."
                )
    return values


def _followed_by(observed: Any, label: str, value: Any) -> Any:
    """Return a factor's observed values, then as many copies of ``value``."""
    if isinstance(observed, pd.Categorical):
        levels = observed.remove_unused_categories().categories.tolist()
        if np.ndim(value) or value not in levels:
            raise ValueError(f"{label} has no level {value!r}. {suggest(value, levels)}")
        code = observed.categories.tolist().index(value)
        codes = np.r_[observed.codes, np.full(len(observed), code)]
        return pd.Categorical.from_codes(codes, dtype=observed.dtype)
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf" or numbers.shape != observed.shape[1:]:
        wanted = "one number" if observed.ndim == 1 else f"{observed.shape[1]} numbers"
        raise TypeError(f"The value of {label} in covariates must be {wanted}, not {value!r}.")
    if not np.isfinite(numbers).all():
        raise ValueError(f"The value of {label} in covariates must be finite, not {value}.")
    if np.any((numbers < observed.min(axis=0)) | (numbers > observed.max(axis=0))):
        warn(
            f"{label} = {value} is outside the sample's range, {observed.min():.4g} to "
            f"{observed.max():.4g}, so the curve is an extrapolation.",
            OverlapWarning,
        )
    return np.concatenate([observed, np.broadcast_to(numbers, observed.shape)])


def _same_levels(first: CovariateBasis, second: CovariateBasis) -> bool:
    if first.levels is None or second.levels is None:
        return first.levels is second.levels
    return first.levels.shape == second.levels.shape and not (first.levels != second.levels).nnz


def column_values(sample: Sample, rows: DiDRows, given: Any) -> Array:
    """Return the later period's means of the model's columns, were the given covariates fixed."""
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(f"covariates must map names to values, as in {{'age': 40}}; got {given!r}.")
    covariates, size = sample.covariates, sample.covariates.size
    values = _term_values(covariates, dict(given.items()))
    if not values:
        return rows.later_means
    twice = covariates.take(np.tile(np.arange(size), 2))
    fixed = {k: _followed_by(covariates.factors[k], k, value) for k, value in values.items()}
    # One basis for the observed and the fixed cells gives the map from its columns to the model's.
    basis = build_basis(replace(twice, factors=twice.factors | fixed))
    later = rows.weights * rows.post
    target = (later / later.sum()) @ basis[sample.cell + size]
    mapping = LeastSquares(basis[sample.cell], rows.covariates.dense, rows.weights)
    if not (_same_levels(mapping.design, rows.covariates) and mapping.identifies(target)):
        raise DataError(
            f"The sample says nothing about {', '.join(values)} at these values: the combination "
            "does not occur in the rows used, or another covariate is tied to it. Give values "
            "that occur, and give the tied covariate's too."
        )
    return np.r_[target @ mapping.coef, target[basis.dense.shape[1] :]]
