"""The double-hurdle design of Kédagni, Wu and Cui's section 4.1."""

import numpy as np
import pandas as pd
from scipy import special

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.errors import check_between, check_count
from ivsensitivity._core.seeds import generator_of


def simulate_double_hurdle(
    nobs: int = 10_000, *, direct: float = 0.0, rng: Seed = None
) -> pd.DataFrame:
    """Draw a sample from the design in section 4.1 of Kédagni, Wu and Cui (2025).

    Treatment needs two hurdles cleared, and the instrument lowers one and raises the other:
    ``d = 1{v1 <= 2 z, v2 > z}`` and ``y = 5 Phi(2 v1 + v2) d + (v1 + v2) / 2``, with ``v1`` and
    ``v2`` standard normal and ``z`` a fair coin. Treatment helps everyone: by 4.92 on average
    among compliers (share 0.0757) and by 1.23 among defiers (share 0.1707). Yet the Wald ratio
    is about -1.7.

    Parameters
    ----------
    nobs : int
        Number of rows.
    direct : float
        A direct effect of the instrument on everyone's outcome. The paper has none.
    rng : int or numpy.random.Generator, optional
        Seed or generator.

    Returns
    -------
    DataFrame
        The observed ``y``, ``d`` and ``z``, and two columns that real data lack: ``effect``, the
        row's treatment effect, and ``type``, one of ``"always_taker"``, ``"complier"``,
        ``"defier"`` and ``"never_taker"``.
    """
    nobs = check_count("nobs", nobs, 1, 10**8)
    direct = check_between("direct", direct, -np.inf, np.inf)
    v1, v2, noise = generator_of(rng).standard_normal((3, nobs))
    z = (noise > 0).astype(int)
    d0, d1 = (v1 <= 0) & (v2 > 0), (v1 <= 2) & (v2 > 1)
    d = np.where(z == 1, d1, d0).astype(int)
    effect = 5 * special.ndtr(2 * v1 + v2)
    names = pd.Index(["never_taker", "complier", "defier", "always_taker"])
    return pd.DataFrame(
        {
            "y": effect * d + (v1 + v2) / 2 + direct * z,
            "d": d,
            "z": z,
            "effect": effect,
            "type": pd.Categorical.from_codes(2 * d0 + d1, names),
        }
    )
