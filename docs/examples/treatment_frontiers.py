"""Masten and Poirier's figures, on their simulation design.

The top row is their Figure 2: frontiers for the share who benefit, for the ATE, and for both.
The bottom row is laid out as their Figure 3: a sample's frontier, with its 95% band dashed.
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
    res.frontier_band(f"benefit >= {share}", reps=499, rng=0).plot(ax=ax)
    ax.set(title=f"benefit ≥ {share}", ylim=(0, 1.05))
    ax.get_legend().remove()

figure.savefig("treatment_frontiers.png", dpi=110)
