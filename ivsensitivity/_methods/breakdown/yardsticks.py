"""What to judge a breakdown point in ``direct`` or ``defiers`` by."""

from ivsensitivity._core.design.table import Table
from ivsensitivity._core.formats import percent
from ivsensitivity._core.report.findings import Yardstick
from ivsensitivity._core.search.claims import Claim


def for_direct(point: float, itt: float, table: Table) -> Yardstick:
    """Give a direct effect as a share of the effect of assignment, and of the outcome's spread."""
    if itt == 0:
        return Yardstick()
    share = f"{percent(point / abs(itt))} of the ITT"
    spread = (table.mass @ (table.outcome - table.mass @ table.outcome) ** 2) ** 0.5
    return Yardstick(
        share,
        f"That breakdown point is {share}, or {point / spread:.2g} standard deviations of the "
        "outcome.",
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
