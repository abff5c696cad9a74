"""Two-stage least squares, with direct effects and omitted variables allowed for."""

from typing import Any, Self

import numpy as np
from patsy import EvalEnvironment

from ivsensitivity._core.base.model import Model
from ivsensitivity._core.design.jackknife import SmallSample, check_small_sample
from ivsensitivity._core.errors import WeakInstrumentWarning, check_choice, warn
from ivsensitivity._core.input.sample import Kinds, Sample
from ivsensitivity._methods.linear.baseline import Baseline
from ivsensitivity._methods.linear.fit import LinearFit
from ivsensitivity._methods.linear.regression import regress
from ivsensitivity._methods.linear.results import LinearIVResults, Specification
from ivsensitivity._methods.linear.violations import direct_box


class LinearIV(Model):
    """Find how large a direct effect or an omitted variable would overturn a 2SLS estimate.

    The model is ``y = effect * d + Z g + controls + l W + e``, where ``W`` is unobserved.
    ``direct`` caps each instrument's direct effect ``|g_j|``. ``r2_instrument`` caps the partial
    R2 of ``W`` with the instruments, and ``r2_outcome`` its partial R2 with ``y - effect * d``
    given the instruments. ``r2`` sets both. The target is ``effect``, also called ``late``.

    Parameters
    ----------
    endog, treatment : array_like
        The outcome and one treatment, of any numeric kind.
    instrument : array_like or DataFrame
        One or more instruments.
    exog : array_like or DataFrame, optional
        Controls, without a constant.
    absorb, weights, freq_weights, groups : array_like or DataFrame, optional
        Fixed effects, sampling weights, row counts, and one or two columns of clusters.
    missing
        As in `from_formula`.

    References
    ----------
    Conley, T., C. Hansen and P. Rossi (2012), "Plausibly Exogenous", Review of Economics and
    Statistics 94(1). Cinelli, C. and C. Hazlett (2025), "An Omitted Variable Bias Framework for
    Sensitivity Analysis of Instrumental Variables", Biometrika 112(2). Masten, M. and A. Poirier
    (2021), "Salvaging Falsified Instrumental Variable Models", Econometrica 89(3).

    Examples
    --------
    >>> import ivsensitivity as ivs
    >>> data = ivs.datasets.load_college()
    >>> res = ivs.LinearIV.from_formula("lwage ~ [educ ~ nearc4]", data).fit()
    >>> round(res.breakdown_point("effect >= 0", along="direct"), 6)
    0.155907
    """

    _kinds = Kinds("linear", "linear")

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        instrument: Any,
        exog: Any = None,
        *,
        absorb: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
    ) -> None:
        self._from_arrays(locals())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        absorb: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
        eval_env: int | EvalEnvironment = 0,
    ) -> Self:
        """Create the model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ [d ~ z1 + z2] + x1 + x2"``. Every term is a patsy term. A categorical control
            with more than 20 levels is absorbed.
        data : DataFrame, polars or pyarrow table, or dict of arrays
            The data. They are never changed.
        absorb : str or list of str, optional
            Fixed effects, such as ``["firm", "state:year"]``. A row that is alone in its level is
            left out.
        weights : str or array_like, optional
            Sampling weights.
        freq_weights : str or array_like, optional
            How many observations each row stands for.
        groups : str, list of two str, or array_like, optional
            Clusters, in one way or two.
        missing : {"drop", "raise"}
            What to do with rows that lack a value that the model uses.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns: 0 is the caller, 1 its caller, and so on.

        Returns
        -------
        LinearIV
            Call its `fit` method next.
        """
        self = cls._from_formula(locals())
        given = {
            "absorb": absorb,
            "weights": weights,
            "freq_weights": freq_weights,
            "groups": groups,
        }
        self._columns = {k: _names(value) for k, value in given.items() if value is not None}
        return self

    def _prepare(self, sample: Sample) -> None:
        self._regression = regress(sample)
        self._controls = sample.covariates.take(np.arange(0))
        self._columns: dict[str, str | list[str] | None] = {}

    def fit(
        self,
        method: str = "analytic",
        *,
        cov_type: str = "robust",
        small_sample: SmallSample = "auto",
        direct_sign: Any = 0,
        direct_scale: Any = 1,
    ) -> LinearIVResults:
        """Estimate the baseline. Nothing is resampled.

        Parameters
        ----------
        method : {"analytic", "sharp"}
            With several instruments, "analytic" bounds the bias of 2SLS and is never empty.
            "sharp" also asks that every instrument fit the same effect. With one, they agree.
        cov_type : {"robust", "unadjusted"}
            Errors that allow for heteroskedasticity and any clusters, or classical ones.
        small_sample : {"auto", True, False}
            Whether to use a jackknife and a t distribution. "auto" does with fewer than 50
            effective clusters, or where fixed effects would shrink a variance by over 30%.
            Confidence sets, limits and bands are also corrected with few observations to each
            instrument. False gives the standard errors of linearmodels.
        direct_sign : {0, 1, -1} or dict
            The sign of the direct effects, if known: one for all, or by instrument.
        direct_scale : float or dict
            Instrument j's direct effect is at most ``direct * direct_scale[j]``. Give 0 for an
            instrument that is beyond doubt. One that is not named has 1.

        Returns
        -------
        LinearIVResults
        """
        check_choice("method", method, ("analytic", "sharp"))
        if cov_type in ("cluster", "clustered"):
            raise ValueError("Give clusters to the model, as groups=, and leave cov_type as it is.")
        classical = check_choice("cov_type", cov_type, ("robust", "unadjusted")) == "unadjusted"
        regression, small_sample = self._regression, check_small_sample(small_sample)
        if classical and regression.groups:
            raise ValueError("cov_type='unadjusted' would ignore groups. Leave one of them out.")
        box = direct_box(direct_sign, direct_scale, regression.instruments)
        baseline = Baseline.of(regression, box, classical, small_sample)
        if note := baseline.weak_note():
            warn(note, WeakInstrumentWarning)
        moments = baseline.tests.moments
        fit = LinearFit(
            baseline.estimates, moments, baseline, method == "sharp" and moments.count > 1
        )
        asked = Specification(method, cov_type, small_sample, self._columns, self._controls)
        return LinearIVResults(self, fit, asked)


def _names(option: Any) -> str | list[str] | None:
    """Return an option if it names columns, and so can be read again from other data."""
    if isinstance(option, list | tuple) and all(isinstance(item, str) for item in option):
        return list(option)
    return option if isinstance(option, str) else None
