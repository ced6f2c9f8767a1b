"""``mri``: from Cartesian k-space to an image."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfoe import files
from mfoe._util.arrays import Array, Host
from mfoe.cli import console
from mfoe.cli.images import Reader
from mfoe.cli.task import Task, blank, check_finite, read_input, read_plane
from mfoe.files.checks import describe
from mfoe.operators import MRI
from mfoe.operators.mri.maps import estimate_maps


def mri(args: Namespace) -> Reader:
    """Reconstruct an image from Cartesian k-space."""
    mask = read_plane(args.mask, "a mask") != 0 if args.mask else None
    maps = _read_maps(args.maps) if args.maps else None

    def task(source: str) -> Task:
        image = read_input(source, args, usual="kspace")
        check_finite(image.pixels, source, "set the samples that are missing to zero")
        kspace = _coils_of_slices(image, source, args)
        grid = kspace.shape[-2:]
        if mask is not None:
            if any(side not in (1, n) for side, n in zip(mask.shape, grid, strict=True)):
                raise ValueError(_mismatch(args.mask, mask.shape, grid))
            kspace = kspace * mask
        if maps is not None and maps.shape != kspace.shape[-3:]:
            raise ValueError(_mismatch(args.maps, maps.shape, kspace.shape[-3:]))
        if _is_in_corners(np.asarray(kspace[tuple(side // 2 for side in kspace.shape[:-3])])):
            console.complain(
                "note", "k-space has its origin in the corner, so it is read as fft2's"
            )
            kspace = _centred(kspace)
        dtype = kspace.dtype if args.complex else np.finfo(kspace.dtype).dtype
        model, finish = blank((*kspace.shape[:-3], *grid), dtype), partial(_finish, args.complex)
        if model.stack_shape:
            return Task(kspace, partial(_problem, maps), model, finish)
        return Task(*_problem(maps, np.asarray(kspace)), model, finish)

    return task


def add_options(parser: ArgumentParser) -> None:
    """Add the options that describe a scan."""
    add = parser.add_argument_group("scan").add_argument
    add("--mask", metavar="FILE", help="what was sampled (default: where k-space is not zero)")
    add("--maps", metavar="FILE", help="coil sensitivities (default: estimated by ESPIRiT)")
    add("--single-coil", action="store_true", help="the stack is slices, not coils")
    add("--complex", action="store_true", help="write the complex image, not its magnitude")


def _coils_of_slices(image: files.Image, source: str, args: Namespace) -> Array:
    """Return k-space with the axes (*slices, coils, rows, columns)."""
    if image.pixels.dtype.kind != "c":
        raise ValueError(
            f"{source} holds {describe(image.pixels.shape)} real numbers, but k-space is complex; "
            "save it as one complex array"
        )
    pixels, single = image.pixels, args.single_coil
    if image.metadata.format == "BART" and not args.image_axes:
        single |= pixels.ndim < 4 or pixels.shape[3] == 1
        if pixels.ndim > 2 and min(pixels.shape[:3]) > 1:
            # The readout of a 3-D scan is fully sampled, so its transform parts the slices.
            pixels = np.fft.ifft(np.fft.ifftshift(pixels, 0), axis=0, norm="ortho")
            image = replace(image, pixels=np.fft.fftshift(pixels, 0), image_axes=(1, 2))
        kspace = image.planes if single else np.moveaxis(image.planes, 1, -3)
    elif image.channel_axis is not None:  # three coils, taken for colours
        kspace = np.moveaxis(image.planes, -1, -3)
    else:
        kspace = image.planes
    if single or kspace.ndim == 2:
        kspace = kspace[..., None, :, :]
    if kspace.shape[-3] > kspace.shape[-1]:
        raise ValueError(
            f"{source} seems to have {kspace.shape[-3]} coils of {describe(kspace.shape[-2:])}; "
            "name the axes of k-space, as with --image-axes 0 1"
        )
    return kspace.reshape([side for side in kspace.shape[:-3] if side > 1] + [*kspace.shape[-3:]])


def _read_maps(source: str) -> Host:
    planes = np.asarray((image := files.read(source)).planes)
    planes = planes if image.channel_axis is None else np.moveaxis(planes, -1, -3)
    return planes.reshape(-1, *planes.shape[-2:])


def _mismatch(source: str, found: tuple[int, ...], needed: tuple[int, ...]) -> str:
    return f"{source} is {describe(found)}, but k-space is {describe(needed)}; make them agree"


def _is_in_corners(kspace: Host) -> bool:
    power = np.sum(np.abs(kspace).astype(np.float64) ** 2, axis=0)
    middle = tuple(slice(3 * n // 8, n - 3 * n // 8) for n in power.shape)
    return bool(np.fft.fftshift(power)[middle].sum() > 10 * power[middle].sum())


def _centred(kspace: Array) -> Array:
    """Turn ``fft2(x)`` into ``fftshift(fft2(ifftshift(x)))``."""
    ramps = [np.exp(2j * np.pi * np.arange(n) * (n // 2) / n) for n in kspace.shape[-2:]]
    return np.fft.fftshift(kspace * np.outer(*ramps).astype(kspace.dtype), axes=(-2, -1))


def _problem(maps: Host | None, kspace: Host) -> tuple[Host, MRI]:
    """Return one slice's measurements and operator."""
    sampled = kspace.any(axis=0)
    if not sampled.any():
        raise ValueError("k-space is all zero in a slice; leave that slice out")
    if maps is None and len(kspace) == 1:
        return kspace[0], MRI(sampled)
    return kspace, MRI(sampled, estimate_maps(kspace) if maps is None else maps)


def _finish(keep_phase: bool, x: Array, op: Any) -> Array:
    # Where no coil sees, x is only the prior's continuation of the rim.
    x = x if op.maps is None else x * op.maps.any(axis=0)
    return x if keep_phase else abs(x)
