"""``denoise`` of a camera's raw file, which is demosaiced and developed too."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfoe import files
from mfoe._util.arrays import Host
from mfoe.camera import joint
from mfoe.camera.exposure import Exposure
from mfoe.cli import console
from mfoe.cli.parameters import few_digits
from mfoe.tasks.task import Task, blank

UNUSED = ["volume", "spacing", "min", "max", "scheduler", "image_axes", "channel_axis"]
UNUSED += ["uncertainty", "keep_flux"]


def task(image: files.Image, args: Namespace) -> Task:
    """Return the task of a mosaic. Its result is sRGB in 16 bits, or in 8 where that is asked."""
    if args.command == "tune":
        raise ValueError("a camera's raw file cannot be tuned on; try a few values of --lam")
    if "sensor" not in image.metadata.native:
        raise ValueError("raw files are developed one at a time; name a folder for the output")
    given = {name: getattr(args, name) for name in UNUSED}
    if unused := [
        name for name, value in given.items() if value is not None and value is not False
    ]:
        raise ValueError(
            f"{console.option(unused[0])} is not for a camera's raw file; leave it out"
        )
    if not isinstance(line := args.noise, tuple):
        if isinstance(line, float) or line not in (None, "poisson-gaussian"):
            raise ValueError(
                "a raw file has photon noise; give --noise GAIN,OFFSET, or leave it out"
            )
        line = None
    elif min(line) < 0 or max(line) == 0:
        raise ValueError("--noise is for values above black, so give a positive GAIN and OFFSET")
    exposure = Exposure.of(image.pixels, image.metadata.native["sensor"], line, args.data_range)
    jpeg = (args.format or args.output.suffix).lower().lstrip(".") in ("jpg", "jpeg")
    dtype = np.dtype(np.uint8 if jpeg or args.dtype == "uint8" else np.uint16)
    top = 2.0 ** (8 * dtype.itemsize - (args.dtype == "int16")) - 1
    model = blank((*image.pixels.shape, 3), dtype, notes=image.metadata.notes)
    model = replace(model, channel_axis=-1, full_scale=top)
    before = model.pixels
    if args.plot:
        known = exposure.colours[..., None] == np.arange(3)
        before = top * exposure.developed(joint.interpolated(exposure.light[..., None], known))
    return Task(before, None, model, solver=partial(_solve, exposure, top, args))


def _solve(exposure: Exposure, top: float, args: Namespace, weights: Any) -> Host:
    chosen = joint.parameters(exposure)
    chosen = {name: getattr(args, name) or few_digits(value) for name, value in chosen.items()}
    gain, offset = map(float, exposure.noise)
    console.say(f"  noise: photons, of variance {gain:.4g} x signal + {offset:.4g} above black")
    printed = {"noise": (gain, offset), **chosen, "data_range": exposure.white}
    console.say(f"  parameters: {console.as_options(printed)}")
    picture = joint.restore(
        exposure,
        weights,
        outliers=args.outliers == "remove",
        tile=args.tile or joint.TILE,
        counted=lambda tiles: console.counted(tiles, "tile", len(tiles)),
        solver=args.solver,
        tol=args.tol or joint.TOL,
        max_iter=args.max_iter,
        **chosen,
    )
    picture *= top
    return picture
