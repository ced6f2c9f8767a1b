"""``denoise``, ``deblur`` and ``inpaint``: the commands whose measurements are images."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfoe import files, microscopy
from mfoe._util.arrays import Array, Host
from mfoe.cli import blind, cameras, console, masks, psfs
from mfoe.cli.options import own_device
from mfoe.cli.parameters import few_digits
from mfoe.cli.volumes import check_order
from mfoe.estimate import gamma
from mfoe.estimate.psf_error import window
from mfoe.files import formats, gaps
from mfoe.files.checks import describe
from mfoe.files.image import Optics
from mfoe.operators import Blur, Mask
from mfoe.stacks.shared import evenly_spaced
from mfoe.tasks import volumes
from mfoe.tasks.arrays import to_numpy
from mfoe.tasks.inputs import Named, Source
from mfoe.tasks.task import Task, grey

Reader = Callable[[str], Task]
MAKE = 271  # Exif's tag for the maker of a camera
#: Options that are in the input's units, or that say what its values are.
IN_UNITS = "gamma", "noise", "data_range", "min", "max", "background"


def denoise(args: Namespace) -> Reader:
    """Remove noise."""

    def task(source: str) -> Task:
        image = _read(source, args, raw=True)
        if image.metadata.format == formats.CAMERA.name:
            return cameras.task(image, source, args)
        plain = _plain(image, source, args.volume, args)
        return cameras.mosaic_task(plain, args) if cameras.is_mosaic(image, args) else plain

    return task


def deblur(args: Namespace) -> Reader:
    """Undo a blur: one that is given, a microscope's, or the one that the picture shows."""
    if args.gamma and args.background is not None:
        raise ValueError("--gamma takes 0 for black; leave out --background")
    if args.psf is None:
        if args.refine_psf:
            raise ValueError("--refine-psf improves a PSF that is nearly right; give it as --psf")
        return partial(_without_psf, args)
    ndim, psf_for = psfs.from_file(args)
    if args.psf_size and not args.refine_psf:
        raise ValueError("--psf-size limits an estimate; leave out --psf, or give --refine-psf")

    def task(source: str) -> Task:
        plain = _plain(_read(source, args), source, args.volume or ndim == 3, args)
        spacing = (
            args.spacing or plain.spacing or (psfs.pixel_size(plain.model) if ndim == 2 else None)
        )
        plain = in_linear_light(plain, args.gamma)
        if not args.refine_psf:
            return _with_detected_gamma(deblurring_task(plain, psf_for(spacing), args), args)
        if obstacle := blind.why_no_psf(plain.model, args):
            raise ValueError(f"{source} {obstacle}; leave out --refine-psf")
        return _with_estimated_psf(plain, psf_for(spacing), args)

    return task


def inpaint(args: Namespace) -> Reader:
    """Fill in missing pixels."""
    known, name = None, args.holes or args.known
    if name:
        given = Named.of(name, "a mask")
        shown = gaps.mask_on_black(given.image, given.image.metadata.inverted)
        marks = grey(replace(given, image=shown), "a mask", args.volume)[0]
        if marks.min() == marks.max():
            raise ValueError(f"{name} is the same everywhere; paint the mask white on black")
        # A painted mask has soft edges, and a pixel that the brush touched is not to be trusted.
        marks = (marks - marks.min()) / np.ptp(marks)
        known = marks < 0.25 if args.holes else marks > 0.75

    def task(source: str) -> Task:
        plain = _with_nan_gaps(_read(source, args), source, args.volume)
        y, sides = plain.y, _sides(plain)
        if known is not None and known.shape != sides[-known.ndim :]:
            raise ValueError(
                f"{name} is {describe(known.shape)}, but {source} is {describe(sides)}; "
                "give a mask of the image's size"
            )
        if known is None and np.isfinite(plain.model.pixels).all():
            raise ValueError(f"{source} has no NaN to fill in; give --holes or --known")
        if known is not None and (y.dtype.kind not in "fc" or np.isfinite(y).all()):
            return replace(plain, op=Mask(np.broadcast_to(known, sides)))
        masked = partial(_with_holes, known, plain.channel_axis is not None)
        y, op = (y, masked) if plain.stack else masked(y)
        return replace(plain, y=y, op=op)

    return task


def add_deblur_options(parser: ArgumentParser) -> None:
    """Add the options that describe a blur, and the mask."""
    psfs.add_options(parser)
    masks.add_options(parser)


