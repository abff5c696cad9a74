"""Designs with known answers for the two models that use time."""

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.errors import check_between, check_choice, check_count
from ivsensitivity._core.seeds import generator_of


def simulate_fuzzy_did(
    nobs: int = 10_000, *, exposure: str = "continuous", panel: bool = False, rng: Seed = None
) -> pd.DataFrame:
    """Draw a fuzzy difference-in-differences sample with a linear marginal treatment effect.

    With a uniform resistance ``v`` and standard normal noise ``e``::

        d = 1{0.1 + 0.1 post + 0.6 z post >= v}
        y = z + 0.5 post + 1.5 (v - 0.5) + d (2 - 2 v) + e

    The marginal treatment effect at exposure ``z`` is ``1.6 - 1.2 z``. The average effect and the
    compliers' effect are both 1. Exposure also raises the outcome in both periods, so local IV on
    the later period alone is too high by 1.67.

    Parameters
    ----------
    nobs : int
        Number of rows; even for a panel.
    exposure : {"continuous", "binary"}
        Whether ``z`` is uniform on [0, 1] or a fair coin.
    panel : bool
        Whether each unit, with its ``z`` and ``v``, is seen in both periods. Otherwise each is
        seen once, in the period that a fair coin picks.
    rng : int or numpy.random.Generator, optional
        Seed or generator.

    Returns
    -------
    DataFrame
        Columns ``y``, ``d``, ``z``, ``post`` and ``unit``.
    """
    nobs = check_count("nobs", nobs, 2, 10**8)
    check_choice("exposure", exposure, ["continuous", "binary"])
    if panel and nobs % 2:
        raise ValueError(f"A two-period panel needs an even nobs; got {nobs}.")
    generator = generator_of(rng)
    unit = np.arange(nobs) // (2 if panel else 1)
    z, v = generator.random((2, unit[-1] + 1))[:, unit]
    if exposure == "binary":
        z = (z > 0.5).astype(int)
    post = np.arange(nobs) % 2 if panel else generator.integers(2, size=nobs)
    d = (0.1 + 0.1 * post + 0.6 * z * post >= v).astype(int)
    y = z + 0.5 * post + 1.5 * (v - 0.5) + d * (2 - 2 * v) + generator.standard_normal(nobs)
    return pd.DataFrame({"y": y, "d": d, "z": z, "post": post, "unit": unit})


def simulate_dynamic_iv(
    units: int = 1000, *, periods: int = 4, persistence: float = 0.5, rng: Seed = None
) -> pd.DataFrame:
    """Draw a panel in which past treatment matters and the instrument is serially correlated.

    The instrument is a fair coin in the first period. After that its probability is
    ``0.5 + persistence * (z_lag - 0.5)``, by default ``0.25 + 0.5 z_lag``. In each period a unit
    is an always-taker, a complier or a never-taker, with probabilities 0.15, 0.7 and 0.15, by a
    draw that is correlated over time and with the outcome. Treatment adds 1 to the outcome now and
    0.5 a period later, so the effects of the paths (1, 1), (0, 1) and (1, 0) are 1.5, 1 and 0.5.
    After the first period the static Wald ratio tends to ``1 + 0.5 * persistence``.

    Parameters
    ----------
    units : int
        Number of units.
    periods : int
        Number of periods.
    persistence : float
        The instrument's first autocorrelation, strictly between -1 and 1.
    rng : int or numpy.random.Generator, optional
        Seed or generator.

    Returns
    -------
    DataFrame
        Columns ``y``, ``d``, ``z``, ``unit``, ``period`` (from 1) and ``propensity``, the true
        probability that ``z`` is 1 given its past.
    """
    units = check_count("units", units, 1, 10**8)
    periods = check_count("periods", periods, 1, 10**8 // units)
    persistence = check_between("persistence", persistence, -1, 1)
    generator = generator_of(rng)
    shape = (units, periods)
    z, propensity = np.zeros(shape, dtype=int), np.full(shape, 0.5)
    for period in range(periods):
        if period:
            propensity[:, period] += persistence * (z[:, period - 1] - 0.5)
        z[:, period] = generator.random(units) < propensity[:, period]
    # Half of the time a unit's resistance is its lasting one; either way it is uniform.
    lasting = generator.random((units, 1))
    v = np.where(generator.random(shape) < 0.5, lasting, generator.random(shape))
    d = (0.15 + 0.7 * z >= v).astype(int)
    y = d + 0.2 * np.arange(periods) + 1 - lasting - v + generator.standard_normal(shape)
    y[:, 1:] += 0.5 * d[:, :-1]
    unit, time = np.indices(shape)
    columns = {"y": y, "d": d, "z": z, "unit": unit, "period": time + 1, "propensity": propensity}
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})
