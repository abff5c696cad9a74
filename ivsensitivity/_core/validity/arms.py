"""The two arms' masses over the classes of rows that the tests compare, with their errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.binned_arms import arm_covariance, arm_masses, kish_sizes
from ivsensitivity._core.design.bins import Distinct, make_bins
from ivsensitivity._core.design.design import Design
from ivsensitivity._core.inference.resampling import Bootstrap, LinearSampler
from ivsensitivity._core.validity.inequalities import ROUNDING, Gaps

_DOSE_BINS = 50


@dataclass(frozen=True)
class Arms:
    """Each arm's masses over classes of rows.

    The classes are the outcome's bins at the lowest dose, the doses between, then the same bins at
    the highest dose. A binary treatment has no dose between.

    Attributes
    ----------
    label : ndarray
        The class of each entry of the design's table.
    n_bins, n_between : int
        The number of bins, and of groups of doses between the lowest and the highest.
    """

    design: Design
    label: Array
    n_bins: int
    n_between: int
    bootstrap: Bootstrap

    @classmethod
    def of(cls, design: Design, bin_of: Array, bootstrap: Bootstrap) -> "Arms":
        """Class the entries, given the bin of each one's outcome."""
        table, n_bins = design.table, int(bin_of.max()) + 1
        highest = table.treatment == table.treatment.max()
        between = ~highest & (table.treatment > table.treatment.min())
        label, n_between = bin_of.astype(np.int64), 0
        if between.any():
            doses = Distinct.of(table, table.treatment)
            group = make_bins(doses, None, _DOSE_BINS).index[doses.position[between]]
            label[between] = n_bins + group - group.min()
            n_between = int(np.ptp(group)) + 1
        label[highest] += n_bins + n_between
        return cls(design, label, n_bins, n_between, bootstrap)

    @cached_property
    def masses(self) -> Array:
        """The sample's masses ``[z, class]``."""
        return arm_masses(self.design.adjustment, self.label, 2 * self.n_bins + self.n_between)

    @cached_property
    def _covariance(self) -> Array:
        """The masses' covariance, ``[z, class, z, class]``."""
        return arm_covariance(self.design.adjustment, self.label, self.masses.shape[1])

    def _draws(self, covariance: Array) -> Array:
        size, df = len(covariance), self.design.table.units.df
        self.bootstrap.check_size(size)
        return self.bootstrap.draws(LinearSampler(np.zeros(size), covariance, df), np.asarray)

    @cached_property
    def sizes(self) -> Array:
        """The sizes of simple random samples that would be as noisy as the arms.

        They are at most what the weights alone leave, since in small blocks the estimated
        variance is too low.
        """
        masses, most = self.masses, kish_sizes(self.design.adjustment)
        noise, spread = np.einsum("zczc->z", self._covariance), (masses * (1 - masses)).sum(axis=1)
        known = (noise > ROUNDING**2) & (spread > ROUNDING)
        return np.where(known, np.minimum(spread / np.where(known, noise, 1.0), most), most)

    def gaps(self, weights: Array, errors: Array | None = None) -> Gaps:
        """Return the sums with ``weights[bin, :]`` at the lowest dose, then at the highest.

        For an ordered treatment there follows the share above each dose (Sun 2023). The
        ``errors`` of the difference between the arms are drawn unless given.
        """
        signed = block_diag(-weights, np.zeros((self.n_between, 0)), weights)
        if self.n_between:
            first = self.n_bins + np.arange(self.n_between + 1)
            signed = np.hstack([signed, np.arange(len(signed))[:, None] >= first])
        (own, cross), (back, other) = self._covariance.swapaxes(1, 2)
        covariance = own + other - cross - back
        errors = self._draws(covariance) if errors is None else errors
        return Gaps.of(signed, self.masses, covariance, errors, self.sizes)

    def by_treatment(self, masses: Array) -> Array:
        """Sum ``[..., class]`` to ``[..., d]``, for a binary treatment."""
        return masses.reshape(*masses.shape[:-1], 2, self.n_bins).sum(axis=-1)

    def gaps_and_take_up(self) -> tuple[Gaps, Array, Array]:
        """Return each bin's gap, then P(D=d | Z=z) and its errors in the same draws."""
        size = self.masses.size
        errors = self._draws(self._covariance.reshape(size, size)).reshape(-1, *self.masses.shape)
        gaps = self.gaps(np.eye(self.n_bins), errors[:, 0] - errors[:, 1])
        return gaps, self.by_treatment(self.masses), self.by_treatment(errors)
