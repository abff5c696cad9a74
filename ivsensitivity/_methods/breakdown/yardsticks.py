"""What to judge a breakdown point in ``direct`` or ``defiers`` by."""

from ivsensitivity._core.design.table import Table
from ivsensitivity._core.formats import percent
from ivsensitivity._core.report.findings import Yardstick
from ivsensitivity._core.search.claims import Claim


def for_direct(point: float, itt: float, table: Table) -> Yardstick:
    """Give a direct effect in standard deviations, and as a share of the effect of assignment."""
    if itt == 0:
        return Yardstick()
    share = "all" if abs(point / abs(itt) - 1) < 5e-4 else percent(point / abs(itt))
    size = f"{float(f'{point / table.outcome_sd:.2g}'):g}"
    return Yardstick(
        f"{size} s.d.",
        f"That breakdown point is {size} standard deviations of the outcome, and {share} of the "
        "ITT.",
    )


def for_defiers(claim: Claim, method: str, most: float) -> Yardstick:
    """Say why no share of defiers breaks a claim, when the data leave room for at ``most``."""
    unaffected = {"itt", "first_stage", *["ate"] * (method == "analytic")}
    if {atom.target.name for atom in claim.atoms} <= unaffected:
        return Yardstick("not assumed", "Its bounds do not use monotonicity.")
    if method == "published":
        return Yardstick()
    if most < 1e-9:
        return Yardstick(
            "none possible",
            "There can be none: in one arm, nobody in the sample has a treatment that a defier "
            "could have.",
        )
    return Yardstick(
        f"at most {percent(most)}",
        f"The treatments taken in the two arms leave room for at most {percent(most)}, and even "
        "the most harmful outcomes seen among those who could be defiers do not break it.",
    )
