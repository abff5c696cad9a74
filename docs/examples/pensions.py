"""Do 401(k) plans raise savings? The outcome and the covariates are continuous."""

import ivsensitivity as ivs

data = ivs.datasets.load_401k()
res = ivs.IVBreakdown.from_formula(
    "nettfa ~ [p401k ~ e401k] + inc + age + marr + fsize", data
).fit()
print(res.summary())
print(res.frontier_band(rng=0).summary())

# A logit that is linear in income fits the richest households badly, and weighs them heavily.
formula = "nettfa ~ [p401k ~ e401k] + bs(inc, df=5) + age + I(age**2) + marr + fsize"
flexible = ivs.IVBreakdown.from_formula(formula, data).fit()
print(ivs.compare({"linear": res, "spline": flexible}))

# Nobody has a plan without being eligible, so there are no defiers and only c matters.
print("95% interval for the breakdown point:", flexible.breakdown_conf_int(along="c", rng=0))
flexible.frontier_band(rng=0).plot().figure.savefig("pensions.png", dpi=150)
