"""The simulation design of Picchetti's appendix C."""

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.errors import check_count
from ivsensitivity._core.seeds import generator_of

# P(Z=z, D=d, Y=y), indexed [z][d][y].
_JOINT = np.array([[[0.25, 0.05], [0.05, 0.05]], [[0.05, 0.10], [0.25, 0.20]]])


def simulate_breakdown(nobs: int = 1000, *, rng: Seed = None) -> pd.DataFrame:
    """Draw a sample from the design in appendix C of Picchetti's breakdown paper.

    The first stage is 0.5 and the Wald ratio 0.5. Under ``fit("published")``, ``"late >= 0"``
    breaks down at ``c = 0.15`` or ``defiers = 0.25``. The design itself needs a share 1/24 of
    defiers at ``c = 0``.

    Parameters
    ----------
    nobs : int
        Number of rows.
    rng : int or numpy.random.Generator, optional
        Seed or generator.

    Returns
    -------
    DataFrame
        Binary columns ``y``, ``d``, ``z`` and ``x``. The covariate ``x`` is a fair coin,
        independent of the rest.
    """
    nobs = check_count("nobs", nobs, 1, 10**8)
    generator = generator_of(rng)
    z, d, y = np.unravel_index(generator.choice(8, nobs, p=_JOINT.ravel()), _JOINT.shape)
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": generator.integers(2, size=nobs)})
