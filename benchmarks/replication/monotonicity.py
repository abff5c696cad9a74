"""Noack (2020): whether a third child keeps a mother from work, on the shipped census extract."""

import ivsensitivity as ivs

CLAIM = "late <= 0"


def run(data):
    census = ivs.datasets.load_family_size()
    res = ivs.IVMonotonicity.from_formula("worked ~ [morekids ~ samesex]", census).fit()
    band = res.frontier_band(CLAIM, grid=[k / 100 for k in range(35)], rng=0, progress=False)
    estimate = res.breakdown_point(CLAIM, along="delta", defiers=0.05)
    rows = [
        ("Wald ratio", "-0.13", f"{res.params['late']:.3f}"),
        (
            "Joint 95% set for the share of defiers",
            "[0, 0.37]",
            "[{:.3g}, {:.3f}]".format(*band.defier_bounds),
        ),
        (
            "Lower band for δ at 5% defiers",
            "about 0.05",
            f"{band.lower[5]:.3f} (estimate {estimate:.3f})",
        ),
    ]
    return [dict(zip(("Mother worked", "Paper", "Here"), row, strict=True)) for row in rows]
