"""The model of dynamic treatment effects in a panel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

from patsy import EvalEnvironment

from ivsensitivity._core.base.model import Model
from ivsensitivity._core.design.jackknife import SmallSample, check_small_sample
from ivsensitivity._core.design.panel import Panel, linear_covariates
from ivsensitivity._core.errors import check_choice, check_count
from ivsensitivity._core.input.sample import Sample
from ivsensitivity._methods.dynamic_iv.fit import DynamicFit
from ivsensitivity._methods.dynamic_iv.propensity import (
    HISTORY,
    estimate_propensity,
    known_propensity,
    search_lags,
)
from ivsensitivity._methods.dynamic_iv.results import DynamicIVResults
from ivsensitivity._methods.dynamic_iv.windows import MAX_LAG

_MOST_AUTOMATIC_LAGS = 4


class DynamicIV(Model):
    """Effects of treatment paths in a panel, with a binary instrument and treatment each period.

    Past treatments may affect today's outcome, and the instrument may be serially correlated. It
    must be random given the past, and must move only its own period's treatment.

    Parameters
    ----------
    endog, treatment, instrument : array_like
        The outcome, the binary treatment and the binary instrument.
    exog : array_like, optional
        Covariates on which the instrument's probability depends.
    entity, time : array_like
        The unit and the period of each row, in any order.
    propensity : array_like, optional
        The known probability that the instrument is 1, given the past.
    weights, freq_weights, groups, missing, adjust
        See `from_formula`.

    References
    ----------
    Picchetti, P. (2025). Essays in Instrumental Variables. Doctoral thesis, Insper. Chapter 2.

    Examples
    --------
    >>> import ivsensitivity as ivs
    >>> data = ivs.datasets.simulate_dynamic_iv(20_000, rng=0)
    >>> res = ivs.DynamicIV.from_formula("y ~ [d ~ z]", data, entity="unit", time="period").fit()
    >>> round(res.effect(path=(1, 1), versus=(0, 0)).estimate, 1)
    1.5
    """

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        instrument: Any,
        exog: Any = None,
        *,
        entity: Any,
        time: Any,
        propensity: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
        adjust: str = "auto",
    ) -> None:
        self._from_arrays(locals())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Any,
        time: Any,
        propensity: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
        adjust: str = "auto",
        eval_env: int | EvalEnvironment = 0,
    ) -> Self:
        """Create the model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ [d ~ z] + x1 + x2"``. Covariates enter the instrument's propensity, and must be
            settled before that period's instrument is.
        data : DataFrame, polars or pyarrow table, or dict of arrays
            A row per unit and period, in any order. The data are never changed.
        entity : str or array_like
            The unit.
        time : str or array_like
            The period: numbers, dates or ordered categories.
        propensity : str or array_like, optional
            The known probability that the row's instrument is 1, given the past. By default it is
            estimated.
        weights : str or array_like, optional
            Sampling weights. A window of periods takes the weight of its last row.
        freq_weights : str or array_like, optional
            How many entities each one stands for.
        groups : str or array_like, optional
            Clusters of entities. By default each entity is a cluster.
        missing : {"drop", "raise"}
            What to do with rows that lack a value that the model uses. A dropped row is a gap.
        adjust : {"auto", "cells", "logit", "probit"}
            How the propensity is estimated: within cells of period, history and covariates, or by
            a model with period effects. "auto" takes cells if they are well filled, else logit.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns: 0 is the caller, 1 its caller, and so on.

        Returns
        -------
        DynamicIV
        """
        return cls._from_formula(locals())

    def _prepare(self, sample: Sample, adjust: str) -> None:
        if not {"entity", "time"} <= sample.extra.keys():
            raise TypeError("DynamicIV needs entity and time, the unit and period of each row.")
        self._adjust = check_choice("adjust", adjust, ("auto", "cells", "logit", "probit"))
        if "propensity" in sample.extra and adjust != "auto":
            raise ValueError(
                f"A known propensity leaves nothing for adjust={adjust!r} to estimate."
            )
        panel = Panel.of(sample)
        sample, self._covariates = linear_covariates(panel.sample)
        self._panel, self._units = replace(panel, sample=sample), panel.units()

    def fit(
        self,
        *,
        lags: int | None = None,
        history: str | Sequence[str] | None = None,
        burn_in: int = 0,
        small_sample: SmallSample = "auto",
    ) -> DynamicIVResults:
        """Estimate the instrument's propensity and the effect at lag 0.

        Parameters
        ----------
        lags : int, optional
            How many past periods the propensity depends on. The default starts at 1 and rises, to
            at most 4, while further lags of the instrument predict it at the 0.1% level.
        history : str or sequence of str, optional
            Whose lags it depends on besides the instrument's: any of "treatment", "outcome" and
            "covariates".
        burn_in : int
            How many of the first periods serve only as history. Set it to ``lags`` if the
            instrument was already at work before the panel began.
        small_sample : {"auto", True, False}
            Whether to use a jackknife and a t distribution. "auto" does with fewer than 50
            effective clusters, or few clusters to an arm of a cell.

        Returns
        -------
        DynamicIVResults
        """
        panel, units = self._panel, self._units
        last, weights = len(panel.labels) - 1, units.copies @ units.matrix
        small_sample = check_small_sample(small_sample)
        burn_in = check_count("burn_in", burn_in, 0, last)
        if "propensity" in panel.sample.extra:
            if lags is not None or history is not None:
                raise ValueError(
                    "lags and history shape an estimated propensity; this one is known."
                )
            propensity = known_propensity(panel, burn_in)
        else:
            given = ["instrument", *([history] if isinstance(history, str) else history or [])]
            names = tuple(dict.fromkeys(check_choice("history", name, HISTORY) for name in given))
            if "covariates" in names and not panel.sample.info.covariates:
                raise ValueError("history='covariates' needs covariates in the model.")
            tried = range(min(1, last), min(_MOST_AUTOMATIC_LAGS, last) + 1)
            if lags is not None:
                if check_count("lags", lags, 0, MAX_LAG) > last:
                    raise ValueError(
                        f"lags={lags} is longer than the panel of {last + 1} period(s)."
                    )
                tried = range(lags, lags + 1)
            options: dict[str, Any] = {"adjust": self._adjust, "history": names, "burn_in": burn_in}
            estimate = partial(estimate_propensity, panel, self._covariates, weights, **options)
            propensity = search_lags(estimate, tried, panel, units)
        units = propensity.corrected(panel, units, small_sample)
        omitted = propensity.omitted(panel, units, weights)
        fit = DynamicFit(panel, self._covariates, units, weights, burn_in, propensity, omitted)
        return DynamicIVResults(self, fit)
