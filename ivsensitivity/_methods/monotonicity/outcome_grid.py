"""Put an outcome on a short support, so that the two arms' masses can be compared point by point.

No two rows share a value of a continuous outcome, so its raw masses never overlap and would say
that nobody is an always-taker. Here each value's mass moves to nearby grid points by a rule that

- is the same for every row, so a mixture of groups stays the same mixture;
- keeps each value's mean, so every average effect and the Wald ratio are unchanged;
- keeps order, so the Kolmogorov-Smirnov distance between two groups cannot grow;
- leaves atoms, such as zero earnings, alone, and moves nothing onto them or across them.

Bounds on averages computed on the grid are therefore valid for the outcome itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.bins import is_discrete, quantile_index
from ivsensitivity._core.errors import check_between, check_choice, check_count

MAX_NODES = 1_000
# An atom holds this share of the sample, and at least this many rows.
_ATOM_SHARE, _ATOM_ROWS = 0.02, 10


@dataclass(frozen=True)
class OutcomeGrid:
    """A support, and the rule that moves an outcome's distinct values onto it.

    Attributes
    ----------
    support : ndarray
        The increasing grid points.
    atoms : ndarray of bool
        Which of them are values of the outcome that keep their own mass.
    smooth : {"none", "grid", "kernel"}
        The rule that was used.
    bandwidth : float or None
        The kernel's standard deviation.
    """

    support: Array
    atoms: Array
    smooth: str
    bandwidth: float | None = None
    _spread: sparse.csr_array | None = None
    _kernel: Array | None = None

    def apply(self, masses: Array) -> Array:
        """Move masses on the distinct values (the last axis) onto the support."""
        if self._spread is None:
            return masses
        moved = masses.reshape(-1, masses.shape[-1]) @ self._spread
        if self._kernel is not None:
            moved = moved @ self._kernel
        return moved.reshape(*masses.shape[:-1], -1)

    @property
    def matrix(self) -> sparse.csr_array:
        """The share of each distinct value (rows) that goes to each grid point (columns)."""
        if self._spread is None:
            return sparse.eye_array(len(self.support), format="csr")
        if self._kernel is None:
            return self._spread
        return self._spread @ sparse.csr_array(self._kernel)

    def describe(self) -> str:
        """Return a phrase for a summary table."""
        size, atoms = len(self.support), int(self.atoms.sum())
        if self.smooth == "none":
            return "binary" if size == 2 else f"discrete, {size:,} values"
        rule = f"kernel, bandwidth {self.bandwidth:.3g}" if self.bandwidth else f"{size}-point grid"
        return rule + (f", {atoms} atom{'s' * (atoms > 1)}" if atoms else "")


def outcome_grid(
    values: Array,
    weights: Array,
    nobs: float,
    *,
    smooth: str = "auto",
    points: int | None = None,
    bandwidth: float | None = None,
) -> OutcomeGrid:
    """Choose the support for an outcome.

    Parameters
    ----------
    values : ndarray
        The outcome's distinct values, increasing.
    weights : ndarray
        Their weights in the whole sample, on any scale.
    nobs : float
        The number of rows.
    smooth : {"auto", "none", "grid", "kernel"}
        ``"none"`` keeps every value. ``"grid"`` splits each value between the two nearest of some
        quantiles, which is a triangular kernel that widens where the data thin out. ``"kernel"``
        is a Gaussian kernel of fixed bandwidth. ``"auto"`` is ``"kernel"`` if a bandwidth is
        given, ``"none"`` for a discrete outcome, and ``"grid"`` otherwise.
    points : int, optional
        The number of quantiles. The default is twice the cube root of ``nobs``, from 10 to 100;
        a kernel takes up to 100.
    bandwidth : float, optional
        The kernel's standard deviation. The default is a robust standard deviation of the
        outcome over the cube root of ``nobs``, which undersmooths as inference requires.
    """
    smooth = check_choice("smooth", smooth, ("auto", "none", "grid", "kernel"))
    values, shares = np.asarray(values, dtype=float), weights / np.sum(weights)
    usual = int(np.clip(round(2 * nobs ** (1 / 3)), 10, 100))
    if smooth == "auto":
        few = is_discrete(len(values), nobs, usual)
        smooth = "kernel" if bandwidth is not None else "none" if few and points is None else "grid"
    if bandwidth is not None and smooth != "kernel":
        raise ValueError(f"bandwidth needs smooth='kernel'; got smooth={smooth!r}.")
    if smooth == "none":
        if points is not None:
            raise ValueError("points needs smooth='grid' or 'kernel'; got smooth='none'.")
        return OutcomeGrid(values, np.ones(len(values), dtype=bool), smooth)

    if points is None:
        points = 100 if smooth == "kernel" else usual
    points = check_count("points", points, 2, MAX_NODES)
    atom = shares >= max(_ATOM_SHARE, _ATOM_ROWS / nobs) - 1e-12
    if atom.all():
        raise ValueError(
            f"Each of the outcome's {len(values)} values is an atom, so there is nothing to "
            "smooth. Leave out smooth, points and bandwidth."
        )
    # A stretch of values between atoms keeps its own ends, so no mass leaves it.
    keep = atom | np.r_[True, atom[:-1]] | np.r_[atom[1:], True]
    free = np.flatnonzero(~atom)

    def quantile(level: Array) -> Array:
        return free[quantile_index(shares[~atom], level)]

    # Levels crowd towards 0 and 1, because trimming bounds depend most on the tails.
    inner = np.unique(quantile((1 - np.cos(np.linspace(0, np.pi, points))) / 2))
    if smooth == "kernel":
        if bandwidth is None:
            quartiles = values[quantile(np.array([0.25, 0.75]))]
            spread = np.diff(quartiles)[0] / 1.349 or np.ptp(values)
            bandwidth = float(spread * nobs ** (-1 / 3))
        bandwidth = check_between("bandwidth", bandwidth, 0, np.inf)
        # Points much closer than the bandwidth add work and no detail.
        _, first = np.unique((values[inner] - values[0]) // (bandwidth / 2), return_index=True)
        inner = inner[first]
    keep[inner] = True
    support, atoms = values[keep], atom[keep]
    kernel = None if bandwidth is None else _diffusion(support, atoms, bandwidth)
    return OutcomeGrid(support, atoms, smooth, bandwidth, _spreading(values, support), kernel)


def _spreading(values: Array, support: Array) -> sparse.csr_array:
    """Split each value between its two neighbours on the support, keeping its mean."""
    left = np.minimum(np.searchsorted(support, values, side="right") - 1, len(support) - 2)
    up = (values - support[left]) / (support[left + 1] - support[left])
    rows = np.arange(len(values))
    return sparse.csr_array(
        (np.r_[1 - up, up], (np.r_[rows, rows], np.r_[left, left + 1])),
        shape=(len(values), len(support)),
    )


def _diffusion(support: Array, atoms: Array, bandwidth: float) -> Array:
    """Return a Gaussian kernel on the support that stops at the ends of each stretch.

    It is a driftless random walk between neighbours, run until its variance is the squared
    bandwidth. Cutting off or reflecting the kernel at the ends would move means.
    """
    moves = np.flatnonzero(~(atoms[:-2] | atoms[1:-1] | atoms[2:])) + 1
    gaps = np.diff(support) / bandwidth
    below, above = gaps[moves - 1], gaps[moves]
    rates = np.zeros((len(support), len(support)))
    rates[moves, moves - 1] = 1 / (below * (below + above))
    rates[moves, moves + 1] = 1 / (above * (below + above))
    rates[moves, moves] = -1 / (below * above)
    kernel = linalg.expm(rates)
    kernel[kernel < 1e-16] = 0
    return kernel / kernel.sum(axis=1, keepdims=True)
