"""Weighted linear quantile regression at many levels at once.

A primal-dual interior-point method (Portnoy and Koenker's Frisch-Newton), run for all levels
together. statsmodels' QuantReg takes no weights, and one solver call per level is too slow to
repeat in every bootstrap draw.
"""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError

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
    _, singular, axes = np.linalg.svd(np.linalg.qr(x, mode="r"), full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    basis = axes[kept].T / singular[kept]
    x = x @ basis
    if len(y) > max(_MANY_ROWS, 100 * x.shape[1]):
        return _walk(x, y, levels) @ basis.T
    step = max(1, _CHUNK // len(y))
    parts = [_solve(x, y, levels[i : i + step]) for i in range(0, len(levels), step)]
    return np.concatenate(parts) @ basis.T


def _walk(x: Array, y: Array, levels: Array) -> Array:
    """Solve level by level, outward from the middle, each from its neighbour's residuals."""
    middle = len(levels) // 2
    leverage = np.sqrt((x**2).sum(axis=1))
    found = np.empty((len(levels), x.shape[1]))
    found[middle] = _solve(x, y, levels[[middle]])[0]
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
            found = _solve(pooled_x, pooled_y, np.array([level]))[0]
            wrong = ~near & ((y - x @ found) * (sides[1] - sides[0]) < -1e-9)
            if not wrong.any():
                return found
            if wrong.sum() > size:
                break
            near |= wrong
        size *= 2
    return _solve(x, y, np.array([level]))[0]


def _solve(x: Array, y: Array, levels: Array) -> Array:
    """Maximise y'a subject to x'a = (1 - level) x'1 and 0 <= a <= 1; return the multipliers."""
    rows, columns = x.shape
    xt = np.ascontiguousarray(x.T)
    found = np.empty((len(levels), columns))
    todo = np.arange(len(levels))
    beta = np.tile(np.linalg.lstsq(x, y, rcond=None)[0], (len(levels), 1))
    residual = y - beta @ xt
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
        normal = (weight[:, None, :] * xt) @ x
        normal += 1e-14 * np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.eye(columns)
        residual = over - under

        d_beta, d_a = _newton(normal, x, xt, weight, residual)
        ratio_a, ratio_s = d_a * inv_a, d_a * inv_s
        d_under, d_over = -under * (1 + ratio_a), over * (ratio_s - 1)
        primal = _length(np.maximum(-_least(ratio_a), _most(ratio_s)))
        dual = _length(np.maximum(1 + _most(ratio_a), 1 - _least(ratio_s)))
        move = primal * d_a
        hoped = _dot(a + move, under + dual * d_under) + _dot(s - move, over + dual * d_over)
        centre = (hoped / gap) ** 2 * gap / (2 * rows)

        # Mehrotra's corrector.
        push_a, push_s = (centre - d_a * d_under) * inv_a, (centre + d_a * d_over) * inv_s
        d_beta, d_a = _newton(normal, x, xt, weight, residual + push_a - push_s)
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


def _newton(normal: Array, x: Array, xt: Array, weight: Array, aim: Array) -> tuple[Array, Array]:
    d_beta = np.linalg.solve(normal, ((weight * aim) @ x)[..., None])[..., 0]
    return d_beta, weight * (aim - d_beta @ xt)


def _length(rate: Array) -> Array:
    """Return a step of at most one that stops just short of a boundary neared at this rate."""
    return 1 / np.maximum(rate / 0.995, 1.0)


def _dot(left: Array, right: Array) -> Array:
    return (left[:, None, :] @ right[:, :, None])[:, 0]


def _least(values: Array) -> Array:
    return values.min(axis=1, keepdims=True)


def _most(values: Array) -> Array:
    return values.max(axis=1, keepdims=True)
