"""The one tiling: of a large denoising, of what does not fit in memory, and of a raw mosaic."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfoe._util.arrays import Array, Host, namespace

OVERLAP = 32  # leaves no more difference at a cut than the solver's tolerance leaves anywhere
# A solve holds about 25 images, so 0.4 GB for a colour tile of this side. Overlap adds 12%.
SIDE = 1100
LARGEST_WHOLE = 3_600_000  # pixels of a denoising

Window = tuple[Any, ...]


class Tile(NamedTuple):
    """Indices of an image's pixels."""

    own: Window
    read: Window  #: with the overlap
    inner: Window  #: the first, within the second


def windows(sides: Sequence[int], side: int, depths: Sequence[int]) -> Iterator[Tile]:
    """Yield tiles of about one size, at most `side` without their overlap of `depths`."""

    def along(length: int, depth: int) -> Iterator[tuple[slice, slice, slice]]:
        edges = np.linspace(0, length, math.ceil(length / side) + 1).astype(int).tolist()
        for start, stop in itertools.pairwise(edges):
            first = max(start - depth, 0)
            read = slice(first, min(stop + depth, length))
            yield slice(start, stop), read, slice(start - first, stop - first)

    for axes in itertools.product(*map(along, sides, depths)):
        yield Tile(*zip(*axes, strict=True))


def of_denoising(sides: Sequence[int]) -> list[Tile]:
    """Return the tiles of an image, or the slices of a volume."""
    if len(sides) == 2:
        return list(windows(sides, SIDE, (OVERLAP,) * 2))
    whole = slice(None), slice(None)
    return [Tile((z, *whole), (z, *whole), whole) for z in range(sides[0])]


def assemble(
    y: Array,
    tiles: Sequence[Tile],
    solved: Callable[[Tile], Array],
    on_tile: Callable[[Array, float], None],
) -> Array:
    """Return (channels, ...) like `y`, on its device, from what each tile's overlap is `solved` to.

    `on_tile` gets the image so far, and the share that is done.
    """
    x = namespace(y).asarray(y, copy=True)
    for done, tile in enumerate(tiles, start=1):
        x[:, *tile.own] = solved(tile)[:, *tile.inner]
        on_tile(x, done / len(tiles))
    return x


def sum_histories(histories: Sequence[Host]) -> Host:
    """Return the history of the sum of the tiles' energies, in which overlaps count twice."""
    longest = max(map(len, histories))
    return np.asarray(np.sum([np.pad(h, (0, longest - len(h)), "edge") for h in histories], 0))
