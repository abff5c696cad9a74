"""Does college raise wages? Given these covariates, living near one is a weak instrument."""

import ivsensitivity as ivs

data = ivs.datasets.load_college()
formula = "lwage ~ [I(educ >= 16) ~ nearc4] + age + black + south + smsa"
res = ivs.IVBreakdown.from_formula(formula, data).fit()  # gives a WeakInstrumentWarning
print(res.summary())

# Unlike conf_int(), this set stays valid. It can be wide, and in pieces.
print("95% confidence set for the LATE:", res.conf_set("late", rng=0))
res.frontier_band(rng=0).plot().figure.savefig("college.png", dpi=150)
