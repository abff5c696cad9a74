"""Kédagni, Wu and Cui (2025): Table 1, and Tables 3 to 7 of their application."""

import numpy as np
from scipy.stats import norm

import ivsensitivity as ivs

FORMULA = "labor_index ~ [signed_up ~ informed]"
# The estimates of Tables 3 and 6, and the confidence sets of Table 6.
SHARES = {
    "always_takers": ("[0, 0.1436]", "[0, 0.5369]"),
    "compliers": ("[0.1967, 0.3403]", "[0, 0.3800]"),
    "never_takers": ("[0.4123, 0.5559]", "[0.3375, 1]"),
    "defiers": ("[0.1038, 0.2474]", "[0, 0.2813]"),
}
# The same for Tables 5 and 7.
EFFECTS = {
    "always_direct": ("[0.0557, 0.7155]", "[-0.0834, 1.0184]"),
    "never_direct": ("[0.0829, 0.2505]", "[-0.0135, 0.3445]"),
    "complier_total": ("[-0.7140, 1.9242]", "[-0.9048, 2.4797]"),
}


def text(ends):
    return "[{:.4f}, {:.4f}]".format(*ends)


def best_run(y, d, z):
    """The least share of defiers, if only single runs of 20 equal bins are searched."""
    edges, best = np.linspace(y.min(), y.max(), 21), 0.0
    for t in (0, 1):
        other, own = (
            np.histogram(y[(z == a) & (d == t)], edges)[0] / np.sum(z == a) for a in (1 - t, t)
        )
        running = np.append(0, np.cumsum(other - own))
        best = max(best, np.max(running - np.minimum.accumulate(running)))
    return best


def printed_intervals(y, d, z):
    """Table 7, from the formulas as appendix D.2 prints them."""

    def trimmed(arm, stayers, low):
        """A tail of the cell z = d = arm, with its variance."""
        cell, arms = y[(z == arm) & (d == arm)], (np.sum(z == arm), np.sum(z != arm))
        share = np.mean(d[z != arm] == arm)
        kept = share / np.mean(d[z == arm] == arm)
        kept = kept if stayers else 1 - kept
        # For compliers this puts 1 - alpha in the formula for the variance of alpha.
        noise = (kept / share - 1) / arms[0] + (1 / share - 1) / arms[1]
        cut = np.quantile(cell, kept if low else 1 - kept, method="inverted_cdf")
        tail = cell[cell <= cut] if low else cell[cell > cut]
        gap = (cut - tail.mean()) ** 2
        return tail.mean(), (tail.var() + gap * (1 - kept)) / len(cell) / kept + gap * noise

    def pure(arm):
        cell = y[(z != arm) & (d == arm)]
        return cell.mean(), cell.var() / len(cell)

    pairs = {
        "always_direct": lambda low: (trimmed(1, True, low), pure(1)),
        "never_direct": lambda low: (pure(0), trimmed(0, True, not low)),
        "complier_total": lambda low: (trimmed(1, False, low), trimmed(0, False, not low)),
    }
    # Each set is wide enough for Imbens and Manski's critical value to be about the one-sided one.
    found = {}
    for name, pair in pairs.items():
        ends = ((sign, *pair(sign < 0)) for sign in (-1, 1))
        found[name] = [
            a[0] - b[0] + sign * norm.ppf(0.95) * np.sqrt(a[1] + b[1]) for sign, a, b in ends
        ]
    return found


def double_hurdle():
    res = ivs.IVRobustBounds.from_formula(
        "y ~ [d ~ z]", ivs.datasets.simulate_double_hurdle(1_000_000, rng=0)
    ).fit()
    paper = {"defiers": 0.1708, "compliers": 0.0756, "late": 4.9253, "defier_late": 1.2317}
    for name, value in paper.items():
        found = text(res.identified_set(name, assume="exclusion"))
        yield {"Table 1": name, "Paper": f"{value:.4f}", "Here": found}
    yield {"Table 1": "Wald ratio", "Paper": "-1.6874", "Here": f"{res.params['late']:.4f}"}


def run(data):
    yield from double_hurdle()
    frame = data("social_norms.csv")
    y, d, z = frame[["labor_index", "signed_up", "informed"]].to_numpy().T
    model = ivs.IVRobustBounds.from_formula(FORMULA, frame)
    default, published, plain = model.fit(), model.fit("published"), model.fit(small_sample=False)

    shift = published.identified_set("defiers", assume="exclusion").lower - best_run(y, d, z)
    for name, (estimate, wide) in SHARES.items():
        low, high = published.identified_set(name, assume="exclusion")
        by_run = (low, high + shift) if name.endswith("takers") else (low - shift, high)
        yield {
            "Tables 3 and 6": name,
            "Paper": estimate,
            "Best single run of bins": text(by_run),
            '`"published"`': text((low, high)),
            "95% set, paper": wide,
            "95% set, here": text(published.conf_set(name, assume="exclusion", rng=0)),
        }
    for name, paper in zip(SHARES, (0.2474, 0.0929, 0.7068, 0), strict=True):
        here = default.identified_set(name, assume="monotonicity").lower
        yield {"Table 4": name, "Paper": f"{paper:.4f}", "Here": f"{here:.4f}"}

    printed = printed_intervals(y, d, z)
    monotone = {"assume": "monotonicity"}
    lines = {
        "Table 5": lambda name: EFFECTS[name][0],
        '`"published"`': lambda name: text(published.identified_set(name, **monotone)),
        "Default": lambda name: text(default.identified_set(name, **monotone)),
        "Table 7": lambda name: EFFECTS[name][1],
        "Appendix D.2's formulas": lambda name: text(printed[name]),
        "`conf_set`, `small_sample=False`": lambda name: text(
            plain.conf_set(name, rng=0, **monotone)
        ),
        "`conf_set`": lambda name: text(default.conf_set(name, rng=0, **monotone)),
    }
    for label, line in lines.items():
        yield {"Under monotonicity": label} | {f"`{name}`": line(name) for name in EFFECTS}

    def pvalue(method, **options):
        return f"p = {default.test_validity(method, reps=9999, rng=0, **options).pvalue:.3f}"

    late = (text(res.identified_set("late", assume="exclusion")) for res in (published, default))
    others = [
        ("Wald ratio", "2.68", f"{default.params['late']:.3f}"),
        (
            "`late` under exclusion",
            "Positive",
            '{} under `"published"`; {} by default'.format(*late),
        ),
        ("Mourifié and Wan's test", "Rejects at 1%", pvalue("mourifie_wan_kernel")),
        *(
            (f"With `bandwidth={width}`", "", pvalue("mourifie_wan_kernel", bandwidth=width))
            for width in (0.2, 1)
        ),
        ("The same test by bin", "Not run", pvalue("mourifie_wan")),
        ("Kitagawa's test", "Not run", pvalue("kitagawa")),
    ]
    yield from (dict(zip(("Result", "Paper", "Here"), row, strict=True)) for row in others)
