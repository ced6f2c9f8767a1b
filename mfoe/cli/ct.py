"""``ct``: from a sinogram, or a stack of projections, to slices."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.cli import console, options
from mfoe.cli.ct_angles import radians
from mfoe.cli.ct_scans import Scan, read_scan
from mfoe.cli.images import Reader
from mfoe.cli.task import Task, blank, check_finite
from mfoe.ct import find_axis, line_integrals
from mfoe.estimate.voxels import CUBIC
from mfoe.operators.ct.axis import turns_backwards
from mfoe.operators.ct.counts import looks_like_counts, sample_rows
from mfoe.operators.ct.interior import Interior
from mfoe.operators.ct.overhang import background, covered_edges
from mfoe.operators.ct.scanner import Scanner, merged, widened, width_of_object
from mfoe.operators.ct.tomography import Tomography
from mfoe.operators.slicewise import on_slices

NEEDS = "a fan or a cone needs --source-to-axis, --source-to-detector and --pitch"


def ct(args: Namespace) -> Reader:
    """Reconstruct slices from a sinogram or from raw projections."""
    if bool(args.source_to_axis) != bool(args.source_to_detector):
        raise ValueError(NEEDS)
    if args.center_row is not None and (args.fans or not args.source_to_axis):
        raise ValueError("--center-row is for a cone; give the source's distances, and no --fans")
    return lambda source: _task(source, args)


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
    add("--darks", metavar="FILE", help="frames without the beam")
    add(
        "--center",
        type=options.finite,
        help="the rotation axis's detector, from 0 (default: found)",
    )
    add("--keep-stripes", action="store_true", help="do not even out the detectors of raw counts")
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


def _task(source: str, args: Namespace) -> Task:
    scan = read_scan(source, args)
    (_, height, detectors), pitch = scan.shape, args.pitch or scan.pitch
    distances = (args.source_to_axis, args.source_to_detector) if args.source_to_axis else None
    if distances and not pitch:
        raise ValueError(NEEDS)
    if not (rows := range(height)[args.rows or slice(None)]):
        raise ValueError(f"--rows is for rows from 0 of a stack, and the input has {height}")
    middle_row = (height - 1) / 2 if args.center_row is None else args.center_row
    scanner = Scanner(height, detectors, pitch or 1.0, distances, middle_row)
    cone = not args.fans and scanner.is_cone(rows)
    used = scanner.rows_that_see(rows) if cone else rows
    y, noise = _line_integrals(scan, used, source, args)
    if cone:  # a volume is solved whole
        y, noise = np.asarray(y), None if noise is None else np.asarray(noise)

    sample = np.asarray(y[:, sample_rows(y)])
    if not args.width and (level := background(sample)):
        message = f"the shadow stands on an even {level:.3g}, as if the flats were too bright"
        console.complain("note", f"{message}; that is taken off, unless --width is given")
        y, sample = y - level, sample - level
    angles, guesses = radians(scan.angles, sample.mean(axis=1, dtype=np.float64), args)
    center = args.center
    if center is None:
        center = round(find_axis(sample, angles, fan=bool(distances)), 2)
    if not 0 <= center <= detectors - 1:
        raise ValueError(f"the axis at {center} is off the {detectors} detectors; give --center")
    plane = scanner.slice(angles, center, args.size or detectors)
    if turns_backwards(plane, sample.mean(axis=1)):
        console.complain("note", "opposite rays agree only if the angles are negated, so they are")
        plane = replace(plane, angles=-angles)
    plane, inner = _grid(plane, sample, args)
    if args.noise is None:  # or it would no longer be the noise of y
        plane, y, noise = merged(plane, y, noise)
        if len(y) < len(angles):
            console.complain("note", f"the views are so close that they are averaged into {len(y)}")

    crop = [inner, inner]
    metadata: dict[str, Any] = {"spacing": (plane.pixel_size,) * 2} if pitch else {}
    op: Any = plane
    if cone:
        op, slices = scanner.cone(plane, rows, used, covered_edges(y, axis=1))
        crop.insert(0, slices)
        console.say(f"the rows are a cone, so {op.shape[0]} slices are solved as one volume")
    if not cone:
        y, noise = (a if a is None else _sinograms(a) for a in (y, noise))
    shape = (*(() if cone else y.shape[:-2]), *map(len, crop))
    if pitch and len(shape) == 3:
        metadata["slice_spacing"] = plane.pixel_size * (1 if cone else plane._pitch)
    if shape[-len(crop) :] != op.shape:
        op = Interior(op, tuple(slice(side.start, side.stop) for side in crop))
    model = blank(shape, np.float32, **metadata)
    task = Task(y, op, model, chosen={"center": center}, noise=noise, guesses=guesses)
    if cone:
        return replace(task, ndim=3, spacing=CUBIC)
    if not args.volume:
        return task
    if len(rows) == 1:
        raise ValueError(f"one row of {source} is one slice; take several, or leave out --volume")
    return replace(task, op=on_slices(op, len(rows)), ndim=3, spacing=(plane._pitch, 1, 1))


def _line_integrals(scan: Scan, rows: range, source: str, args: Namespace) -> tuple[Array, Any]:
    """Return some rows' line integrals, and their deviations if they come from counts."""
    views, flats, darks = scan.frames(rows)
    check_finite(views, source, "replace them")
    if flats is not None:
        return line_integrals(
            views,
            flats,
            darks,
            flat_positions=scan.flat_positions,
            keep_stripes=args.keep_stripes,
            return_noise=True,
        )
    if darks is not None:
        raise ValueError("darks are of no use without flats; give --flats too")
    if looks_like_counts(np.asarray(views[0])):
        message = "the input is brightest at its edges, like raw counts; those need --flats"
        console.complain("warning", message)
    return views.astype(np.float32), None


def _grid(op: Tomography, sample: Host, args: Namespace) -> tuple[Tomography, range]:
    """Return the operator on the grid to solve for, and those of its columns that are written."""
    if args.width:
        wide = widened(op, args.width)
        return wide, range(wide.shape[0])
    if (width := width_of_object(op, sample)) is None:
        return op, range(op.shape[0])
    wide = widened(op, width)
    console.complain(
        "note",
        "the object is wider than the detector, so the level of the slices is uncertain; they "
        f"are cut from wider ones, which --width {int(wide.shape[0] / op._pitch)} would keep",
    )
    margin = (wide.shape[0] - op.shape[0]) // 2
    return wide, range(margin, margin + op.shape[0])


def _sinograms(views: Array) -> Array:
    return views[:, 0] if views.shape[1] == 1 else np.moveaxis(views, 1, 0)
