"""Multiple-difference estimators of the mean outcomes of path compliers.

A window is a unit's run of consecutive periods. A path is coded as a binary number whose highest
digit is the earliest period. The influences here treat the instrument's propensities as known.
"""

from dataclasses import dataclass

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.regression import Estimate, demean

MAX_LAG = 15


def path_name(code: int, length: int) -> str:
    """Write a coded path as a tuple, earliest period first."""
    return str(tuple(int(digit) for digit in format(code, f"0{length}b")))


def path_signs(length: int) -> Array:
    """Return, for every path, -1 to the power of its number of zeros."""
    signs = np.ones(1)
    for _ in range(length):
        signs = np.r_[-signs, signs]
    return signs


@dataclass(frozen=True)
class Windows:
    """Windows of one length: their paths, and the inverse probability of the instrument's."""

    length: int
    instruments: Array
    treatments: Array
    inverse: Array
    weights: Array

    def shares(self) -> Array:
        """Return the inverse probabilities, scaled to weigh one in all on each instrument path."""
        mass = np.bincount(self.instruments, self.weights * self.inverse)
        return self.inverse / mass[self.instruments]

    def contrast(self, values: Array, coefficients: Array) -> Estimate:
        """Combine the means that ``values`` would have under each path of the instrument."""
        shares = self.shares()
        means = np.bincount(self.instruments, self.weights * shares * values)
        influence = coefficients[self.instruments] * shares * (values - means[self.instruments])
        return Estimate(coefficients @ means, influence)

    def compliers(self) -> Estimate:
        """Return the share of path compliers, averaged over its estimates from all treatment paths.

        It is negative for an odd length and an instrument that lowers take-up.
        """
        signs = path_signs(self.length)
        return self.contrast(signs[self.treatments] / len(signs), signs)

    def first_stages(self) -> Array:
        """Return the multiple difference of each treatment path's probability."""
        signs = path_signs(self.length)
        signed = self.weights * self.shares() * signs[self.instruments]
        return np.bincount(self.treatments, signed, minlength=len(signs))

    def first_stage(self, path: int) -> Estimate:
        """Return the multiple difference of one treatment path's probability."""
        return self.contrast(self.treatments == path, path_signs(self.length))

    def weakest(self, paths: Array) -> int:
        """Return the treatment path whose first stage is smallest beside a rough guess at noise."""
        squares = self.weights * self.shares() ** 2
        noise = np.sqrt(np.bincount(self.treatments, squares, 2**self.length)[paths])
        return int(paths[np.argmin(np.abs(self.first_stages()[paths]) / noise)])

    def combine(self, outcome: Array, periods: Array, coefficients: Array) -> Estimate:
        """Combine the path compliers' mean outcomes, with a coefficient for each treatment path.

        The outcome is centred within periods, so that no contrast depends on period effects. Their
        level is added back with one set of period weights for all paths.
        """
        signs = path_signs(self.length)
        signed = self.weights * self.shares() * signs[self.instruments]
        centred = demean(outcome, periods, self.weights)
        first = np.where(coefficients != 0, self.first_stages(), 1)
        means = np.bincount(self.treatments, signed * centred, minlength=len(signs)) / first
        value = coefficients @ means
        linear = (coefficients / first)[self.treatments] * (centred - means[self.treatments])
        if abs(total := coefficients.sum()) > 1e-12:
            complier = signs[self.treatments] / (signed @ signs[self.treatments])
            level = signed @ (complier * (outcome - centred))
            value += total * level
            linear += total * complier * (outcome - centred - level)
        return Estimate(value, self.contrast(linear, signs).influence)
