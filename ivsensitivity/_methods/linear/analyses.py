"""The questions that only LinearIV answers: robustness values, calibration and local-to-zero."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivsensitivity._core.design.calibration import read_together
from ivsensitivity._core.design.jackknife import SmallSample
from ivsensitivity._core.errors import (
    DataError,
    WeakInstrumentWarning,
    check_between,
    check_keywords,
    warn,
)
from ivsensitivity._core.inference.estimates import (
    Estimates,
    critical_value,
    t_ratio,
    two_sided_pvalue,
)
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.reading import read_formula
from ivsensitivity._core.input.sample import Kinds, Sample
from ivsensitivity._core.search.claims import Atom, Claim
from ivsensitivity._core.search.parameters import flatten
from ivsensitivity._core.search.sets import IdentifiedSet, interval
from ivsensitivity._methods.linear.baseline import by_instrument
from ivsensitivity._methods.linear.calibration import benchmarks
from ivsensitivity._methods.linear.fit import EFFECT, LinearFit
from ivsensitivity._methods.linear.limits import RELEVANT
from ivsensitivity._methods.linear.regression import regress, shortened
from ivsensitivity._methods.linear.sandwich import Sandwich
from ivsensitivity._methods.linear.violations import each_instrument

_COLUMNS = ("absorb", "weights", "freq_weights", "groups")


def robustness_value(fit: LinearFit, null: float | None, alpha: float, extreme: bool) -> float:
    """Return where the effect stops differing from ``null``; with None, the first stage from 0."""
    sign = 1 if fit.estimates.params["effect"] >= (null or 0) else -1
    claim = Claim((RELEVANT if null is None else Atom(EFFECT, sign, null),))
    along, held = ("r2_instrument", {"r2_outcome": 1.0}) if extreme else ("r2", {})
    return fit.limit(claim, fit.path(along, {"direct": 0.0, **held}), alpha / 2, alpha / 2, alpha)


def strengths(fit: LinearFit, controls: Covariates, together: Any, times: float) -> pd.DataFrame:
    """Return the R2 values of a variable some times as strong as each control or named set."""
    regression, times = fit.regression.with_controls, check_between("k", times, 0, np.inf)
    groups = {term: [term] for term in regression.terms}
    for label, members in read_together(together, controls).items():
        terms = [":".join(term) for term in members]
        if groups.get(label, terms) != terms:
            raise ValueError(f"together's label {label!r} is a control's name. Choose another.")
        absorbed = [term for term in terms if term in regression.absorbed]
        if absorbed or not set(terms) & set(regression.terms):
            raise ValueError(
                f"together names {(absorbed or terms)[0]!r}, which is absorbed, collinear or only "
                "in an interaction, and so has no strength of its own. Leave it out."
            )
        groups[label] = terms
    return benchmarks(regression, groups, times)


def with_sets(fit: LinearFit, frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Add the ends of the identified set and the confidence set at each row's R2 values."""
    ends: list[Any] = [np.zeros(0)] * 4
    if len(frame):
        pair = {name: frame[name].to_numpy() for name in ("r2_instrument", "r2_outcome")}
        values, shape = flatten({"direct": 0.0, **pair})
        ends = [*fit.identified(EFFECT, values, shape), *fit.accepted(values, shape, alpha)]
    return frame.assign(
        **dict(zip(("lower", "upper", "conf_lower", "conf_upper"), ends, strict=True))
    )


def read_again(
    formula: str | None,
    data: Any,
    caller: Mapping[str, Any],
    before: Mapping[str, Any],
    given: Mapping[str, Any],
) -> Sample:
    """Read a model's formula and options from other rows."""
    check_keywords(given, _COLUMNS)
    if formula is None:
        raise ValueError("calibrate_direct needs a model made by from_formula.")
    if np.ndim(data) == 1 and not hasattr(data, "schema"):
        raise TypeError("calibrate_direct takes the rows themselves, as in data[mask].")
    for name, columns in before.items():
        if columns is None and name not in given:
            raise ValueError(f"The model's {name} was an array. Pass {name}= for these rows too.")
    kinds = Kinds("linear", "linear", constant_treatment=True)
    return read_formula(formula, data, caller, kinds=kinds, **{**before, **given})


