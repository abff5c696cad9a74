"""A marginal treatment effect from an exposure that is related to the outcome in both periods."""

import numpy as np

import ivsensitivity as ivs

data = ivs.datasets.simulate_fuzzy_did(50_000, rng=0)
res = ivs.FuzzyDiD.from_formula("y ~ [d ~ z]", data, time="post").fit()
print(res.summary())

# Local IV on the later period alone mistakes the exposure's own association for an effect.
at = np.array([0.25, 0.5, 0.75])
local_iv = res.mte(at=at, method="local_iv").mte
print(res.mte(at=at).assign(truth=1.6 - 1.2 * at, local_iv=local_iv).round(2))

res.mte_band(reps=499, rng=0).plot().figure.savefig("fuzzy_did.png", dpi=150)
