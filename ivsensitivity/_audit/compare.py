"""Several results side by side."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ivsensitivity._core.base.claim_results import ClaimResults
from ivsensitivity._core.base.results import Results
from ivsensitivity._core.base.yardsticks import Calibrated
from ivsensitivity._core.errors import ClaimError
from ivsensitivity._core.report.summary import Section, Summary, number
from ivsensitivity._core.report.wording import numbered

_ERROR, _BREAKDOWN = " (s.e.)", "breakdown in "


class Comparison(Summary):
    """What `compare` returns: a `Summary` that also gives its numbers."""

    def __init__(self, frame: pd.DataFrame, blocks: list[Section | str]) -> None:
        super().__init__("Estimates and breakdown points", blocks)
        self._frame = frame

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers, with a column for each result and NaN where one does not apply.

        Returns
        -------
        DataFrame
            Rows such as ``"late"``, ``"late (s.e.)"``, ``"breakdown in c"`` and ``"nobs"``.
        """
        return self._frame.copy()


def _breakdowns(res: Results, claim: str | None) -> tuple[str, dict[str, float]]:
    if not isinstance(res, ClaimResults):
        return "", {}
    found = res.breakdown_points(claim)
    return found["claim"].iloc[0], found["breakdown"].rename(lambda k: _BREAKDOWN + k).to_dict()


def _cell(label: str, value: float | None) -> str:
    if value is None:
        return ""
    if math.isnan(value):
        return "refuted" if label.startswith(_BREAKDOWN) else "none"
    return f"({number(value)})" if label.endswith(_ERROR) else number(value)


def compare(results: Iterable[Any] | Mapping[str, Any], claim: str | None = None) -> Comparison:
    """Set the baseline estimates and breakdown points of several results side by side.

    Parameters
    ----------
    results : list or dict
        Results of this package's models. A dict's keys name the columns.
    claim : str, optional
        The claim for the breakdown points. By default, the sign of each baseline estimate. Each
        parameter moves alone, with the others at their defaults.

    Returns
    -------
    Comparison
        Print it, export it as any summary, or take its numbers with ``to_frame``.
    """
    if isinstance(results, Mapping):
        named = {str(name): res for name, res in results.items()}
    elif isinstance(results, Iterable):
        named = {f"({k})": res for k, res in enumerate(results, 1)}
    else:
        raise TypeError("compare takes a list or dict of results.")
    if not named:
        raise ValueError("compare needs at least one result.")
    estimates, points, claims, notes, failure = [], [], [], [], None
    for name, res in named.items():
        if not isinstance(res, Results):
            raise TypeError(
                f"{name} is a {type(res).__name__}, not a result of this package's models. "
                "Pass what fit() returns."
            )
        if isinstance(res, Calibrated) and res.is_turned:
            notes.append(f"In {name} the instrument is turned round, so that it raises take-up.")
        pairs = (((k, res.params[k]), (k + _ERROR, res.bse[k])) for k in res.params.index)
        estimates.append(dict(item for pair in pairs for item in pair))
        try:
            text, found = _breakdowns(res, claim)
        except ClaimError as error:
            text, found, failure = "", {}, error
            notes.append(f"{name} has no breakdown points. {error}")
        claims.append(text)
        points.append(found)
    if claim is not None and not any(claims):
        raise failure or ValueError("None of these models has breakdown points.")

    def lines(columns: list[dict[str, float]]) -> list[list[str]]:
        return [
            [
                "" if label.endswith(_ERROR) else label,
                *(_cell(label, c.get(label)) for c in columns),
            ]
            for label in dict.fromkeys(label for column in columns for label in column)
        ]

    fits = list(named.values())
    rows = [
        ["model", *(type(res.model).__name__ for res in fits)],
        ["outcome", *(res.model.endog_names for res in fits)],
        *lines(estimates),
        *([["claim", *claims]] if any(claims) else []),
        *lines(points),
        ["observations", *(f"{res.nobs:,}" for res in fits)],
    ]
    sizes = [{"nobs": res.nobs} for res in fits]
    frame = pd.concat([pd.DataFrame(part, list(named)).T for part in (estimates, points, sizes)])
    table, legend = Section("", rows, ["", *named]), "Standard errors are in parentheses."
    return Comparison(frame.astype(float), [table, legend, *numbered(notes)])
