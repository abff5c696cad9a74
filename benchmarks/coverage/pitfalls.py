"""Designs outside the stress grid, each aimed at one way in which a procedure can fail."""

import warnings
from functools import partial

import numpy as np
from scipy.special import ndtr

import ivsensitivity as ivs
from benchmarks._harness import simulate


def interval(res, truth):
    lower, upper = res.conf_int().iloc[0]
    return lower <= truth <= upper


def is_quiet(formula, data, **options):
    res = ivs.IVBreakdown.from_formula(formula, data, **options).fit()
    return "noise cannot explain" not in " ".join(str(res.summary()).split())


def blocks(count, per_block, rng):
    g = np.repeat(np.arange(count * per_block), 50)
    u, v = ndtr(
        0.15**0.5 * rng.normal(size=(2, g[-1] + 1))[:, g] + 0.85**0.5 * rng.normal(size=(2, len(g)))
    )
    z, block = g % 2, g // per_block
    d = u < 0.3 + np.where(block % 2, 0.5, 0.1) * z
    data = {"y": v < 0.3 + 0.2 * d, "d": d, "z": z, "block": block, "g": g}
    return is_quiet("y ~ [d ~ z] + C(block)", data, groups="g")


def rare_kind(rng):
    z, (u, v) = rng.random(1500) < 0.1, rng.random((2, 1500))
    d = u < 0.4 + 0.3 * z
    y = v < np.where(d, np.where(u < 0.4, 0.025, 0.005), 0.5)
    return is_quiet("y ~ [d ~ z] + x", {"y": y, "d": d, "z": z, "x": rng.normal(size=1500)})


def long_tail(both, rng):
    z = rng.integers(2, size=500)
    d, tail = z * (rng.random(500) < 0.4), rng.lognormal(0, 1.5, 500)
    y = tail * (1 + 2 * d) if both else tail * d + 0.5 * rng.random(500)
    return interval(ivs.IVBreakdown(y, d, z).fit(), (1 + both) * np.exp(1.125))


def covariates(clusters, rows, count, rng):
    g = np.repeat(np.arange(clusters), rows)
    x = rng.normal(size=(clusters, count))[g] + 0.3 * rng.normal(size=(len(g), count))
    d = rng.random(len(g)) < 0.2 + 0.5 * (g % 2)
    y = 0.5 * d + 0.3 * x[:, 0] + 0.5 * rng.normal(size=clusters)[g] + rng.normal(size=len(g))
    return interval(ivs.IVBreakdown(y, d, g % 2, x, groups=g if rows > 1 else None).fit(), 0.5)


