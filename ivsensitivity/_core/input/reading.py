"""Turn a formula and a data frame, or plain arrays, into a `Sample`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from patsy import EvalEnvironment

from ivsensitivity._core.errors import DataError, FormulaError, caller_depth
from ivsensitivity._core.input.column import Name
from ivsensitivity._core.input.evaluated import Evaluated
from ivsensitivity._core.input.formula import Formula, split_formula
from ivsensitivity._core.input.sample import BINARY, Kinds, Sample
from ivsensitivity._core.input.scope import Scope
from ivsensitivity._core.input.source import Source, is_table, name_of, named_columns
from ivsensitivity._core.input.spelling import foreign_name


def caller_namespace(eval_env: int | EvalEnvironment) -> Mapping[str, Any]:
    """Return the names visible to the first caller outside this package, or to its callers."""
    return EvalEnvironment.capture(eval_env, reference=caller_depth()).namespace


def evaluate_formula(
    formula: str,
    data: Any,
    caller: Mapping[str, Any],
    *,
    missing: str = "drop",
    kinds: Kinds,
    **options: Any,
) -> Evaluated:
    """Read a formula's variables from ``data``, so that several models can take their samples.

    Each of ``options`` is a column name, an array or None; groups and absorb may list several.
    Those that a `Sample` has no field for come back, aligned, in ``Sample.extra``.
    """
    source = Source(data)
    try:
        parsed = split_formula(formula, instrument=kinds.instrument is not None, many=kinds.linear)
        labels = {code: code for code in parsed.codes}
        return Evaluated(parsed, Scope(source, caller), labels, options, missing, kinds)
    except FormulaError as error:
        advice = foreign_name(formula, source.names)
        if not advice or advice.rpartition(" as ")[2] in str(error):
            raise
        raise FormulaError(f"{advice} As it stands: {error}") from None


def read_formula(
    formula: str, data: Any, caller: Mapping[str, Any], *, kinds: Kinds = BINARY, **options: Any
) -> Sample:
    """Read one model's sample; see `evaluate_formula`."""
    return evaluate_formula(formula, data, caller, kinds=kinds, **options).sample(kinds)


def read_arrays(
    endog: Any,
    treatment: Any,
    instrument: Any,
    exog: Any,
    *,
    missing: str = "drop",
    kinds: Kinds,
    **options: Any,
) -> Sample:
    """Read arrays, as `read_formula` reads a formula."""
    for option, value in options.items():
        few = isinstance(value, list | tuple) and 0 < len(value) < min(10, len(endog))
        if isinstance(value[0] if few else value, str):
            raise TypeError(f"{option} must be an array here. Column names need from_formula.")
    roles = [(name_of(endog, "y"), endog), (name_of(treatment, "d"), treatment)]
    if kinds.instrument is not None:
        several = named_columns(instrument, "z") if is_table(instrument) else []
        if len(several) > 1 and not kinds.linear:
            raise DataError(
                f"The instrument must be one column of values; it has {len(several)}. "
                "LinearIV takes several instruments."
            )
        roles += several if len(several) > 1 else [(name_of(instrument, "z"), instrument)]
    covariates = named_columns(exog, "x")
    for option, found in (("exog", covariates), ("instrument", roles[2:])):
        names = [name for name, _ in found]
        if twice := [name for name in names if names.count(name) > 1]:
            raise DataError(f"{option} has more than one column called {twice[0]!r}. Rename one.")
    for name, column in covariates:
        if any(name == role and np.array_equal(column, values) for role, values in roles):
            raise DataError(f"{name!r} is also a covariate. Remove it from exog.")
    columns = roles + covariates
    shown = {k: Name(name, name, False) for k, (name, _) in enumerate(columns)}
    source = Source({k: values for k, (_, values) in enumerate(columns)}, shown)
    codes = [f"Q({k})" for k in source.names]
    terms = tuple((code,) for code in codes)
    formula = Formula(codes[0], codes[1], terms[2 : len(roles)], terms[len(roles) :])
    labels = {code: name for code, (name, _) in zip(codes, columns, strict=True)}
    return Evaluated(formula, Scope(source, {}), labels, options, missing, kinds).sample(kinds)
