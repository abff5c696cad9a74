"""What every model shares: the two constructors, and the names that statsmodels reads."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeVar

from patsy import EvalEnvironment

from ivsensitivity._core.design.design import Design, build_design
from ivsensitivity._core.input.reading import caller_namespace, read_arrays, read_formula
from ivsensitivity._core.input.sample import BINARY, Kinds, Sample

_ARRAYS = ("endog", "treatment", "instrument", "exog")
_READ = ("missing", "weights", "freq_weights", "groups", "absorb", "entity", "time", "propensity")


def _sorted_options(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split a constructor's options into the reader's and the model's own."""
    used = {*_ARRAYS, *_READ, "self", "cls", "__class__", "formula", "data", "eval_env"}
    options = {name: value for name, value in arguments.items() if name in _READ}
    return options, {name: value for name, value in arguments.items() if name not in used}


class Model:
    """The attributes of any model.

    Attributes
    ----------
    formula : str or None
        The formula, if the model was made from one.
    endog_names : str
        The outcome's name.
    exog_names : list of str
        The names of the fitted parameters, as statsmodels' ``summary_col`` expects.
    """

    formula: str | None = None
    endog_names: str
    exog_names: list[str]
    _kinds: ClassVar[Kinds] = BINARY

    def _from_arrays(self, arguments: Mapping[str, Any]) -> None:
        """Construct the model. ``arguments`` are the ``locals()`` of its ``__init__``."""
        arrays = [arguments.get(name) for name in _ARRAYS]
        options, settings = _sorted_options(arguments)
        sample = read_arrays(*arrays, kinds=self._kinds, **options)
        self.endog_names = sample.info.outcome
        self._prepare(sample, **settings)

    @classmethod
    def _from_formula(cls, arguments: Mapping[str, Any]) -> Self:
        """Create the model. ``arguments`` are the ``locals()`` of its ``from_formula``."""
        formula, caller = arguments["formula"], caller_namespace(arguments["eval_env"])
        options, settings = _sorted_options(arguments)
        sample = read_formula(formula, arguments["data"], caller, kinds=cls._kinds, **options)
        return model_from_sample(cls, sample, formula, **settings)

    # Takes the sample, and by name each option of the constructors that the reader does not.
    _prepare: Callable[..., None]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula or self.endog_names}>"


class TableModel(Model):
    """A model whose results depend on the rows only through a table of weighted counts."""

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        instrument: Any,
        exog: Any = None,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
        adjust: str = "auto",
        trim: float | None = None,
    ) -> None:
        self._from_arrays(locals())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        groups: Any = None,
        missing: str = "drop",
        adjust: str = "auto",
        trim: float | None = None,
        eval_env: int | EvalEnvironment = 0,
    ) -> Self:
        """Create the model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ [d ~ z] + x1 + x2"``, or ``"y ~ [d] + x1 + x2"`` in a model without an
            instrument. Every term is a patsy term.
        data : DataFrame, polars or pyarrow table, or dict of arrays
            The data. They are never changed.
        weights : str or array_like, optional
            Sampling weights.
        freq_weights : str or array_like, optional
            How many observations each row stands for.
        groups : str or array_like, optional
            Clusters, for standard errors and resampling.
        missing : {"drop", "raise"}
            What to do with rows that lack a value that the model uses.
        adjust : {"auto", "cells", "logit", "spline"}
            How covariates enter: each distinct value is a cell, or a logit on the terms, or a logit
            on splines of the continuous covariates and dummies of the others. "auto" takes cells
            unless over 5% of the sample is in cells with fewer than 10 observations in an arm.
        trim : float, optional
            Leave out rows whose propensity is below ``trim`` or above ``1 - trim``.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns: 0 is the caller, 1 its caller, and so on.

        Returns
        -------
        model
            Call its ``fit`` method next.
        """
        return cls._from_formula(locals())

    def _prepare(self, sample: Sample, adjust: str, trim: float | None) -> None:
        self._setup(build_design(sample, adjust, trim))

    def _setup(self, design: Design) -> None:
        """Keep the design. A subclass checks or orients it here."""
        self._design = design
        self.endog_names = design.info.outcome


A = TypeVar("A", bound=Model)
M = TypeVar("M", bound=TableModel)


def model_from_sample(cls: type[A], sample: Sample, formula: str | None, **settings: Any) -> A:
    """Build a model on a sample that is read already."""
    self = cls.__new__(cls)
    self.formula, self.endog_names = formula, sample.info.outcome
    self._prepare(sample, **settings)
    return self


def model_of(cls: type[M], design: Design, formula: str | None = None) -> M:
    """Build a model on a design that is ready, so that several models can share one."""
    self = cls.__new__(cls)
    self.formula = formula
    self._setup(design)
    return self
