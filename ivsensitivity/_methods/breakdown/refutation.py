"""Which relaxations a sample refutes, and whether noise could explain it."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.special import stdtr

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.binned_arms import kish_sizes
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.design.reversals import GroupContrasts, Reversal
from ivsensitivity._core.search.breakdown import first_failure
from ivsensitivity._methods.breakdown.cells import CellState
from ivsensitivity._methods.breakdown.events import Averages, Bound, Relaxation
from ivsensitivity._methods.breakdown.latent import least_needed, limited_events, right_side
from ivsensitivity._methods.breakdown.memo import Memo
from ivsensitivity._methods.breakdown.sharp import batches

LEVEL = 0.05
_LARGE_ARM = 1000  # observations
_LARGE_CELL = 10**6


def _exact_pvalues(counts: Array, sizes: Array) -> Array:
    """Test by Fisher's rule that a kind is no commoner in the first arm. Both are ``[2, test]``."""
    from scipy.stats import binom, hypergeom

    total, kind = sizes.sum(axis=0), counts.sum(axis=0)
    # Beside a huge arm the small one's count is binomial, and scipy's exact tail does not return.
    first = binom.sf(counts[0] - 1, np.minimum(sizes[0], _LARGE_ARM), kind / total)
    second = binom.cdf(counts[1], np.minimum(sizes[1], _LARGE_ARM), kind / total)
    pvalues, few = np.where(sizes[0] < sizes[1], first, second), total < _LARGE_CELL
    pvalues[few] = hypergeom.sf(counts[0, few] - 1, total[few], kind[few], sizes[0, few])
    return pvalues


def reversal_floor(design: Design, reversal: Reversal | None, c: Array) -> Array:
    """Return the share of defiers that groups with a reversed first stage need at each ``c``."""
    if reversal is None:
        return np.zeros(len(c))
    # c moves a chance by at most c / 2p in an arm whose propensity is p.
    propensity = design.adjustment.propensity
    explained = c / (2 * np.min(propensity * (1 - propensity)))
    return np.maximum(reversal.defiers - reversal.share * explained, 0)


