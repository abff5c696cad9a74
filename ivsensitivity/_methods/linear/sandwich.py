"""Covariances of sums of scores: robust, clustered in one or two ways, and jackknifed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.few_rows import warn_if_skewed
from ivsensitivity._core.design.jackknife import Correction, SmallSample, effective_count
from ivsensitivity._core.errors import DataError, SmallSampleWarning, warn
from ivsensitivity._core.input.grouping import group_rows, ranks
from ivsensitivity._methods.linear import absorb
from ivsensitivity._methods.linear.regression import Regression

# Regressors [column, row], and the residual [way of clustering, row] that multiplies them.
Scores = Sequence[tuple[Array, Array]]

# Shares of a variance that fitting takes from the residuals. At the first, a 95% interval covers
# 0.933, which earns a warning. At the second it covers 0.90, and the errors are corrected even
# though they then differ from those that other packages print.
_HIGH_LEVERAGE, _SEVERE_LEVERAGE = 0.125, 0.3
_FEW_ROWS = 20
# A cluster that alone has a value of the instrument holds about half its variance, or more.
_DOMINANT = 0.25
_WHOLE = 1 - 1e-8
_BLOCK = 2**18


def positive_part(matrix: Array) -> Array:
    """Set a symmetric matrix's negative eigenvalues to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def _odds(leverage: Array) -> Array:
    """Return h / (1 - h), or zero for what is fitted exactly and so has no residual."""
    return np.where(leverage < _WHOLE, leverage / (1 - np.minimum(leverage, _WHOLE)), 0)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """How one fit measures sampling error."""

    regression: Regression
    fitted: Array  # the combination of the instruments that matters most, by row
    classical: bool  # whether errors are taken to be independent and of one variance
    correction: Correction
    absorbed: list[Array]  # each unit's leverage from the fixed effects, in each way
    lost: float  # the share of the variance that fitting takes from the residuals
    by_effects: float  # the fixed effects' part of that

    @classmethod
    def choose(
        cls, regression: Regression, direction: Array, classical: bool, small_sample: SmallSample
    ) -> "Sandwich":
        """Count the independent units in effect, and decide whether to correct for them."""
        basis, mass, freq = regression.basis, regression.mass, regression.freq
        fitted, root = direction @ basis[-len(direction) :], np.sqrt(mass)
        absorbed, found = [], []
        for groups in regression.ways:
            if groups is None:
                shares, count = fitted**2, regression.nobs
                effective = effective_count(mass * shares / freq**2, freq)
                dense = shares @ (np.einsum("ji,ji->i", basis, basis) / freq)
            else:
                shares, count = np.bincount(groups, fitted**2), int(groups.max()) + 1
                effective = effective_count(np.bincount(groups, root * np.abs(fitted)) ** 2)
                dense = sum(np.sum(np.bincount(groups, column * fitted) ** 2) for column in basis)
            leverage = absorb.leverage(regression.effects, mass, fitted / root, groups, freq)
            absorbed.append(np.broadcast_to(leverage, shares.shape))
            by_effects = float(shares @ absorbed[-1])
            found.append((effective * (1 - by_effects), count, by_effects, by_effects + dense))
        effective, count = min(found)[:2]
        by_effects, lost = np.max(found, axis=0)[2:]
        if regression.groups:
            needed = lost > _SEVERE_LEVERAGE
            correction = Correction.choose(small_sample, count, effective, True, needed=needed)
        else:
            applied = by_effects > _SEVERE_LEVERAGE if small_sample == "auto" else small_sample
            effective = regression.nobs - regression.rank + 1 if classical else effective
            correction = Correction(count, effective, bool(applied), False)
        if small_sample == "auto" and not correction.applied:
            _warn_if_narrow(correction, lost)
        if small_sample is not False:
            _warn_if_skewed(regression, fitted)
        return cls(regression, fitted, classical, correction, absorbed, float(lost), by_effects)

    def corrected(self) -> "Sandwich":
        """Return the same with the correction applied."""
        correction = replace(self.correction, applied=True)
        return self if self.correction.applied else replace(self, correction=correction)

    @cached_property
    def residuals(self) -> Array:
        """The outcome's and the treatment's residuals, ``[variable, way, row]``."""
        return self.held_out(self.regression.basis, self.regression.residuals, check=True)

    def held_out(self, basis: Array, residuals: Array, check: bool = False) -> Array:
        """Return residuals ``[variable, way, row]`` from a regression on ``basis``.

        Under the correction each unit's are those of a fit without it, so that their sandwich is
        the jackknife. Absorbed effects are not fitted again: their leverage is undone instead.
        """
        regression = self.regression
        if self.classical or not self.correction.applied:
            return np.broadcast_to(
                residuals[:, None], (len(residuals), len(self.absorbed), basis.shape[1])
            )
        if not regression.effects:
            basis = np.vstack([np.sqrt(regression.mass), basis])
        ways = []
        for groups, absorbed in zip(regression.ways, self.absorbed, strict=True):
            if groups is None:
                leverage = np.einsum("ji,ji->i", basis, basis) / regression.freq
                held, count = residuals * (1 + _odds(leverage)), regression.nobs
                unseen = np.sum(self.fitted[leverage >= _WHOLE] ** 2)
            else:
                held, unseen = self._by_cluster(basis, residuals, groups)
                absorbed, count = absorbed[groups], len(absorbed)
                if check and self._rests_on_one(groups):
                    unseen = 1.0
            if check and unseen > 0.5:
                unit = "cluster" if regression.groups else "observation"
                finer = "If it is assigned to smaller units, cluster by those. " * (
                    unit == "cluster"
                )
                raise DataError(
                    f"A value of the instrument {regression.info.instrument} occurs in a single "
                    f"{unit}, so its effect cannot be told from that {unit}'s own luck, and no "
                    f"standard error is valid. {finer}For the estimates alone, use "
                    "fit(small_sample=False) and ignore the standard errors."
                )
            ways.append(held * np.sqrt((1 + _odds(absorbed)) * (count - 1) / count))
        return np.stack(ways, axis=1)

    def _rests_on_one(self, groups: Array) -> bool:
        """Whether, without one cluster, the fixed effects and controls absorb the instrument."""
        regression, shares = self.regression, np.bincount(groups, self.fitted**2)
        if not regression.effects or shares.max() < _DOMINANT:
            return False
        rest = groups != shares.argmax()
        root = np.sqrt(regression.mass[rest])
        columns = (
            np.vstack([regression.basis[: len(regression.terms)], self.fitted])[:, rest] / root
        )
        absorb.demean(columns, [ranks(levels[rest])[0] for levels in regression.effects], root**2)
        controls, fitted = columns[:-1] * root, columns[-1] * root
        _, singular, axes = np.linalg.svd(controls, full_matrices=False)
        left = fitted @ fitted - np.sum((axes[singular > 1e-8] @ fitted) ** 2)
        return bool(left < 1e-10 * shares.max())

    def _by_cluster(self, basis: Array, residuals: Array, groups: Array) -> tuple[Array, float]:
        """Hold out each cluster. Also return the instrument's share that is fitted exactly."""
        order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
        held, starts, unseen = residuals.copy(), np.cumsum(sizes) - sizes, 0.0
        for size in np.unique(sizes):  # clusters of one size are solved together
            rows = order[starts[sizes == size, None] + np.arange(size)]
            vectors, values, _ = np.linalg.svd(basis.T[rows], full_matrices=False)
            parts = np.einsum("vgi,gij->vgj", residuals[:, rows], vectors) * _odds(values**2)
            held[:, rows] += np.einsum("vgj,gij->vgi", parts, vectors)
            along = np.einsum("gi,gij->gj", self.fitted[rows], vectors)
            unseen += float(np.sum(along[values**2 >= _WHOLE] ** 2))
        return held, unseen

    def _totals(self, scores: Scores, way: int, groups: Array | None) -> Iterator[Array]:
        """Yield blocks ``[score, unit]`` whose outer products sum to the covariance."""
        freq = self.regression.freq
        if groups is not None:
            yield np.array([np.bincount(groups, x * e[way]) for xs, e in scores for x in xs])
            return
        step = max(_BLOCK // sum(len(xs) for xs, _ in scores), 2000)
        for start in range(0, len(freq), step):
            rows = slice(start, start + step)
            root = np.sqrt(freq[rows])
            yield np.vstack([xs[:, rows] * (e[way, rows] / root) for xs, e in scores])

    def covariance(self, scores: Scores, definite: bool = True) -> Array:
        """Return the covariance of the scores' sums.

        Two-way clustering can give negative variances. With ``definite`` none is left in any
        direction, and otherwise none on the diagonal.
        """
        regression = self.regression
        if self.classical:
            size = regression.nobs - regression.rank * self.correction.applied
            return (
                np.block([[x @ z.T * (e[0] @ u[0]) for z, u in scores] for x, e in scores]) / size
            )

        def summed(way: int, groups: Array | None) -> Array:
            return np.asarray(sum(block @ block.T for block in self._totals(scores, way, groups)))

        ways = [summed(*pair) for pair in enumerate(regression.ways)]
        if len(ways) == 1:
            return ways[0]
        both = summed(0, group_rows(regression.groups, len(self.fitted))[0])
        total = ways[0] + ways[1] - both  # Cameron, Gelbach and Miller (2011)
        least = np.linalg.eigvalsh(total)[0] if definite else np.diag(total).min()
        if least >= -1e-12 * np.trace(both) and not self.correction.applied:
            return total
        # Neither way of clustering may lower a variance.
        return both + sum(positive_part(way - both) for way in ways)

    def steadiness(self, regressors: Array, residual: Array) -> float:
        """Return the degrees of freedom of the scores' covariance, from their fourth moments.

        They are those of the Wishart distribution with the same total variance. The result is 0
        if the scores hardly vary in some direction, as when one row has a dummy to itself.
        """
        regression, count, found = self.regression, len(regressors), []
        scores = [(regressors, residual[None])]
        for groups in regression.ways:
            total = sum(block @ block.T for block in self._totals(scores, 0, groups))
            values, vectors = np.linalg.eigh(total)
            if values[0] <= 0.01 * (residual @ residual) / regression.nobs:
                return 0.0
            whiten = (vectors / np.sqrt(values)).T
            blocks = self._totals(scores, 0, groups)
            shares = np.concatenate([np.sum((whiten @ block) ** 2, axis=0) for block in blocks])
            copies = regression.freq if groups is None else np.ones(len(shares))
            variance = np.sum(shares**2 / copies) - count / copies.sum()
            found.append(count * (count + 1) / max(variance, 1e-12))
        return float(min(found))


def _warn_if_narrow(correction: Correction, lost: float) -> None:
    if correction.effective < _FEW_ROWS:
        cause = f"The estimate rests on {correction.effective:.0f} observations in effect"
    elif lost > _HIGH_LEVERAGE:
        cause = f"The controls and fixed effects fit {lost:.0%} of the noise that matters"
    else:
        return
    warn(
        f"{cause}, so the standard errors and conf_int() tend to be too narrow. "
        "fit(small_sample=True) corrects them; conf_set, limits and bands are corrected already.",
        SmallSampleWarning,
    )


def _warn_if_skewed(regression: Regression, fitted: Array) -> None:
    """Check the outcome, taking the rows above and below the instrument's mean as two arms."""
    mass, freq = regression.mass, regression.freq
    share = np.sqrt(mass) * fitted / freq
    shares = np.maximum([-share, share], 0).T
    name, residual = regression.info.outcome, regression.residuals[0] / np.sqrt(mass)
    warn_if_skewed(shares / (freq @ shares), freq, regression.outcome, mass, name, residual)
