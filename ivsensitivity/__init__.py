"""Sensitivity analysis for instrumental-variables estimates."""

from ivsensitivity import datasets
from ivsensitivity._errors import (
    ClaimError,
    DataError,
    FormulaError,
    OverlapWarning,
    SensitivityWarning,
    SmallSampleWarning,
    WeakInstrumentWarning,
)
from ivsensitivity.analysis._assumption_test import AssumptionTest
from ivsensitivity.analysis._dynamic_estimates import Effect, LagEstimates
from ivsensitivity.analysis._falsification import FalsificationFrontier
from ivsensitivity.analysis._frontier import Frontier, FrontierBand
from ivsensitivity.analysis._mte_band import MTEBand
from ivsensitivity.analysis._sets import IdentifiedSet
from ivsensitivity.models._audit.report import Audit, audit
from ivsensitivity.models._compare import Comparison, compare
from ivsensitivity.models._dynamic_iv.model import DynamicIV
from ivsensitivity.models._dynamic_iv.results import DynamicIVResults
from ivsensitivity.models._fuzzy_did.model import FuzzyDiD
from ivsensitivity.models._fuzzy_did.results import FuzzyDiDResults
from ivsensitivity.models._iv_breakdown.model import IVBreakdown
from ivsensitivity.models._iv_breakdown.results import IVBreakdownResults
from ivsensitivity.models._monotonicity.frontier import MonotonicityBand, MonotonicityFrontier
from ivsensitivity.models._monotonicity.model import IVMonotonicity
from ivsensitivity.models._monotonicity.results import IVMonotonicityResults
from ivsensitivity.models._robust.model import IVRobustBounds
from ivsensitivity.models._robust.results import IVRobustBoundsResults
from ivsensitivity.models._treatment.model import TreatmentBreakdown
from ivsensitivity.models._treatment.results import TreatmentBreakdownResults
from ivsensitivity.report._summary import Summary

__all__ = [
    "AssumptionTest",
    "Audit",
    "ClaimError",
    "Comparison",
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
]
__version__ = "0.1.0"
