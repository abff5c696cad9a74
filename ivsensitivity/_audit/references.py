"""The papers behind a result."""

from typing import Any

import numpy as np

from ivsensitivity._audit.report import Audit
from ivsensitivity._core.base.results import Results
from ivsensitivity._core.validity.assumption_test import AssumptionTest

_PAPERS = {
    "anderson": 'Anderson, T. W. and H. Rubin (1949), "Estimation of the Parameters of a Single '
    'Equation in a Complete System of Stochastic Equations", Annals of Mathematical Statistics '
    "20(1), 46-63.",
    "angrist": 'Angrist, J. and G. Imbens (1995), "Two-Stage Least Squares Estimation of Average '
    'Causal Effects in Models with Variable Treatment Intensity", Journal of the American '
    "Statistical Association 90(430), 431-442.",
    "carter": 'Carter, A., K. Schnepel and D. Steigerwald (2017), "Asymptotic Behavior of a t-Test '
    'Robust to Cluster Heterogeneity", Review of Economics and Statistics 99(4), 698-709.',
    "chernozhukov": "Chernozhukov, V., D. Chetverikov, M. Demirer, E. Duflo, C. Hansen, W. Newey "
    'and J. Robins (2018), "Double/Debiased Machine Learning for Treatment and Structural '
    'Parameters", The Econometrics Journal 21(1), C1-C68.',
    "cinelli": 'Cinelli, C. and C. Hazlett (2025), "An Omitted Variable Bias Framework for '
    'Sensitivity Analysis of Instrumental Variables", Biometrika 112(2), asaf004.',
    "conley": 'Conley, T., C. Hansen and P. Rossi (2012), "Plausibly Exogenous", Review of '
    "Economics and Statistics 94(1), 260-272.",
    "dorn": 'Dorn, J., K. Guo and N. Kallus (2025), "Doubly-Valid/Doubly-Sharp Sensitivity '
    'Analysis for Causal Inference with Unmeasured Confounding", Journal of the American '
    "Statistical Association 120(549), 331-342.",
    "imbens": 'Imbens, G. and C. Manski (2004), "Confidence Intervals for Partially Identified '
    'Parameters", Econometrica 72(6), 1845-1857.',
    "kedagni": 'Kédagni, D., H. Wu and Y. Cui (2025), "Robust Identification in Randomized '
    'Experiments with Noncompliance", working paper, 21 March 2025.',
    "kitagawa": 'Kitagawa, T. (2015), "A Test for Instrument Validity", Econometrica 83(5), '
    "2043-2063.",
    "lee": 'Lee, D. (2009), "Training, Wages, and Sample Selection: Estimating Sharp Bounds on '
    'Treatment Effects", Review of Economic Studies 76(3), 1071-1102.',
    "masten 2018": 'Masten, M. and A. Poirier (2018), "Identification of Treatment Effects under '
    'Conditional Partial Independence", Econometrica 86(1), 317-351.',
    "masten 2020": 'Masten, M. and A. Poirier (2020), "Inference on Breakdown Frontiers", '
    "Quantitative Economics 11(1), 41-111.",
    "masten 2021": 'Masten, M. and A. Poirier (2021), "Salvaging Falsified Instrumental Variable '
    'Models", Econometrica 89(3), 1449-1469.',
    "montiel": 'Montiel Olea, J. L. and C. Pflueger (2013), "A Robust Test for Weak Instruments", '
    "Journal of Business and Economic Statistics 31(3), 358-369.",
    "mourifie": 'Mourifié, I. and Y. Wan (2017), "Testing Local Average Treatment Effect '
    'Assumptions", Review of Economics and Statistics 99(2), 305-313.',
    "noack": 'Noack, C. (2020), "Sensitivity of LATE Estimates to Violations of the Monotonicity '
    'Assumption", working paper, 15 October 2020.',
    "picchetti": 'Picchetti, P. (n.d.), "Breakdown Analysis for Instrumental Variables with Binary '
    'Outcomes", working paper.',
    "picchetti 2025": "Picchetti, P. (2025), Essays in Instrumental Variables, doctoral thesis, "
    "Insper, São Paulo.",
    "sun": 'Sun, Z. (2023), "Instrument Validity for Heterogeneous Causal Effects", Journal of '
    "Econometrics 237(2), 105523.",
}
_BY_MODEL = {
    "LinearIV": ["conley", "cinelli", "anderson", "montiel"],
    "IVBreakdown": ["picchetti", "masten 2018", "masten 2020", "imbens"],
    "IVMonotonicity": ["noack", "imbens"],
    "IVRobustBounds": ["kedagni", "lee", "imbens"],
    "TreatmentBreakdown": ["masten 2018", "masten 2020", "imbens"],
    "FuzzyDiD": ["picchetti 2025"],
    "DynamicIV": ["picchetti 2025"],
}
_BY_FIRST_STEP = {"logit": ["dorn"], "cross-fitted": ["dorn", "chernozhukov"]}
_BY_TEST = {
    "kitagawa": "kitagawa",
    "mourifie_wan": "mourifie",
    "mourifie_wan_kernel": "mourifie",
    "exclusion": "kedagni",
    "dose": "sun",
}


def _keys(result: Any) -> list[str]:
    if isinstance(result, AssumptionTest):
        return [_BY_TEST[result.method]]
    if isinstance(result, Audit):
        used = [result.linear, result.breakdown, result.monotonicity, result.robust]
        return [key for part in (*used, *result.tests.values()) if part for key in _keys(part)]
    if not isinstance(result, Results):
        raise TypeError(f"Pass what fit, audit or a test returns, not a {type(result).__name__}.")
    name = next(cls.__name__ for cls in type(result.model).__mro__ if cls.__name__ in _BY_MODEL)
    keys = [*_BY_MODEL[name], *["carter"] * bool(np.isfinite(result.df).any())]
    if name == "LinearIV" and getattr(result, "method", "") == "sharp":
        keys.append("masten 2021")
    if name == "IVBreakdown":
        keys += _BY_FIRST_STEP.get(getattr(result, "adjust", ""), [])
        keys += ["angrist"] * (len(getattr(result, "dose_weights", list)()) > 1)
    return keys


def references(*results: Any) -> str:
    """Return the references for the methods that some results used.

    Parameters
    ----------
    *results
        What a model's ``fit``, `audit` or ``test_validity`` returned.

    Returns
    -------
    str
        One paper to a line, in alphabetical order.

    Examples
    --------
    >>> import ivsensitivity as ivs
    >>> data = ivs.datasets.load_family_size()
    >>> res = ivs.IVBreakdown.from_formula("worked ~ [morekids ~ samesex]", data).fit()
    >>> print(ivs.references(res.test_validity(reps=99, rng=0)))
    Kitagawa, T. (2015), "A Test for Instrument Validity", Econometrica 83(5), 2043-2063.
    """
    return "\n".join(sorted({_PAPERS[key] for result in results for key in _keys(result)}))
