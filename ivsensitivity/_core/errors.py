"""Errors, warnings and the checks on options that every layer uses."""

import difflib
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parents[1])
Held = list[tuple[str, type[Warning]]]
_HELD: ContextVar[Held | None] = ContextVar("held", default=None)
# Each of our options, how to use it, and what other packages call it.
_OPTIONS = {
    "rng": ("The seed is rng, as in rng=1.", "seed random_state random_seed set_seed"),
    "groups": (
        "Standard errors are robust. For clusters, create the model with groups='column'.",
        "cluster clusters cluster_var cluster_vars cluster_col cluster_cols clustervar clustervars "
        "cluster_id clusterid group cov_kwds cov_type se se_type vce vcov robust",
    ),
    "reps": (
        "The number of draws is reps, as in reps=999.",
        "b r boot bootstrap biters n_boot nboot nboots n_bootstrap n_bootstraps n_rep_boot nrep "
        "nreps n_rep n_reps num_reps n_resamples draws n_draws ndraws replications",
    ),
    "alpha": (
        "The level is set by alpha, as in alpha=0.05 for 95% confidence.",
        "level conf_level confidence confidence_level ci ci_level cilevel alp sig_level",
    ),
    "weights": (
        "For sampling weights, create the model with weights='column'.",
        "weight wt aweight aweights pweight pweights sample_weight sample_weights var_weights "
        "weightsname",
    ),
    "freq_weights": (
        "For row counts, create the model with freq_weights='column'.",
        "fweight fweights freq",
    ),
    "absorb": (
        "LinearIV takes fixed effects as absorb=['column']; in other models write C(column).",
        "fe fixef fixed_effects entity_effects time_effects",
    ),
    "missing": ("Create the model with missing='drop' or missing='raise'.", "na_action dropna"),
    "n_jobs": (
        "The number of workers is n_jobs, as in n_jobs=2.",
        "njobs cores ncores n_cores ncpus workers n_workers threads nthreads parallel processes",
    ),
    "progress": ("A progress bar is progress=True.", "verbose progress_bar show_progress"),
    "entity": ("A panel's unit is entity='column'.", "id idname unit id_col panel"),
    "time": ("A panel's period is time='column'.", "tname time_col timevar"),
    "formula": ("The first argument is formula.", "fml"),
    "data": ("Pass the rows to use as data.", "df dataframe subset"),
    "endog": ("The outcome is endog.", "dependent outcome"),
    "instrument": ("The instrument is instrument.", "instruments"),
    "exog": ("Covariates are exog, or terms of the formula.", "controls"),
}
_OURS = {word: ours for ours, (_, words) in _OPTIONS.items() for word in (ours, *words.split())}


class FormulaError(ValueError):
    """A formula cannot be read or evaluated."""


class DataError(ValueError):
    """The data cannot support the analysis."""


class ClaimError(ValueError):
    """A claim cannot be read."""


class SensitivityWarning(UserWarning):
    """Base class of this package's warnings."""


class OverlapWarning(SensitivityWarning):
    """Part of the sample has few or no rows in one arm."""


class WeakInstrumentWarning(SensitivityWarning):
    """The first stage is too weak for the usual standard errors."""


class SmallSampleWarning(SensitivityWarning):
    """Too few clusters, or too few rows per cell, for the asymptotic approximations."""


def caller_depth() -> int:
    """Count the frames from the function that asks up to the first outside this package."""
    frame, depth = inspect.currentframe(), -1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return depth


def warn(message: str, category: type[Warning] = SensitivityWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    if (held := _HELD.get()) is not None:
        held.append((message, category))
    else:
        warnings.warn(message, category, stacklevel=caller_depth() + 1)


@contextmanager
def held_warnings() -> Iterator[Held]:
    """Collect this thread's calls of `warn` instead of emitting them. No filter is touched."""
    held: Held = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def listed(names: Iterable[str], joint: str = "and") -> str:
    """Join names as a sentence does."""
    *others, last = names
    return f"{', '.join(others)} {joint} {last}" if others else last


def suggest(name: Any, valid: Iterable[Any]) -> str:
    """Return a sentence with the valid names nearest to a misspelt one."""
    names = [str(item) for item in valid]
    by_lower = {item.lower(): item for item in names}
    near = [by_lower[item] for item in difflib.get_close_matches(str(name).lower(), by_lower)]
    hint = f"Did you mean {' or '.join(map(repr, near))}? " if near else ""
    more = ", ..." if len(names) > 12 else ""
    return f"{hint}Valid names: {', '.join(map(repr, names[:12]))}{more}."


def check_choice(option: str, value: Any, valid: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``valid``; else raise with the nearest names."""
    names = list(valid)
    if not isinstance(value, str) or value not in names:
        raise ValueError(f"Unknown {option} {value!r}. {suggest(value, names)}")
    return value


def _keyword_advice(name: str, valid: list[str]) -> str:
    """Show our spelling of a keyword that is not one of ``valid``."""
    ours = _OURS.get(name.lower().replace(".", "_"))
    if ours is None:
        return suggest(name, valid) if valid else "It takes no options."
    elsewhere = ours in ("rng", "reps", "alpha", "n_jobs", "progress") and ours not in valid
    where = "It belongs to the methods that make bands, confidence sets and tests."
    return f"{_OPTIONS[ours][0]} {where}" if elsewhere else _OPTIONS[ours][0]


def check_keywords(given: Iterable[str], valid: Iterable[str]) -> None:
    """Raise on a keyword that is not one of ``valid``."""
    names = list(valid)
    for name in given:
        if name not in names:
            advice = _keyword_advice(name, names)
            known = f" {suggest(name, names)}" if "Valid names" not in advice and names else ""
            raise ValueError(f"Unknown option {name!r}. {advice}{known}")


def _explained(function: Callable[..., Any]) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.kind != p.VAR_KEYWORD]
    valid = [name for name in names if name not in ("self", "cls")]
    is_open = len(names) < len(parameters)

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            # A function that takes further keywords judges those for which it has no other name.
            if name not in valid and (not is_open or _OURS.get(name.lower()) in valid):
                called = function.__name__.replace("__init__", "the model")
                raise (ValueError if is_open else TypeError)(
                    f"Unknown option {name!r} for {called}. {_keyword_advice(name, valid)}"
                )
        return function(*args, **keywords)

    return checked


def explain_keywords(public: Any) -> Any:
    """Make a function, or a class's public methods, answer a wrong keyword with our spelling."""
    if not inspect.isclass(public):
        return _explained(public) if inspect.isfunction(public) else public
    for owner in public.__mro__:
        if not owner.__module__.startswith("ivsensitivity"):
            continue
        for name, member in list(vars(owner).items()):
            bound = isinstance(member, classmethod)
            function = member.__func__ if bound else member
            offered = name[0] != "_" or (name == "__init__" and hasattr(owner, "from_formula"))
            if offered and inspect.isfunction(function) and not hasattr(function, "__wrapped__"):
                checked = _explained(function)
                setattr(owner, name, classmethod(checked) if bound else checked)
    return public


def check_between(option: str, value: Any, low: float, high: float) -> float:
    """Return ``value`` as a float if it lies strictly between ``low`` and ``high``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{option} must be a number, not {value!r}.")
    if not low < float(value) < high:
        raise ValueError(f"{option} must lie strictly between {low:g} and {high:g}; got {value}.")
    return float(value)


def check_count(option: str, value: Any, least: int, most: int) -> int:
    """Return ``value`` as an int if it is a whole number from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{option} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise ValueError(f"{option} must be from {least:,} to {most:,}; got {int(value):,}.")
    return int(value)
