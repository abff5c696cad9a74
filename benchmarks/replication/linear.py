"""Card's study, beside the figures of the R packages iv.sensemakr and ivmodel."""

import warnings

import ivsensitivity as ivs

CONTROLS = "exper + expersq + black + smsa + south + smsa66 + " + " + ".join(
    f"reg66{k}" for k in range(2, 10)
)


def fit(instruments):
    formula = f"lwage ~ [educ ~ {instruments}] + {CONTROLS}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.WeakInstrumentWarning)
        model = ivs.LinearIV.from_formula(formula, ivs.datasets.load_college())
        return model.fit(cov_type="unadjusted")


def run(data):
    res = fit("nearc4")
    sets = res.calibrate()[["conf_lower", "conf_upper"]]
    for name, theirs, ours in [
        ("Anderson-Rubin set", [0.0248048, 0.2848236], res.conf_set("effect")),
        ("Robustness value", [0.0066664], [res.robustness_value()]),
        ("Extreme robustness value", [0.0005232], [res.robustness_value(extreme=True)]),
        ("The first stage's robustness value", [0.0302313], [res.robustness_value("first_stage")]),
        ("Set for a variable as strong as smsa", [-0.0192306, 0.3957506], sets.loc["smsa"]),
        ("Set for a variable as strong as black", [-0.0212156, 0.4019120], sets.loc["black"]),
        ("Set with nearc2 too", [0.0536003, 0.3619808], fit("nearc4 + nearc2").conf_set("effect")),
    ]:
        shown = (", ".join(f"{value:.5f}" for value in values) for values in (theirs, ours))
        yield dict(zip(("Card (1995)", "In R", "Ours"), (name, *shown), strict=True))
