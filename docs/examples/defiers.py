"""How many defiers would overturn Angrist and Evans's result, and how different must they be?"""

import ivsensitivity as ivs

data = ivs.datasets.load_family_size()
res = ivs.IVMonotonicity.from_formula("worked ~ [morekids ~ samesex]", data).fit()
print(res.summary("late <= 0"))

print("95% confidence set for the share of defiers:", res.conf_set("defiers", rng=0))
band = res.frontier_band("late <= 0", rng=0)
print(band.summary())
band.plot().figure.savefig("defiers.png", dpi=150)
