"""Picchetti's appendix C and census analysis, and the vitamin A trial. All the data are shipped."""

import numpy as np

import ivsensitivity as ivs

METHODS = ("published", "analytic", "sharp")


def appendix_c():
    z, d, y = np.indices((2, 2, 2)).reshape(3, -1)
    model = ivs.IVBreakdown(y, d, z, freq_weights=[250, 50, 50, 50, 50, 100, 250, 200])
    fits = {method: model.fit(method) for method in METHODS}
    for c, defiers in [(0, 0), (0, 0.1), (0.05, 0.05), (0.15, 0.1)]:
        sets = {
            k: f"{res.identified_set('late', c=c, defiers=defiers):.3f}" for k, res in fits.items()
        }
        yield {"c": c, "defiers": defiers, **sets}
    for claim, along, paper in [
        ("late >= 0", "c", 0.15),
        ("late >= 0", "defiers", 0.25),
        ("late >= 0.25", "c", 0.075),
    ]:
        points = {k: res.breakdown_point(claim, along=along) for k, res in fits.items()}
        yield {"Appendix C": f"`{claim}` along `{along}`", "Paper": paper, **points}


def census():
    formula = "worked ~ [morekids ~ samesex] + age + boy1st + black"
    model = ivs.IVBreakdown.from_formula(formula, ivs.datasets.load_family_size())
    fits = {method: model.fit(method) for method in METHODS}
    for name, paper, answer in [
        ("LATE", -0.132, lambda res: res.params["late"]),
        ("First stage", 0.06, lambda res: res.params["first_stage"]),
        (
            "`late <= 0` along `defiers`",
            0.008,
            lambda res: res.breakdown_point("late <= 0", along="defiers"),
        ),
        ("`late <= 0` along `c`", 0.004, lambda res: res.breakdown_point("late <= 0", along="c")),
        (
            "Its 95% limit",
            "not significant",
            lambda res: res.breakdown_conf_int("late <= 0", along="c", reps=199, rng=0)[0],
        ),
        (
            "`first_stage >= 0` along `c_treatment`",
            0.037,
            lambda res: res.breakdown_point("first_stage >= 0", along="c_treatment"),
        ),
    ]:
        yield {
            "Census": name,
            "Paper or thesis": paper,
            **{k: answer(res) for k, res in fits.items()},
        }


def run(data):
    yield from appendix_c()
    yield from census()
    trial = ivs.IVBreakdown.from_formula(
        "survived ~ [treated ~ assigned]", ivs.datasets.load_vitamin_a()
    )
    found = trial.fit("sharp").identified_set("ate", defiers=1)
    yield {
        "Vitamin A": "ATE, any defiers",
        "bpbounds": "[-0.1946, 0.0054]",
        "sharp": f"{found:.4f}",
    }
