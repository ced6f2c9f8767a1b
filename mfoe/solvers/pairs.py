"""The fields of a volume's own guide: one set for every two adjacent planes, held as bytes.

They take 7 times the memory of a volume in single precision. As floats for each plane, they would
take 56 times.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import is_numpy_array

from mfoe._util.arrays import Array, like, mirror_indices, namespace
from mfoe.backends.planes import Planes
from mfoe.model.guide import ceilings

LEVELS = 255
# About how many voxels have their fields as floats at once, on a CPU and on a GPU.
PIECE, DEVICE_PIECE = 1 << 18, 1 << 22


@dataclass(frozen=True)
class Paired:
    """The fields of one family of planes. Of an odd number, the last plane pairs with itself."""

    codes: Array  #: (volumes, pairs, K, d + 1, blocks down, blocks across), from 1 to `LEVELS`

    def pieces(self, x: Array, axis: int) -> Iterator[tuple[tuple[Any, ...], Planes]]:
        """Yield the index of some planes of (volumes, channels, z, y, x), and their fields."""
        xp, side = namespace(x), x.shape[2 + axis]
        units = like(ceilings(self.codes.shape[3] - 1) / LEVELS, x)
        for pairs in runs(x, axis):
            fields = xp.astype(self.codes[:, pairs, ...], x.dtype)
            fields *= units
            for first in range(2 * pairs.start, min(2 * pairs.start + 2, side)):
                planes = range(first, min(2 * pairs.stop, side), 2)
                part = xp.reshape(fields[:, : len(planes), ...], (-1, *fields.shape[2:]))
                index = ..., slice(first, planes.stop, 2), *(slice(None),) * (2 - axis)
                yield index, Planes(part, axis)


def encoded(fields: Array) -> Array:
    """Return the nearest codes to fields of (..., d + 1, blocks down, blocks across)."""
    xp = namespace(fields)
    codes = fields * like(LEVELS / ceilings(fields.shape[-3] - 1), fields)
    codes += 0.5
    return xp.astype(xp.maximum(codes, like(1, codes)), xp.uint8)


def runs(x: Array, axis: int) -> list[slice]:
    """Cut the pairs along an axis of (volumes, channels, z, y, x) into runs of about one length."""
    pairs, voxels = (x.shape[2 + axis] + 1) // 2, x.shape[0] * math.prod(x.shape[2:])
    count = min(math.ceil(voxels / 2 / (PIECE if is_numpy_array(x) else DEVICE_PIECE)), pairs)
    return [slice(i * pairs // count, (i + 1) * pairs // count) for i in range(count)]


def around(x: Array, axis: int, pairs: slice) -> list[Array]:
    """Return as four batches of images: the plane before each pair, its own two, and the next."""
    xp, sources = namespace(x), mirror_indices(x.shape[2 + axis], 1, 2)
    places = (sources[2 * np.arange(pairs.start, pairs.stop) + i] for i in range(4))
    planes = (xp.take(x, like(at, x, xp.int64), axis=2 + axis) for at in places)
    return [Planes(axis=axis).images(part) for part in planes]
