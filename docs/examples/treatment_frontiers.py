"""Masten and Poirier's figures, on their simulation design.

The top row is their Figure 2: frontiers for the share who benefit, for the ATE, and for both.
The bottom row is laid out as their Figure 3: a sample's frontier, with a band for each epsilon.
"""

import matplotlib.pyplot as plt

import ivsensitivity as ivs

figure, (top, bottom) = plt.subplots(2, 3, figsize=(14, 8), layout="constrained")

large = ivs.datasets.simulate_treatment(50_000, rng=0)
res = ivs.TreatmentBreakdown.from_formula("y ~ [d]", large).fit()
res.plot_frontiers([f"benefit >= {share}" for share in (0.1, 0.25, 0.5, 0.75, 0.9)], ax=top[0])
res.plot_frontiers([f"ate >= {effect}" for effect in (0, 0.25, 0.5, 0.75)], ax=top[1])
res.plot_frontiers([f"benefit >= {share} & ate >= 0.25" for share in (0.25, 0.5, 0.75)], ax=top[2])

sample = ivs.datasets.simulate_treatment(500, rng=1)
res = ivs.TreatmentBreakdown.from_formula("y ~ [d]", sample).fit()
print(res.summary("benefit >= 0.5"))
for ax, share in zip(bottom, (0.1, 0.25, 0.5), strict=True):
    claim = f"benefit >= {share}"
    for ratio in (0.5, 1, 1.5, 4, 6, 8, 10):
        other = res.frontier_band(claim, epsilon=ratio / res.nobs**0.5, reps=499, rng=0)
        label = "Other values of epsilon" if ratio == 1 else None
        ax.plot(other.grid, other.lower, color="grey", lw=0.6, ls="--", label=label)
    res.frontier_band(claim, reps=499, rng=0).plot(ax=ax)
    ax.set(ylim=(0, 1.35), yticks=[0, 0.25, 0.5, 0.75, 1])
    ax.legend(loc="upper right", fontsize="small", frameon=False)

figure.savefig("treatment_frontiers.png", dpi=110)
