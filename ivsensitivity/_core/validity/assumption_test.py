"""The result of a test of identifying assumptions."""

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class AssumptionTest:
    """The result of a test of identifying assumptions.

    ``statistic, pvalue = result`` unpacks it. Data can refute these assumptions but cannot
    confirm them: many violations leave no trace in the observed distribution.

    Attributes
    ----------
    statistic : float
        Large values are evidence against the assumptions.
    pvalue : float
        The bootstrap p-value, at least ``1 / (reps + 1)``.
    method : str
        ``"mourifie_wan"``, ``"kitagawa"`` or ``"exclusion"``.
    null : str
        The assumptions tested, in words.
    bins : str
        How the outcome was grouped.
    alpha : float
        The level at which `rejected` is judged.
    reps : int
        The number of bootstrap draws.
    """

    statistic: float
    pvalue: float
    method: str
    null: str
    bins: str
    alpha: float
    reps: int

    @property
    def rejected(self) -> bool:
        """Whether the p-value is at most ``alpha``."""
        return self.pvalue <= self.alpha

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    def __str__(self) -> str:
        verdict = "rejected" if self.rejected else "not rejected"
        return (
            f"{self.null.capitalize()}: {verdict} at the {100 * self.alpha:g}% level "
            f"({self.method}, statistic {self.statistic:.4g}, p = {self.pvalue:.3g})"
        )
