"""The fields of a volume's own guide: one set for every two adjacent planes, held as bytes.

They take 7 times the memory of a volume in single precision. As floats for each plane, they would
take 56 times.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from array_api_compat import is_numpy_array

from mfoe._util.arrays import Array, Host, clip, mirror_indices, namespace
from mfoe._util.constants import constant
from mfoe._util.trees import Tree
from mfoe.backends.planes import Planes
from mfoe.model.guide import ceilings

LEVELS = 255
# About how many voxels have their fields as floats at once, on a CPU and on a GPU.
PIECE, DEVICE_PIECE = 1 << 18, 1 << 22


@dataclass(frozen=True, eq=False)
class PairFields(Tree):
    """The fields of one family of planes. Of an odd number, the last plane pairs with itself."""

    codes: Array  #: (volumes, pairs, K, d + 1, blocks down, blocks across), from 1 to `LEVELS`

    def pieces(self, x: Array, axis: int) -> Iterator[tuple[tuple[Any, ...], Planes]]:
        """Yield the index of some planes of (volumes, channels, z, y, x), and their fields."""
        xp, side = namespace(x), x.shape[2 + axis]
        units = constant(x, _units, self.codes.shape[3] - 1)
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
    codes = fields * constant(fields, _levels, fields.shape[-3] - 1)
    codes += 0.5
    return xp.astype(clip(codes, 1.0), xp.uint8)


def runs(x: Array, axis: int) -> list[slice]:
    """Cut the pairs along an axis of (volumes, channels, z, y, x) into runs of about one length."""
    pairs, voxels = (x.shape[2 + axis] + 1) // 2, x.shape[0] * math.prod(x.shape[2:])
    count = min(math.ceil(voxels / 2 / (PIECE if is_numpy_array(x) else DEVICE_PIECE)), pairs)
    return [slice(i * pairs // count, (i + 1) * pairs // count) for i in range(count)]


def around(x: Array, axis: int, pairs: slice) -> list[Array]:
    """Return as four batches of images: the plane before each pair, its own two, and the next."""
    xp = namespace(x)
    sources = constant(x, mirror_indices, x.shape[2 + axis], 1, 2, dtype=xp.int64)
    places = (sources[2 * pairs.start + i : 2 * pairs.stop + i - 1 : 2] for i in range(4))
    return [Planes(axis=axis).images(xp.take(x, at, axis=2 + axis)) for at in places]


def _units(members: int) -> Host:
    return ceilings(members) / LEVELS


def _levels(members: int) -> Host:
    return LEVELS / ceilings(members)
