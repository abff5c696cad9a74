"""Masten and Poirier's application to child soldiering, and Stata's tesensitivity on LaLonde."""

import warnings

import numpy as np

import ivsensitivity as ivs

SOLDIERS = "np.log(wage) ~ [I(abducted == 0)] + I(age >= 22) + I(household_size >= 8)"
COVARIATES = "married + age + black + hispanic + education + re74 + re75 + re74pos + re75pos"
# What the text beside their Figure 3 reports of the band: a claim's share, c, and the height.
FIGURE_3 = [(0.1, 0.0, 1.0), (0.1, 0.06, 0.7), (0.25, 0.0, 0.7), (0.5, 0.0, 0.25)]
# The vignette's tables: the outcome, the sample and the target.
VIGNETTE = {
    "ate_sample1": ("re78", "sample1", "ate"),
    "ate_sample3": ("re78", "sample3", "ate"),
    "ate_re78pos_sample1": ("I(re78 > 0)", "sample1", "ate"),
    "qte50_sample1": ("re78", "sample1", "qte"),
}


def soldiers(frame):
    res = ivs.TreatmentBreakdown.from_formula(SOLDIERS, frame).fit()
    left_out = res.calibrate()["c"]
    figures = {
        "ATE": (res.params["ate"], 0.21),
        "Its standard error": (res.bse["ate"], 0.11),
        "Leave-out c, age": (left_out.iloc[0], 0.0625),
        "Leave-out c, household size": (left_out.iloc[1], 0.0403),
        "Breakdown point of ate >= 0": (res.breakdown_point("ate >= 0", along="c"), 0.041),
        "benefit": (res.identified_set("benefit").lower, 0.67),
        "benefit, ties as gains": (res.identified_set("benefit", threshold=-1e-6).lower, 0.67),
        "Its one-sided 95% limit": (res.conf_set("benefit", alpha=0.1, rng=0).lower, 0.48),
        "Trade-off, benefit >= 0.25": (res.trade_off("benefit >= 0.25")["change"], -0.17),
        "Trade-off, benefit >= 0.1": (res.trade_off("benefit >= 0.1")["change"], -0.06),
    }
    for name, (ours, theirs) in figures.items():
        yield {"Child soldiering": name, "Here": f"{ours:.4f}", "Paper": str(theirs)}
    for share, c, theirs in FIGURE_3:
        claim, options = f"benefit >= {share}", {"grid": np.linspace(0, 0.2, 11), "rng": 0}
        band, at = res.frontier_band(claim, **options), round(50 * c)
        yield {
            "Claim": claim,
            "c": c,
            "Frontier": band.values[at],
            "frontier_band": band.lower[at],
            "smoothed_band": res.smoothed_band(claim, **options).lower[at],
            "Paper's band": theirs,
        }


def lalonde(frame, reference):
    for name, (outcome, sample, target) in VIGNETTE.items():
        rows = frame[frame[sample] == 1]
        formula = f"{outcome} ~ [treat] + {COVARIATES}"
        res = ivs.TreatmentBreakdown.from_formula(formula, rows, adjust="logit").fit()
        theirs = reference[(reference["spec"] == name) & (reference["c"] <= 0.2)]
        ours = np.transpose(tuple(res.identified_set(target, c=theirs["c"].to_numpy())))
        ends = theirs[["lower", "upper"]].to_numpy()
        scale = np.maximum(ends[:, 1] - ends[:, 0], abs(ends[0, 0]))
        yield {
            "LaLonde": f"{target} on {outcome}, {sample}",
            "Here": f"{ours[0, 0]:.4g}",
            "tesensitivity": f"{ends[0, 0]:.4g}",
            "Gap": f"{(np.abs(ours - ends).max(axis=1) / scale).max():.1%}",
            "Breakdown point": res.breakdown_point(f"{target} >= 0", along="c"),
        }


def run(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivs.SensitivityWarning)
        yield from soldiers(data("child_soldiering.csv"))
        yield from lalonde(data("lalonde.csv"), data("lalonde_tesensitivity_bounds.csv"))
