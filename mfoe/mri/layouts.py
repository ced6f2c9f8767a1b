"""Which axes of a file's plain arrays are coils, slices, samples and coordinates."""

import math
from dataclasses import replace

import numpy as np

from mfoe import files
from mfoe._util.arrays import Array, Host
from mfoe.files.checks import describe
from mfoe.files.gaps import mask_on_black
from mfoe.mri.gaps import with_nan
from mfoe.operators.mri.readout import to_positions
from mfoe.tasks.arrays import in_memory, to_numpy
from mfoe.tasks.inputs import Named
from mfoe.tasks.task import check_finite, grey

BART_COILS, BART_SETS = 3, 4


def require_complex(given: Named) -> None:
    """Refuse what cannot be k-space."""
    image, source = given.image, given.name
    if image.pixels.dtype.kind != "c":
        raise ValueError(
            f"{source} holds {describe(image.pixels.shape)} real numbers, but k-space is complex; "
            "save it as one complex array"
        )


def coils_of_slices(given: Named, own_axes: bool, single: bool) -> tuple[Array, files.Image]:
    """Return k-space as (*slices, coils, rows, columns), and one coil in the file's own layout."""
    image, source = given.image, given.name
    pixels, bart = image.pixels, image.metadata.format == "BART" and own_axes
    if bart and pixels.ndim > 2 and min(pixels.shape[:3]) > 1:
        image = replace(image, pixels=to_positions(pixels, 0), image_axes=(1, 2))
    space = image.image_axes or [a for a in range(pixels.ndim) if a != _colour(image)][-2:]
    others = [axis for axis in range(pixels.ndim) if axis not in space]
    coil = BART_COILS if bart else _colour(image)  # three coils are taken for colours
    coil = max(others, default=pixels.ndim) if coil is None else coil
    image = replace(image, image_axes=(space[0], space[1]), channel_axis=None)
    if single or coil >= pixels.ndim:
        kspace, one = image.planes[..., None, :, :], image
    else:
        kspace = np.moveaxis(image.planes, others.index(coil), -3)
        one = replace(image, pixels=image.pixels[(slice(None),) * coil + (slice(1),)])
    if kspace.shape[-3] > kspace.shape[-1]:
        raise ValueError(
            f"{source} seems to have {kspace.shape[-3]} coils of {describe(kspace.shape[-2:])}; "
            "put the coils first, or on the command line name its axes, as in --image-axes 0 1"
        )
    return squeezed(kspace, 3), one


def squeezed(values: Array, rank: int) -> Array:
    """Drop the leading axes of length 1, and keep the last `rank`."""
    return values.reshape([n for n in values.shape[:-rank] if n > 1] + [*values.shape[-rank:]])


def read_maps(given: Named, stack: tuple[int, ...], coils: int, grid: tuple[int, ...]) -> Host:
    """Return (sets, coils, *grid), or (*stack, sets, coils, *grid) if each slice has its own."""
    image, source = given.image, given.name
    image = replace(image, pixels=np.nan_to_num(to_numpy(image.pixels), posinf=0, neginf=0))
    if image.metadata.format == "BART":
        maps = np.asarray(image.pixels)
        maps = maps.reshape(maps.shape + (1,) * (BART_SETS + 1 - maps.ndim))
        # The space axes that are not the grid's are slices.
        space = [0, 1, 2] if len(grid) == 3 else [*(image.image_axes or (0, 1))]
        space = [1, 2] if len(grid) == 2 and min(maps.shape[:3]) > 1 else space
        inner = [BART_SETS, BART_COILS, *space]
        maps = squeezed(np.moveaxis(maps, inner, range(-len(inner), 0)), len(inner))
    else:
        maps = np.asarray(image.planes)
        maps = maps if image.channel_axis is None else np.moveaxis(maps, -1, -3)
        if len(grid) == 3:
            maps = np.asarray(image.pixels)
            maps = np.moveaxis(maps, -1, 0) if maps.shape[:3] == grid != maps.shape[1:] else maps
        maps = squeezed(maps[(None,) * max(len(grid) + 1 - maps.ndim, 0)], len(grid) + 1)
        if maps.shape[: -len(grid) - 1] in ((), stack):
            maps = np.expand_dims(maps, -len(grid) - 2)
    own = maps.shape[: -len(grid) - 2]
    if maps.shape[-len(grid) - 1 :] != (coils, *grid) or own != stack[: len(own)]:
        found = [side for side in maps.shape if side > 1]
        raise ValueError(mismatch(source, tuple(found), (*stack, coils, *grid)))
    # BART writes a second set even where it is empty.
    used = np.moveaxis(maps, len(own), 0).reshape(maps.shape[len(own)], -1).any(axis=1)
    maps = maps.compress(used | (np.arange(used.size) == 0), len(own))
    if not own:
        return maps
    maps = np.expand_dims(maps, tuple(range(len(own), len(stack))))
    return np.broadcast_to(maps, stack + maps.shape[len(stack) :])


