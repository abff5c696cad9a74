"""The correction for few clusters: when it runs, and the jackknife that it uses."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import indicators
from ivsensitivity._core.errors import SmallSampleWarning, warn

SmallSample: TypeAlias = bool | Literal["auto"]

# With 50 equal clusters the usual 95% interval covers 0.94, and with 30 it covers 0.93.
FEW_EFFECTIVE = 50
_FEW_CLUSTERS = 30
_WHOLE = 1 - 1e-9


def check_small_sample(small_sample: Any) -> SmallSample:
    """Return a user's ``small_sample`` if it is "auto", True or False."""
    if isinstance(small_sample, bool | np.bool_):
        return bool(small_sample)
    if isinstance(small_sample, str) and small_sample == "auto":
        return "auto"
    raise ValueError(f"small_sample must be 'auto', True or False, not {small_sample!r}.")


def effective_count(variances: Array, copies: Array | float = 1.0) -> float:
    """Return how many equal units would estimate a variance as well as these do.

    ``variances`` is each unit's part of the estimate's variance if its rows were perfectly
    correlated. This is the effective number of Carter, Schnepel and Steigerwald (2017).
    """
    scaled = variances / variances.max()
    return float(np.sum(copies * scaled) ** 2 / np.sum(copies * scaled**2))


@dataclass(frozen=True)
class Correction:
    """How many independent units a sample has in effect, and what was done about it."""

    count: int
    effective: float
    applied: bool
    clustered: bool
    blocks: int = 0  # that the jackknife leaves out whole

    @classmethod
    def choose(
        cls,
        small_sample: Any,
        count: int,
        effective: float,
        clustered: bool,
        *,
        needed: bool = False,
    ) -> "Correction":
        """Decide whether to correct. ``needed`` is a reason other than the effective number."""
        asked = check_small_sample(small_sample)
        few = clustered and (effective < FEW_EFFECTIVE - 1e-6 or needed)
        applied = few if asked == "auto" else asked
        if clustered and not applied and (effective < _FEW_CLUSTERS - 1e-6 or needed):
            reason = (
                f"There are only {count:,} clusters"
                if count < _FEW_CLUSTERS
                else "Some cells have few clusters in an arm"
                if needed
                else f"The {count:,} clusters count as {effective:.0f} equal ones"
            )
            warn(
                f"{reason}, so clustered standard errors and confidence sets tend to be too "
                "narrow. small_sample='auto' corrects them.",
                SmallSampleWarning,
            )
        return cls(count, effective, applied, clustered)

    @property
    def df(self) -> float:
        """The t distribution's degrees of freedom; infinite without the correction."""
        return max(self.effective - 1, 1.0) if self.applied else np.inf

    def facts(self) -> list[tuple[str, str]]:
        """Return a summary's lines on the effective number and on what ran."""
        if not (self.clustered or self.applied):
            return []
        units = "clusters" if self.clustered else "observations"
        ran = "none"
        if self.applied:
            whole = f" ({self.blocks:,} blocks left out whole)" if self.blocks else ""
            ran = f"jackknife{whole}, t with {self.df:,.1f} df"
        return [(f"Effective {units}", f"{self.effective:,.1f}"), ("Small-sample correction", ran)]


def _whole_cells(held: sparse.csr_array, copies: Array, cell_of: Array, cells: Array) -> Any:
    """Return moves ``[cell, stratum]`` that leave out each of these cells as a whole.

    They have an arm with one unit, whose residual is zero, so only the cell's distance from the
    others shows its noise. Each move is cut by the part that the cell's units already show.
    """
    member = indicators(cell_of).tocsc()[:, cells]
    by_unit = held @ member
    shown = copies @ by_unit.power(2) / (copies @ by_unit) ** 2
    return member.multiply((copies @ held)[:, None]).multiply(np.sqrt(np.maximum(1 - shown, 0))).T


@dataclass(frozen=True)
class Jackknife:
    """How a table's masses move when each unit is left out: ``own + shift @ mix``.

    A stratum is a set of entries whose mean is estimated apart, such as an arm of a cell. Leaving
    out a unit that holds a share h of it moves that mean by the unit's residual over 1 - h. The
    rows are scaled so that the moves' outer products sum to the jackknife's covariance.
    """

    own: sparse.csr_array  # [unit, entry]
    shift: sparse.csr_array  # [unit, stratum]
    mix: sparse.csr_array  # [stratum, entry], each row summing to one

    @classmethod
    def of(
        cls,
        matrix: sparse.csr_array,
        copies: Array,
        stratum: Array,
        arm: Array,
        cell: Array,
        leverage: Array | float = 0.0,
    ) -> "Jackknife":
        """Build it from units as in `Units`, and from each entry's stratum, arm and cell.

        ``leverage`` is each unit's on any covariates that the strata leave out.
        """
        mass, size, total = copies @ matrix, int(stratum.max()) + 1, copies.sum()
        held = sparse.csr_array(matrix @ indicators(stratum, size))
        held.sort_indices()
        unit, column = np.repeat(np.arange(len(copies)), np.diff(held.indptr)), held.indices
        stratum_mass = np.bincount(stratum, mass, size)
        share = held.data / stratum_mass[column]

        # Each stratum has its own (n - 1) / n, or blocks of two would double the variance.
        arm_of, cell_of = np.zeros((2, size), dtype=np.int64)
        arm_of[stratum], cell_of[stratum] = arm, cell
        in_arm = copies @ (held @ indicators(arm_of, int(arm.max()) + 1) > 0)
        in_stratum = np.bincount(column, copies[unit], size)
        shrink = (1 - 1 / in_stratum) / (1 - 1 / np.maximum(in_arm, 2))[arm_of]
        extra = 1 / (1 - np.broadcast_to(leverage, len(copies))[unit])
        alone = share >= _WHOLE
        within = np.where(alone, 0, extra * np.sqrt(shrink[column]) / np.where(alone, 1, 1 - share))
        between = 1 / (1 - held.sum(axis=1))[unit]
        scale = np.sqrt(copies * (total - 1) / total)[unit]

        own = sparse.coo_array(matrix)
        position = np.searchsorted(
            unit * size + column, own.row * np.int64(size) + stratum[own.col]
        )
        own.data = own.data * (scale * within)[position]
        whole = _whole_cells(held, copies, cell_of, np.unique(cell_of[column[alone]]))
        held.data = held.data * scale * (between - within)
        own.resize(own.shape[0] + whole.shape[0], own.shape[1])
        mix = indicators(stratum, size, mass / stratum_mass[stratum]).T
        return cls(*map(sparse.csr_array, (own, sparse.vstack([held, whole]), mix)))

    def totals(self, influence: Any) -> Any:
        """Return each unit's move of estimates with these influence functions, of mean zero."""
        return self.own @ influence + self.shift @ (self.mix @ influence)

    def moves(self, multipliers: Array) -> Array:
        """Return the change ``[draw, entry]`` in the masses, given ``[draw, unit]``."""
        return multipliers @ self.own + (multipliers @ self.shift) @ self.mix

    def merged(self, merge: sparse.csr_array) -> "Jackknife":
        """Return the same moves after entries are merged by ``merge[old, new]``."""
        return replace(self, own=self.own @ merge, mix=self.mix @ merge)
