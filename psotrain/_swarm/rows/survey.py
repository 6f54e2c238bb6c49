"""What the rows' sub-swarms ask of a scorer."""

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor

from psotrain._base.offsets import Offsets
from psotrain._base.places import Part


class Search(Protocol):
    """Sub-swarms in `width` dimensions, one for each of `rows` rows."""

    #: The same for the same weights, on any batch.
    key: str
    rows: int
    width: int
    #: A row's dimensions come in so many equal groups: one for each use of a recurrent layer.
    uses: int
    #: Of scoring one particle of each row, and of scoring at all.
    cost: float
    overhead: float
    #: The weights that move when it has had its turn.
    parts: list[Part]
    #: Whether its dimensions are a layer's outputs, and not weights.
    of_outputs: bool
    #: Whether it must fly in every iteration, as it adds to the pulls of the others.
    aside: bool


class Survey(Protocol):
    """One batch, scored at the context. Searches go by their numbers, the loss's nearest last."""

    @property
    def searches(self) -> Sequence[Search]: ...

    @property
    def cost(self) -> float:
        """Of an iteration in which nothing flies."""

    @property
    def rows(self) -> int:
        """Of the batch."""

    @property
    def layers(self) -> int:
        """How many matrices of weights there are."""

    def fly(self, flights: Sequence[tuple[int, Offsets]]) -> list[Tensor]:
        """For each search and its offsets, the losses (particles, rows)."""

    def felt(self, number: int, size: float) -> Tensor | None:
        """(rows, width): 0 where offsets of this size change nothing, else 1; None if unknown."""

    def pulls(self, found: Sequence[tuple[int, Tensor]]) -> list[tuple[Part, Tensor]]:
        """From each search's consensus (rows, width) to a matrix for each of their parts."""
