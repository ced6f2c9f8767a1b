"""What an operator tells of how its problem can be cut into overlapping tiles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mfoe._util.arrays import Host

#: The overlap before and after a tile, along each axis.
Margins = tuple[tuple[int, int], ...]
#: Returns a tile's operator, from its shape, its margins and its part of `Tiling.mask`.
TileOperator = Callable[[tuple[int, ...], Margins, Host | None], Any]


@dataclass(frozen=True)
class Tiling:
    """The mask is kept apart from `operator`, so that a worker is sent only its own part of it."""

    reach: tuple[int, ...]  #: the overlap that the operator needs beyond the prior's, by axis
    operator: TileOperator
    mask: Host | None = None
