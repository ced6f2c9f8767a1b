"""``denoise``, ``deblur`` and ``inpaint``: the commands whose measurements are images."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial

import numpy as np

from mfoe import files
from mfoe._util.arrays import Host
from mfoe.cli import console
from mfoe.cli.task import Task, check_finite, read_input, read_plane
from mfoe.files.checks import describe
from mfoe.operators import Blur, Mask, prepare_psf
from mfoe.operators.psf import flaws

Reader = Callable[[str], Task]


def denoise(args: Namespace) -> Reader:
    """Remove noise."""

    def task(source: str) -> Task:
        image = _finite_input(source, args)
        return Task(image.planes, None, image)

    return task


def deblur(args: Namespace) -> Reader:
    """Undo a known blur."""
    psf = read_plane(args.psf, "a PSF")
    if (found := flaws(psf)) and not args.psf_as_is:
        psf = prepare_psf(psf)
        console.complain(
            "note",
            f"the PSF {' and '.join(found)}, so it was cleared of background, centred, cut to "
            f"{describe(psf.shape)} and divided by its sum; --psf-as-is prevents that",
        )
    if psf.sum() <= 1e-6 * np.abs(psf).sum():
        raise ValueError(f"{args.psf} sums to {psf.sum():.3g}; give the image of a bright point")
    if abs(psf.sum() - 1) > 1e-3:
        console.complain("note", f"the PSF was divided by its sum, {psf.sum():.6g}")
    psf /= psf.sum()

    def task(source: str) -> Task:
        image = _finite_input(source, args)
        return Task(image.planes, Blur(psf, _sides(image), args.boundary), image)

    return task


def add_deblur_options(parser: ArgumentParser) -> None:
    """Add the options that describe a blur."""
    add = parser.add_argument_group("blur").add_argument
    add("--psf", required=True, metavar="FILE", help="the image of a point, in any format or text")
    add("--psf-as-is", action="store_true", help="do not remove its background or centre it")
    add(
        "--boundary",
        choices=["unknown", "periodic", "mirror"],
        default="unknown",
        help="what lies beyond the frame (default: %(default)s)",
    )


def inpaint(args: Namespace) -> Reader:
    """Fill in missing pixels."""
    known, name = None, args.holes or args.known
    if name:
        marks = read_plane(name, "a mask")
        if marks.min() == marks.max():
            raise ValueError(f"{name} is the same everywhere; paint the mask white on black")
        # A painted mask has soft edges, and a pixel that the brush touched is not to be trusted.
        marks = (marks - marks.min()) / np.ptp(marks)
        known = marks < 0.25 if args.holes else marks > 0.75

    def task(source: str) -> Task:
        image = read_input(source, args)
        y, colour = image.planes, image.channel_axis is not None
        if known is not None and known.shape != _sides(image):
            raise ValueError(
                f"{name} is {describe(known.shape)}, but {source} is {describe(_sides(image))}; "
                "give a mask of the image's size"
            )
        if y.dtype.kind not in "fc" or np.isfinite(y).all():
            if known is None:
                raise ValueError(f"{source} has no NaN to fill in; give --holes or --known")
            return Task(y, Mask(known), image)
        masked = partial(_without_nan, known, colour)
        return Task(y, masked, image) if image.stack_shape else Task(*masked(y), image)

    return task


def add_inpaint_options(parser: ArgumentParser) -> None:
    """Add the options that say which pixels are missing."""
    group = parser.add_argument_group("mask (pixels that are NaN are filled in anyway)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--holes", metavar="FILE", help="an image that is white where pixels are missing")
    add("--known", metavar="FILE", help="an image that is white where pixels were measured")


def _without_nan(known: Host | None, colour: bool, y: Host) -> tuple[Host, Mask]:
    finite = np.isfinite(y)
    mask = np.asarray(finite.all(axis=-1) if colour else finite)
    return np.where(finite, y, 0), Mask(mask if known is None else mask & known)


def _finite_input(source: str, args: Namespace) -> files.Image:
    image = read_input(source, args)
    check_finite(image.pixels, source, "`mfoe inpaint` fills them in")
    return image


def _sides(image: files.Image) -> tuple[int, int]:
    first = len(image.stack_shape)
    return image.planes.shape[first], image.planes.shape[first + 1]
