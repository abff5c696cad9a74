"""The simulation design of Noack's section 7."""

import numpy as np
import pandas as pd

from ivsensitivity._core.aliases import Seed
from ivsensitivity._core.errors import check_between, check_choice, check_count
from ivsensitivity._core.seeds import generator_of


def simulate_monotonicity(
    nobs: int = 1000,
    *,
    defiers: float = 0.05,
    late: float = 0.3,
    defier_late: float = 0.0,
    outcome: str = "binary",
    rng: Seed = None,
) -> pd.DataFrame:
    """Draw a sample from the design in section 7 of Noack (2020).

    The instrument is a fair coin. Always-takers and never-takers are 30% of the population each,
    and treatment does nothing for them. The other 40% are compliers and defiers. The paper's
    Table 2 crosses ``defiers`` 0.05 and 0.15, ``late`` 0.3 and 0.1, and ``defier_late`` 0 and -0.3.

    Parameters
    ----------
    nobs : int
        Number of rows.
    defiers : float
        The share of defiers, from 0 to 0.4. The first stage is ``0.4 - 2 * defiers``.
    late, defier_late : float
        The compliers' and the defiers' average effects. Within 0.5 of zero for a binary outcome.
    outcome : {"binary", "continuous"}
        The outcome has mean 0.5 plus the group's effect, if treated. It is Bernoulli, as in the
        paper, or normal with standard deviation 0.5.
    rng : int or numpy.random.Generator, optional
        Seed or generator.

    Returns
    -------
    DataFrame
        Columns ``y``, ``d`` and ``z``, and the unobservable ``group``.
    """
    nobs = check_count("nobs", nobs, 1, 10**8)
    binary = check_choice("outcome", outcome, ("binary", "continuous")) == "binary"
    limit = 0.5 if binary else np.inf
    for name, value, low, high in (
        ("defiers", defiers, 0, 0.4),
        ("late", late, -limit, limit),
        ("defier_late", defier_late, -limit, limit),
    ):
        if not low <= check_between(name, value, -np.inf, np.inf) <= high:
            raise ValueError(f"{name} must be from {low:g} to {high:g}; got {value}.")
    generator = generator_of(rng)
    group = generator.choice(4, nobs, p=[0.4 - defiers, defiers, 0.3, 0.3])
    z = generator.integers(2, size=nobs)
    d = np.array([[0, 1], [1, 0], [1, 1], [0, 0]])[group, z]
    mean = 0.5 + d * np.array([late, defier_late, 0, 0])[group]
    y = generator.binomial(1, mean) if binary else generator.normal(mean, 0.5)
    kinds = pd.Index(["complier", "defier", "always_taker", "never_taker"])
    names = pd.Categorical.from_codes(group, kinds)
    return pd.DataFrame({"y": y, "d": d, "z": z, "group": names})
