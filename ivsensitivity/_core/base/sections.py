"""The former home of the summaries' shared parts."""
# ruff: noqa

from ivsensitivity._core.base.facts import *
from ivsensitivity._core.report import wording
from ivsensitivity._core.report.wording import numbered, percent, pvalue_text
from ivsensitivity._core.search.sets import set_text


def estimates_section(results, title="Baseline estimates", alpha=0.05):
    return wording.estimates_section(results._estimates, title, alpha)


WEAK_NOTE = (
    "The instrument is weak, so the interval for the LATE above is unreliable. "
    "IVBreakdown's conf_set('late') stays valid."
)
