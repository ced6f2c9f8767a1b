"""From a sinogram, or a stack of projections, to the task of reconstructing its slices."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from mfoe._util.arrays import Array, Host
from mfoe.backends.placement import CPU, Device
from mfoe.causes import TRANSPOSED, looks_transposed
from mfoe.ct import surround
from mfoe.ct.angles import radians
from mfoe.ct.axis import find_axis, turns_backwards
from mfoe.ct.corrections import ScanCorrections
from mfoe.ct.counts import with_nan
from mfoe.ct.gaps import Views, nearest_rows, sample_rows, trimmed
from mfoe.ct.kind import pedestal
from mfoe.ct.metal import without_metal
from mfoe.ct.overhang import covered_edges
from mfoe.ct.readings import SOME_ROWS, SOME_VIEWS, Readings, seen_views
from mfoe.ct.scanner import Scanner, average_close_views, widened, width_of_object
from mfoe.ct.scans import Scan, read_scan
from mfoe.ct.setup import Setup
from mfoe.ct.stripes import destripe_views
from mfoe.estimate.measurements import for_diagnosis, screen_measurements
from mfoe.estimate.mismatch import estimate_mismatch
from mfoe.estimate.noise import noise_model
from mfoe.estimate.options import Options
from mfoe.estimate.voxels import CUBIC
from mfoe.noise.inexact import Mismatch
from mfoe.operators.ct.interior import Interior
from mfoe.operators.ct.tomography import Tomography
from mfoe.operators.slicewise import on_slices
from mfoe.stacks.axes import Stack
from mfoe.tasks import notes
from mfoe.tasks.arrays import in_memory, to_numpy
from mfoe.tasks.inputs import Named, Source
from mfoe.tasks.notes import option
from mfoe.tasks.task import Task, blank

ROOM = 4  # times what an image asks of a GPU, for a scan's copies as it is prepared, and its solves


def task(source: Source | Named, setup: Setup, device: Device = CPU) -> Task:
    """Return the task of one scan, which is prepared on the `device` if that has room."""
    scan = read_scan(source, setup)
    (_, height, detectors), pitch = scan.shape, setup.pitch or scan.pitch
    distances = setup.distances(pitch)
    if not (rows := range(height)[setup.rows or slice(None)]):
        raise ValueError(
            f"{option('rows')} is for rows from 0 of a stack, and the input has {height}"
        )
    if height == 1 and looks_transposed(to_numpy(scan.frames(rows)[0])[:, 0]):
        notes.warn(f"the sinogram looks transposed, for {TRANSPOSED}")
    middle_row = (height - 1) / 2 if setup.center_row is None else setup.center_row
    scanner = Scanner(height, detectors, pitch or 1.0, distances, middle_row)
    cone = not setup.fans and scanner.is_cone(rows)
    used = scanner.rows_that_see(rows) if cone else rows
    views, chosen = _line_integrals(scan, used, setup, device)
    # A volume is solved whole.
    views = views.each(lambda a: device.sent(in_memory(a))) if cone else _fill_empty_rows(views)
    views = _without_pedestal(views, setup)
    angles, guesses = radians(scan.angles, views.sample().y.mean(axis=1, dtype=np.float64), setup)
    if not (seen := seen_views(views)).all():
        views, angles = views.each(lambda values: values[np.flatnonzero(seen)]), angles[seen]
    field, chosen["center"] = _plane(scanner, angles, sample := views.sample(), setup)
    wide = _widened(field, sample.y, setup)
    written, overlay = wide if setup.width else field, None
    if not setup.as_is and not is_dask_array(views.y):
        if cone:
            views, overlay = _without_metal(
                *scanner.cone(written, rows, used, (False, False)), views
            )
        else:
            stack = replace(written, shape=(len(rows), *written.shape))
            views, overlay = _without_metal(stack, range(len(rows)), views)
    views = destripe_views(views) if views.counted and not setup.keep_stripes else views
    views = views if setup.as_is else _corrected(wide, views)
    plane = wide if setup.width else _fine_grid_operator(field, wide)
    if plane is not wide and cone:
        views = views.less(surround.outer_integrals_of_cone(views.y, wide, plane, scanner, used))
    elif plane is not wide:
        views = views.less(surround.outer_integrals_of_slices(views.y, wide, plane))
    if setup.noise is None:  # or it would no longer be the noise of y
        plane, views = average_close_views(plane, views)
        if len(views.y) < len(angles):
            notes.note(f"the views are so close that they are averaged into {len(views.y)}")

    margin = (plane.shape[0] - written.shape[0]) // 2
    crop = [slice(margin, plane.shape[0] - margin)] * 2
    solved: Any = plane
    if cone:
        solved, slices = scanner.cone(plane, rows, used, covered_edges(to_numpy(views.y), axis=1))
        crop.insert(0, slice(slices.start, slices.stop))
        notes.note(f"the rows are a cone, so {solved.shape[0]} slices are solved as one volume")
    else:
        views = views.each(_sinograms)
    weighed = views.counted and setup.noise is None
    y, noise = (views.y, views.deviations) if weighed else (views.with_gaps, None)
    error = _operator_error(solved, y, noise, device) if setup.noise is None else None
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
    if not setup.volume:
        return found
    if len(rows) == 1:
        raise ValueError(
            f"one row of {scan.name} is one slice; take several, or leave out {option('volume')}"
        )
    return replace(found, op=on_slices(solved, len(rows)), ndim=3, spacing=(plane._pitch, 1, 1))


def _line_integrals(
    scan: Scan, rows: range, setup: Setup, device: Device
) -> tuple[Views, dict[str, Any]]:
    """Return those of some rows, and any level of air that was found."""
    values, flats, darks = scan.frames(rows)
    if flats is not None and setup.air:
        raise ValueError(
            f"{option('air')} is for counts without flats, and {scan.name} has flats; omit it"
        )
    if not is_dask_array(values) and device.holds(values, ROOM):
        values = device.sent(values)
    flats, darks = (a if a is None else with_nan(a) for a in (flats, darks))
    readings = Readings.of(with_nan(values), setup.as_is, setup.outliers is not False)
    if flats is not None:
        return readings.as_counts(flats, darks, scan.flat_positions), {}
    if setup.air:
        return readings.in_air(setup.air, darks), {}
    views, air = readings.as_detected_kind(darks)
    return views, {} if air is None else {"air": air}


def _fill_empty_rows(views: Views) -> Views:
    """Let each row that measures nothing be the nearest one that does, as slices need."""
    some = views.deviations[:: math.ceil(len(views.y) / SOME_VIEWS)]
    if (live := to_numpy(np.isfinite(some).any(axis=(0, 2)))).all() or not live.any():
        return views
    notes.warn(f"{np.sum(~live)} rows measure nothing, so their slices repeat their neighbours")
    return views.each(lambda values: values[:, nearest_rows(live)])


def _without_pedestal(views: Views, setup: Setup) -> Views:
    """Subtract a constant offset. If the width is given, a positive one may be the object."""
    sample = views.sample()
    level = pedestal(trimmed(sample.y, sample.measured))
    if level == 0 or (level > 0 and setup.width):
        return views
    unless = f", unless {option('width')} is given" * (level > 0)
    notes.note(f"the shadow stands on an even {level:.3g}, which is taken off{unless}")
    return views.less(level)


def _plane(scanner: Scanner, angles: Host, sample: Views, setup: Setup) -> tuple[Tomography, float]:
    """Return one row's operator on the detector's field, and the detector of the axis."""
    center, detectors = setup.center, scanner.detectors
    if center is None:
        center = round(find_axis(sample, angles, fan=bool(scanner.distances)), 2)
    if not 0 <= center <= detectors - 1:
        raise ValueError(
            f"the axis at {center} is off the {detectors} detectors; give {option('center')}"
        )
    plane = scanner.slice(angles, center, setup.size or detectors)
    if turns_backwards(plane, sample.y.mean(axis=1)):
        notes.note("opposite rays agree only if the angles are negated, so they are")
        plane = replace(plane, angles=-angles)
    return plane, center


def _widened(field: Tomography, sample: Host, setup: Setup) -> Tomography:
    """Return the operator on a grid that holds the whole object."""
    if setup.width:
        return widened(field, setup.width)
    if (width := width_of_object(field, sample)) is None:
        return field
    wide = widened(field, width)
    notes.note(
        "the object is wider than the detector, so the level of the slices is uncertain; they "
        f"are cut from wider ones, which {option('width')} {int(wide.shape[0] / field._pitch)} "
        "would keep",
    )
    return wide


def _fine_grid_operator(field: Tomography, wide: Tomography) -> Tomography:
    """Return the operator on the fine grid: all of `wide`, unless a coarse surround is cheaper."""
    near = widened(field, surround.MARGIN * field.shape[0] / field._pitch)
    return near if near.shape < wide.shape and surround.coarsening_factor(wide, near) > 1 else wide


def _without_metal(op: Any, slices: range, views: Views) -> tuple[Views, Array | None]:
    """Return the views less the rays through metal, and some slices of that."""
    if (found := without_metal(op, views)) is None:
        return views, None
    share = float(views.measured.mean() - found[0].measured.mean())
    notes.note(f"{share:.0%} of the rays meet metal, so only {option('as_is')} uses them")
    return found[0], found[1][slices.start : slices.stop]


def _corrected(op: Tomography, views: Views) -> Views:
    heights = np.array(sample_rows(views.y, SOME_ROWS)) - (views.y.shape[1] - 1) / 2
    corrections = ScanCorrections.fitted(op, sample := views.sample(SOME_ROWS), heights)
    for words in corrections.in_words(float(sample.y.max())):
        notes.note(f"the scan is corrected for {words}; {option('as_is')} prevents it")
    return corrections.applied(views, op._axis)


def _operator_error(op: Any, y: Array, noise: Array | None, device: Device) -> Mismatch:
    """Measure the operator's error. Of separate slices, take the roughest of a few."""
    if y.ndim > len(op.measurement_shape):
        rows = sample_rows(y.swapaxes(0, 1))
        row = rows[int(np.nansum(np.diff(to_numpy(y[rows])) ** 2, axis=(1, 2)).argmax())]
        y, noise = y[row], noise if noise is None else noise[row]
    options = Options.check(
        noise=noise if noise is None else device.sent(in_memory(noise)),
        spacing=CUBIC if y.ndim == 3 else None,
    )
    stack = Stack.check(device.sent(in_memory(y)), op, None, options, None, None)
    problem = for_diagnosis(screen_measurements(stack.problem(), options))
    return estimate_mismatch(problem, noise_model(problem, options), options, real=True)


def _sinograms(views: Array) -> Array:
    return views[:, 0] if views.shape[1] == 1 else np.moveaxis(views, 1, 0)
