"""``denoise``, ``deblur`` and ``inpaint``: the commands whose measurements are images."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.cli import psfs, volumes
from mfoe.cli.parameters import few_digits
from mfoe.cli.task import Task, check_finite, read_grey, read_input
from mfoe.estimate.background import background
from mfoe.files.checks import describe
from mfoe.operators import Blur, Mask
from mfoe.stacks import tiles

Reader = Callable[[str], Task]


def denoise(args: Namespace) -> Reader:
    """Remove noise."""

    def task(source: str) -> Task:
        return _plain(source, args, args.volume)

    return task


def deblur(args: Namespace) -> Reader:
    """Undo a known blur."""
    ndim, psf_for = psfs.source(args)

    def task(source: str) -> Task:
        plain = _plain(source, args, args.volume or ndim == 3)
        sides = _sides(plain)
        op = Blur(psf_for(args.spacing or plain.spacing, sides[0]), sides, args.boundary)
        if (level := args.background) is not None:
            return replace(plain, op=op, least=0, background=level, finish=partial(_less, level))
        if ndim == 2 or args.min is not None or plain.y.dtype.kind == "c":
            return replace(plain, op=op)
        least = few_digits(_background(plain, op))
        return replace(plain, op=op, least=least, chosen={"min": least})

    return task


def inpaint(args: Namespace) -> Reader:
    """Fill in missing pixels."""
    known, name = None, args.holes or args.known
    if name:
        marks = read_grey(name, "a mask", args.volume)[0]
        if marks.min() == marks.max():
            raise ValueError(f"{name} is the same everywhere; paint the mask white on black")
        # A painted mask has soft edges, and a pixel that the brush touched is not to be trusted.
        marks = (marks - marks.min()) / np.ptp(marks)
        known = marks < 0.25 if args.holes else marks > 0.75

    def task(source: str) -> Task:
        plain = _plain(source, args, args.volume, finite=False)
        y, sides = plain.y, _sides(plain)
        if known is not None and known.shape != sides[-known.ndim :]:
            raise ValueError(
                f"{name} is {describe(known.shape)}, but {source} is {describe(sides)}; "
                "give a mask of the image's size"
            )
        if y.dtype.kind not in "fc" or np.isfinite(y).all():
            if known is None:
                raise ValueError(f"{source} has no NaN to fill in; give --holes or --known")
            return replace(plain, op=Mask(np.broadcast_to(known, sides)))
        masked = partial(_without_nan, known, plain.channel_axis is not None)
        y, op = (y, masked) if plain.stack else masked(y)
        return replace(plain, y=y, op=op)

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


def _plain(source: str, args: Namespace, volume: bool, finite: bool = True) -> Task:
    """Return the task of denoising a file."""
    image = read_input(source, args)
    if finite:
        check_finite(image.pixels, source, "`mfoe inpaint` fills them in")
    image = volumes.as_volume(image, source) if volume else image
    return Task(image.planes, None, image, ndim=2 + volume, spacing=volumes.voxel(image))


def _sides(task: Task) -> tuple[int, ...]:
    return tuple(task.y.shape[len(task.stack) :][: task.ndim])


def _background(task: Task, op: Blur) -> float:
    """Return the least that a few volumes of the stack, or windows of large ones, show."""
    first = len(task.stack)
    y = (
        np.expand_dims(task.y, first)
        if task.channel_axis is None
        else np.moveaxis(task.y, -1, first)
    )
    parts = [(np.asarray(part, np.float32), own) for part, own in tiles.samples(y, task.stack, op)]
    return min(background(channel, own or op) for part, own in parts for channel in part)


def _less(level: float, x: Array, op: object) -> Array:
    return x - level
