"""Weighted linear quantile regression at many levels at once.

A primal-dual interior-point method (Portnoy and Koenker's Frisch-Newton), run for all levels
together. statsmodels' QuantReg takes no weights, and one solver call per level is too slow to
repeat in every bootstrap draw.
"""

from collections.abc import Callable

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.design.terms import MANY_LEVELS
from ivsensitivity._core.errors import DataError
from ivsensitivity._methods.treatment.quantile_columns import (
    Columns,
    ColumnsAndDummies,
    apart,
    split,
)

# Levels times rows in one working array.
_CHUNK = 16_000
# Above this many rows it pays to pool the rows that are far from the fitted plane.
_MANY_ROWS = 2_500
_GAP = 1e-10
_MAX_STEPS = 200


def quantile_process(design: Array, outcome: Array, weights: Array, levels: Array) -> Array:
    """Return the coefficients at each increasing level: (levels, columns).

    The columns and the outcome should be of order one. A coefficient that the rows with
    positive weight do not determine is left at zero.
    """
    used = weights > 0
    scale = weights[used] / weights[used].mean()
    x, y = design[used] * scale[:, None], outcome[used] * scale
    long = len(y) > max(_MANY_ROWS, 100 * x.shape[1])
    if not long and len(own := apart(x)[:-1]) >= MANY_LEVELS:
        return _beside_dummies(x, own, y, levels)
    basis = _orthonormal(x)
    x = x @ basis
    return (_walk(x, y, levels) if long else _in_chunks(Columns(x), y, levels)) @ basis.T


