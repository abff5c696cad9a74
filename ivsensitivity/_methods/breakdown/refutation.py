"""Which relaxations a sample with a binary outcome refutes, and whether noise could explain it."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.design import Design
from ivsensitivity._methods.breakdown import sharp as _sharp
from ivsensitivity._methods.breakdown.cells import CellState, Memo
from ivsensitivity._methods.breakdown.events import Bound, Relaxation
from ivsensitivity._methods.breakdown.logit import LogitStep

LEVEL = 0.05
_LARGE_ARM = 1000  # observations


class Refutation:
    """The least share of defiers that the data allow.

    With many cells, noise alone refutes some. So unless ``strict``, a relaxation is refuted only
    by the average of the cells, or by a cell whose violation of the baseline is significant.
    """

    def __init__(
        self, design: Design, outcome: Array, state: CellState | LogitStep, strict: bool
    ) -> None:
        self._design, self._state, self.strict = design, state, strict
        self._kind = 2 * design.table.treatment + outcome.astype(int)
        self._memo = Memo()

    @cached_property
    def _pooled_pvalue(self) -> float:
        """Test that no kind of complier has a negative share in the whole sample."""
        signed = np.eye(4)[self._kind] * [-1, -1, 1, 1]
        shares, influence = self._design.adjustment.contrast(signed)
        variance = np.diag(self._design.table.units.covariance(influence))
        return 4 * float(ndtr((np.minimum(shares + 1e-12, 0) / np.sqrt(variance + 1e-300)).min()))

    @cached_property
    def _cell_pvalues(self) -> Array:
        """Test the same in each cell, with Bonferroni's correction; 1 where nothing is negative."""
        from scipy.stats import hypergeom

        table, entries = self._design.table, np.arange(len(self._kind))
        kinds = np.eye(4)[self._kind].T
        arms = table.by_arm(table.mass)
        rates = table.by_arm(kinds * table.mass) / arms  # [kind, cell, z]
        shares = (rates[..., 1] - rates[..., 0]) * np.array([[-1], [-1], [1], [1]])
        own = (slice(None), table.cell, table.instrument)
        influence = (kinds - rates[own]) / arms[own[1:]] * (2 * table.instrument - 1)
        errors = []
        for column in influence:
            totals = table.units.matrix @ sparse.csr_array((column, (entries, table.cell)))
            errors.append(np.sqrt(table.units.copies @ totals.power(2) + 1e-300))
        pvalues = np.where(shares < -1e-12, ndtr(shares / errors), 1.0)
        # The normal tail is too thin in small cells, so Fisher's exact test must agree.
        counts, sizes = table.by_arm(kinds * table.count), table.by_arm(table.count)
        kind, cell = np.nonzero((pvalues < 1) & (sizes.min(axis=1) < _LARGE_ARM))
        excess = (kind < 2).astype(int)  # the arm in which this kind is too common
        exact = hypergeom.sf(
            counts[kind, cell, excess] - 1,
            sizes[cell].sum(axis=1),
            counts[kind, cell].sum(axis=1),
            sizes[cell, excess],
        )
        pvalues[kind, cell] = np.maximum(pvalues[kind, cell], exact)
        return np.where(shares.min(axis=0) < -1e-12, pvalues.min(axis=0) * pvalues.size, np.inf)

    @property
    def _has_cells(self) -> bool:
        return isinstance(self._state, CellState) and self._design.table.n_cells > 1

    @property
    def failing_cells(self) -> Array:
        """The cells that contradict the baseline assumptions in the sample."""
        return np.flatnonzero(np.isfinite(self._cell_pvalues) if self._has_cells else [])

    @property
    def counted_cells(self) -> Array:
        """Those of them that count as refuting it."""
        cells = self.failing_cells
        return cells if self.strict or not cells.size else cells[self._cell_pvalues[cells] < LEVEL]

    @property
    def pvalue(self) -> float:
        """A conservative p-value for the baseline assumptions."""
        if not isinstance(self._state, CellState):
            return min(self._pooled_pvalue, 1.0)
        by_cell = float(self._cell_pvalues.min())
        return min(2 * min(by_cell, self._pooled_pvalue) if self._has_cells else by_cell, 1.0)

    def _pooled_limits(self, at: Relaxation) -> Array:
        state, table = self._state, self._design.table
        if isinstance(state, CellState):
            return np.concatenate(
                [(part * state.weight).sum(axis=-1)[..., 0] for part in _sharp.batches(state, at)],
                axis=1,
            )
        seen = np.bincount(4 * table.instrument + self._kind, table.mass, 8)[:, None]
        events = _sharp.limited_events(at.joint)
        least, most = (
            np.array([state.mean(Bound(event, upper, at.joint), at)[0] for event in events])
            for upper in (False, True)
        )
        return _sharp.right_side(seen, least, most, at.defiers, at.joint)

    def _solve(self, joint: bool, points: Array) -> Array:
        at = Relaxation(points[:, 0], points[:, 1], np.zeros(len(points)), joint)
        least = _sharp.least_defiers(self._pooled_limits(at), joint)
        if isinstance(self._state, CellState) and self.counted_cells.size:
            parts = _sharp.batches(self._state.take(self.counted_cells), at)
            worst = [_sharp.least_defiers(part, joint).max(axis=(1, 2)) for part in parts]
            least = np.maximum(least, np.concatenate(worst))
        return least

    def least_defiers(self, at: Relaxation) -> Array:
        """Return the least cap that fits at each point's ``c``; infinity where none does."""
        return self._memo(at.joint, np.column_stack(at[:2]), partial(self._solve, at.joint))

    def margin(self, at: Relaxation) -> Array:
        """Return a finite number that is positive exactly where the point is refuted."""
        least = self.least_defiers(at)
        return np.where(least > 0, np.minimum(least, 2) - at.defiers, -1.0)
