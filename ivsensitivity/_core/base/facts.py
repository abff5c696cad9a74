"""The facts about a sample that head every summary."""

import math

from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.input.sample import SampleInfo

Facts = list[tuple[str, str]]
WEAK_NOTE = (
    "The instrument is weak, so the interval for the LATE above is unreliable. "
    "IVBreakdown's conf_set('late') stays valid."
)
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
    table, adjustment = design.table, design.adjustment
    clusters = len(table.units.copies) if table.units.clustered else None
    facts = sample_facts(design.info, table.nobs, clusters)
    facts += table.units.facts()
    low, high = adjustment.propensity.min(), adjustment.propensity.max()
    if table.n_cells == 1:
        return [*facts, ("Propensity", f"{low:.3f}")]
    how = "logit" if adjustment.kind == "logit" else f"{table.n_cells:,} cells"
    why = f" (auto: {design.reason})" if design.reason else ""
    return [*facts, ("Adjustment", how + why), ("Propensity", f"{low:.3f} to {high:.3f}")]


def first_stage_fact(baseline: Baseline) -> tuple[str, str]:
    """Describe the strength of the first stage."""
    strength = baseline.f_statistic
    text = "infinite (no sampling error)" if math.isinf(strength) else f"{strength:,.1f}"
    return "First-stage F", text + (" (weak)" if baseline.is_weak else "")


def instrument_cautions(design: Design, baseline: Baseline) -> list[str]:
    """Return what any instrument model must say before its findings."""
    return [WEAK_NOTE * (baseline.is_weak and not baseline.is_zero)]
