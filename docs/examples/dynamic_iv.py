"""Effects of treatment paths when the instrument is serially correlated."""

import ivsensitivity as ivs

# Treatment adds 1 to today's outcome and 0.5 to the next period's.
data = ivs.datasets.simulate_dynamic_iv(5000, periods=6, rng=0)
res = ivs.DynamicIV.from_formula("y ~ [d ~ z]", data, entity="unit", time="period").fit()
print(res.summary())

for path in [(1, 1), (0, 1), (1, 0)]:
    print(res.effect(path=path, versus=(0, 0)))
print(res.static_wald(period=6))
print(res.multivariate_2sls(path=(1, 1)))

res.impulse_response(3).plot().figure.savefig("dynamic_iv.png", dpi=150)
