"""What a summary says, as data. `wording` turns it into sentences and tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from ivsensitivity._core.inference.estimates import Estimates
from ivsensitivity._core.report.summary import Section

Facts = Sequence[tuple[str, str]]


class Status(StrEnum):
    """What became of a claim as one assumption was relaxed."""

    ALWAYS = "never breaks"
    HOLDS = "holds"
    NOT_SIGNIFICANT = "not significant"
    FAILS = "fails"  # with nothing relaxed
    VACUOUS = "vacuous"  # it fails at the first value that the data allow, which is above zero
    REFUTED = "refuted"  # the data allow no value


@dataclass(frozen=True)
class Phrases:
    """How sentences speak of one sensitivity parameter.

    ``extent`` and ``unlimited`` follow "the claim holds". ``extent`` may use ``{value}``,
    ``{percent}`` (the value as a percentage) and ``{points}`` (100 times the value).
    """

    assumption: str  # such as "Monotonicity"
    noun: str  # such as "share of defiers"
    extent: str  # such as "with up to {percent} defiers"
    unlimited: str  # such as "with any share of defiers"


@dataclass(frozen=True)
class Yardstick:
    """Something to judge the size of a breakdown point by: a few words, and a sentence."""

    short: str = ""
    sentence: str = ""
    # What an omitted variable as strong as the strongest covariate amounts to, on the same scale.
    benchmark: float = math.nan


@dataclass(frozen=True)
class Tolerance:
    """How far one assumption can fail before a claim does."""

    parameter: str
    phrases: Phrases
    point: float  # the breakdown point
    ceiling: float  # the parameter's greatest value
    falsification: float  # its least value that the data allow; infinite if there is none
    holds_at_first: bool  # whether the claim holds there
    yardstick: Yardstick = Yardstick()
    # A lower confidence limit for the point, and one minus its level.
    lower: float | None = None
    alpha: float = 0.05

    @property
    def status(self) -> Status:
        """The verdict."""
        if math.isinf(self.falsification):
            return Status.REFUTED
        if not self.holds_at_first:
            return Status.VACUOUS if self.falsification > 0 else Status.FAILS
        if self.lower == 0:
            return Status.NOT_SIGNIFICANT
        return Status.ALWAYS if self.point >= self.ceiling else Status.HOLDS


@dataclass(frozen=True)
class Findings:
    """Everything in one summary, in the order in which it is printed."""

    title: str
    facts: Facts
    estimates: Estimates
    # Sentences that change how the rest is read, such as that the sample refutes the baseline.
    cautions: Sequence[str] = ()
    tables: Sequence[Section | str] = ()
    claim: str | None = None
    # The estimates that the claim compares with a number. By default, the first with zero.
    thresholds: Sequence[tuple[str, float]] = ()
    tolerances: Sequence[Tolerance] = ()
    # The method's own tables and sentences that interpret the rest.
    remarks: Sequence[Section | str] = ()
    notes: Sequence[str] = ()
    estimates_title: str = "Baseline estimates"
