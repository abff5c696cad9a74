"""Tests that a weak instrument does not harm, and the sets of effects that they accept.

A trial effect is rejected where `Moments.slack` is significantly positive. With one instrument
that is Anderson and Rubin's test, with room for the violations. With several, the 2SLS direction
is itself estimated, so the joint critical value is used. By Scheffe's argument that holds in all
directions at once, however the data chose them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri, fdtri, stdtrit

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import warn
from ivsensitivity._methods.linear.moments import Moments, Relaxation
from ivsensitivity._methods.linear.sets import Pieces

NOTHING = Relaxation(*np.zeros((3, 1)))
_NO_NOISE = 1e-13
_ANGLES = 49
_BLOCK = 2**21

# From blends [point, 2] and relaxations to a number for each that is positive where it is rejected.
Excess = Callable[[Array, Relaxation], Array]


@dataclass(frozen=True, eq=False)
class Tests:
    """The moments with their covariance and its degrees of freedom."""

    moments: Moments
    covariance: Array
    df: float
    classical: bool = False
    units: float = np.inf  # the number of clusters, where `df` does not reflect it

    @property
    def has_joint(self) -> bool:
        """Whether there are several instruments, and enough units to test them together."""
        count = self.moments.count
        return count > 1 and (self.classical or min(self.df, self.units - 1) >= count + 1)

    def quantile(self, alpha: float) -> float:
        """Return the critical value of a one-sided test."""
        return float(stdtrit(min(self.df, 1e15), 1 - alpha))

    def joint_quantile(self, alpha: float) -> float:
        """Return the root of the joint statistic's critical value: exact, or Hotelling's."""
        count, df = self.moments.count, self.df
        if np.isinf(df):
            return float(np.sqrt(chdtri(count, alpha)))
        left = df if self.classical else df - count + 1
        return float(np.sqrt(count * df / left * fdtri(count, left, 1 - alpha)))

    def se(self, direction: Array | None, blend: Array, at: Relaxation) -> Array:
        """Return the standard error of the slack."""
        return self._errors(self.moments.gradient(direction, blend, at))[1]

    def _errors(self, gradient: Array) -> tuple[Array, Array]:
        """Return the delta method's standard error, and the one that tests use.

        With a skewed outcome, errors in the slopes and in the residuals' spread offset each other.
        That rests on third moments, which a sample judges badly, so it earns no discount.
        """
        split, covariance = 2 * self.moments.count, self.covariance
        slopes, squares = gradient[..., :split], gradient[..., split:]
        apart = np.sum(slopes @ covariance[:split, :split] * slopes, axis=-1)
        apart += np.sum(squares @ covariance[split:, split:] * squares, axis=-1)
        together = apart + 2 * np.sum(slopes @ covariance[:split, split:] * squares, axis=-1)
        together = np.maximum(together, _NO_NOISE**2)
        return np.sqrt(together), np.sqrt(np.maximum(together, apart))

    def loadings(self, blend: Array, at: Relaxation) -> Array:
        """Return what turns the moments' errors into the 2SLS slack's, of spread `se`."""
        gradient = self.moments.gradient(None, blend, at)
        plain, used = self._errors(gradient)
        return gradient * (used / plain)[..., None]

    def ratio(self, direction: Array, blend: Array, at: Relaxation) -> Array:
        """Return the slack in a given direction, in standard errors."""
        return self.moments.slack(direction, blend, at) / self.se(direction, blend, at)

    def single(self, blend: Array, at: Relaxation, critical: float, alpha: float | None) -> Array:
        """Test one side of the 2SLS direction.

        With ``alpha``, one instrument and classical errors, the test is Cinelli and Hazlett's. It
        asks what a regression that included the omitted variable would find.
        """
        moments, df = self.moments, self.df
        if not (self.classical and moments.count == 1 and alpha is not None):
            return moments.slack(moments.fitted, blend, at) / self.se(None, blend, at) - critical
        first, second = at.r2_instrument, at.r2_outcome
        quantile = stdtrit(df - 1, 1 - alpha)
        # Past this R2 with the outcome, the variable would shrink the error more than it biases.
        second = np.minimum(second, first / np.maximum(quantile**2 / (df - 1) + first, 1e-300))
        adjusted = quantile * np.sqrt((1 - second) / (1 - first) * df / (df - 1))
        slack = moments.slack(moments.fitted, blend, at._replace(r2_outcome=second))
        return slack / self.se(None, blend, NOTHING) - np.where(first > 0, adjusted, critical)

    def best(self, blend: Array) -> Array:
        """Return the directions whose ratio, with nothing relaxed, is the joint statistic."""
        count = self.moments.count
        blocks = self.covariance[: 2 * count, : 2 * count].reshape(2, count, 2, count)
        distinct, position = np.unique(blend.reshape(-1, 2), axis=0, return_inverse=True)
        found = []
        for part in np.array_split(distinct, 1 + len(distinct) * count**2 // _BLOCK):
            variance = np.tensordot(part[:, :, None] * part[:, None], blocks, ([1, 2], [0, 2]))
            ridge = 1e-12 * np.trace(variance, axis1=1, axis2=2) + _NO_NOISE**2
            variance += ridge[:, None, None] * np.eye(count)
            found.append(
                np.linalg.solve(variance, (part @ self.moments.slopes.T)[..., None])[..., 0]
            )
        directions = np.concatenate(found)
        size = np.linalg.norm(directions, axis=1, keepdims=True)
        directions = np.where(
            size > 0, directions / np.where(size > 0, size, 1), self.moments.fitted
        )
        return directions[position.reshape(blend.shape[:-1])]

    def joint(self, blend: Array, at: Relaxation, alpha: float, sharp: bool) -> Array:
        """Test a trial effect against all the instruments."""
        directions = [*self.moments.directions(sharp), self.best(blend)]
        ratios = [self.ratio(v, side * blend, at) for v in directions for side in (1, -1)]
        return np.max(ratios, axis=0) - self.joint_quantile(alpha)

    @cached_property
    def _angles(self) -> Array:
        """The arctangents of trial values, dense wherever a test can change its mind quickly."""
        moments, half = self.moments, np.pi / 2
        steps = np.tan(np.linspace(-half, half, _ANGLES)[1:-1])
        (outcome, cross), (_, treatment) = moments.residual
        se = (
            self.se(moments.fitted, np.array([1, -moments.estimate]), NOTHING)[0] / moments.strength
        )
        trials = [steps, moments.estimate + 2 * se * steps]
        if treatment > 1e-24:
            waist = np.sqrt(max(outcome * treatment - cross**2, 0)) / treatment
            trials.append(cross / treatment + waist * steps)
        return np.concatenate([[-half, half], np.arctan(np.concatenate(trials))])

    def accepted(self, excess: Excess, at: Relaxation, sharp: bool) -> list[Array]:
        """Invert a test: return each point's accepted trial values, ``[piece, end]``."""
        size = max(_BLOCK // (len(self._angles) * len(self.covariance)), 1)
        blocks = (at.take(slice(k, k + size)) for k in range(0, len(at.direct), size))
        return [pieces for block in blocks for pieces in self._invert(excess, block, sharp)]

    def _invert(self, excess: Excess, at: Relaxation, sharp: bool) -> list[Array]:
        from scipy.optimize.elementwise import find_root

        def signed(angle: Array, point: Array) -> Array:
            blend = np.stack([np.cos(angle.ravel()), -np.sin(angle.ravel())], axis=-1)
            values = excess(blend, at.take(point.ravel().astype(int))).reshape(angle.shape)
            return np.where(values == 0, -1e-300, values)

        points = np.arange(len(at.direct))
        angles = np.tile(self._angles, (len(points), 1))
        if sharp:  # its set can be short and far from the 2SLS estimate
            ends = Pieces.of(self.moments, self.moments.directions(sharp), at).kept(True).hull()
            angles = np.hstack([angles, np.arctan(np.nan_to_num(ends.T))])
        angles.sort(axis=1)
        inside = ~(signed(angles, np.broadcast_to(points[:, None], angles.shape)) > 0)
        point, position = np.nonzero(inside[:, 1:] != inside[:, :-1])
        edges = np.zeros(0)
        if point.size:
            bracket = angles[point, position], angles[point, position + 1]
            tolerances = {"xatol": 1e-15, "xrtol": 1e-13, "fatol": 0}
            found = find_root(signed, bracket, args=(point,), tolerances=tolerances)
            # Status -1 only means that rounding flipped a value of zero between calls.
            if np.any(found.status < -1):
                warn(
                    "The search for an end of a confidence set did not converge, so the set is "
                    "widened to the nearest value that the test rejects."
                )
            rejected = angles[point, position + inside[point, position]]
            edges = np.tan(np.where(found.success, found.x, rejected))
        each = np.split(edges, np.searchsorted(point, points[1:]))
        return [
            np.concatenate([[-np.inf] * int(row[0]), ends, [np.inf] * int(row[-1])]).reshape(-1, 2)
            for row, ends in zip(inside, each, strict=True)
        ]
