"""Cutting denoising, deblurring and inpainting into overlapping tiles."""

import itertools
import math
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host, like
from mfoe.operators import Blur, Mask, Operator
from mfoe.operators.blur import QuietBlur, is_plain_blur
from mfoe.stacks.shared import evenly_spaced

# These leave no more difference at a cut than the solver's tolerance leaves anywhere.
OVERLAP, VOLUME_OVERLAP = 32, 16
# A solve holds about 25 images, so 0.5 GB for a grey tile of these sides.
LARGEST_TILE, LARGEST_BRICK = 2048, 160
WINDOW, VOLUME_WINDOW = 512, 64  # the side of a sample, of what is too large to be one

#: The overlap before and after a tile, along each axis.
Margins = tuple[tuple[int, int], ...]


def is_local(op: Operator | None) -> bool:
    """Tell whether each measurement depends only on the pixels near it."""
    # Tiles that wrap around would put the prior across the frame, which cost 0.5 dB on 64 x 256.
    return op is None or type(op) is Mask or (is_plain_blur(op) and op.boundary != "periodic")


def overlap(op: Operator | None, ndim: int) -> tuple[int, ...]:
    """Return how far a tile must see beyond the part of it that is kept, along each axis."""
    least = OVERLAP if ndim == 2 else VOLUME_OVERLAP
    if isinstance(op, Blur):
        psf = op._centred_taps()
        if ndim == 3:  # whose PSF is seldom as long as it is wide
            return tuple(least + 2 * reach for reach in _reach(psf))
        least += 2 * int(np.ptp(np.argwhere(psf), axis=0).max()) + max(_reach(psf))
    elif isinstance(op, Mask):
        least += 3 * _hole_radius(op.mask, 4 if ndim == 2 else 2)
    return (least,) * ndim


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
    if not is_local(op) or math.prod(sides) <= LARGEST_TILE**2:
        return [(y[index], op) for index in evenly_spaced(stack)]
    found: list[tuple[Array, Operator | None]] = []
    for window, index in zip(windows(sides, op), itertools.cycle(evenly_spaced(stack))):
        part = y[(*index, slice(None), *window)]
        mask = op.mask[window] if isinstance(op, Mask) else None
        found.append((part, tile_operator(blur_of(op), mask, part.shape[1:], ())))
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


def blur_of(op: Operator | None) -> tuple[Host, str] | None:
    """Return what `tile_operator` needs to know of a blur."""
    return (op._centred_taps(), op.boundary) if isinstance(op, Blur) else None


def trim(tile: Array, margins: Margins) -> Array:
    """Cut the overlap off a tile."""
    return tile[(..., *(slice(before, -after or None) for before, after in margins))]


def tile_operator(
    blur: tuple[Host, str] | None, mask: Host | None, shape: tuple[int, ...], margins: Margins
) -> Operator | None:
    """Return a tile's operator, from the whole image's PSF and boundary or the tile's own mask."""
    if blur is None:
        return None if mask is None else Mask(mask)
    psf, boundary = blur
    mirrored = boundary == "mirror" and margins
    return _CutMirrorBlur(psf, shape, margins) if mirrored else QuietBlur(psf, shape)


class _CutMirrorBlur(Operator):
    """Blur that mirrors at the frame, and drops what the next tile's pixels have blurred into."""

    def __init__(self, psf: Host, shape: tuple[int, ...], margins: Margins) -> None:
        self.shape = self.measurement_shape = shape
        self.blur, self.kept = QuietBlur(psf, shape, "mirror"), np.zeros(shape)
        inside = (
            slice(reach * (before > 0), side - reach * (after > 0))
            for side, reach, (before, after) in zip(shape, _reach(psf), margins, strict=True)
        )
        self.kept[*inside] = 1

    def forward(self, x: Array) -> Array:
        return self.blur.forward(x) * like(self.kept, x)

    def adjoint(self, y: Array) -> Array:
        return self.blur.adjoint(y * like(self.kept, y))

    def norm(self) -> float:
        return self.blur.norm()

    def start(self, y: Array) -> Array:
        return self.blur.start(y)

    @property
    def _convolution(self) -> Operator:
        return self.blur._convolution

    def _keeps_grid(self) -> bool:
        return True

    def normal_spectrum(self) -> Host:
        return self.blur.normal_spectrum()


def _reach(psf: Host) -> list[int]:
    """Return how far light spreads along each axis. A border of zeros does not count."""
    return np.abs(np.argwhere(psf) - np.array(psf.shape) // 2).max(axis=0).tolist()


def _hole_radius(mask: Host, cell: int) -> int:
    """Return a bound on the distance from any pixel to a measured one."""
    from scipy.ndimage import distance_transform_cdt

    coarse: Any = mask
    for axis in range(mask.ndim):
        coarse = np.logical_or.reduceat(coarse, np.arange(0, mask.shape[axis], cell), axis)
    return cell * (int(distance_transform_cdt(~coarse).max()) + 1)
