"""Sensitivity analysis for instrumental-variables estimates."""

from ivsensitivity import datasets
from ivsensitivity._audit.compare import Comparison, compare
from ivsensitivity._audit.references import references
from ivsensitivity._audit.report import Audit, audit
from ivsensitivity._core.errors import (
    ClaimError,
    DataError,
    FormulaError,
    OverlapWarning,
    SensitivityWarning,
    SmallSampleWarning,
    WeakInstrumentWarning,
)
from ivsensitivity._core.errors import explain_keywords as _explain_keywords
from ivsensitivity._core.report.summary import Summary
from ivsensitivity._core.search.falsification import FalsificationFrontier
from ivsensitivity._core.search.frontier import Frontier, FrontierBand
from ivsensitivity._core.search.sets import IdentifiedSet
from ivsensitivity._core.validity.assumption_test import AssumptionTest
from ivsensitivity._methods.breakdown.crossfit import CrossFit
from ivsensitivity._methods.breakdown.model import IVBreakdown
from ivsensitivity._methods.breakdown.results import IVBreakdownResults
from ivsensitivity._methods.dynamic_iv.estimates import Effect, LagEstimates
from ivsensitivity._methods.dynamic_iv.model import DynamicIV
from ivsensitivity._methods.dynamic_iv.results import DynamicIVResults
from ivsensitivity._methods.fuzzy_did.model import FuzzyDiD
from ivsensitivity._methods.fuzzy_did.mte_band import MTEBand
from ivsensitivity._methods.fuzzy_did.results import FuzzyDiDResults
from ivsensitivity._methods.linear.model import LinearIV
from ivsensitivity._methods.linear.results import LinearIVResults
from ivsensitivity._methods.monotonicity.frontier import MonotonicityBand, MonotonicityFrontier
from ivsensitivity._methods.monotonicity.model import IVMonotonicity
from ivsensitivity._methods.monotonicity.results import IVMonotonicityResults
from ivsensitivity._methods.robust.model import IVRobustBounds
from ivsensitivity._methods.robust.results import IVRobustBoundsResults
from ivsensitivity._methods.treatment.model import TreatmentBreakdown
from ivsensitivity._methods.treatment.results import TreatmentBreakdownResults

__all__ = [
    "AssumptionTest",
    "Audit",
    "ClaimError",
    "Comparison",
    "CrossFit",
    "DataError",
    "DynamicIV",
    "DynamicIVResults",
    "Effect",
    "FalsificationFrontier",
    "FormulaError",
    "Frontier",
    "FrontierBand",
    "FuzzyDiD",
    "FuzzyDiDResults",
    "IVBreakdown",
    "IVBreakdownResults",
    "IVMonotonicity",
    "IVMonotonicityResults",
    "IVRobustBounds",
    "IVRobustBoundsResults",
    "IdentifiedSet",
    "LagEstimates",
    "LinearIV",
    "LinearIVResults",
    "MTEBand",
    "MonotonicityBand",
    "MonotonicityFrontier",
    "OverlapWarning",
    "SensitivityWarning",
    "SmallSampleWarning",
    "Summary",
    "TreatmentBreakdown",
    "TreatmentBreakdownResults",
    "WeakInstrumentWarning",
    "audit",
    "compare",
    "datasets",
    "references",
]
__version__ = "0.2.0"

# Tracebacks, reprs and pickles then show the public name.
for _name in set(__all__) - {"datasets"}:
    globals()[_name] = _explain_keywords(globals()[_name])
    globals()[_name].__module__ = __name__
