"""A treatment that helps everyone, and a Wald ratio that says it harms.

This is section 4.1 of Kédagni, Wu and Cui (2025). The instrument is random and has no direct
effect, but it has more defiers than compliers.
"""

import matplotlib.pyplot as plt

import ivsensitivity as ivs

data = ivs.datasets.simulate_double_hurdle(100_000, rng=0)
res = ivs.IVRobustBounds.from_formula("y ~ [d ~ z]", data).fit()
print(res.summary("late > 0 & defier_late > 0"))

print(f"Wald ratio: {res.params['late']:.2f}")
truth = data.groupby("type", observed=True)["effect"].mean()
for target, group in (("late", "complier"), ("defier_late", "defier")):
    bounds = res.identified_set(target, assume="exclusion")
    wide = res.conf_set(target, assume="exclusion", rng=0)
    print(f"{group}s: true effect {truth[group]:.2f}, bounds {bounds:.2f}, 95% set {wide:.2f}")

figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
res.plot_densities(ax=axes[0])
res.plot_bounds("late", ax=axes[1])
res.plot_bounds("defier_late", ax=axes[2])
figure.savefig("double_hurdle.png", dpi=150)
