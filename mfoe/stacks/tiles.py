"""Cutting denoising, deblurring and inpainting into overlapping tiles."""

import itertools
import math

from mfoe._util.arrays import Array, Host
from mfoe.model.guide import MULTIPLE
from mfoe.operators import Operator
from mfoe.operators.tiling import Margins, Tiling
from mfoe.solvers.tiled import OVERLAP
from mfoe.stacks.shared import evenly_spaced

VOLUME_OVERLAP = 16  # does for a volume what `OVERLAP` does for an image
# A solve holds about 25 images, so 0.5 GB for a grey tile of these sides.
LARGEST_TILE, LARGEST_BRICK = 2048, 160
WINDOW, VOLUME_WINDOW = 512, 64  # the side of a sample, of what is too large to be one


def is_local(op: Operator | None) -> bool:
    """Tell whether each measurement depends only on the pixels near it."""
    return op is None or op._tiling() is not None


def tiling(op: Operator | None, ndim: int) -> Tiling:
    """Return how to cut up the problem of an operator that `is_local`."""
    found = Tiling((0,) * ndim, _no_operator) if op is None else op._tiling()
    assert found is not None
    return found


def overlap(op: Operator | None, ndim: int) -> tuple[int, ...]:
    """Return how far a tile must see beyond the part of it that is kept, along each axis."""
    # In whole blocks of the guide, which then predicts in a tile what it would in the image.
    least, block = (OVERLAP, MULTIPLE) if ndim == 2 else (VOLUME_OVERLAP, 1)
    return tuple(block * math.ceil((least + reach) / block) for reach in tiling(op, ndim).reach)


def largest(ndim: int) -> int:
    """Return the longest side of a tile."""
    return LARGEST_TILE if ndim == 2 else LARGEST_BRICK


def tile_sides(chunks: tuple[int, ...], depth: int, ndim: int = 2) -> tuple[int, ...]:
    """Return an axis's chunks where they make good tiles, and else equal ones that do."""
    length, side, most = sum(chunks), max(chunks), largest(ndim)
    if side <= most and (len(chunks) == 1 or (side >= 2 * depth and min(chunks) >= depth)):
        return chunks
    wanted = most if side > most else max(side, 8 * depth if ndim == 2 else min(8 * depth, most))
    count = max(min(math.ceil(length / wanted), length // (2 * depth)), 1)
    side = math.ceil(length / count)
    whole, rest = divmod(length, side)
    if rest >= depth:
        return (side,) * whole + (rest,)
    return (side,) * (whole - 1) + (side + rest,)


def samples(
    y: Array, stack: tuple[int, ...], op: Operator | None
) -> list[tuple[Array, Operator | None]]:
    """Return a few slices of y, or windows of large ones, each with its operator."""
    sides = y.shape[len(stack) + 1 :]
    if math.prod(sides) <= LARGEST_TILE**2 or not is_local(op):
        return [(y[index], op) for index in evenly_spaced(stack)]
    found: list[tuple[Array, Operator | None]] = []
    for window, index in zip(windows(sides, op), itertools.cycle(evenly_spaced(stack))):
        part = y[(*index, slice(None), *window)]
        found.append((part, tile_operator(op, window, part.shape[1:])))
    return found


def windows(sides: tuple[int, ...], op: Operator | None) -> list[tuple[slice, ...]]:
    """Return up to three windows along each axis of a large image."""
    least = WINDOW if len(sides) == 2 else VOLUME_WINDOW
    sizes = [max(least, 4 * depth) for depth in overlap(op, len(sides))]
    spans = [
        [slice(start, start + size) for (start,) in evenly_spaced((max(side - size + 1, 1),), 3)]
        for side, size in zip(sides, sizes, strict=True)
    ]
    return list(itertools.product(*spans))


def trim(tile: Array, margins: Margins) -> Array:
    """Cut the overlap off a tile."""
    return tile[(..., *(slice(before, -after or None) for before, after in margins))]


def tile_operator(
    op: Operator | None, window: tuple[slice, ...], shape: tuple[int, ...], margins: Margins = ()
) -> Operator | None:
    """Return the operator of a `window` of the image, which has this `shape`."""
    cut = tiling(op, len(shape))
    return cut.operator(shape, margins, None if cut.mask is None else cut.mask[window])


def _no_operator(shape: tuple[int, ...], margins: Margins, mask: Host | None) -> None:
    return None
