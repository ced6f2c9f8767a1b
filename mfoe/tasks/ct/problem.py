"""From a sinogram, or a stack of projections, to the task of reconstructing its slices."""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.estimate.measurements import for_diagnosis, screened
from mfoe.estimate.mismatch import mismatch
from mfoe.estimate.noise import noise_model
from mfoe.estimate.options import Options
from mfoe.estimate.voxels import CUBIC
from mfoe.noise.inexact import Mismatch
from mfoe.operators.ct.axis import turns_backwards
from mfoe.operators.ct.corrections import Corrections
from mfoe.operators.ct.counts import air_level, are_counts, bright_edges, sample_rows
from mfoe.operators.ct.interior import Interior
from mfoe.operators.ct.metal import find_metal
from mfoe.operators.ct.overhang import background, covered_edges
from mfoe.operators.ct.preparation import find_axis, line_integrals
from mfoe.operators.ct.scanner import Scanner, merged, widened, width_of_object
from mfoe.operators.ct.stripes import evened, from_air
from mfoe.operators.ct.tomography import Tomography
from mfoe.operators.ct.trial import Trial
from mfoe.operators.slicewise import on_slices
from mfoe.stacks.axes import Stack
from mfoe.tasks import notes
from mfoe.tasks.ct import surround
from mfoe.tasks.ct.angles import radians
from mfoe.tasks.ct.scans import Scan, read_scan
from mfoe.tasks.task import Task, blank, check_finite

NEEDS = "a fan or a cone needs --source-to-axis, --source-to-detector and --pitch"
FITTED_ROWS = 9  # that the corrections are fitted to
AIR_VIEWS = 30  # that stand in for flats


def task(source: str, args: Namespace) -> Task:
    """Return the task of one scan."""
    if bool(args.source_to_axis) != bool(args.source_to_detector):
        raise ValueError(NEEDS)
    if args.center_row is not None and (args.fans or not args.source_to_axis):
        raise ValueError("--center-row is for a cone; give the source's distances, and no --fans")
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
    y, noise, chosen = _line_integrals(scan, used, source, args)
    if cone:  # a volume is solved whole
        y, noise = np.asarray(y), None if noise is None else np.asarray(noise)

    sample = np.asarray(y[:, sample_rows(y)])
    if not args.width and (level := background(sample)):
        message = f"the shadow stands on an even {level:.3g}, as if the flats were too bright"
        notes.note(f"{message}; that is taken off, unless --width is given")
        y, sample = y - level, sample - level
    angles, guesses = radians(scan.angles, sample.mean(axis=1, dtype=np.float64), args)
    field, chosen["center"] = _plane(scanner, angles, sample, args)
    wide = _widened(field, sample, args)
    written, counted, overlay = wide if args.width else field, noise is not None, None
    if not args.as_is and isinstance(y, np.ndarray):
        if cone:
            seen, slices = scanner.cone(written, rows, used, (False, False))
            y, noise, overlay = _without_metal(seen, slices, y, noise)
        else:
            stack = replace(written, shape=(len(rows), *written.shape))
            y, noise, overlay = _without_metal(stack, range(len(rows)), y, noise)
    y = evened(y) if counted and not args.keep_stripes else y
    if not args.as_is:
        y, noise = _corrected(wide, y, noise)
    plane = wide if args.width else _near(field, wide)
    if plane is not wide and cone:
        y = y - surround.beside_cone(y, wide, plane, scanner, used)
    elif plane is not wide:
        y = y - surround.beside_slices(y, wide, plane)
    if args.noise is None:  # or it would no longer be the noise of y
        plane, y, noise = merged(plane, y, noise)
        if len(y) < len(angles):
            notes.note(f"the views are so close that they are averaged into {len(y)}")

    margin = (plane.shape[0] - written.shape[0]) // 2
    crop = [slice(margin, plane.shape[0] - margin)] * 2
    solved: Any = plane
    if cone:
        solved, slices = scanner.cone(plane, rows, used, covered_edges(y, axis=1))
        crop.insert(0, slice(slices.start, slices.stop))
        notes.note(f"the rows are a cone, so {solved.shape[0]} slices are solved as one volume")
    else:
        y, noise = (a if a is None else _sinograms(a) for a in (y, noise))
    error = _error(solved, y, noise) if args.noise is None else None
    shape = (*(() if cone else y.shape[:-2]), *(side.stop - side.start for side in crop))
    metadata: dict[str, Any] = {"spacing": (plane.pixel_size,) * 2} if pitch else {}
    if pitch and len(shape) == 3:
        metadata["slice_spacing"] = plane.pixel_size * (1 if cone else plane._pitch)
    if shape[-len(crop) :] != solved.shape:
        solved = Interior(solved, tuple(crop))
    model = blank(shape, np.float32, **metadata)
    found = Task(y, solved, model, chosen=chosen, noise=noise, error=error, guesses=guesses)
    found = found if overlay is None else replace(found, overlay=overlay.reshape(shape))
    if cone:
        return replace(found, ndim=3, spacing=CUBIC)
    if not args.volume:
        return found
    if len(rows) == 1:
        raise ValueError(f"one row of {source} is one slice; take several, or leave out --volume")
    return replace(found, op=on_slices(solved, len(rows)), ndim=3, spacing=(plane._pitch, 1, 1))


