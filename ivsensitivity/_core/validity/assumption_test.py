"""The result of a test of identifying assumptions."""

from collections.abc import Iterator
from dataclasses import dataclass

_NAMES = {
    "kitagawa": "Kitagawa's test",
    "mourifie_wan": "Mourifié and Wan's binned test",
    "mourifie_wan_kernel": "Mourifié and Wan's test",
    "dose": "Sun's test of the doses",
    "exclusion": "The test of exclusion alone",
}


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
        The simulated p-value, at least ``1 / (reps + 1)``.
    method : str
        One of the methods of ``test_validity``, or ``"exclusion"``.
    null : str
        The assumptions tested, in words.
    bins : str
        How the outcome was grouped or smoothed.
    alpha : float
        The level at which `rejected` is judged.
    reps : int
        The number of draws.
    """

    statistic: float
    pvalue: float
    method: str
    null: str
    bins: str
    alpha: float
    reps: int

    @property
    def name(self) -> str:
        """The test's name, for a table or to open a sentence."""
        return _NAMES.get(self.method, self.method)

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
