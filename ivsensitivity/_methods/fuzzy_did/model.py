"""The fuzzy difference-in-differences model."""

from typing import Any, Self

from patsy import EvalEnvironment

from ivsensitivity._core.base.model import Model
from ivsensitivity._core.design.jackknife import SmallSample
from ivsensitivity._core.input.sample import Kinds, Sample
from ivsensitivity._methods.fuzzy_did.fit import fit_did
from ivsensitivity._methods.fuzzy_did.results import FuzzyDiDResults
from ivsensitivity._methods.fuzzy_did.tuning import DiDOptions
from ivsensitivity._methods.fuzzy_did.two_periods import two_periods


class FuzzyDiD(Model):
    """Treatment effects when an exposure shifts take-up between two periods.

    The exposure need not be independent of the outcomes. It is enough that, without it, take-up
    and outcomes would have moved in parallel at every level of exposure.

    Parameters
    ----------
    endog, treatment : array_like
        The outcome and the binary treatment.
    instrument : array_like
        The exposure, binary or numeric. It is recorded in both periods, and in force only in the
        later one.
    exog : array_like, optional
        Covariates.
    time : array_like
        The period: two values, of which the larger is the later.
    entity : array_like, optional
        The unit, in a two-period panel. Omit it for repeated cross-sections.
    weights, freq_weights, groups, missing, adjust
        See `from_formula`.

    References
    ----------
    Picchetti, P. (2025). Essays in Instrumental Variables. Doctoral thesis, Insper. Chapter 1.

    Examples
    --------
    >>> import ivsensitivity as ivs
    >>> data = ivs.datasets.simulate_fuzzy_did(20_000, rng=0)
    >>> res = ivs.FuzzyDiD.from_formula("y ~ [d ~ z]", data, time="post").fit()
    >>> list(res.mte(at=[0.25, 0.75]).columns)
    ['propensity', 'mte']
    """

    _kinds = Kinds(instrument="numeric")

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        instrument: Any,
        exog: Any = None,
        *,
        time: Any,
        entity: Any = None,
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
        time: Any,
        entity: Any = None,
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
            ``"y ~ [d ~ z] + x1 + x2"``, where ``z`` is the exposure. Covariates enter linearly.
        data : DataFrame, polars or pyarrow table, or dict of arrays
            A row per unit and period. The data are never changed.
        time : str or array_like
            The period: two numbers, dates or ordered categories, or "pre" and "post".
        entity : str or array_like, optional
            The unit, in a two-period panel. Units that are seen once are left out, with a warning.
        weights : str or array_like, optional
            Sampling weights.
        freq_weights : str or array_like, optional
            How many observations each row stands for; in a panel, how many entities.
        groups : str or array_like, optional
            Clusters, usually the level at which exposure varies. A panel's default is the entity.
        missing : {"drop", "raise"}
            What to do with rows that lack a value that the model uses.
        adjust : {"auto", "logit"}
            The model of take-up in each period: linear, or a logit as in Picchetti's application.
            Under a logit the curve is the control function's. The Wald ratios do not change.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns: 0 is the caller, 1 its caller, and so on.

        Returns
        -------
        FuzzyDiD
        """
        return cls._from_formula(locals())

    def _prepare(self, sample: Sample, adjust: str) -> None:
        if adjust not in ("auto", "logit"):
            raise ValueError(
                f"FuzzyDiD has no adjust={adjust!r}: take-up is linear ('auto') or a 'logit'. "
                "For cells, interact the covariates in the formula, as in C(a):C(b)."
            )
        if "time" not in sample.extra:
            raise TypeError("FuzzyDiD needs time, the period of each row.")
        self._data, self._logit = two_periods(sample), adjust == "logit"

    def fit(
        self,
        *,
        basis: str = "polynomial",
        degree: int | tuple[int, int] | None = None,
        knots: int | None = None,
        trim: float = 0.01,
        control_degree: int = 1,
        cutoff: float | None = None,
        small_sample: SmallSample = "auto",
    ) -> FuzzyDiDResults:
        """Estimate the marginal treatment effect and the four average effects.

        Parameters
        ----------
        basis : {"polynomial", "spline"}
            The sieve's functions of the exposure.
        degree : int or (int, int), optional
            Their degree, or the first stage's and the outcome's. The curve is a ratio of
            derivatives, so 1 makes it flat. By default cross-validation chooses both.
        knots : int, optional
            The number of a spline's interior knots, placed at quantiles. The default is 1.
        trim : float
            The share cut from each tail of each period's exposure to find the common support,
            which the curve, ``control_function`` and ``ripw`` use. A binary exposure is not cut.
        control_degree : int
            The degree of the control function's marginal treatment effect in the propensity, from
            0 (no selection on unobservables) to 4.
        cutoff : float, optional
            Rows with an exposure up to this are the control group of ``tc_wald``. The default is
            the median, or the lower value of a binary exposure.
        small_sample : {"auto", True, False}
            Whether to use a jackknife and a t distribution. "auto" does with fewer than 50
            effective clusters (100 for a many-valued exposure that varies by cluster), or with many
            covariates that are constant within clusters.

        Returns
        -------
        FuzzyDiDResults
        """
        options = DiDOptions.of(
            basis, degree, knots, trim, control_degree, cutoff, small_sample, self._logit
        )
        return FuzzyDiDResults(self, fit_did(self._data, options))
