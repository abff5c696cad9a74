"""Logits for the treatment in each arm, and for the outcome's layers in each arm and treatment."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.adjustment import LogitAdjustment
from ivsensitivity._core.design.logit import fit_logit

LAYERS = 16
_CERTAIN = 40.0  # an index whose probability is 1 to double precision


def _knots(outcome: Array, mass: Array) -> Array:
    """Return every value of an outcome in [0, 1], or its quantiles if there are many."""
    values, position = np.unique(outcome, return_inverse=True)
    if len(values) > LAYERS + 1:
        levels = np.arange(1, LAYERS) / LAYERS - 1e-12
        inner = np.searchsorted(np.cumsum(np.bincount(position, mass)), levels)
        values = values[[0, *inner, -1]]
    return np.unique(np.append(values, [0.0, 1.0]))


@dataclass(frozen=True)
class Fits:
    """Logits of several responses on the same entries of a table."""

    rows: Array
    params: Array  # [response, column]
    bread: Array  # [response, column, column]; zero where a response is constant


class OutcomeModel:
    """A model for P(D = d, Y above a layer | Z = z, X), on the first step's basis.

    A layer's response is the part of it that lies below the outcome, so that layers add up to the
    mean. ``treatment[z]`` and ``outcome[z][d]`` hold the fits.
    """

    def __init__(self, adjustment: LogitAdjustment, outcome: Array) -> None:
        self.adjustment, self.scaled = adjustment, outcome
        table = adjustment.table
        self._knots = _knots(outcome, table.mass)
        self.thickness = np.diff(self._knots)
        arms = [table.instrument == z for z in (0, 1)]
        self.treatment = [self._fit(np.flatnonzero(arm), False) for arm in arms]
        self.outcome = [
            [self._fit(np.flatnonzero(arm & (table.treatment == d)), True) for d in (0, 1)]
            for arm in arms
        ]

    def responses(self, rows: Array, layers: bool) -> Iterator[Array]:
        """Yield each layer's response on these entries, or else just the treatment."""
        if not layers:
            yield self.adjustment.table.treatment[rows].astype(float)
            return
        for knot, thickness in zip(self._knots, self.thickness, strict=False):
            yield np.clip((self.scaled[rows] - knot) / thickness, 0, 1)

    def _fit(self, rows: Array, layers: bool) -> Fits:
        table = self.adjustment.table
        basis, mass = self.adjustment.basis[table.cell[rows]], table.mass[rows]
        size = basis.shape[1]
        params, bread, start = [], [], None
        for response in self.responses(rows, layers):
            if (response == 1).all() or not response.any():
                params.append(np.eye(size)[0] * (_CERTAIN if response.any() else -_CERTAIN))
                bread.append(np.zeros((size, size)))
                continue
            logit = fit_logit(basis, response, mass, start)
            params.append(logit.params)
            bread.append(logit.bread)
            # The layer below is a good start, unless it was separated.
            start = logit.params if np.abs(logit.params).max() < 8 else None
        return Fits(rows, np.array(params), np.array(bread))

    def chances(self, cells: slice) -> tuple[Array, Array]:
        """Return P(D=1) ``[z, 1, cell]`` and P(above) ``[z, d, layer, cell]`` in some cells."""
        basis = self.adjustment.basis[cells].T
        treated = np.array([fits.params for fits in self.treatment]) @ basis
        above = np.array([[fits.params for fits in arm] for arm in self.outcome]) @ basis
        return expit(treated), expit(above)

    def influence(self, fits: Fits, gradient: Array, layers: bool) -> Array:
        """Return the influence ``[row, point]`` of these fits' rows on some statistics.

        ``gradient[point, response, column]`` is their derivative in the coefficients.
        """
        basis = self.adjustment.basis[self.adjustment.table.cell[fits.rows]]
        total = np.zeros((len(basis), len(gradient)))
        for k, response in enumerate(self.responses(fits.rows, layers)):
            residual = response - expit(basis @ fits.params[k])
            total += residual[:, None] * (basis @ (fits.bread[k] @ gradient[:, k].T))
        return total


def joint_rates(treated: Array, above: Array) -> Array:
    """Combine the two parts of `OutcomeModel.chances` into rates ``[z, d, y, layer, cell]``."""
    taken = np.stack([1 - treated, treated], axis=1)
    high = taken * above
    return np.stack([taken - high, high], axis=2)
