"""``ct``: from a sinogram, or a stack of projections, to slices."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

import numpy as np

from mfoe import files
from mfoe._util.arrays import Array, Host
from mfoe.cli import console, options
from mfoe.cli.images import Reader
from mfoe.cli.task import Task, blank, check_finite, read_input
from mfoe.ct import find_axis, line_integrals
from mfoe.files.checks import describe
from mfoe.files.reading import read_if_there
from mfoe.operators import FanBeam, ParallelBeam
from mfoe.operators.ct.counts import looks_like_counts, mean_frame
from mfoe.stacks.shared import spread

# Where the synchrotrons' Data Exchange layout keeps things.
DATA, FLATS, DARKS, ANGLES = (f"exchange/{n}" for n in ("data", "data_white", "data_dark", "theta"))


def ct(args: Namespace) -> Reader:
    """Reconstruct slices from a sinogram or from raw projections."""
    fan = [args.source_to_axis, args.source_to_detector]
    if any(fan) and not all([*fan, args.pitch]):
        raise ValueError("a fan beam needs --source-to-axis, --source-to-detector and --pitch")

    def task(source: str) -> Task:
        image = read_input(source, args, usual=DATA)
        check_finite(image.pixels, source, "replace them")
        views = image.planes if args.image_axes is None else np.moveaxis(image.planes, -2, 0)
        if image.channel_axis is not None or views.ndim > 3 or min(len(views), views.shape[-1]) < 3:
            raise ValueError(
                f"{source} is {describe(image.pixels.shape)}; give a grey sinogram of (angles, "
                "detectors), or projections of (angles, rows, detectors)"
            )

        def companion(name: str | None, usual: str) -> Host | None:
            if name is None and image.metadata.variable != DATA:
                return None
            found = files.read(name) if name else read_if_there(source, usual)
            return None if found is None else np.asarray(found.planes)

        angles = _radians(companion(args.angles, ANGLES), len(views), args)
        y = _line_integrals(views, companion(args.flats, FLATS), companion(args.darks, DARKS), args)
        center = args.center
        if center is None:
            sample = np.mean([np.asarray(y[index]) for index in spread(y.shape[:-2])], axis=0)
            center = round(find_axis(sample, angles, fan=any(fan)), 2)
        op = _geometry(angles, y.shape[-1], center, args)
        spacing = (op.pixel_size, op.pixel_size) if args.pitch else None
        model = blank((*y.shape[:-2], *op.shape), np.float32, spacing=spacing)
        return Task(y, op, model, chosen={"center": center})

    return task


def add_options(parser: ArgumentParser) -> None:
    """Add the options that describe a scan."""
    group = parser.add_argument_group("scan (a Data Exchange file has its angles, flats and darks)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--angles", metavar="FILE", help="one for each view, in any format or text")
    add("--angle-step", type=options.finite, metavar="DEGREES", help="between views, from 0")
    add = group.add_argument
    add("--angle-unit", choices=["degrees", "radians"], help="of --angles (default: by their span)")
    add("--flats", metavar="FILE", help="frames without the sample; the input is then raw counts")
    add("--darks", metavar="FILE", help="frames without the beam")
    add(
        "--center",
        type=options.finite,
        help="the rotation axis's detector, from 0 (default: found)",
    )
    add("--keep-stripes", action="store_true", help="do not even out the detectors of raw counts")
    add("--rows", type=_rows, metavar="START:STOP", help="the detector rows to reconstruct")
    add("--size", type=options.count, help="pixels across the field of view (default: detectors)")
    add("--pitch", type=options.positive, metavar="MM", help="between detectors; x is then per mm")
    add("--source-to-axis", type=options.positive, metavar="MM", help="for a fan beam")
    add("--source-to-detector", type=options.positive, metavar="MM", help="for a fan beam")


def _rows(text: str) -> slice:
    start, colon, stop = text.partition(":")
    if not (start + stop).isdecimal():
        raise ArgumentTypeError(f"'{text}' is neither a row, such as 10, nor a range such as 10:20")
    return slice(int(start or 0), (int(stop) if stop else None) if colon else int(start) + 1)


def _radians(table: Host | None, views: int, args: Namespace) -> Host:
    if table is None or args.angle_step:
        step = args.angle_step or (360 if args.source_to_axis else 180) / views
        if not args.angle_step:
            console.complain("note", f"no angles are given, so --angle-step {step:.6g} is assumed")
        return np.deg2rad(step * np.arange(views)) % (2 * np.pi)
    if table.size != views or max(table.shape) != views:
        raise ValueError(
            f"{args.angles or ANGLES} holds {describe(table.shape)} numbers, but there are {views} "
            "views; give one row or column of angles, and a sinogram with a row for each view"
        )
    angles = table.ravel().astype(np.float64)
    check_finite(angles, args.angles or ANGLES, "give an angle for each view")
    unit = args.angle_unit or ("degrees" if np.ptp(angles) > 4 * np.pi else "radians")
    if not args.angle_unit and unit == "radians":
        console.complain(
            "note", f"the angles span {np.ptp(angles):.3g}, so they are read as radians"
        )
    return (np.deg2rad(angles) if unit == "degrees" else angles) % (2 * np.pi)


def _line_integrals(views: Array, flats: Host | None, darks: Host | None, args: Namespace) -> Array:
    """Return the chosen rows' sinograms, as (rows, angles, detectors) if there are several."""
    frame = views.shape[1:]
    rows = (args.rows or slice(None),) if len(frame) == 2 else ()
    y = views[:, *rows]
    if y.size == 0 or (args.rows and not rows):
        count = frame[0] if rows else 1
        raise ValueError(f"--rows is for rows from 0 of a stack, and the input has {count}")
    if flats is not None:
        dark = None if darks is None else mean_frame(darks, frame, "darks")[rows]
        flat = mean_frame(flats, frame, "flats")[rows]
        y = line_integrals(y, flat, dark, keep_stripes=args.keep_stripes)
    elif darks is not None:
        raise ValueError("darks are of no use without flats; give --flats too")
    else:
        y = y.astype(np.float32)
        if looks_like_counts(np.asarray(y[0])):
            message = "the input is brightest at its edges, like raw counts; those need --flats"
            console.complain("warning", message)
    if y.ndim == 3:
        y = y[:, 0] if y.shape[1] == 1 else np.moveaxis(y, 1, 0)
    return y


def _geometry(angles: Host, detectors: int, center: float, args: Namespace) -> Any:
    if not 0 <= center <= detectors - 1:
        raise ValueError(f"the axis at {center} is off the {detectors} detectors; give --center")
    size, pitch = args.size or detectors, args.pitch or 1.0
    magnification = args.source_to_detector / args.source_to_axis if args.source_to_axis else 1
    shared: dict[str, Any] = {
        "spacing": pitch,
        "pixel_size": pitch / magnification * detectors / size,
        "offset": center - (detectors - 1) / 2,
    }
    if args.source_to_axis:
        fan = {name: getattr(args, name) for name in ("source_to_axis", "source_to_detector")}
        return FanBeam((size, size), angles, detectors, **shared, **fan)
    return ParallelBeam((size, size), angles, detectors, **shared)
