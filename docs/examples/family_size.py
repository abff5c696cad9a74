"""Does a third child lower a mother's employment, if the instrument is not quite valid?"""

import ivsensitivity as ivs

data = ivs.datasets.load_family_size()
model = ivs.IVBreakdown.from_formula("worked ~ [morekids ~ samesex] + age + boy1st + black", data)
res = model.fit()
print(res.summary())

band = res.frontier_band("late <= 0", reps=999, rng=0)
band.plot().figure.savefig("family_size.png", dpi=150)
