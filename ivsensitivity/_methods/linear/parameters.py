"""The sensitivity parameters: their names in sentences, and yardsticks for their size."""

import numpy as np
import pandas as pd

from ivsensitivity._core.formats import percent
from ivsensitivity._core.report.findings import Phrases, Yardstick
from ivsensitivity._core.report.summary import number
from ivsensitivity._core.search.parameters import Parameter
from ivsensitivity._methods.linear.moments import Moments
from ivsensitivity._methods.linear.regression import Regression


def _pull(moments: Moments) -> float:
    """Return how far direct effects of size one can move the 2SLS direction's coefficient."""
    weights = np.abs(moments.fitted @ moments.loadings)
    return float(weights @ np.abs(moments.box).max(axis=0) or weights.sum())


def reduced_form(moments: Moments) -> float:
    """Return the ``direct`` that equals the whole reduced form, averaged as 2SLS averages it."""
    return (
        abs(float(moments.effect(moments.estimate)))
        / moments.unit
        * moments.strength
        / _pull(moments)
    )


def describe(moments: Moments, regression: Regression) -> dict[str, Parameter]:
    """Return the parameters, worded for one regression."""
    outcome, several = (
        regression.info.outcome.replace("{", "{{").replace("}", "}}"),
        moments.count > 1,
    )
    which, them = ("each instrument", "the instruments") if several else ("the instrument",) * 2
    signs = {(low < 0, high > 0) for low, high in moments.box.T}
    verb = {frozenset({(False, True)}): "raises", frozenset({(True, False)}): "lowers"}.get(
        frozenset(signs), "moves"
    )
    scaled = " times its direct_scale" * bool((np.abs(moments.box).max(axis=0) != 1).any())
    direct = Phrases(
        "Exclusion",
        "direct effect",
        f"while a unit of {which} {verb} {outcome} directly by up to {{value}}{scaled}",
        "with a direct effect of any size" + " of the sign given" * (signs != {(True, True)}),
    )
    omitted = Phrases(
        "Exogeneity",
        "partial R2",
        f"while an omitted variable explains up to {{percent}} of the residual variance of both "
        f"{them} and the outcome",
        "whatever is omitted",
    )
    known = [
        Parameter(
            "direct",
            f"Direct effect of {which} on {regression.info.outcome}",
            limit=np.inf,
            unit=moments.strength / _pull(moments),
            phrases=direct,
        ),
        Parameter("r2", "Partial R² of an omitted variable, r2", calibrated=True, phrases=omitted),
        Parameter("r2_instrument", f"Partial R² with {them}"),
        Parameter("r2_outcome", "Partial R² with the outcome"),
    ]
    return {parameter.name: parameter for parameter in known}


def against_outcome(moments: Moments, regression: Regression, point: float) -> Yardstick:
    """Give a breakdown point in ``direct`` in standard deviations, and beside the reduced form."""
    whole, name = reduced_form(moments), regression.info.outcome
    if np.isinf(point):
        return Yardstick()
    step = regression.instrument_sd
    size = f"{float(f'{point * (step or 1) / regression.outcome_sd:.2g}'):g}"
    sentence = f"The breakdown point is {size} standard deviations of {name}"
    sentence += " for each standard deviation of the instrument" * bool(step)
    if whole:
        share = "all" if abs(point / whole - 1) < 5e-4 else percent(point / whole)
        sentence += f", and {share} of the {'average ' * (moments.count > 1)}reduced form"
    short = f"{size} s.d. per s.d." if step else f"{size} s.d. of {name}"
    return Yardstick(short if len(short) <= 20 else f"{size} s.d.", f"{sentence}.")


def against_controls(strengths: pd.Series, point: float, regression: Regression) -> Yardstick:
    """Compare a breakdown point in ``r2`` with the strongest control, which comes first."""
    if strengths.empty:
        return Yardstick()
    name, r2 = strengths.index[0], strengths.iloc[0]
    aside = " apart from the fixed effects" * bool(regression.absorbed)
    which = f", the strongest control{aside}," * bool(len(strengths) > 1 or aside)
    return Yardstick(
        f"{number(r2)} ({name})",
        f"An omitted variable as strong as {name}{which} amounts to {percent(r2)}, and "
        f"{'could' if r2 > point else 'would not'} overturn the claim.",
        benchmark=r2,
    )