def _orthonormal(x: Array) -> Array:
    """Return the matrix that turns the columns into orthonormal ones."""
    _, singular, axes = np.linalg.svd(np.linalg.qr(x, mode="r"), full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    return axes[kept].T / singular[kept]


def _in_chunks(x: Columns, y: Array, levels: Array) -> Array:
    step = max(1, _CHUNK // len(y))
    return np.vstack([_solve(x, y, levels[i : i + step]) for i in range(0, len(levels), step)])


def _beside_dummies(x: Array, own: Array, y: Array, levels: Array) -> Array:
    """Solve at a cost that does not grow with the columns ``own``, which share no row."""
    dummies, rest, explained = split(x, own)
    basis = _orthonormal(rest)
    solved = _in_chunks(ColumnsAndDummies(rest @ basis, dummies), y, levels)
    slopes, shifts = solved[:, : -len(own)] @ basis.T, solved[:, -len(own) :]
    found = np.empty((len(levels), x.shape[1]))
    found[:, np.delete(np.arange(x.shape[1]), own)] = slopes
    found[:, own] = (shifts - slopes @ explained.T) / np.linalg.norm(x[:, own], axis=0)
    return found


def _walk(x: Array, y: Array, levels: Array) -> Array:
    """Solve level by level, outward from the middle, each from its neighbour's residuals."""
    middle = len(levels) // 2
    leverage = np.sqrt((x**2).sum(axis=1))
    found = np.empty((len(levels), x.shape[1]))
    found[middle] = _solve(Columns(x), y, levels[[middle]])[0]
    for i in (*range(middle + 1, len(levels)), *range(middle - 1, -1, -1)):
        start = found[i - 1 if i > middle else i + 1]
        found[i] = _solve_near(x, y, levels[i], (y - x @ start) / leverage)
    return found


def _solve_near(x: Array, y: Array, level: float, distance: Array) -> Array:
    """Solve with the far rows on each side summed into one, then verify their signs."""
    size = 2 * np.sqrt(x.size) + 0.01 * len(y)
    near = np.zeros(len(y), dtype=bool)
    while size < len(y) / 2:
        near[np.argpartition(np.abs(distance), int(size))[: int(size)]] = True
        for _ in range(3):
            sides = np.array([~near & (distance < 0), ~near & (distance >= 0)], dtype=float)
            pooled_x, pooled_y = np.vstack([x[near], sides @ x]), np.append(y[near], sides @ y)
            found = _solve(Columns(pooled_x), pooled_y, np.array([level]))[0]
            wrong = ~near & ((y - x @ found) * (sides[1] - sides[0]) < -1e-9)
            if not wrong.any():
                return found
            if wrong.sum() > size:
                break
            near |= wrong
        size *= 2
    return _solve(Columns(x), y, np.array([level]))[0]


def _solve(x: Columns, y: Array, levels: Array) -> Array:
    """Maximise y'a subject to x'a = (1 - level) x'1 and 0 <= a <= 1; return the multipliers."""
    rows, todo = len(y), np.arange(len(levels))
    beta = np.tile(x.regression(np.ones((1, rows)))(y[None]), (len(levels), 1))
    found, residual = np.empty_like(beta), y - x.fitted(beta)
    spread = np.abs(residual).mean() + 1e-12
    # a and s = 1 - a are the dual variables; over - under is the residual.
    s = np.repeat(levels[:, None], rows, axis=1)
    a = 1 - s
    over, under = np.maximum(residual, 0) + spread / 2, np.maximum(-residual, 0) + spread / 2
    for _ in range(_MAX_STEPS):
        gap = _dot(a, under) + _dot(s, over)
        done = gap[:, 0] < _GAP * rows
        if done.any():
            found[todo[done]] = beta[done]
            if done.all():
                return found
            todo, beta, a, s, over, under, gap = (
                item[~done] for item in (todo, beta, a, s, over, under, gap)
            )
        inv_a, inv_s = 1 / a, 1 / s
        pull_a, pull_s = under * inv_a, over * inv_s
        weight = 1 / (pull_a + pull_s)
        regress, residual = x.regression(weight), over - under

        d_beta, d_a = _newton(x, regress, weight, residual)
        ratio_a, ratio_s = d_a * inv_a, d_a * inv_s
        d_under, d_over = -under * (1 + ratio_a), over * (ratio_s - 1)
        primal = _length(np.maximum(-_least(ratio_a), _most(ratio_s)))
        dual = _length(np.maximum(1 + _most(ratio_a), 1 - _least(ratio_s)))
        move = primal * d_a
        hoped = _dot(a + move, under + dual * d_under) + _dot(s - move, over + dual * d_over)
        centre = (hoped / gap) ** 2 * gap / (2 * rows)

        # Mehrotra's corrector.
        push_a, push_s = (centre - d_a * d_under) * inv_a, (centre + d_a * d_over) * inv_s
        d_beta, d_a = _newton(x, regress, weight, residual + push_a - push_s)
        d_under, d_over = push_a - under - pull_a * d_a, push_s - over + pull_s * d_a
        primal = _length(np.maximum(-_least(d_a * inv_a), _most(d_a * inv_s)))
        dual = _length(-np.minimum(_least(d_under / under), _least(d_over / over)))
        move = primal * d_a
        a += move
        s -= move
        beta += dual * d_beta
        under += dual * d_under
        over += dual * d_over
    raise DataError(
        "The quantile regression of the outcome did not converge. Drop nearly collinear "
        "covariates, transform an outcome with extreme outliers, or use adjust='cells'."
    )


def _newton(
    x: Columns, regress: Callable[[Array], Array], weight: Array, aim: Array
) -> tuple[Array, Array]:
    d_beta = regress(aim)
    return d_beta, weight * (aim - x.fitted(d_beta))


def _length(rate: Array) -> Array:
    """Return a step of at most one that stops just short of a boundary neared at this rate."""
    return 1 / np.maximum(rate / 0.995, 1.0)


def _dot(left: Array, right: Array) -> Array:
    return (left[:, None, :] @ right[:, :, None])[:, 0]


def _least(values: Array) -> Array:
    return values.min(axis=1, keepdims=True)


def _most(values: Array) -> Array:
    return values.max(axis=1, keepdims=True)
