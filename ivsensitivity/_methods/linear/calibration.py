"""The R2 values of an omitted variable that is some times as strong as observed controls.

These are Cinelli and Hazlett's bounds. For several instruments or a group of controls, a partial
R2 is that of the best combination of each: the largest squared canonical correlation.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from ivsensitivity._core.aliases import Array
from ivsensitivity._methods.linear.regression import Regression


def _odds(regression: Regression, groups: Mapping[str, Collection[str]]) -> Array:
    """Return R2 / (1 - R2) of each group with the instruments, and with outcome and treatment."""
    controls = len(regression.terms)
    triangle = regression.triangle / np.linalg.norm(regression.triangle, axis=0)
    # Its row j is orthogonal to every column but the jth.
    inverse = solve_triangular(triangle, np.eye(len(triangle)))
    instruments = triangle[:controls, controls:] @ inverse[controls:, controls:]
    spreads = np.linalg.norm(regression.residuals, axis=1)
    live, noise = spreads > 0, regression.residuals @ regression.residuals.T
    values, vectors = np.linalg.eigh(noise[live][:, live] / spreads[live] / spreads[live, None])
    whiten = vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12])
    outcomes = (regression.coefficients[live].T / spreads[live]) @ whiten
    found = []
    for terms in groups.values():
        rows = inverse[np.flatnonzero(np.isin(regression.terms, list(terms)))]
        own, given = (np.linalg.qr(part.T)[0].T for part in (rows[:, :controls], rows))
        parts = own @ instruments, given @ outcomes
        found.append([np.linalg.norm(part, 2) ** 2 if part.size else 0.0 for part in parts])
    return np.reshape(found, (-1, 2)).T


def benchmarks(
    regression: Regression, groups: Mapping[str, Collection[str]], times: float
) -> pd.DataFrame:
    """Return the R2 values for each group of terms, and the common R2 with the same bias."""
    instrument, outcome = _odds(regression, groups)
    first = np.minimum(times * instrument, 1)
    share, possible = instrument / (1 + instrument), first < 1
    with np.errstate(divide="ignore", invalid="ignore"):
        overlap = times * share**2 / ((1 - times * share) * (1 - share))
        second = (np.sqrt(times) + np.sqrt(overlap)) ** 2 / (1 - overlap) * outcome
        second = np.where(possible, np.minimum(second, 1), 1.0)
        common = 2 / (1 + np.sqrt(1 + 4 * (1 - first) / (first * second)))
    columns = {"r2_instrument": first, "r2_outcome": second, "r2": common}
    return pd.DataFrame(columns, pd.Index(list(groups), name="covariate", dtype=object))