def read_mask(given: Named, grid: tuple[int, ...]) -> Host:
    """Return what was sampled, in a shape that broadcasts against the `grid`."""
    shown = Named(mask_on_black(given.image, given.image.metadata.inverted), given.name)
    mask = grey(shown, "a mask", volume=False)[0] != 0
    if any(side not in (1, n) for side, n in zip(mask.shape, grid, strict=True)):
        raise ValueError(mismatch(given.name, mask.shape, grid))
    return mask


def read_noise(given: Named, coils: int) -> Host:
    """Return a noise scan with its coils first."""
    require_complex(given)
    image = given.image
    noise = with_nan(to_numpy(image.pixels))
    axes = [axis for axis, side in enumerate(noise.shape) if side == coils] or [0]
    return np.moveaxis(noise, axes[-1 if image.metadata.format in ("BART", "MATLAB") else 0], 0)


def along_trajectory(
    given: Named, path: Named, single_coil: bool
) -> tuple[Host, Host, tuple[int, ...]]:
    """Return k-space (*stack, coils, *samples), points (*stack, *samples, ndim), and the stack."""
    image, source, trajectory = given.image, given.name, path.image
    kspace, points = in_memory(image.pixels), to_numpy(trajectory.pixels)
    check_finite(points, path.name, "leave those samples out")
    unfit = ValueError(
        f"{path.name} is {describe(points.shape)}, which does not fit the "
        f"{describe(kspace.shape)} samples of {source}; give two or three coordinates for each "
        "sample of one coil, along the first axis or the last"
    )
    bart = trajectory.metadata.format == "BART" and len(points) == 3 and not points.imag.any()
    if bart and len(kspace) == 1 and not single_coil:
        rank = max(kspace.ndim, points.ndim, BART_COILS + 1)
        kspace, points = (a.reshape(a.shape + (1,) * (rank - a.ndim)) for a in (kspace, points))
        shared = all(points.shape[axis] in (1, kspace.shape[axis]) for axis in range(4, rank))
        if points.shape[1:4] != (*kspace.shape[1:3], 1) or not shared:
            raise unfit
        points = np.broadcast_to(points.real, points.shape[:4] + kspace.shape[4:])
        kspace, points = (a.transpose(*range(4, rank), 3, 2, 1, 0) for a in (kspace, points))
        kspace, points = squeezed(kspace[..., 0], 3), squeezed(points[..., 0, :, :, :], 3)
        stack = kspace.shape[:-3]
    else:
        points = np.squeeze(points.real if bart else points)
        if points.dtype.kind == "c":
            points = np.stack([points.real, points.imag], axis=-1)
        elif points.ndim > 1 and (bart or points.shape[-1] not in (2, 3)):
            points = np.moveaxis(points, 0, -1)
        samples = points.shape[:-1]
        starts = [i for i in range(kspace.ndim) if kspace.shape[i : i + len(samples)] == samples]
        if not samples or not starts or points.shape[-1] not in (2, 3):
            raise unfit
        first = starts[0 if image.metadata.format == "MATLAB" else -1]
        kspace = np.moveaxis(kspace, range(first, first + len(samples)), range(-len(samples), 0))
        if single_coil or kspace.ndim == len(samples):
            kspace = np.expand_dims(kspace, -len(samples) - 1)
        kspace = squeezed(kspace, len(samples) + 1)
        stack = kspace.shape[: -len(samples) - 1]
        points = np.broadcast_to(points, stack + points.shape)
    flat = points.shape[-1] == 3 and not points[..., 2].any()
    return kspace, points[..., :2] if flat else points, stack


def bart_dimensions(
    shape: tuple[int, ...], kspace: tuple[int, ...], source: str
) -> tuple[int, ...]:
    """Return the dimensions that BART gives the images of non-Cartesian `kspace`."""
    frames = kspace[BART_COILS + 1 :]
    if math.prod(frames) == 1:
        return shape
    if len(shape) == 3:
        raise ValueError(f"{source} gives several volumes; write them to a .npy or a .nii")
    return *shape, 1, 1, *frames


def mismatch(source: str, found: tuple[int, ...], needed: tuple[int, ...]) -> str:
    """Word the error for a mask or maps of the wrong shape."""
    return f"{source} is {describe(found)}, but k-space is {describe(needed)}; make them agree"


def _colour(image: files.Image) -> int | None:
    return None if image.channel_axis is None else image.channel_axis % image.pixels.ndim