def _line_integrals(
    scan: Scan, rows: range, source: str, args: Namespace
) -> tuple[Array, Any, dict[str, Any]]:
    """Return some rows' line integrals, their deviations if they were counts, and any air found."""
    views, flats, darks = scan.frames(rows)
    check_finite(views, source, "replace them")
    if flats is not None and args.air:
        raise ValueError(f"--air is for counts without flats, and {source} has flats; omit it")
    air, chosen = args.air, {}
    if flats is None and not air:
        sample = np.asarray(views[:, sample_rows(views, FITTED_ROWS)])
        if are_counts(sample) and not args.as_is:
            air = chosen["air"] = float(f"{air_level(sample):.4g}")
            notes.note(f"the input looks like counts, of {air:g} in air; --air overrules that")
        elif bright_edges(sample):
            notes.warn(
                "the input is brightest at its edges, like raw counts; give --flats or --air"
            )
    if air:
        some = np.asarray(views[:: math.ceil(len(views) / AIR_VIEWS)], np.float32)
        flats, dark = from_air(some, air) if darks is None else (np.full_like(some[0], air), darks)
        darks = dark if np.any(dark) else None
    if flats is not None:
        positions = None if air else scan.flat_positions
        y, noise = line_integrals(
            views, flats, darks, flat_positions=positions, keep_stripes=True, return_noise=True
        )
        return y, noise, chosen
    if darks is not None:
        raise ValueError("darks are of no use without flats; give --flats too")
    return views.astype(np.float32), None, chosen


def _plane(
    scanner: Scanner, angles: Host, sample: Host, args: Namespace
) -> tuple[Tomography, float]:
    """Return one row's operator on the detector's field, and the detector of the axis."""
    center, detectors = args.center, scanner.detectors
    if center is None:
        center = round(find_axis(sample, angles, fan=bool(scanner.distances)), 2)
    if not 0 <= center <= detectors - 1:
        raise ValueError(f"the axis at {center} is off the {detectors} detectors; give --center")
    plane = scanner.slice(angles, center, args.size or detectors)
    if turns_backwards(plane, sample.mean(axis=1)):
        notes.note("opposite rays agree only if the angles are negated, so they are")
        plane = replace(plane, angles=-angles)
    return plane, center


def _widened(field: Tomography, sample: Host, args: Namespace) -> Tomography:
    """Return the operator on a grid that holds the whole object."""
    if args.width:
        return widened(field, args.width)
    if (width := width_of_object(field, sample)) is None:
        return field
    wide = widened(field, width)
    notes.note(
        "the object is wider than the detector, so the level of the slices is uncertain; they "
        f"are cut from wider ones, which --width {int(wide.shape[0] / field._pitch)} would keep",
    )
    return wide


def _near(field: Tomography, wide: Tomography) -> Tomography:
    """Return the operator on the fine grid: all of `wide`, unless a coarse surround is cheaper."""
    near = widened(field, surround.MARGIN * field.shape[0] / field._pitch)
    return near if near.shape < wide.shape and surround.factor(wide, near) > 1 else wide


def _without_metal(op: Any, slices: range, y: Host, noise: Any) -> tuple[Host, Any, Host | None]:
    """Return y and its deviations without the rays through metal, and some slices of that."""
    if (metal := find_metal(op, y)) is None:
        return y, noise, None
    notes.note(f"{metal.trace.mean():.0%} of the rays meet metal, so only --as-is uses them")
    noise = (op.estimate_noise(y) or 1e-3 * y.std()) if noise is None else noise
    noise = np.where(metal.trace, np.inf, noise).astype(np.float32)
    return metal.y, noise, metal.image[slices.start : slices.stop]


def _corrected(op: Tomography, y: Array, noise: Array | None) -> tuple[Array, Any]:
    rows = sample_rows(y, FITTED_ROWS)
    sample, heights = np.asarray(y[:, rows]), np.array(rows) - (y.shape[1] - 1) / 2
    corrections = Corrections.fitted(Trial(op), sample, heights)
    for words in corrections.in_words(float(sample.max())):
        notes.note(f"the scan is corrected for {words}; --as-is prevents it")
    return corrections.applied(y, noise, op._axis)


def _error(op: Any, y: Array, noise: Array | None) -> Mismatch:
    """Measure the operator's error. Of separate slices, the roughest of a few speaks for all."""
    if y.ndim > len(op.measurement_shape):
        rows = sample_rows(y.swapaxes(0, 1))
        row = rows[int(np.diff(np.asarray(y[rows])).std(axis=(1, 2)).argmax())]
        y, noise = y[row], noise if noise is None else noise[row]
    options = Options.check(
        noise=noise if noise is None else np.asarray(noise), spacing=CUBIC if y.ndim == 3 else None
    )
    stack = Stack.check(np.asarray(y), op, None, options, None, None)
    problem = for_diagnosis(screened(stack.problem(), options))
    return mismatch(problem, noise_model(problem, options), options, real=True)


def _sinograms(views: Array) -> Array:
    return views[:, 0] if views.shape[1] == 1 else np.moveaxis(views, 1, 0)
