"""The type of identified sets and confidence sets."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.report.summary import number

_ROUNDING = 1e-10


def _plain(values: Array) -> Any:
    return values.item() if values.ndim == 0 else values


def _pieces(lower: Any, upper: Any, gaps: Array | None) -> list[Any]:
    if np.ndim(lower):
        rows = range(len(lower))
        return [_pieces(lower[k], upper[k], None if gaps is None else gaps[k]) for k in rows]
    if np.isnan(lower):
        return []
    edges = [float(lower), *([] if gaps is None else gaps[~np.isnan(gaps)].tolist()), float(upper)]
    return list(zip(edges[::2], edges[1::2], strict=True))


@dataclass(frozen=True, eq=False)
class IdentifiedSet:
    """An interval, a union of intervals or the empty set; or an array of them.

    ``lower, upper = identified_set`` unpacks the ends.

    Attributes
    ----------
    lower, upper : float or ndarray
        The least and greatest values; NaN where the set is empty. Arrays where the sensitivity
        parameters were arrays.
    """

    lower: Any
    upper: Any
    # The open gaps between the pieces, [..., gap, 2], padded with NaN.
    _gaps: Array | None = field(default=None, repr=False)

    @property
    def is_empty(self) -> Any:
        """Whether no value fits: the data refute the assumptions."""
        return _plain(np.asarray(np.isnan(self.lower)))

    @property
    def intervals(self) -> Any:
        """The disjoint ``(lower, upper)`` pieces in a list; nested lists for an array of sets."""
        return _pieces(self.lower, self.upper, self._gaps)

    def contains(self, value: Any) -> Any:
        """Return whether the set holds ``value``."""
        value = np.asarray(value)
        inside = (self.lower <= value) & (value <= self.upper)
        if self._gaps is not None:
            point = value[..., None]
            inside = inside & ~((self._gaps[..., 0] < point) & (point < self._gaps[..., 1])).any(-1)
        return _plain(np.asarray(inside))

    def __contains__(self, value: float) -> bool:
        return bool(self.contains(value))

    def __iter__(self) -> Any:
        return iter((self.lower, self.upper))

    def __format__(self, spec: str) -> str:
        if np.ndim(self.lower):
            return repr(self)
        spec = spec or ".6g"
        return " U ".join(f"[{a:{spec}}, {b:{spec}}]" for a, b in self.intervals) or "empty"

    def __str__(self) -> str:
        return format(self)

    def __repr__(self) -> str:
        if np.ndim(self.lower):
            return f"IdentifiedSet(lower={self.lower!r}, upper={self.upper!r})"
        return f"IdentifiedSet({self})"


def _text(pieces: list[tuple[float, float]]) -> str:
    return " U ".join(f"[{number(a)}, {number(b)}]" for a, b in pieces) or "empty"


def set_text(found: IdentifiedSet) -> str:
    """Format one set for a table or a sentence."""
    return _text(found.intervals)


def set_texts(found: IdentifiedSet) -> list[str]:
    """Format each of a vector of sets."""
    return [_text(pieces) for pieces in found.intervals]


def interval(
    lower: Any, upper: Any, within: tuple[float, float] = (-np.inf, np.inf)
) -> IdentifiedSet:
    """Intersect with ``within``. Ends that are NaN or truly cross give the empty set."""
    lower, upper = np.broadcast_arrays(np.maximum(lower, within[0]), np.minimum(upper, within[1]))
    width = within[1] - within[0]
    scale = width if np.isfinite(width) else np.clip(np.abs(lower), 1, 1e150)
    holds = lower <= upper + _ROUNDING * scale
    lower = np.minimum(lower, within[1])
    # Adding zero turns -0.0 into 0.0.
    ends = (np.where(holds, end, np.nan) + 0.0 for end in (lower, np.maximum(lower, upper)))
    return IdentifiedSet(*(_plain(np.asarray(end)) for end in ends))


def unions(
    pieces: Iterable[Iterable[tuple[float, float]]], shape: tuple[int, ...]
) -> IdentifiedSet:
    """Build an array of sets from each one's intervals. Overlaps merge; empty intervals go."""
    merged = []
    for intervals in pieces:
        edges: list[float] = []
        for low, high in sorted(pair for pair in intervals if pair[0] <= pair[1]):
            if edges and low <= edges[-1]:
                edges[-1] = max(edges[-1], high)
            else:
                edges += [low, high]
        merged.append(edges or [np.nan, np.nan])
    gaps = np.full((len(merged), max(map(len, merged), default=2) - 2), np.nan)
    for row, edges in zip(gaps, merged, strict=True):
        row[: len(edges) - 2] = edges[1:-1]
    lower, upper = (np.reshape([edges[k] for edges in merged], shape) + 0.0 for k in (0, -1))
    return IdentifiedSet(
        _plain(np.asarray(lower)),
        _plain(np.asarray(upper)),
        gaps.reshape(*shape, -1, 2) if gaps.size else None,
    )