def direct_effects(
    fit: LinearFit, sample: Sample, small_sample: SmallSample, alpha: float
) -> pd.DataFrame:
    """Return the reduced form of a sample that should have no first stage."""
    regression, main = regress(sample, first_stage=False), fit.instruments
    if regression.instruments != fit.regression.instruments:
        raise DataError(
            f"These rows give the instruments {shortened(regression.instruments)}, and the main "
            f"sample {shortened(fit.regression.instruments)}. Use rows in which they all vary."
        )
    classical = fit.baseline.sandwich.classical
    sandwich = Sandwich.choose(regression, fit.state.fitted, classical, small_sample)
    frame, df = by_instrument(sandwich), sandwich.correction.df
    pvalues = two_sided_pvalue(t_ratio(frame.first_stage, frame.first_stage_se), df)
    if (moved := pvalues * len(frame) < 0.05).any():
        warn(
            f"{shortened(list(frame.index[moved]))} moves {regression.info.treatment} in these "
            "rows too, so their reduced form is not a direct effect alone."
        )
    direct, half = frame.reduced_form, critical_value(alpha, df) * frame.reduced_form_se
    columns = {"direct": direct, "se": frame.reduced_form_se, "lower": direct - half}
    columns |= {"upper": direct + half, "share": direct / main.reduced_form}
    return pd.DataFrame(columns).join(frame[["first_stage", "first_stage_se"]])


def local_to_zero(fit: LinearFit, mean: Any, sd: Any, alpha: float) -> pd.Series:
    """Shift the estimate by the direct effects' mean, and add their variance to its own."""
    names, moments = fit.regression.instruments, fit.state
    means, spreads = (each_instrument(*pair, names, 0) for pair in (("mean", mean), ("sd", sd)))
    if (spreads < 0).any():
        raise ValueError(f"sd must be at least 0; got {sd!r}.")
    if fit.baseline.is_weak:
        warn(
            "local_to_zero() needs a strong first stage, and the effective F is "
            f"{fit.baseline.effective_f:.2f}. conf_set('effect', direct=...) stays valid.",
            WeakInstrumentWarning,
        )
    bias, before = (
        moments.fitted @ moments.loadings * moments.unit / moments.strength,
        fit.estimates,
    )
    variance = before.covariance[:1, :1] + np.sum((bias * spreads) ** 2)
    after = Estimates(
        {"effect": before.params["effect"] - bias @ means}, variance, before.nobs, before.df
    )
    values = [after.values, after.se, after.pvalues(), *after.conf_int(alpha).to_numpy().T]
    return pd.Series(np.concatenate(values), ["effect", "se", "pvalue", "lower", "upper"])


def check_several(fit: LinearFit, name: str) -> None:
    """Refuse a question about how instruments disagree if there is only one."""
    if fit.state.count == 1:
        raise ValueError(f"{name} needs several instruments: one alone always fits the data.")


def adaptive_set(fit: LinearFit, min_f: float) -> IdentifiedSet:
    """Return the range of the relevant instruments' own estimates."""
    frame = fit.instruments
    relevant = (frame.f_statistic >= min_f) & np.isfinite(frame.effect)
    if not relevant.any():
        raise DataError(
            f"No instrument has a first-stage F of {min_f:g} given the others; the largest is "
            f"{frame.f_statistic.max():.3g}. Lower min_f, or use identified_set with direct=."
        )
    if not relevant.all():
        warn(
            f"The set leaves out {shortened(list(frame.index[~relevant]))}, whose first-stage F is "
            f"below {min_f:g}. min_f=0 keeps every instrument.",
            WeakInstrumentWarning,
        )
    return interval(frame.effect[relevant].min(), frame.effect[relevant].max())
