"""``deblur`` with a PSF that is estimated from the picture, and ``--save-psf``."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfoe import files
from mfoe._util.arrays import Host
from mfoe.blind import LEAST_SIDE, estimate_psf
from mfoe.cli import console
from mfoe.files import formats
from mfoe.files.checks import describe
from mfoe.files.writing import check_fits
from mfoe.operators import Blur
from mfoe.tasks import volumes
from mfoe.tasks.task import Task


def why_no_psf(image: files.Image, args: Namespace) -> str | None:
    """Say why no PSF can be estimated from an input, in words that follow its name."""
    axis = volumes.slice_axis(image)
    if args.volume or (axis is not None and volumes.letters(image)[axis] != "T"):
        return "is a stack of slices, whose PSF cannot be estimated"
    if min(image.pixels.shape[axis] for axis in image.plane_axes) < LEAST_SIDE:
        return f"has under {LEAST_SIDE} pixels a side, too few to show its PSF"
    return "is complex" if image.pixels.dtype.kind == "c" else None


def task_with_estimated_psf(plain: Task, start: Host | None, args: Namespace) -> Task:
    """Return the task of undoing the blur that each of its pictures shows."""
    options = {"size": args.psf_size, "grid": args.psf_grid, "channel_axis": plain.channel_axis}
    find = partial(_with_blur, options | {"start": start}, args.boundary)
    if plain.stack:
        return replace(plain, op=find)
    y = np.asarray(plain.y)
    op = find(plain.device.sent(y) if plain.device.holds(y) else y)[1]
    if (sides := op.psf.shape[-2:]) == (1, 1):
        console.complain("note", "no blur was found in all of the picture, so it is only denoised")
        return replace(plain, psf=op.psf)
    console.complain("note", f"the PSF was estimated, and has {describe(sides)} pixels")
    return replace(plain, y=y, op=op, psf=op.psf)


def check_saving(path: Path, task: Task) -> None:
    """Fail before the solve where `save` would fail after it."""
    if task.psf is None or task.channels:
        raise ValueError(
            "the input's pictures or channels each have a PSF of their own, and --save-psf writes "
            "one; give a single picture or channel"
        )
    check_fits(path, files.Image(task.psf[0, 0] if task.psf.ndim == 4 else task.psf))


def save(path: Path, task: Task, force: bool) -> None:
    """Write the PSF as floats, or with its peak at white in a format that has none."""
    assert task.psf is not None
    psf = task.psf.astype(np.float32)
    psf = np.block([list(row) for row in psf]) if psf.ndim == 4 else psf
    if (kind := formats.by_name(path)) in (formats.PNG, formats.JPEG):
        white = np.iinfo(np.uint16 if kind is formats.PNG else np.uint8)
        psf = np.rint(psf.clip(0) * (white.max / psf.max())).astype(white.dtype)
    for note in files.write(path, files.Image(psf), force=force):
        console.complain("note", f"{path.name}: {note}")


def _with_blur(options: dict[str, Any], boundary: Any, y: Host) -> tuple[Host, Blur]:
    return y, Blur(estimate_psf(y, **options), y.shape[:2], boundary)
