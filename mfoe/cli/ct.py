"""``ct``: from a sinogram, or a stack of projections, to slices."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import fields
from typing import Any

from mfoe.cli import console, options
from mfoe.cli.images import Reader
from mfoe.ct import problem
from mfoe.ct.setup import Setup
from mfoe.tasks.inputs import Source
from mfoe.tasks.task import Task


def ct(args: Namespace) -> Reader:
    """Reconstruct slices from a sinogram or from raw projections."""
    return console.printing_notes(_task, args)


def _task(path: str, args: Namespace) -> Task:
    given: dict[str, Any] = vars(args) | {"outliers": args.outliers != "keep"}
    setup = Setup(**{field.name: given[field.name] for field in fields(Setup)})
    source = Source(path, args.variable, args.image_axes, args.channel_axis)
    return problem.task(source, setup, options.own_device(args))


def add_options(parser: ArgumentParser) -> None:
    """Add the options that describe a scan."""
    group = parser.add_argument_group(
        "scan (NXtomo, Data Exchange and folders bring their own parts)"
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--angles", metavar="FILE", help="one for each view, in any format or text")
    add("--angle-step", type=options.finite, metavar="DEGREES", help="between views, from 0")
    add = group.add_argument
    add("--angle-unit", choices=["degrees", "radians"], help="of --angles (default: by the data)")
    add("--flats", metavar="FILE", help="frames without the sample; the input is then raw counts")
    add(
        "--air",
        type=options.positive,
        metavar="LEVEL",
        help="in place of flats (default: found)",
    )
    add("--darks", metavar="FILE", help="frames without the beam")
    add("--mask", metavar="FILE", help="not zero where measured, for a view or for the whole scan")
    add(
        "--center",
        type=options.finite,
        help="the rotation axis's detector, from 0 (default: found)",
    )
    add("--keep-stripes", action="store_true", help="do not even out the detectors of raw counts")
    add("--as-is", action="store_true", help="do not look for faults of the scan, or correct any")
    add("--rows", type=_rows, metavar="START:STOP", help="the detector rows to reconstruct")
    add("--size", type=options.count, help="pixels across the field of view (default: detectors)")
    add(
        "--width",
        type=options.count,
        metavar="DETECTORS",
        help="of the grid (default: a wider object is solved whole, and cut to the detector)",
    )
    add("--pitch", type=options.positive, metavar="MM", help="between detectors; x is then per mm")
    add("--source-to-axis", type=options.positive, metavar="MM", help="for a fan or a cone")
    add("--source-to-detector", type=options.positive, metavar="MM", help="for a fan or a cone")
    add("--center-row", type=options.finite, help="in line with a cone's source (default: middle)")
    add("--fans", action="store_true", help="each row is a fan of its own, and not part of a cone")


def _rows(text: str) -> slice:
    start, colon, stop = text.partition(":")
    if not (start + stop).isdecimal():
        raise ArgumentTypeError(f"'{text}' is neither a row, such as 10, nor a range such as 10:20")
    return slice(int(start or 0), (int(stop) if stop else None) if colon else int(start) + 1)