def add_inpaint_options(parser: ArgumentParser) -> None:
    """Add the options that say which pixels are missing."""
    group = parser.add_argument_group("mask (pixels that are NaN are filled in anyway)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--holes", metavar="FILE", help="an image that is white where pixels are missing")
    add("--known", metavar="FILE", help="an image that is white where pixels were measured")


def _with_holes(known: Host | None, colour: bool, y: Array) -> tuple[Array, Mask | None]:
    """Put NaN into the mask, since tiles overlap by as much as its largest hole needs."""
    finite = np.isfinite(y)
    if not (mask := to_numpy(finite.all(axis=-1) if colour else finite)).any():
        return y, None
    return np.where(finite, y, 0), Mask(mask if known is None else mask & known)


def _without_psf(args: Namespace, source: str) -> Task:
    image = _read(source, args)
    if image.metadata.optics or any(getattr(args, name) for name in (*psfs.OPTICS, "aberration")):
        if args.psf_size or args.psf_grid or args.gamma:
            raise ValueError(
                "--psf-size, --psf-grid and --gamma do not go with a microscope's optics"
            )
        return _by_optics(args, source, image)
    if obstacle := blind.why_no_psf(image, args):
        raise ValueError(
            f"{source} does not state its optics, and {obstacle}; give --psf, or a microscope's "
            "--na, --wavelength and --index"
        )
    plain = in_linear_light(_plain(image, source, False, args), args.gamma)
    return _with_estimated_psf(plain, None, args)


def _by_optics(args: Namespace, source: str, image: files.Image) -> Task:
    """Return the task of deconvolving each channel with the PSF of its own optics."""
    optics, letters = psfs.from_optics(image, source, args), volumes.letters(image)
    # A plane or a film of known pixels is a thin sample. Unnamed axes are taken for slices.
    axis, planes = volumes.slice_axis(image), "".join(letters[a] for a in image.plane_axes)
    pixel = args.spacing or psfs.pixel_size(image)
    deep = axis is not None and (letters[axis] != "T" or len(args.spacing or ()) == 3)
    deep = args.volume or (deep and len(args.spacing or ()) != 2)
    plain = _plain(image, source, deep, args)
    if deep:
        order = letters[plain.model.slice_axis or 0] + planes
        order = order if sorted(order) == sorted("ZYX") else "ZYX"
        sides = psfs.required_spacing(args.spacing or plain.spacing, "the optics")
    else:
        order = planes if set(planes) < set("ZYX") else "YX"
        if "Z" in order and image.metadata.spacing and not args.spacing:
            lengths = dict(zip("YX", image.metadata.spacing, strict=True))
            lengths["Z"] = image.metadata.slice_spacing or 0
            pixel = tuple(volumes.NANOMETRES * lengths[letter] for letter in order)
        if pixel is None:
            raise ValueError(
                f"{source} does not tell the size of its pixels; give --spacing Y,X in nm"
            )
        sides = pixel[-2:]
        console.complain("note", f"{source} has one plane, so the PSF is that of a thin sample")

    def by_own(task: Task, own: Optics | None) -> Task:
        if own is None:
            return task
        shape = _sides(task)[-len(order) :]
        named = {name: few_digits(v) for name in psfs.OPTICS if (v := getattr(own, name))}
        stated = any(getattr(args, name) is None for name in named)
        found = _fitted_optics(task, own, order, sides) if args.aberration is None else {}
        named = (named if stated else {}) | found
        aberration = found.pop("aberration", args.aberration or 0.0)
        psf = microscopy.psf(replace(own, **found), order, sides, shape, aberration)
        task = deblurring_task(task, psf, args)
        guesses = ("the optics that the file states are not those of this image",) * stated
        return replace(task, chosen=named | task.chosen, guesses=guesses)

    if len(set(optics)) == 1:
        return by_own(plain, optics[0])
    axis = letters.find("C")
    if axis not in plain.model.stack_axes or image.pixels.shape[axis] != len(optics):
        raise ValueError(
            f"the channels of {source} have optics of their own; leave out --channel-axis and "
            "--image-axes, or give --na, --wavelength and --index for all"
        )
    return plain.in_channels(axis, [partial(by_own, own=own) for own in optics])