class Refutation:
    """The least share of defiers that a binary outcome and treatment allow.

    With many cells, noise alone refutes some. So unless ``strict``, a relaxation is refuted only
    by the average of the cells, or by a cell whose violation of the baseline is significant.
    """

    def __init__(self, design: Design, outcome: Array, state: Averages, strict: bool) -> None:
        self._design, self._state, self.strict = design, state, strict
        treatment = design.table.treatment
        self._kind = 2 * (treatment > treatment.min()) + outcome.astype(int)
        self._memo = Memo()

    @cached_property
    def _pooled_pvalue(self) -> float:
        """Test that no kind of complier has a negative share in the whole sample."""
        signed = np.eye(4)[self._kind] * [-1, -1, 1, 1]
        shares, influence = self._design.adjustment.contrast(signed)
        table = self._design.table
        # An arm that happens to lack a rare kind would look free of noise.
        rates = np.bincount(self._kind, table.mass, 4)
        floor = rates * (1 - rates) * np.sum(1 / kish_sizes(self._design.adjustment))
        variances = np.maximum(table.units.variances(influence), floor)
        scores = np.minimum(shares + 1e-12, 0) / np.sqrt(variances + 1e-300)
        return 4 * float(stdtr(table.units.df, scores.min()))

    @cached_property
    def _cell_pvalues(self) -> Array:
        """Test the same in each cell, with Bonferroni's correction; 1 where nothing is negative."""
        table, entries = self._design.table, np.arange(len(self._kind))
        kinds = np.eye(4)[self._kind].T
        arms = table.by_arm(table.mass)
        rates = table.by_arm(kinds * table.mass) / arms  # [kind, cell, z]
        shares = (rates[..., 1] - rates[..., 0]) * np.array([[-1], [-1], [1], [1]])
        own = (slice(None), table.cell, table.instrument)
        influence = (kinds - rates[own]) / arms[own[1:]] * (2 * table.instrument - 1)
        columns = (sparse.csr_array((column, (entries, table.cell))) for column in influence)
        errors = np.sqrt([table.units.variances(column) + 1e-300 for column in columns])
        pvalues = np.where(shares < -1e-12, stdtr(table.units.df, shares / errors), 1.0)
        if table.units.clustered:  # a cell is judged by its own clusters, if it has enough
            doses = (1 - kinds[0], 1 - kinds[1], kinds[2], kinds[3])
            cells = np.arange(table.n_cells)
            own_clusters = [GroupContrasts(self._design, dose)(cells)[2] for dose in doses]
            pvalues = np.maximum(pvalues, np.nan_to_num(own_clusters, nan=1.0))
        # The normal tail is too thin in small cells, so Fisher's exact test must agree.
        counts, sizes = table.by_arm(kinds * table.count), table.by_arm(table.count)
        kind, cell = np.nonzero((pvalues < 1) & (sizes.min(axis=1) < _LARGE_ARM))
        arm = np.stack([kind < 2, kind >= 2]).astype(int)  # first, where this kind is too common
        exact = _exact_pvalues(counts[kind, cell, arm], sizes[cell, arm])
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
    def noisy_cells(self) -> Array:
        """Whether a misfit in each cell, in the sample or a draw, is put down to noise."""
        noisy = np.full(self._design.table.n_cells, self._has_cells and not self.strict)
        noisy[self.counted_cells] = False
        return noisy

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
            parts = [(part * state.share).sum(axis=-1)[..., 0] for part, _ in batches(state, at)]
            return np.concatenate(parts, axis=1)
        seen = np.bincount(4 * table.instrument + self._kind, table.mass, 8)[:, None]
        events = limited_events(at.joint)
        least, most = (
            np.array([state.mean(Bound(event, upper, at.joint), at)[0] for event in events])
            for upper in (False, True)
        )
        return right_side(seen, least, most, at.defiers, at.joint)

    def _needed(self, joint: bool, direct: bool, points: Array) -> Array:
        """Return the least cap on defiers with no direct effect, or the least direct effect."""
        at = Relaxation(points[:, 0], points[:, 1], points[:, 2], np.zeros(len(points)), joint)
        least, state, counted = (
            least_needed(self._pooled_limits(at), joint, direct),
            self._state,
            self.counted_cells,
        )
        if isinstance(state, CellState) and counted.size:
            parts = [
                least_needed(part, joint, direct) for part, _ in batches(state.take(counted), at)
            ]
            by_cell = np.concatenate(parts)[..., 0]
            # Defiers are capped in every cell, and the direct effect on average.
            least = np.maximum(
                least, by_cell @ state.share[0, counted] if direct else by_cell.max(axis=1)
            )
        return least

    def margin(self, at: Relaxation) -> Array:
        """Return a finite number that is positive exactly where the point is refuted."""
        margins = np.empty(len(at.direct))
        for direct in (False, True):
            rows = (at.direct > 0) == direct
            if rows.any():
                part = at.take(rows)
                least = self._least(part, direct)
                margins[rows] = np.where(
                    least > 0, np.minimum(least, 2) - (part.direct if direct else part.defiers), -1
                )
        return margins

    def _least(self, at: Relaxation, direct: bool) -> Array:
        points = np.column_stack([*at[:2], at.defiers * direct])
        return self._memo((at.joint, direct), points, partial(self._needed, at.joint, direct))

    def least_defiers(self, at: Relaxation) -> Array:
        """Return the least cap that fits at each point's other values; infinity where none does."""
        least = self._least(at, False)
        rows = np.flatnonzero((at.direct > 0) & (least > 0))

        def margin(defiers: Array, paths: Array) -> Array:
            return self.margin(at.take(rows[paths])._replace(defiers=defiers)) - 1e-9

        if rows.size:
            found = first_failure(margin, len(rows), 1.0)
            least[rows] = np.where(found < 1, found, np.inf)
        return least
