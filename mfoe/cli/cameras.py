"""``denoise`` of a camera's raw file, which is demosaiced and developed too, or of a mosaic."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfoe import files
from mfoe._util.arrays import Host
from mfoe.camera import frames, joint
from mfoe.camera.exposure import Exposure
from mfoe.cli import console, masks
from mfoe.cli.parameters import few_digits
from mfoe.files import gaps
from mfoe.tasks.arrays import to_numpy
from mfoe.tasks.task import Task, blank

UNUSED = ["volume", "spacing", "min", "max", "scheduler", "image_axes", "channel_axis"]
UNUSED += ["uncertainty", "keep_flux"]
AS_GREY = "--image-axes -2 -1 takes it for grey"


def task(image: files.Image, source: str, args: Namespace) -> Task:
    """Return the task of a mosaic. Its result is sRGB in 16 bits, or in 8 where that is asked."""
    if "sensor" not in image.metadata.native:
        raise ValueError("raw files are developed one at a time; name a folder for the output")
    line = _checked(args, "a camera's raw file")
    if line and (min(line) < 0 or isinstance(args.noise, float)):
        raise ValueError(
            "a raw file has photon noise above black; give --noise as a positive GAIN,OFFSET, or "
            "leave it out"
        )
    mosaic = image.pixels
    if args.mask is not None:
        mosaic = gaps.masked(mosaic, masks.read(args.mask, image, source))
    sensor = image.metadata.native["sensor"]
    exposure = Exposure.of(args.device.sent(mosaic), sensor, line, args.data_range)
    jpeg = (args.format or args.output.suffix).lower().lstrip(".") in ("jpg", "jpeg")
    dtype = np.dtype(np.uint8 if jpeg or args.dtype == "uint8" else np.uint16)
    top = 2.0 ** (8 * dtype.itemsize - (args.dtype == "int16")) - 1
    model = blank((*image.pixels.shape, 3), dtype, notes=image.metadata.notes)
    model = replace(model, channel_axis=-1, full_scale=top)
    before = model.pixels
    if args.plot:
        light = joint.demosaic_by_interpolation(exposure.light[..., None], exposure.known())
        before = to_numpy(top * exposure.developed(light))
    return Task(before, None, model, solver=partial(_solve, exposure, top, args))


def is_mosaic(image: files.Image, args: Namespace) -> bool:
    """Tell a colour camera's FITS frame, by its header or else by its values."""
    named = args.image_axes or args.channel_axis is not None
    if image.metadata.format != "FITS" or image.channel_axis is not None or named:
        return False
    first = image.planes[(0,) * len(image.stack_shape)]
    return bool(image.metadata.native.get("mosaic")) or frames.shows_mosaic(first)


def mosaic_task(plain: Task, args: Namespace) -> Task:
    """Return the task of frames that are solved in colour, and written as mosaics again."""
    line = _checked(args, f"a colour camera's mosaic ({AS_GREY})")
    console.complain("note", f"the input is a colour camera's mosaic, and stays one; {AS_GREY}")

    def solve(weights: Any) -> Host:
        x = np.empty(plain.y.shape, np.result_type(plain.y, np.float32))
        for number, index in enumerate(np.ndindex(plain.stack)):
            frame = plain.y[index]
            if not np.fmax.reduce(frame, None) > np.fmin.reduce(frame, None):
                x[index] = frame
                continue
            shot = frames.exposure(args.device.sent(frame), line, args.data_range)
            gain, offset = shot.noise
            stated = gain, few_digits(offset - gain * float(shot.sensor.black[0, 0]))
            x[index] = to_numpy(
                frames.restore(shot, weights, **_options(shot, stated, args, not number))
            )
        return x

    return replace(plain, solver=solve)


def _checked(args: Namespace, what: str) -> tuple[float, float] | None:
    """Refuse the options that the joint solve has no use for, and return any line of the noise."""
    if args.command == "tune":
        raise ValueError(f"{what} cannot be tuned on; try a few values of --lam")
    for name in UNUSED:
        if (value := getattr(args, name)) is not None and value is not False:
            raise ValueError(f"{console.option(name)} is not for {what}; leave it out")
    if args.noise in (None, "poisson-gaussian"):
        return None
    line = (0.0, args.noise**2) if isinstance(args.noise, float) else args.noise
    if not isinstance(line, tuple) or line[0] < 0 or max(line) <= 0:
        raise ValueError(f"{what} has photon noise; give --noise GAIN,OFFSET, or leave it out")
    return line


def _solve(exposure: Exposure, top: float, args: Namespace, weights: Any) -> Host:
    picture = joint.restore(exposure, weights, **_options(exposure, exposure.noise, args, True))
    picture *= top
    return to_numpy(picture)


def _options(
    exposure: Exposure, line: tuple[float, float], args: Namespace, aloud: bool
) -> dict[str, Any]:
    chosen = joint.parameters(exposure)
    chosen = {name: getattr(args, name) or few_digits(value) for name, value in chosen.items()}
    if aloud:
        gain, offset = map(float, exposure.noise)
        console.say(f"  noise: photons, of variance {gain:.4g} x signal + {offset:.4g} above black")
        printed = {"noise": tuple(map(float, line)), **chosen, "data_range": exposure.white}
        console.say(f"  parameters: {console.as_options(printed)}")
    return chosen | {
        "outliers": args.outliers == "remove",
        "tile": args.tile or joint.TILE,
        "counted": lambda tiles: console.with_progress(tiles, "tile", len(tiles)),
        "solver": args.solver,
        "tol": args.tol or joint.TOL,
        "max_iter": args.max_iter,
    }
