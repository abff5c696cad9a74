"""LinearIV's definitions by dense least squares, and the data that its tests share."""

import numpy as np
import pandas as pd

CARD_CONTROLS = " + ".join(
    ["exper + expersq + black + smsa + south + smsa66", *(f"reg66{k}" for k in range(2, 10))]
)
CARD = f"lwage ~ [educ ~ nearc4] + {CARD_CONTROLS}"
CARD_BOTH = f"lwage ~ [educ ~ nearc4 + nearc2] + {CARD_CONTROLS}"
MROZ = "lwage ~ [educ ~ motheduc + fatheduc + huseduc] + exper + expersq"
ONE, TWO = "y ~ [d ~ z1] + x1 + x2", "y ~ [d ~ z1 + z2] + x1 + x2"


def panel(nobs=3000):
    """Firms, years and regions, with heteroskedastic errors. RandomState's stream never changes."""
    state = np.random.RandomState(0)
    data = pd.DataFrame(state.randn(nobs, 6), columns=["z1", "z2", "x1", "x2", "u", "e"])
    data["firm"], data["year"] = state.randint(240, size=nobs), state.randint(80, size=nobs)
    data["region"], data["w"] = data.firm // 2, state.uniform(0.5, 2, nobs)
    shared = state.randn(240)[data.firm] + state.randn(80)[data.year]
    data["z1"] += 0.3 * data.x1 + 0.3 * shared
    data["d"] = 0.6 * data.z1 - 0.4 * data.z2 + data.x1 + data.u
    noise = (
        data.u + data.e * (1 + 0.3 * data.z1.abs()) + state.randn(120)[data.region] * data.z2 / 3
    )
    return data.assign(y=0.5 * data.d + data.x1 - data.x2 + noise)


def residual(values, *columns):
    """Return what a regression on an intercept and the columns leaves."""
    design = np.column_stack([np.ones(len(values)), *columns])
    return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]


def partial_r2(values, added, *given):
    """Return the share of the residual variance of ``values`` that ``added`` explains."""
    return 1 - np.sum(residual(values, added, *given) ** 2) / np.sum(residual(values, *given) ** 2)


def in_set(trials, y, d, z, x, direct, first, second, low=-1.0, high=1.0):
    """Return whether each trial effect meets the inequality that defines the analytic set."""
    y, d, z = (residual(values, x) for values in (y, d, z))
    fitted = d - residual(d, z)
    ends = direct * (fitted @ z) * np.array([low * np.ones(z.shape[1]), high * np.ones(z.shape[1])])
    blend = y[:, None] - np.outer(d, trials)
    omitted = np.sqrt(first * second / (1 - first)) * np.linalg.norm(fitted)
    omitted = omitted * np.linalg.norm(residual(blend, z), axis=0)
    found = fitted @ blend
    return (ends.min(axis=0).sum() - omitted <= found) & (found <= ends.max(axis=0).sum() + omitted)


def two_stage(y, d, z, x):
    """Return the 2SLS estimate."""
    fitted = residual(d, x) - residual(d, z, x)
    return fitted @ y / (fitted @ d)


def jackknife_se(values, regressor, x, groups):
    """Return the standard error of a coefficient, by refitting without each cluster."""

    def coefficient(rows):
        left = residual(regressor[rows], x[rows])
        return left @ values[rows] / (left @ left)

    moves = [coefficient(groups != g) - coefficient(slice(None)) for g in np.unique(groups)]
    return np.sqrt((len(moves) - 1) * np.mean(np.square(moves)))
