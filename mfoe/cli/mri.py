"""``mri``: from k-space to an image."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from mfoe.cli import console, options
from mfoe.cli.images import Reader
from mfoe.files import formats
from mfoe.mri import problem
from mfoe.mri.setup import Setup
from mfoe.tasks.inputs import Source
from mfoe.tasks.task import Task


def mri(args: Namespace) -> Reader:
    """Reconstruct an image from k-space, or from ISMRMRD or Siemens raw data."""
    return console.printing_notes(_task, args)


def _task(path: str, args: Namespace) -> Task:
    given: dict[str, Any] = vars(args) | {
        "to_bart": _writes_bart(args),
        "outliers": args.outliers != "keep",
    }
    setup = Setup(**{field.name: given[field.name] for field in fields(Setup)})
    source = Source(path, args.variable, args.image_axes, args.channel_axis)
    return problem.task(source, setup, options.own_device(args))


def _writes_bart(args: Namespace) -> bool:
    """Tell whether BART's file would become one of BART's again."""
    if "output" not in args:  # as in tuning
        return False
    named = Path(f"image.{args.format.lstrip('.')}") if args.format else args.output
    return formats.by_name(named) in (formats.BART, None)


def add_options(parser: ArgumentParser) -> None:
    """Add the options that describe a scan."""
    add = parser.add_argument_group("scan").add_argument
    add("--mask", metavar="FILE", help="what was sampled (default: where k-space is not zero)")
    add("--trajectory", metavar="FILE", help="where the samples of a non-Cartesian scan lie")
    add("--shape", type=options.count, nargs="+", metavar="SIDE", help="of a trajectory's image")
    add("--maps", metavar="FILE", help="coil sensitivities (default: estimated from the data)")
    add("--sets", type=int, choices=[1, 2], help="of maps (default: 2 if the object folds over)")
    add("--noise-scan", metavar="FILE", help="the coils' noise alone (default: from the data)")
    add("--coils", type=options.count, help="compress to so many (default: chosen, 12 or more)")
    add("--as-is", action="store_true", help="do not correct a trajectory for gradient delays")
    add("--apart", action="store_true", help="solve phases or repetitions one by one")
    add("--single-coil", action="store_true", help="the stack is slices, not coils")
    add("--complex", action="store_true", help="write the complex image, not its magnitude")