def _fitted_optics(
    task: Task, optics: Optics, order: str, sides: tuple[float, ...]
) -> dict[str, Any]:
    """Return the options that the middle volume's own spectrum changes, and say so."""
    if len(order) < 3 or task.y.dtype.kind == "c":
        return {}
    volume = task.y[evenly_spaced(task.stack, 1)[0]]
    volume = volume if task.channel_axis is None else volume.mean(axis=-1)
    volume = gaps.fill_nan(np.asarray(volume), np.median)
    if not (found := microscopy.fitted(optics, order, sides, volume)):
        return {}
    found = {"aberration": 0.0} | found
    console.complain(
        "note", f"fitted to the stack: {console.as_options(found)}; --aberration 0 prevents that"
    )
    return found


def deblurring_task(plain: Task, psf: Host, args: Namespace) -> Task:
    """Return the task of undoing this blur."""
    op = Blur(psf, _sides(plain), args.boundary)
    return _subtract_background(replace(plain, op=op, psf=psf), args)


def _with_estimated_psf(plain: Task, start: Host | None, args: Namespace) -> Task:
    return _with_detected_gamma(
        _subtract_background(blind.task_with_estimated_psf(plain, start, args), args), args
    )


def _with_detected_gamma(task: Task, args: Namespace) -> Task:
    """Undo a photograph's gamma curve if the blur fits better in linear light."""
    metadata = task.model.metadata
    photograph = metadata.format in ("JPEG", "PNG") or task.model.pixels.dtype == np.uint8
    stated = args.command == "tune" or any(getattr(args, n, None) is not None for n in IN_UNITS)
    if stated or not (photograph and task.model.full_scale) or metadata.optics:
        return task
    if task.ndim != 2 or task.stack or task.op is None or callable(task.op):
        return task
    y = to_numpy(task.y[window(task.y.shape[:2])])
    y = y[None] if task.channel_axis is None else np.moveaxis(y, -1, 0)
    psf, from_camera = task.op.impulse_response(), MAKE in metadata.native.get("exif", ())
    if psf is None or not gamma.is_encoded(y / np.float32(task.model.full_scale), psf, from_camera):
        return task
    console.complain("note", "the blur is undone in linear light; --gamma 1 prevents that")
    return replace(in_linear_light(task, gamma.GAMMA), chosen=task.chosen | {"gamma": gamma.GAMMA})


def in_linear_light(task: Task, exponent: float | None) -> Task:
    """Return the task in the linear light that its values encode."""
    if exponent is None:
        return task
    white = task.model.full_scale or float(task.y.max()) or 1.0
    y = _power_law(white, exponent, task.y.astype(np.float32))
    return replace(task, y=y, finish=partial(_power_law, white, 1 / exponent))


def _power_law(white: float, exponent: float, x: Array, op: object = None) -> Array:
    return white * (np.maximum(x, 0) / white) ** exponent


def _subtract_background(task: Task, args: Namespace) -> Task:
    if (level := args.background) is None:
        return task
    return replace(task, least=0, background=level, finish=partial(_subtract, level))


def _read(source: str, args: Namespace, raw: bool = False) -> files.Image:
    image = Source(source, args.variable, args.image_axes, args.channel_axis).read()
    if image.metadata.format == formats.CAMERA.name and not raw:
        raise ValueError(
            f"{source} is a camera's raw mosaic; develop it first, with `mfoe denoise` to a .tif"
        )
    if not raw and cameras.is_mosaic(image, args):
        raise ValueError(
            f"{source} is a colour camera's mosaic; debayer it first ({cameras.AS_GREY})"
        )
    return image


def plain_task(source: str, volume: bool, args: Namespace) -> Task:
    """Return the task of denoising a file."""
    return _plain(_read(source, args), source, volume, args)


def _plain(image: files.Image, source: str, volume: bool, args: Namespace) -> Task:
    """Return the task of denoising an image, whose own gaps are to stay gaps."""
    task = _with_nan_gaps(image, source, volume)
    check_order(args.spacing, task.spacing, source)
    y = (
        task.y
        if args.mask is None
        else gaps.masked(task.y, masks.read(args.mask, task.model, source))
    )
    if isinstance(y, np.ndarray) and np.isinf(y).any():
        raise ValueError(f"{source} holds infinity; `mfoe inpaint` fills it in")
    return replace(task, y=y, fills_gaps=args.mask is not None, device=own_device(args))


def _with_nan_gaps(image: files.Image, source: str, volume: bool) -> Task:
    image = volumes.as_volume(image, source) if volume else image
    return Task(gaps.with_nan(image), None, image, ndim=2 + volume, spacing=volumes.voxel(image))


def _sides(task: Task) -> tuple[int, ...]:
    return tuple(task.y.shape[len(task.stack) :][: task.ndim])


def _subtract(level: float, x: Array, op: object) -> Array:
    return x - level
