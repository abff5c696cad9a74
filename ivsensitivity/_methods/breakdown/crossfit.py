"""A first step of cross-fitted scikit-learn estimators, with the doubly robust score."""

import inspect
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit

from ivsensitivity._core.aliases import Array, Seed
from ivsensitivity._core.design.adjustment import FALLBACK_SHARE, Adjustment, Learner
from ivsensitivity._core.design.basis import CovariateBasis
from ivsensitivity._core.design.design import Design, build_design
from ivsensitivity._core.design.table import Table, sum_by
from ivsensitivity._core.errors import DataError, check_count
from ivsensitivity._core.inference.resampling import generator_of
from ivsensitivity._core.input.covariates import Covariates
from ivsensitivity._core.input.sample import Sample

_FOLD = "(fold)"  # a factor that is in no term, so that it follows its rows through trimming
_CLIP = 0.01
_MOST_CLASSES = 50
_STRATA, _ROWS_IN_STRATUM = 10, 50


def _standardised(columns: Array) -> Array:
    spread = columns.std(axis=0)
    return (columns - columns.mean(axis=0)) / np.where(spread > 0, spread, 1)


@dataclass(eq=False)
class CrossFitAdjustment(Adjustment):
    """Propensities, and predictions ``[arm, cell, (outcome, treatment)]``, from other folds."""

    table: Table
    propensity: Array
    predicted: Array
    kind = "cross-fitted"

    def _ratio(self, arm: int) -> Array:
        chance = (self.propensity if arm else 1 - self.propensity)[self.table.cell]
        return (self.table.instrument == arm) / chance

    def arm_mean(self, values: Array, arm: int) -> tuple[Array, Array]:
        """See `Adjustment.arm_mean`. It is augmented inverse probability weighting.

        A column is predicted through its regression on the outcome and the treatment, which for
        those two is the learners' own prediction.
        """
        table, ratio = self.table, self._ratio(arm)
        seen = np.column_stack([table.outcome, table.treatment])
        weight = table.mass * (ratio > 0) / (table.mass @ (ratio > 0))
        centre, root = weight @ seen, np.sqrt(weight)[:, None]
        scale = np.ptp(seen, axis=0)
        slopes = np.linalg.lstsq(root * (seen - centre) / scale, root * values, rcond=1e-9)[0]
        fitted = weight @ values + (self.predicted[arm, table.cell] - centre) / scale @ slopes
        scores = fitted + ratio[:, None] * (values - fitted)
        mean = table.mass @ scores
        return mean, scores - mean

    def reweight(self, mass: Array) -> Array:
        """See `Adjustment.reweight`. Weights are rescaled within strata of the propensity."""
        table, propensity = self.table, self.propensity[self.table.cell]
        # Cuts at quantiles of where the arms overlap leave both in every stratum.
        overlap = np.sort(propensity[table.instrument == (table.mass @ table.instrument < 0.5)])
        count = int(np.clip(len(overlap) // _ROWS_IN_STRATUM, 1, _STRATA))
        stratum = np.searchsorted(overlap[len(overlap) * np.arange(1, count) // count], propensity)
        place = 2 * stratum + table.instrument
        mass = mass + FALLBACK_SHARE * table.mass
        weight = mass * (self._ratio(0) + self._ratio(1))
        weight *= (
            sum_by(mass, stratum, count)[..., stratum]
            / sum_by(weight, place, 2 * count)[..., place]
        )
        return weight / sum_by(weight, table.instrument, 2)[..., table.instrument]

    def turned(self, table: Table) -> "CrossFitAdjustment":
        """See `Adjustment.turned`."""
        return CrossFitAdjustment(table, 1 - self.propensity, self.predicted[::-1])

    def predictions(self) -> CovariateBasis:
        """Return what the learners found, as regressors for a variable's location and spread."""
        columns = _standardised(np.column_stack([*self.predicted, logit(self.propensity)]))
        return CovariateBasis(np.column_stack([np.ones(len(columns)), columns]))


@dataclass(frozen=True)
class CrossFit(Learner):
    """A value of ``adjust`` for `IVBreakdown`: any scikit-learn estimators, cross-fitted.

    Each row's propensity, mean outcome and mean treatment come from estimators fitted on the other
    folds. Estimates and bounds use scores that are insensitive to small errors in them.
    Propensities are kept within [0.01, 0.99].

    Parameters
    ----------
    propensity : estimator
        A classifier or regressor for the instrument, and for a binary treatment in each arm.
    outcome : estimator
        A regressor for the outcome in each arm, and for an ordered treatment. A classifier serves
        for variables with few values.
    folds : int
        How many folds. A cluster is never split.
    rng : int or numpy.random.Generator, optional
        Seeds the folds, and any estimator whose ``random_state`` is None. For an integer the folds
        are those of ``KFold(folds, shuffle=True, random_state=rng)`` on the rows used, or on the
        clusters.

    References
    ----------
    Chernozhukov, V., D. Chetverikov, M. Demirer, E. Duflo, C. Hansen, W. Newey and J. Robins
    (2018), "Double/Debiased Machine Learning for Treatment and Structural Parameters", The
    Econometrics Journal 21(1).
    """

    _: KW_ONLY
    propensity: Any
    outcome: Any
    folds: int = 5
    rng: Seed = 0

    def __post_init__(self) -> None:
        check_count("folds", self.folds, 2, 100)
        for name in ("propensity", "outcome"):
            given = getattr(self, name)
            if isinstance(given, type) or not all(
                hasattr(given, m) for m in ("fit", "predict", "get_params")
            ):
                raise TypeError(
                    f"CrossFit's {name} must be a scikit-learn estimator, such as "
                    f"RandomForestRegressor(), not {given!r}. If need be, pip install scikit-learn."
                )
        generator = generator_of(self.rng)
        if not (isinstance(self.rng, int | np.integer) and self.rng < 2**32):
            object.__setattr__(self, "rng", int(generator.integers(2**32)))

    def _predict(
        self,
        name: str,
        features: Array,
        values: Array,
        weight: Array | None,
        rows: Array,
        new: Array,
    ) -> Array:
        """Fit a copy of one estimator on ``rows``, and return its means at ``new``."""
        from sklearn.base import clone, is_classifier
        from sklearn.pipeline import Pipeline

        classes, target = np.unique(values[rows], return_inverse=True)
        if len(classes) == 1:
            return np.full(len(features[new]), float(classes[0]))
        estimator = clone(getattr(self, name))
        unseeded = [
            k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None
        ]
        estimator.set_params(**dict.fromkeys(unseeded, self.rng))
        options = {}
        if weight is not None:
            prefix, last = "", estimator
            while isinstance(last, Pipeline):
                prefix, last = f"{prefix}{last.steps[-1][0]}__", last.steps[-1][1]
            arguments = inspect.signature(last.fit).parameters.values()
            if not any(a.name == "sample_weight" or a.kind == a.VAR_KEYWORD for a in arguments):
                raise ValueError(
                    f"CrossFit's {name}, {type(last).__name__}, does not take sample_weight, which "
                    "weights and freq_weights need. Choose an estimator that does."
                )
            options[f"{prefix}sample_weight"] = weight[rows]
        if not is_classifier(estimator):
            return np.ravel(
                estimator.fit(features[rows], values[rows], **options).predict(features[new])
            )
        if len(classes) > _MOST_CLASSES or not hasattr(estimator, "predict_proba"):
            raise ValueError(
                f"CrossFit's {name} is a classifier, which needs predict_proba and a variable with "
                f"at most {_MOST_CLASSES} values; this one has {len(classes):,}. Pass a regressor."
            )
        return (
            estimator.fit(features[rows], target, **options).predict_proba(features[new]) @ classes
        )

    def adjustment(self, table: Table, covariates: Covariates) -> CrossFitAdjustment:
        """Fit the estimators. The models call this."""
        features, fold = (
            np.ascontiguousarray(covariates.design()[0][:, 1:]),
            covariates.factors[_FOLD],
        )
        weight = table.mass * table.nobs
        weights = None if np.allclose(weight, 1) else weight
        propensity, predicted = np.empty(len(fold)), np.empty((2, len(fold), 2))
        is_binary = np.isin(table.treatment, (0, 1)).all()
        variables = [
            ("outcome", table.outcome),
            ("propensity" if is_binary else "outcome", table.treatment),
        ]
        for k in np.unique(fold):
            new = fold == k
            for arm in (0, 1):
                rows = ~new & (table.instrument == arm)
                if not rows.any():
                    raise DataError(
                        "One value of the instrument lies wholly in one of CrossFit's folds, so "
                        "nothing is left to predict it from. Use adjust='logit'."
                    )
                for column, (name, values) in enumerate(variables):
                    predicted[arm, new, column] = self._predict(
                        name, features, values, weights, rows, new
                    )
            propensity[new] = self._predict(
                "propensity", features, table.instrument, weights, ~new, new
            )
        if not (np.isfinite(propensity).all() and np.isfinite(predicted).all()):
            raise DataError("CrossFit's estimators predicted NaN or infinity. Choose others.")
        return CrossFitAdjustment(table, np.clip(propensity, _CLIP, 1 - _CLIP), predicted)


def _in_folds(sample: Sample, learner: CrossFit) -> Sample:
    """Return the sample with each row a cell of its own, marked with its fold."""
    from sklearn.model_selection import KFold

    if not sample.covariates.terms:
        raise ValueError("CrossFit needs covariates to learn from. Add some, or leave out adjust.")
    rows, freq = np.arange(len(sample.cell)), sample.freq
    if freq is not None and sample.groups is None:  # the copies of one row are independent
        counts = generator_of(learner.rng).multinomial(
            freq.astype(np.int64), np.full(learner.folds, 1 / learner.folds)
        )
        rows, fold = np.nonzero(counts)
        freq = counts[rows, fold]
    else:
        unit = rows if sample.groups is None else sample.groups
        folds = np.empty(unit.max() + 1, dtype=np.int64)
        if len(folds) < learner.folds:
            what = "rows" if sample.groups is None else "clusters"
            raise DataError(
                f"folds={learner.folds} is more than the {len(folds)} {what}. Use fewer folds."
            )
        for k, (_, held) in enumerate(
            KFold(learner.folds, shuffle=True, random_state=learner.rng).split(folds)
        ):
            folds[held] = k
        fold = folds[unit]
    covariates = sample.covariates.take(sample.cell[rows])
    names = "outcome", "treatment", "instrument", "weight", "groups"
    columns = {
        name: values[rows] for name in names if (values := getattr(sample, name)) is not None
    }
    covariates = replace(covariates, factors=covariates.factors | {_FOLD: fold})
    return replace(sample, **columns, freq=freq, cell=np.arange(len(rows)), covariates=covariates)


def cross_fitted(sample: Sample, learner: CrossFit, trim: float | None) -> Design:
    """Split the sample into folds, and run the first step on them."""
    design = build_design(_in_folds(sample, learner), learner, trim, learners=True)
    factors = {name: value for name, value in design.covariates.factors.items() if name != _FOLD}
    return replace(design, covariates=replace(design.covariates, factors=factors))
