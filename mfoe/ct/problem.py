"""From a sinogram, or a stack of projections, to the task of reconstructing its slices."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.ct import surround
from mfoe.ct.angles import radians
from mfoe.ct.axis import turns_backwards
from mfoe.ct.corrections import Corrections
from mfoe.ct.counts import air_level, are_counts, bright_edges, sample_rows
from mfoe.ct.metal import find_metal
from mfoe.ct.overhang import background, covered_edges
from mfoe.ct.preparation import find_axis, line_integrals
from mfoe.ct.reading import Scan, read_scan
from mfoe.ct.scanner import Scanner, merged, widened, width_of_object
from mfoe.ct.setup import Setup
from mfoe.ct.stripes import evened, from_air
from mfoe.ct.trial import Trial
from mfoe.estimate.measurements import for_diagnosis, screened
from mfoe.estimate.mismatch import mismatch
from mfoe.estimate.noise import noise_model
from mfoe.estimate.options import Options
from mfoe.estimate.voxels import CUBIC
from mfoe.noise.inexact import Mismatch
from mfoe.operators.ct.interior import Interior
from mfoe.operators.ct.tomography import Tomography
from mfoe.operators.slicewise import on_slices
from mfoe.stacks.axes import Stack
from mfoe.tasks import notes
from mfoe.tasks.inputs import Named, Source
from mfoe.tasks.notes import option
from mfoe.tasks.task import Task, blank, check_finite

FITTED_ROWS = 9  # that the corrections are fitted to
AIR_VIEWS = 30  # that stand in for flats


def task(source: Source | Named, setup: Setup) -> Task:
    """Return the task of one scan."""
    scan = read_scan(source, setup)
    (_, height, detectors), pitch = scan.shape, setup.pitch or scan.pitch
    distances = setup.distances(pitch)
    if not (rows := range(height)[setup.rows or slice(None)]):
        raise ValueError(
            f"{option('rows')} is for rows from 0 of a stack, and the input has {height}"
        )
    middle_row = (height - 1) / 2 if setup.center_row is None else setup.center_row
    scanner = Scanner(height, detectors, pitch or 1.0, distances, middle_row)
    cone = not setup.fans and scanner.is_cone(rows)
    used = scanner.rows_that_see(rows) if cone else rows
    y, noise, chosen = _line_integrals(scan, used, setup)
    if cone:  # a volume is solved whole
        y, noise = np.asarray(y), None if noise is None else np.asarray(noise)

    sample = np.asarray(y[:, sample_rows(y)])
    if not setup.width and (level := background(sample)):
        message = f"the shadow stands on an even {level:.3g}, as if the flats were too bright"
        notes.note(f"{message}; that is taken off, unless {option('width')} is given")
        y, sample = y - level, sample - level
    angles, guesses = radians(scan.angles, sample.mean(axis=1, dtype=np.float64), setup)
    field, chosen["center"] = _plane(scanner, angles, sample, setup)
    wide = _widened(field, sample, setup)
    written, counted, overlay = wide if setup.width else field, noise is not None, None
    if not setup.as_is and isinstance(y, np.ndarray):
        if cone:
            seen, slices = scanner.cone(written, rows, used, (False, False))
            y, noise, overlay = _without_metal(seen, slices, y, noise)
        else:
            stack = replace(written, shape=(len(rows), *written.shape))
            y, noise, overlay = _without_metal(stack, range(len(rows)), y, noise)
    y = evened(y) if counted and not setup.keep_stripes else y
    if not setup.as_is:
        y, noise = _corrected(wide, y, noise)
    plane = wide if setup.width else _near(field, wide)
    if plane is not wide and cone:
        y = y - surround.beside_cone(y, wide, plane, scanner, used)
    elif plane is not wide:
        y = y - surround.beside_slices(y, wide, plane)
    if setup.noise is None:  # or it would no longer be the noise of y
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
    error = _error(solved, y, noise) if setup.noise is None else None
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


def _line_integrals(scan: Scan, rows: range, setup: Setup) -> tuple[Array, Any, dict[str, Any]]:
    """Return some rows' line integrals, their deviations if they were counts, and any air found."""
    views, flats, darks = scan.frames(rows)
    check_finite(views, scan.name, "replace them")
    if flats is not None and setup.air:
        raise ValueError(
            f"{option('air')} is for counts without flats, and {scan.name} has flats; omit it"
        )
    air, chosen = setup.air, {}
    if flats is None and not air:
        sample = np.asarray(views[:, sample_rows(views, FITTED_ROWS)])
        if are_counts(sample) and not setup.as_is:
            air = chosen["air"] = float(f"{air_level(sample):.4g}")
            notes.note(
                f"the input looks like counts, of {air:g} in air; {option('air')} overrules that"
            )
        elif bright_edges(sample):
            notes.warn(
                f"the input is brightest at its edges, like raw counts; give {option('flats')} or "
                f"{option('air')}"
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
        raise ValueError(f"darks are of no use without flats; give {option('flats')} too")
    return views.astype(np.float32), None, chosen


def _plane(scanner: Scanner, angles: Host, sample: Host, setup: Setup) -> tuple[Tomography, float]:
    """Return one row's operator on the detector's field, and the detector of the axis."""
    center, detectors = setup.center, scanner.detectors
    if center is None:
        center = round(find_axis(sample, angles, fan=bool(scanner.distances)), 2)
    if not 0 <= center <= detectors - 1:
        raise ValueError(
            f"the axis at {center} is off the {detectors} detectors; give {option('center')}"
        )
    plane = scanner.slice(angles, center, setup.size or detectors)
    if turns_backwards(plane, sample.mean(axis=1)):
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


def _near(field: Tomography, wide: Tomography) -> Tomography:
    """Return the operator on the fine grid: all of `wide`, unless a coarse surround is cheaper."""
    near = widened(field, surround.MARGIN * field.shape[0] / field._pitch)
    return near if near.shape < wide.shape and surround.factor(wide, near) > 1 else wide


def _without_metal(op: Any, slices: range, y: Host, noise: Any) -> tuple[Host, Any, Host | None]:
    """Return y and its deviations without the rays through metal, and some slices of that."""
    if (metal := find_metal(op, y)) is None:
        return y, noise, None
    notes.note(
        f"{metal.trace.mean():.0%} of the rays meet metal, so only {option('as_is')} uses them"
    )
    noise = (op.estimate_noise(y) or 1e-3 * y.std()) if noise is None else noise
    noise = np.where(metal.trace, np.inf, noise).astype(np.float32)
    return metal.y, noise, metal.image[slices.start : slices.stop]


def _corrected(op: Tomography, y: Array, noise: Array | None) -> tuple[Array, Any]:
    rows = sample_rows(y, FITTED_ROWS)
    sample, heights = np.asarray(y[:, rows]), np.array(rows) - (y.shape[1] - 1) / 2
    corrections = Corrections.fitted(Trial(op), sample, heights)
    for words in corrections.in_words(float(sample.max())):
        notes.note(f"the scan is corrected for {words}; {option('as_is')} prevents it")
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