def small_arms(rng):
    g = np.repeat(np.arange(100), 30)
    arm = np.where(g < 15, g // 3 + 1, 0)
    d = rng.random(3000) < 0.1 + (arm > 0) * (0.3 + 0.1 * arm)
    data = {"y": d + 0.5 * rng.normal(size=100)[g] + rng.normal(size=3000), "d": d, "arm": arm}
    res = ivs.LinearIV.from_formula("y ~ [d ~ C(arm)]", data | {"g": g}, groups="g").fit()
    return 1 in res.conf_set("effect")


def other_compliers(gap, rng):
    """Each of three instruments moves its own quarter of people. 2SLS estimates their average."""
    z, kind = rng.integers(2, size=(2000, 4)), rng.integers(4, size=2000)
    d = z[np.arange(2000), kind]
    y = (1 + gap * np.array([-1, 0, 1, 0])[kind]) * (d - 0.5) + rng.normal(size=2000)
    return 1 in ivs.LinearIV(y, d, z[:, :3]).fit().conf_set("effect")


def absorbed_j(rng):
    z, (u, v) = rng.normal(size=(1200, 10)), rng.normal(size=(2, 1200))
    res = ivs.LinearIV(u + v, z.sum(axis=1) + v, z, absorb=np.arange(1200) // 10).fit()
    return res.j_pvalue > 0.05


def small_cell(rng):
    g = np.repeat(np.arange(120), 30)
    y = g % 2 + 0.5 * rng.normal(size=120)[g] + rng.normal(size=len(g))
    return interval(ivs.TreatmentBreakdown(y, g % 2, g >= 6, groups=g).fit().conditional(0), 1)


def districts(exposure, rng, **options):
    g, post, _ = np.indices((len(exposure), 2, 100)).reshape(3, -1)
    d = rng.random(len(g)) < 0.2 + 0.7 * exposure[g] * post
    y = d + 0.3 * rng.normal(size=(len(exposure), 2))[g, post] + rng.normal(size=len(g))
    data = {"y": y, "d": d, "z": exposure[g], "post": post, "g": g}
    return ivs.FuzzyDiD.from_formula("y ~ [d ~ z]", data, time="post", groups="g").fit(**options)


def few_exposed(rng):
    res = districts(np.r_[rng.uniform(0.3, 1, 5), np.zeros(35)], rng)
    band = res.mte_band(reps=199, rng=rng, progress=False)
    return np.all((band.uniform_lower <= 1) & (band.uniform_upper >= 1))


def few_controls(rng):
    res = districts(np.r_[np.zeros(3), rng.uniform(0.3, 1, 57)], rng, cutoff=0)
    lower, upper = res.conf_int().loc["tc_wald"]
    return lower <= 1 <= upper


def no_signal(by_class, rng):
    room = np.repeat(np.arange(240), 12)
    z, x = rng.integers(2, size=(2, len(room)))[:, room if by_class else slice(None)]
    y, taken = rng.random((2, len(room)))
    weights = None if by_class else rng.lognormal(size=len(room))
    model = ivs.IVBreakdown(y < 0.5, taken < 0.2 + 0.5 * z, z, x, weights=weights, groups=room // 4)
    return model.fit().calibrate()["signal"].iloc[0] == 0


MISFIT, SIGNAL = "`IVBreakdown`'s test of fit", "No `signal` in `calibrate`"
INTERVAL, SET = "`IVBreakdown.conf_int`", "`LinearIV.conf_set`"
CASES = [
    ("60 pairs of clusters", MISFIT, partial(blocks, 60, 2)),
    ("10 blocks of 8 clusters", MISFIT, partial(blocks, 10, 8)),
    ("10% assigned, and the treated rarely have the outcome", MISFIT, rare_kind),
    ("Lognormal gains (sigma 1.5), N = 500", INTERVAL, partial(long_tail, False)),
    ("The same tail in both arms", INTERVAL, partial(long_tail, True)),
    ("40 covariates, N = 400", INTERVAL, partial(covariates, 400, 1, 40)),
    ("20 clusters, 4 covariates nearly constant in each", INTERVAL, partial(covariates, 20, 40, 4)),
    ("5 arms of 3 clusters, and 85 controls", SET, small_arms),
    ("3 instruments, one effect", SET, partial(other_compliers, 0.0)),
    ("3 instruments with LATEs of 0.8, 1 and 1.2", SET, partial(other_compliers, 0.2)),
    ("10 instruments, and an effect for every 10 rows", "Hansen's J", absorbed_j),
    ("A cell with 6 of 120 clusters", "`TreatmentBreakdown`'s `conditional`", small_cell),
    ("5 of 40 clusters exposed, each differently", "`FuzzyDiD`'s `mte_band`", few_exposed),
    ("3 of 60 clusters unexposed", "`FuzzyDiD`'s `tc_wald`", few_controls),
    ("Classes assigned, in 60 schools", SIGNAL, partial(no_signal, True)),
    ("Weights of sigma 1, in 60 clusters", SIGNAL, partial(no_signal, False)),
]


def one_sample(case, rng):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ivs.SensitivityWarning)
        try:
            covers = case(rng)
        except ivs.DataError:
            return [False, True, True]
    return [covers, bool(said), covers or bool(said)]


def run():
    for design, procedure, case in CASES:
        rates = simulate(partial(one_sample, case), 400).mean(axis=0)
        columns = zip(("Covers", "Warns", "Covers or warns"), rates, strict=True)
        yield {"Design": design, "Procedure": procedure, **dict(columns)}
