"""Real data sets, and the papers' simulation designs."""

from ivsensitivity._core.errors import explain_keywords as _explain_keywords
from ivsensitivity.datasets._breakdown_design import simulate_breakdown
from ivsensitivity.datasets._monotonicity_design import simulate_monotonicity
from ivsensitivity.datasets._panel_designs import simulate_dynamic_iv, simulate_fuzzy_did
from ivsensitivity.datasets._real import load_401k, load_college, load_family_size, load_vitamin_a
from ivsensitivity.datasets._robust_design import simulate_double_hurdle
from ivsensitivity.datasets._treatment_design import simulate_treatment

__all__ = [
    "load_401k",
    "load_college",
    "load_family_size",
    "load_vitamin_a",
    "simulate_breakdown",
    "simulate_double_hurdle",
    "simulate_dynamic_iv",
    "simulate_fuzzy_did",
    "simulate_monotonicity",
    "simulate_treatment",
]

for _name in __all__:
    globals()[_name] = _explain_keywords(globals()[_name])
    globals()[_name].__module__ = __name__
