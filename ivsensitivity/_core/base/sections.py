"""The parts of a summary that several models share."""

import math

from ivsensitivity._core.base.results import Results
from ivsensitivity._core.design.baseline import Baseline
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.input.sample import SampleInfo
from ivsensitivity._core.report.summary import Section, number
from ivsensitivity._core.search.sets import IdentifiedSet

Facts = list[tuple[str, str]]
WEAK_NOTE = (
    "The instrument is weak, so the interval for the LATE above is unreliable. "
    "IVBreakdown's conf_set('late') stays valid."
)
_OPTIONS = {"weights": "Sampling weights", "freq_weights": "Frequency weights"}


def set_text(found: IdentifiedSet) -> str:
    """Format one set."""
    return " U ".join(f"[{number(a)}, {number(b)}]" for a, b in found.intervals) or "empty"


def percent(share: float) -> str:
    """Format a share for a sentence."""
    return f"{float(f'{100 * share:.3g}'):g}%"


def pvalue_text(pvalue: float) -> str:
    """Format a p-value for a sentence."""
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"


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


def estimates_section(
    results: Results, title: str = "Baseline estimates", alpha: float = 0.05
) -> Section:
    """Tabulate the point estimates as statsmodels does."""
    params, bse, tvalues, pvalues = results.params, results.bse, results.tvalues, results.pvalues
    limits = results.conf_int(alpha)
    rows = [
        [
            name,
            number(params[name]),
            number(bse[name]),
            f"{tvalues[name]:.2f}" if abs(tvalues[name]) < 1e9 else f"{tvalues[name] * math.inf}",
            f"{pvalues[name]:.3f}",
            *map(number, limits.loc[name]),
        ]
        for name in params.index
    ]
    ends = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    return Section(title, rows, ["", "coef", "std err", "z", "P>|z|", *ends])


def numbered(notes: list[str]) -> list[str]:
    """Number the footnotes."""
    return [f"[{k}] {note}" for k, note in enumerate(filter(None, notes), 1)]
