"""How ``regularizer.cu`` cuts up the work for a model. The scheme is explained in that file."""

from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe.backends.cuda.launch import THREADS, Program, blocks_for

SHARED_BYTES = 48 * 1024  # what every CUDA device gives a block
TILE_WIDTH = 32  # a warp, so that its loads from shared memory fall in different banks
KINDS = ("linf", "l2", "spline")  # in the order of PotentialOf
# The largest groups to keep in registers, by item size; 6 in float64 spill. Larger ones are indexed
# at run time, in local memory.
MAX_FIXED_MEMBERS = {4: 6, 8: 4}


@dataclass(frozen=True)
class KernelTiling:
    """The constants of ``regularizer.cu``."""

    potential_kind: int
    fixed_members: int  #: d, or 0 where the kernel reads it at run time
    channels: int
    filter_size: int
    lanes: int  #: filters that are applied together
    run: int  #: responses for each thread
    tile_height: int
    tile_width: int
    strips: int  #: threads for each column of the window
    strip: int  #: rows of the window for each of them
    guided: int  #: 1 if there are fields

    @property
    def window(self) -> tuple[int, int]:
        """The shape of what a tile's filters see."""
        return self.tile_height + self.filter_size - 1, self.tile_width + self.filter_size - 1

    def tiles(self, height: int, width: int) -> tuple[int, int]:
        """Return the number of tiles down and across an image."""
        return blocks_for(height, self.tile_height), blocks_for(width, self.tile_width)

    def shared_bytes(self, itemsize: int) -> int:
        """Return a bound on the shared memory of a block."""
        height, width = self.window
        slopes = (self.strips * self.strip + self.filter_size - 1) * self.tile_width * self.lanes
        indices, shares, alignment = 4 * (height + width), 8 * THREADS, 64
        return (height * width + slopes) * itemsize + indices + shares + alignment

    def packed(self, filters: Host) -> Host:
        """Return the filters as (groups, packs, channels, column, row, lanes), zero-padded."""
        groups, members, *rest = filters.shape
        padded = np.pad(filters, [(0, 0), (0, -members % self.lanes), (0, 0), (0, 0), (0, 0)])
        return padded.reshape(groups, -1, self.lanes, *rest).transpose(0, 1, 3, 5, 4, 2)


@cache
def plan(
    kind: str, members: int, channels: int, size: int, dtype: np.dtype[Any], guided: bool = False
) -> tuple[KernelTiling, Program]:
    """Return the tallest tiling that fits in registers and shared memory, and its program."""
    # The widest load moves 16 bytes. A group is split evenly, to waste the fewest lanes.
    lanes = 16 // dtype.itemsize
    fixed_members = members if members <= MAX_FIXED_MEMBERS[dtype.itemsize] else 0
    if fixed_members:
        lanes = blocks_for(members, blocks_for(members, lanes))
    strips = THREADS // (TILE_WIDTH + size - 1)
    for run in (4, 2, 1) if members * dtype.itemsize <= 16 else (2, 1):
        height = run * THREADS // TILE_WIDTH
        strip = blocks_for(height + size - 1, strips)
        model = KINDS.index(kind), fixed_members, channels, size
        tiling = KernelTiling(*model, lanes, run, height, TILE_WIDTH, strips, strip, int(guided))
        # A run of 1 fits for every filter size that Weights allows.
        if tiling.shared_bytes(dtype.itemsize) <= SHARED_BYTES:
            break
    return tiling, Program("regularizer.cu", dtype, tuple(asdict(tiling).items()))
