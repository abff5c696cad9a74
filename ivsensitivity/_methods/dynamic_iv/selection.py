"""Find the windows of consecutive periods that an effect can use."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.overlap import dummy_terms
from ivsensitivity._core.design.panel import Panel
from ivsensitivity._core.errors import DataError
from ivsensitivity._core.input.grouping import group_rows
from ivsensitivity._methods.dynamic_iv.propensity import PathPropensity
from ivsensitivity._methods.dynamic_iv.windows import Windows, path_name


@dataclass(frozen=True)
class Selection:
    """The usable windows of one length, by their last rows."""

    rows: Array
    windows: Windows
    counts: Array  # observations on each path of the instrument
    # Complete windows left out for want of overlap, as a share of all complete ones.
    lost: float

    @property
    def nobs(self) -> int:
        """The number of windows that the rows stand for."""
        return int(self.counts.sum())


def require_paths(codes: Array, needed: Array, role: str, where: str = "") -> None:
    """Raise if a path that is ``needed`` is not among the codes."""
    never = np.flatnonzero(needed & (np.bincount(codes, minlength=len(needed)) == 0))
    if never.size:
        name = path_name(int(never[0]), len(needed).bit_length() - 1)
        raise DataError(
            f"The {role} path {name} never occurs in the usable windows{where}, so this "
            "effect is not identified. Use a shorter or another path."
        )


def _path_codes(values: Array, rows: Array, lag: int) -> Array:
    return np.asarray(sum(values[rows - j].astype(np.int64) << j for j in range(lag + 1)))


def _overlapping(panel: Panel, propensity: PathPropensity, rows: Array, lag: int) -> Array:
    """Keep the windows in which every path of the instrument was possible.

    A failure after the first step depends on the window's own instruments. Dropping that
    window alone would unbalance the paths, so all that start in the same stratum go:
    the same cell or, under a model, the same period and levels of the categorical covariates.
    """
    overlap, strata = propensity.overlap, propensity.strata
    if propensity.kind in ("logit", "probit"):
        covariates = panel.sample.covariates
        levels = covariates.group(chain(*dummy_terms(covariates)))[0]
        strata = group_rows([strata, levels[panel.sample.cell]], len(strata))[0]
    kept = rows[overlap[rows - lag]]
    spoiled = np.zeros(strata.max() + 1, dtype=bool)
    for step in range(lag):
        spoiled[strata[kept[~overlap[kept - step]] - lag]] = True
    return kept[~spoiled[strata[kept - lag]]]


def select_windows(
    panel: Panel, propensity: PathPropensity, weights: Array, lag: int, period: int | None
) -> Selection:
    """Find the windows of ``lag + 1`` periods that end in ``period``, or in any."""
    available = len(panel.labels) - 1 if period is None else period
    where = "" if period is None else f" ending in period {panel.labels[period]}"
    if lag > available:
        raise DataError(
            f"A lag of {lag} needs {lag + 1} periods{where}, but the panel has only "
            f"{available + 1}. Use a shorter path or lag."
        )
    usable = panel.run >= lag
    if period is not None:
        usable &= panel.period == period
    for step in range(lag + 1):
        usable &= np.roll(propensity.observed, step)
    rows = complete = np.flatnonzero(usable)
    if not rows.size:
        raise DataError(
            f"No entity has {lag + 1} consecutive usable period(s){where}, after gaps, burn_in "
            f"and the {propensity.lags} lag(s) of history that the propensity needs."
        )
    if not np.array_equal(propensity.overlap, propensity.observed):
        rows = _overlapping(panel, propensity, complete, lag)
    instruments = _path_codes(panel.instrument, rows if rows.size else complete, lag)
    require_paths(instruments, np.ones(2 ** (lag + 1), dtype=bool), "instrument", where)
    if not rows.size:
        raise DataError(
            f"No window of {lag + 1} period(s){where} has overlap: after some histories one "
            "value of the instrument never occurs. Use a shorter path, or fewer lags or "
            "covariates in the propensity."
        )
    treatments, freq = _path_codes(panel.sample.treatment, rows, lag), panel.sample.freq
    inverse = 1 / np.prod([propensity.chance[rows - step] for step in range(lag + 1)], axis=0)
    return Selection(
        rows,
        Windows(lag + 1, instruments, treatments, inverse, weights[rows]),
        np.bincount(instruments, None if freq is None else freq[rows]),
        float(1 - weights[rows].sum() / weights[complete].sum()),
    )
