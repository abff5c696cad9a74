"""The simulation design of Masten and Poirier's supplement C."""

import pandas as pd
from scipy.special import ndtr, ndtri

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.errors import check_count
from ivsensitivity._core.seeds import generator_of


def simulate_treatment(nobs: int = 500, *, rng: Seed = None) -> pd.DataFrame:
    """Draw a sample from the design in supplement C of Masten and Poirier.

    The treatment is a fair coin. The outcome is a standard normal truncated to [-4, 4], times
    1.1 and plus 1 for the treated. The average effect is 1, and ``"ate >= 0"`` breaks down at
    ``c = 0.27667``.

    Parameters
    ----------
    nobs : int
        Number of rows.
    rng : int or numpy.random.Generator, optional
        Seed or generator.

    Returns
    -------
    DataFrame
        The outcome ``y`` and the binary treatment ``d``.
    """
    nobs = check_count("nobs", nobs, 1, 10**8)
    generator = generator_of(rng)
    d = generator.integers(2, size=nobs)
    noise = ndtri(generator.uniform(ndtr(-4), ndtr(4), nobs))
    return pd.DataFrame({"y": d + (1 + 0.1 * d) * noise, "d": d})
