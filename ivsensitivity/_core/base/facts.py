"""The facts about a sample that head every summary."""

import math

from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.reversals import find_reversal
from ivsensitivity._core.input.sample import SampleInfo

Facts = list[tuple[str, str]]
_OPTIONS = {"weights": "Sampling weights", "freq_weights": "Frequency weights"}


def sample_facts(info: SampleInfo, nobs: int, clusters: int | None) -> Facts:
    """Describe the variables and the size of a sample."""
    facts = [("Outcome", info.outcome), ("Treatment", info.treatment)]
    if info.instrument is not None:
        facts.append(("Instrument", info.instrument))
    facts += [("Covariates", ", ".join(info.covariates) or "none"), ("Observations", f"{nobs:,}")]
    facts += [(text, info.options[key]) for key, text in _OPTIONS.items() if key in info.options]
    if clusters is not None:
        facts.append(("Clusters", f"{clusters:,} ({info.options['groups']})"))
    return facts


def design_facts(design: Design) -> Facts:
    """Describe a sample and its first step."""
    units = design.table.units
    facts = sample_facts(
        design.info, design.table.nobs, len(units.copies) if units.clustered else None
    )
    return [*facts, *units.facts(), *design.facts]


def first_stage_fact(baseline: Baseline) -> tuple[str, str]:
    """Describe the strength of the first stage."""
    strength = baseline.f_statistic
    text = "infinite (no sampling error)" if math.isinf(strength) else f"{strength:,.1f}"
    return "First-stage F", text + (" (weak)" if baseline.is_weak else "")


def instrument_cautions(design: Design, baseline: Baseline) -> list[str]:
    """Return what any instrument model must say before its findings."""
    if baseline.is_zero:
        return []
    reversal = find_reversal(design, baseline)
    return [baseline.weak_note(), reversal.sentence if reversal else ""]
