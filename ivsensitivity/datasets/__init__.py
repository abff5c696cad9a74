"""Real data sets, and the papers' simulation designs."""

from ivsensitivity.datasets._breakdown_design import simulate_breakdown
from ivsensitivity.datasets._real import load_401k, load_college, load_family_size, load_vitamin_a

__all__ = [
    "load_401k",
    "load_college",
    "load_family_size",
    "load_vitamin_a",
    "simulate_breakdown",
]
