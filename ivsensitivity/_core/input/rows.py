"""Which rows are still in, and why the others left."""

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import DataError, check_choice
from ivsensitivity._core.input.expression import Expression
from ivsensitivity._core.input.factors import Factor


class Rows:
    """The rows that count: those with a weight, and with every value that the model uses."""

    def __init__(self, nrows: int, weights: dict[str, Array], missing: str) -> None:
        self._raises = check_choice("missing", missing, ("drop", "raise")) == "raise"
        self._freq = weights.get("freq_weights")
        self.keep = np.ones(nrows, dtype=bool)
        for values in weights.values():
            self.keep &= values != 0
        self._weightless = ~self.keep
        self._causes: list[str] = []

    def drop(self, name: str, absent: Array) -> bool:
        """Drop the rows where a value is absent, and say whether there were any."""
        absent = absent & ~self._weightless
        if not absent.any():
            return False
        if self._raises:
            raise DataError(
                f"{name!r} is missing in {int(absent.sum()):,} rows. "
                "Fill them in, or pass missing='drop'."
            )
        self._causes.append(name)
        self.keep &= ~absent
        return True

    def notes(self) -> list[str]:
        """Describe the rows that left; raise if none is left."""
        notes = []
        if self._causes:
            gone = ~self.keep & ~self._weightless
            count = f"{int(gone.sum()):,} rows"
            if self._freq is not None:
                count += f" ({np.nansum(self._freq[gone]):,.0f} observations)"
            causes = ", ".join(dict.fromkeys(self._causes))
            notes.append(f"Dropped {count} with missing values in {causes}.")
        if self._weightless.any():
            notes.append(f"{int(self._weightless.sum()):,} rows have zero weight and do not count.")
        if not self.keep.any():
            raise DataError(f"No rows are left. {' '.join(notes) or 'The data are empty.'}")
        return notes

    def evaluate(self, parts: dict[str, Expression]) -> dict[str, Factor]:
        """Evaluate every factor; a transform that yields NaN costs its row and another pass."""
        while True:
            self.notes()
            kept = self.keep.copy()
            factors = {code: Factor.of(part, kept) for code, part in parts.items()}
            for code, factor in factors.items():
                absent = np.zeros_like(kept)
                absent[kept] = factor.missing
                if self.drop(parts[code].name.label, absent):
                    break
            else:
                return factors
