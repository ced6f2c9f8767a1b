"""``merge``, and ``deblur`` of several views: commands that make one image of a stack."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from mfoe import files
from mfoe.cli import console, images, masks, options, psfs
from mfoe.cli.images import Reader
from mfoe.files import extras
from mfoe.files.checks import describe
from mfoe.files.writing import LOSSES
from mfoe.operators import VStack
from mfoe.tasks import bursts
from mfoe.tasks.task import Task

LEAST_SIDE = 16


def merge(args: Namespace) -> Reader:
    """Make one image of a burst of frames, which are registered first."""
    return console.printing_notes(_burst, args)


def add_merge_options(parser: ArgumentParser) -> None:
    """Add the options of a burst."""
    parser.add_argument(
        "--zoom", type=options.count, default=1, metavar="N", help="enlarge the result N times"
    )
    masks.add_options(parser)


def deblur(args: Namespace) -> Reader:
    """Undo a blur: one that is given, a microscope's, or the one that the picture shows."""
    if len(args.psfs) < 2:
        return images.deblur(args)
    if args.refine_psf or args.psf_size or getattr(args, "save_psf", None):
        raise ValueError("views need known PSFs; leave out --refine-psf, --psf-size and --save-psf")
    if args.gamma and args.background is not None:
        raise ValueError("--gamma takes 0 for black; leave out --background")
    blurs = [psfs.from_file(Namespace(**vars(args) | {"psf": name})) for name in args.psfs]

    def task(source: str) -> Task:
        plain = _stack(source, args, args.volume or any(ndim == 3 for ndim, _ in blurs), "views")
        if len(plain.y) != len(blurs):
            raise ValueError(
                f"{source} holds {len(plain.y)} views, but there are {len(blurs)} PSFs; give "
                "--psf once for each view, in their order"
            )
        flat = psfs.pixel_size(plain.model) if plain.ndim == 2 else None
        spacing = args.spacing or plain.spacing or flat
        plain = images.in_linear_light(plain, args.gamma)
        one = replace(plain, model=_first(plain))
        views = [
            images.deblurring_task(replace(one, y=y), psf_for(spacing), args)
            for y, (_, psf_for) in zip(plain.y, blurs, strict=True)
        ]
        return replace(views[0], y=plain.y, op=VStack([view.op for view in views]), psf=None)

    return task


def _burst(source: str, args: Namespace) -> Task:
    if args.volume:
        raise ValueError("a burst is made of 2-D frames; leave out --volume")
    plain = _stack(source, args, False, "frames")
    if min(plain.y.shape[1:3]) < LEAST_SIDE:
        raise ValueError(f"{source} has frames too small to register; {LEAST_SIDE} pixels will do")
    y, op = bursts.burst_problem(plain.y, args.zoom)
    return replace(plain, y=y, op=op, model=_first(plain, args.zoom))


def _stack(source: str, args: Namespace, volume: bool, what: str) -> Task:
    """Return the task of denoising each of several images, with y in memory and those first."""
    if getattr(args, "tile", None) or getattr(args, "scheduler", None):
        raise ValueError(f"{what} are solved together, whole; leave out --tile and --scheduler")
    plain = images.plain_task(source, volume, args)
    if sum(side > 1 for side in plain.stack) != 1 or plain.y.dtype.kind == "c":
        raise ValueError(
            f"{source} gives {describe(plain.model.pixels.shape)} values of {plain.y.dtype}; give "
            f"two or more real {what} along one axis, or as the files of a folder"
        )
    y = np.asarray(plain.y)
    return replace(plain, y=y.reshape(-1, *y.shape[len(plain.stack) :]), fills_gaps=True)


def _first(plain: Task, zoom: int = 1) -> files.Image:
    """Return the model of the result: the first image of the stack, and what still holds of it."""
    model, index = plain.model, (0,) * len(plain.stack)
    pixels = np.nan_to_num(np.asarray(model.planes[index]))
    for axis in (0, 1) if zoom > 1 else ():
        pixels = pixels.repeat(zoom, axis)
    old: Any = model.metadata
    lost = [*old.left_out, *extras.format_specific(old)]
    lost += [f"the {old.format} header"] * (old.format in ("FITS", "MRC"))
    lost += [
        LOSSES[key] for key in ("affine", "channels", "optics") if getattr(old, key) is not None
    ]
    metadata = files.Metadata(
        spacing=old.spacing and (old.spacing[0] / zoom, old.spacing[1] / zoom),
        slice_spacing=old.slice_spacing if plain.ndim == 3 else None,
        inverted=old.inverted,
        profile=old.profile,
        notes=old.notes,
        left_out=tuple(lost),
    )
    slices = 0 if plain.ndim == 3 else None
    return files.Image(pixels, plain.channel_axis, None, model.full_scale, None, metadata, slices)
