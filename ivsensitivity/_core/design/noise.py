"""How much the instrument's residuals vary by chance, summed within cells.

Permuting the instrument, by cluster where it was assigned by cluster, gives these sums a covariance
that is known. They are close to normal, so no permutation has to be run.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.basis import indicators
from ivsensitivity._core.design.table import Table


@dataclass(frozen=True)
class Noise:
    """The sums have the covariance ``diag(own) + shared.T @ shared``."""

    own: Array  # [cell]
    shared: sparse.csr_array  # [cluster, cell]

    @classmethod
    def of(cls, table: Table, propensity: Array) -> "Noise":
        """Return the noise of an instrument that is drawn with this propensity in each cell.

        Rows of one cluster are as correlated as they are in the sample: fully if clusters were
        assigned, and not at all if rows were.
        """
        units, variance = table.units, propensity * (1 - propensity)
        none = sparse.csr_array((0, table.n_cells))
        if not units.clustered:
            squares = units.copies @ units.matrix.power(2)
            return cls(np.bincount(table.cell, squares) * variance, none)
        spread = np.sqrt(variance)[table.cell]
        size = units.matrix @ indicators(table.cell, values=spread)  # [cluster, cell]
        if assigned_by_cluster(table):
            return cls(np.zeros(table.n_cells), size)
        own = np.bincount(table.cell, table.mass**2 / table.count) * variance
        residual = table.instrument - propensity[table.cell]
        found = units.matrix @ indicators(table.cell, values=residual)
        weight = 1 / units.matrix.sum(axis=1)
        # A squared sum is, on average, `apart` with no correlation and `size` squared with full.
        apart = weight @ (units.matrix @ (table.mass / table.count * spread**2))
        seen, most = (weight @ part.sum(axis=1) ** 2 for part in (found, size))
        seen_within, most_within = (weight @ part.power(2).sum(axis=1) for part in (found, size))
        correlation = 0.0
        for excess, room in (
            (seen - apart, most - apart),
            (seen - seen_within, most - most_within),  # if clusters span cells, this decides
        ):
            if room > 1e-9 * apart:
                correlation = min(float(excess / room), 1.0)
        # Uneven weights, or assignment to classes within a cluster, add noise within its cells.
        own *= max((seen_within - correlation * most_within) / apart, 1 - max(correlation, 0))
        return cls(own, np.sqrt(correlation) * size if correlation > 0 else none)

    def variances(self, group: Array) -> Array:
        """Return the variance of the sum over each group of cells."""
        own = np.bincount(group, self.own)
        if not self.shared.nnz:
            return own
        return own + (self.shared @ indicators(group)).power(2).sum(axis=0)

    def root(self, rows: int, generator: np.random.Generator) -> sparse.csr_array:
        """Return a matrix ``[source, cell]`` whose rows, with normal weights, give one draw.

        If there would be more than ``rows`` sources they are added up in that many, with random
        signs, which keeps the covariance to within a few percent.
        """
        root = sparse.vstack([sparse.diags_array(np.sqrt(self.own)), self.shared], format="csr")
        size = root.shape[0]
        if size <= rows:
            return root
        signs = generator.choice([-1.0, 1.0], size)
        return indicators(np.arange(size) % rows, values=signs).T.tocsr() @ root


def assigned_by_cluster(table: Table) -> bool:
    """Whether there are clusters, and the instrument is constant within each."""
    if not table.units.clustered:
        return False
    assigned, others = (table.units.matrix @ (table.instrument == arm) for arm in (1, 0))
    return not np.any((assigned > 0) & (others > 0))
