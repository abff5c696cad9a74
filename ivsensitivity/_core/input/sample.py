"""The rows that a model uses: coded, aligned and complete."""

from dataclasses import dataclass, field, replace

import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.input.covariates import Covariates


@dataclass(frozen=True)
class SampleInfo:
    """What a summary says about the sample. Holds no rows."""

    outcome: str
    treatment: str
    instrument: str | None
    covariates: tuple[str, ...]
    # The name of each of weights, freq_weights and groups that was given.
    options: dict[str, str]
    # Everything that was dropped or recoded, in sentences.
    notes: tuple[str, ...] = ()

    def noting(self, *notes: str) -> "SampleInfo":
        """Return a copy with more notes."""
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True)
class Sample:
    """One value per row in each array."""

    info: SampleInfo
    outcome: Array
    treatment: Array
    instrument: Array | None
    cell: Array  # the row's position in `covariates`
    covariates: Covariates
    weight: Array | None  # sampling weights, all positive
    freq: Array | None  # row counts, all positive
    groups: Array | None  # cluster numbers from 0
    extra: dict[str, pd.Series] = field(default_factory=dict)

    @property
    def nobs(self) -> int:
        """The number of observations that the rows stand for."""
        return len(self.outcome) if self.freq is None else int(self.freq.sum())
