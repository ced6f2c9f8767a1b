"""The options that several commands share, and the types of their values."""

import math
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from pathlib import Path

from mfoe.backends.placement import CPU, Device
from mfoe.estimate.options import KINDS, Options
from mfoe.solvers import SOLVERS
from mfoe.tasks.task import Task


def finite(text: str) -> float:
    """Parse a number."""
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ArgumentTypeError(f"'{text}' is not a number such as 0.5")


def positive(text: str) -> float:
    """Parse a number above zero."""
    if (value := finite(text)) <= 0:
        raise ArgumentTypeError(f"{text} is not positive")
    return value


def count(text: str) -> int:
    """Parse a whole number above zero."""
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"'{text}' is not a whole number above zero")
    return int(text)


def noise(text: str) -> float | str | tuple[float, float]:
    """Parse a standard deviation, a gain and an offset, or the kind of noise to estimate."""
    if text in KINDS:
        return text
    if "," in text:
        gain, _, offset = text.partition(",")
        if gain.isdecimal() and offset.isdecimal():
            raise ArgumentTypeError(
                f"'{text}' is ambiguous; write {gain}.{offset} for a standard deviation, "
                f"or {gain}.0,{offset}.0 for a gain and an offset"
            )
        return finite(gain), finite(offset)
    if (value := finite(text)) < 0:
        raise ArgumentTypeError(f"{text} is negative; give the noise's standard deviation")
    return value


def sides(text: str) -> tuple[float, ...]:
    """Parse the sides of a voxel or of a pixel."""
    if text.count(",") not in (1, 2):
        raise ArgumentTypeError(f"'{text}' is not three lengths, such as 300,130,130, or two")
    return tuple(map(positive, text.split(",")))


def device(text: str) -> Device:
    """Parse a device's name."""
    try:
        return Device(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def add_device(parser: ArgumentParser) -> None:
    """Add the choice of where to solve."""
    parser.add_argument(
        "--device",
        type=device,
        default=CPU,
        metavar="cpu|cuda|cuda:N",
        help="where to solve; a GPU needs CuPy (default: cpu)",
    )


def own_device(args: Namespace) -> Device:
    """Return the device of this process. Under a scheduler, only the workers need a GPU."""
    return CPU if getattr(args, "scheduler", None) else getattr(args, "device", CPU)


def add_volumes(parser: ArgumentParser) -> None:
    """Add what every problem takes for volumes."""
    add = parser.add_argument_group("volumes").add_argument
    add("--volume", action="store_true", help="solve a stack's slices, or its times, together")
    add(
        "--spacing",
        type=sides,
        metavar="[Z,]Y,X",
        help="between slices, rows and columns; in nm for a PSF, or else in any unit (default: "
        "the file's, or judged from the data)",
    )


def add_model(parser: ArgumentParser) -> None:
    """Add the options of `mfoe.solve`."""
    add = parser.add_argument_group("model (what is not given is chosen, and printed)").add_argument
    add("--weights", help="a shipped name or a file (default: those that suit the image)")
    add(
        "--noise",
        type=noise,
        help="standard deviation, in the input's units; a kind to estimate "
        f"({', '.join(KINDS)}); or GAIN,OFFSET for a variance of GAIN x signal + OFFSET "
        "(default: diagnosed)",
    )
    add("--lam", type=positive, help="strength of the prior")
    add("--sigma", type=positive, help="noise level of the prior, on the unit scale")
    add("--data-range", type=positive, help="the span of the result's values")
    add("--min", type=finite, help="least value of the result (under a blur, by default: black)")
    add("--max", type=finite, help="greatest value of the result")
    add(
        "--outliers",
        choices=["remove", "keep"],
        help="hot pixels, zingers and spikes (default: kept in denoising, and otherwise removed)",
    )
    add("--solver", choices=list(SOLVERS), default="lbfgs")
    add("--tol", type=positive, help="stop at steps below this share of the range")
    add("--max-iter", type=count, help="most iterations for each image")
    add_device(parser)


def add_input(parser: ArgumentParser) -> None:
    """Add the input, and the options that say how to read it."""
    parser.add_argument("input", help="a file, FILE:ARRAY, a Zarr store or a folder")
    add = parser.add_argument_group("reading").add_argument
    add("--variable", metavar="ARRAY", help="which array, in files that hold several")
    add("--image-axes", type=int, nargs=2, metavar="AXIS", help="the axes of rows and columns")
    add("--channel-axis", type=int, metavar="AXIS", help="the axis of red, green and blue")


def add_restoring(parser: ArgumentParser) -> None:
    """Add what every command takes that turns an input into an output."""
    add_input(parser)
    parser.add_argument("output", type=Path, help="a file, a Zarr store or a folder")
    add_model(parser)

    add = parser.add_argument_group("measuring").add_argument
    add(
        "--uncertainty",
        type=Path,
        metavar="FILE",
        help="write each pixel's expected error into this file or folder",
    )
    add(
        "--keep-flux",
        action=BooleanOptionalAction,
        help="keep all local sums and their noise, or put nothing back (default: as needed)",
    )

    add = parser.add_argument_group("writing").add_argument
    types = ["uint8", "uint16", "int16", "float32", "float64"]
    add(
        "--dtype",
        choices=types,
        help="type of the output, in the same units (default: the input's, or float32 where that "
        "would lose light)",
    )
    add("--format", metavar="ENDING", help="format of a folder's outputs, such as tif")
    add("--force", action="store_true", help="replace existing outputs")
    add("--reference", metavar="FILE", help="print PSNR and SSIM against this file or folder")
    add("--plot", type=Path, metavar="FILE", help="draw a comparison into this file or folder")

    group = parser.add_argument_group("stacks and large data")
    add = group.add_mutually_exclusive_group().add_argument
    add("--per-slice", action="store_true", help="judge each slice alone, even in a film")
    add("--shared", action="store_true", help="choose parameters once, for all slices")
    add = group.add_argument
    add("--scheduler", metavar="ADDRESS", help="compute on this Dask cluster")
    add("--tile", type=count, metavar="PIXELS", help="cut images into tiles of this side")


def solve_options(args: Namespace, task: Task) -> Options:
    """Return the options of a task's solve."""
    for_psf_alone = task.ndim == 2 and "psf" in args
    given = Options.check(
        noise=args.noise,
        lam=args.lam,
        sigma=args.sigma,
        data_range=args.data_range,
        bounds=None if args.min is None and args.max is None else (args.min, args.max),
        solver=args.solver,
        tol=args.tol,
        max_iter=args.max_iter,
        outliers=args.outliers and args.outliers == "remove",
        spacing=None if for_psf_alone else args.spacing,
        keep_flux=getattr(args, "keep_flux", None),
    )
    return task.completed(given)
