"""The rows that a model uses: coded, aligned and complete."""

from dataclasses import dataclass, field, replace
from typing import Literal

import pandas as pd

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.input.covariates import Covariates


@dataclass(frozen=True)
class Kinds:
    """What a model takes as its treatment and its instrument.

    "binary" is coded 0/1. "ordered" is too if it has two values, and otherwise is "numeric",
    which keeps its scale. "linear" is what a regression takes: a treatment on its own scale, any
    terms as instruments, fixed effects, two-way clusters, and covariates by row and not by cell.
    """

    treatment: Literal["binary", "ordered", "linear"] = "binary"
    instrument: Literal["binary", "numeric", "linear"] | None = "binary"
    constant_treatment: bool = False  # as in a subsample that has no first stage

    @property
    def linear(self) -> bool:
        """Whether the sample is read for a regression."""
        return self.instrument == "linear"


BINARY = Kinds()


@dataclass(frozen=True)
class SampleInfo:
    """What a summary says about the sample. Holds no rows."""

    outcome: str
    treatment: str
    instrument: str | None
    covariates: tuple[str, ...]
    # The name of each of weights, freq_weights, groups and the like that was given.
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
    # Only for a regression, whose `instrument` is None and whose cells are the rows.
    instruments: Covariates | None = None
    absorb: dict[str, Array] = field(default_factory=dict)  # each effect's levels, from 0
    second_groups: Array | None = None  # the other way of two-way clusters

    @property
    def nobs(self) -> int:
        """The number of observations that the rows stand for."""
        return len(self.outcome) if self.freq is None else int(self.freq.sum())
