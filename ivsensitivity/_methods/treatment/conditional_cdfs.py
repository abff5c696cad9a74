"""What TreatmentBreakdown asks of a first step, whether cells or regressions."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.inference.resampling import Sampler
from ivsensitivity._methods.treatment.distributions import ArmCdf, CellBlock
from ivsensitivity._methods.treatment.thresholds import Contest, Thresholds


class Blocks(ABC):
    """The conditional distributions of a batch of draws."""

    size: int  # draws times cells
    atoms: int  # further numbers that it would take to hold all the blocks at once

    @abstractmethod
    def blocks(self) -> Iterable[CellBlock]:
        """Return all the cells, a few at a time."""


class HeldBlocks(Blocks):
    """CellBlock that are already in memory."""

    def __init__(self, blocks: list[CellBlock]) -> None:
        self._blocks = blocks
        self.size = sum(block.share.size for block in blocks)
        self.atoms = 0

    def blocks(self) -> list[CellBlock]:
        """See `Blocks.blocks`."""
        return self._blocks


class ConditionalCdfs(ABC):
    """Estimates of P(D | W), of the outcome's distribution given D and W, and of P(W)."""

    estimate: Blocks
    description: str
    precision: float  # in standard deviations of the outcome: smaller effects are rounding

    @property
    def rough(self) -> Blocks | None:
        """A stand-in for the estimate, if that is too slow to read at every turn of a search."""
        return None

    @property
    def held_out(self) -> Blocks | None:
        """The estimate with bounds on means that are not narrowed by fitting, if they would be."""
        return None

    @property
    def for_means(self) -> "ConditionalCdfs":
        """A first step whose draws serve means best."""
        return self

    def caution(self, targets: Collection[str], c: float) -> str:
        """Say why limits for these targets, up to this c, can fall short, if they can."""
        return ""

    @abstractmethod
    def sampler(self) -> Sampler:
        """Return a source of perturbed states."""

    @abstractmethod
    def at_thresholds(self, contest: Contest) -> tuple[Thresholds, Sampler, float]:
        """Return thresholds, draws of the cdfs there, and the number of independent cells."""

    @abstractmethod
    def effects(self) -> tuple[Array, Array]:
        """Return the ATE and the ATT, and their influence ``[entry, 2]``."""

    @abstractmethod
    def within(self, cell: int) -> "ConditionalCdfs":
        """Return the first step of one covariate cell."""

    @abstractmethod
    def by_cell(self) -> Iterable[tuple[Array, CellBlock]]:
        """Yield cells with their estimated cells."""


def stacked(block: CellBlock) -> CellBlock:
    """Turn one draw of many cells into many draws of one, so that no bound averages them."""
    control, treated = (ArmCdf(*(part.swapaxes(0, 1) for part in block.arm(d)[:3])) for d in (0, 1))
    return CellBlock(control, treated, np.ones((block.share.shape[1], 1)))
