"""From k-space, in any format, to the task of reconstructing it."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfoe import files
from mfoe._util.arrays import Array, Host
from mfoe.files import formats, raw_mri, readouts, siemens
from mfoe.files.checks import describe
from mfoe.files.kspace import RawScan
from mfoe.files.reading import split_variable
from mfoe.operators import Operator
from mfoe.operators.mri import delays, readout, shifts, trajectory
from mfoe.operators.mri.coils import Coils, combined, scan_whitening
from mfoe.operators.mri.encoding import Encoding
from mfoe.operators.mri.maps import strongest_mix
from mfoe.operators.slicewise import Slicewise
from mfoe.stacks.shared import evenly_spaced
from mfoe.tasks import notes, volumes
from mfoe.tasks.mri import arrays
from mfoe.tasks.task import Task, blank, load, read_grey, read_input


@dataclass(frozen=True)
class Acquired:
    """One file's measurements, whatever its format."""

    kspace: Array  #: (*stack, coils, *samples)
    stack: tuple[int, ...]
    grid: tuple[int, ...]  #: of the images that are solved for
    shape: tuple[int, ...]  #: of their middles, which are written
    layout: files.Image  #: the output's axes and metadata
    points: Host | None = None  #: (*stack, *samples, ndim), in cycles a pixel
    calibration: Host | None = None
    noise: Host | None = None
    unit: str | None = None  #: in which the trajectory was taken to be


def task(source: str, args: Namespace) -> Task:
    """Return the task of one scan."""
    mask = read_grey(args.mask, "a mask", volume=False)[0] != 0 if args.mask else None
    path = load(args.trajectory) if args.trajectory else None
    if args.shape and len(args.shape) not in (2, 3):
        raise ValueError("--shape takes rows and columns, or slices, rows and columns")

    file, name = split_variable(source)
    name, groups = (name or args.variable or "").strip("/"), raw_mri.ismrmrd_groups(file)
    if len(groups) > 1 and not name:
        raise ValueError(f"{source} holds several scans; name one, as in FILE:{groups[0]}")
    twix = formats.of_existing(file) is formats.SIEMENS
    if twix or (groups and name in ("", *groups)):
        if args.trajectory or args.single_coil or args.image_axes:
            raise ValueError(
                f"{file} is raw data, which describes itself; leave out --trajectory, "
                "--single-coil and --image-axes"
            )
        if twix:
            scan = _from_raw(siemens.read_scan(file, name or None), file, args)
        else:
            scan = _from_raw(raw_mri.read_ismrmrd(file, name or groups[0]), file, args)
    elif path is not None:
        scan = _from_trajectory(source, path, args)
    else:
        scan = _from_grid(source, args)
    if args.shape and scan.points is None:
        raise ValueError(f"{source} is read as Cartesian, with no trajectory; omit --shape")
    if args.sets == 2 and scan.points is not None:
        raise ValueError("only Cartesian scans fold over; omit --sets, and widen --shape")
    if mask is not None:
        if scan.points is not None:
            raise ValueError("--mask is for Cartesian k-space; set unwanted samples to zero")
        if any(side not in (1, n) for side, n in zip(mask.shape, scan.grid, strict=True)):
            raise ValueError(arrays.mismatch(args.mask, mask.shape, scan.grid))
        scan = replace(scan, kspace=scan.kspace * mask)
    if scan.points is None:
        return _task(scan if twix or groups else _centred(scan), args)
    guess = f"the trajectory is not in {scan.unit}, which was guessed from how far it reaches"
    scan = _in_order(scan)
    scan = scan if getattr(args, "as_is", False) else _on_time(scan)
    return replace(_task(scan, args), guesses=(guess,))


def _from_grid(source: str, args: Namespace) -> Acquired:
    image = read_input(source, args, usual="kspace")
    arrays.require_complex(image, source)
    single = args.single_coil or raw_mri.is_single_coil_fastmri(split_variable(source)[0])
    kspace, one = arrays.coils_of_slices(image, source, args, single)
    stack, grid = kspace.shape[:-3], kspace.shape[-2:]
    layout = blank((*stack, *grid), bool)
    if _stays_bart(image, args):
        layout = _bart_layout(one.pixels.shape, one.image_axes)
    return Acquired(kspace, stack, grid, grid, layout)


def _from_trajectory(source: str, path: files.Image, args: Namespace) -> Acquired:
    image = read_input(source, args, usual="kspace")
    arrays.require_complex(image, source)
    kspace, points, stack = arrays.along_trajectory(image, source, path, args)
    ndim = points.shape[-1]
    if args.shape and len(args.shape) != ndim:
        raise ValueError(f"{args.trajectory} is {ndim}-D; give --shape {ndim} numbers")
    bart = path.metadata.format == "BART"
    points, shape, unit = trajectory.in_cycles(points, args.shape and tuple(args.shape), bart)
    if unit != trajectory.PER_PIXEL:
        notes.note(f"the trajectory is read in {unit}, for {describe(shape)} pixels")
    layout = blank((*stack, *shape), bool)
    if _stays_bart(image, args) and not args.single_coil:
        dimensions = arrays.bart_dimensions(shape, image.pixels.shape, source)
        layout = _bart_layout(dimensions, (ndim - 2, ndim - 1))
    return Acquired(kspace, stack, shape, shape, layout, points, unit=unit)


def _in_order(scan: Acquired) -> Acquired:
    """Test the order of the trajectory's points against the data, whose energy is at the centre."""
    assert scan.points is not None
    middle = tuple(n // 2 for n in scan.stack)
    kspace, points = np.asarray(scan.kspace[middle]), scan.points[middle]
    if trajectory.follows(kspace, points):
        return scan
    # Where there are as many readouts as samples, their shapes do not tell which is which.
    square = points.ndim == 3 and points.shape[0] == points.shape[1]
    if square and trajectory.follows(kspace, points.swapaxes(0, 1)):
        notes.note("the trajectory fits the data only if transposed, so it is")
        return replace(scan, points=scan.points.swapaxes(-3, -2))
    notes.warn(
        "the strongest samples are not near the centre of k-space, so the image may be wrong; "
        "check that the trajectory is this scan's, centred on 0 and in the order of the samples",
    )
    return scan


def _on_time(scan: Acquired) -> Acquired:
    """Move the trajectory by the gradient delays that the middle slice shows."""
    assert scan.points is not None
    middle = tuple(n // 2 for n in scan.stack)
    points = scan.points[middle]
    if (found := delays.fitted(np.asarray(scan.kspace[middle]), points, scan.grid)) is None:
        return scan
    amounts = ", ".join(f"{delay:.2f}" for delay in found.diagonal())
    notes.note(
        f"the scan is corrected for gradient delays of {amounts} samples; --as-is prevents it"
    )
    return replace(scan, points=delays.applied(scan.points, found, points.ndim - 1))


def _from_raw(raw: RawScan, file: Path, args: Namespace) -> Acquired:
    rank = raw.kspace.ndim - len(readouts.COUNTERS)
    kspace, calibration = (
        None if values is None else arrays.squeezed(values, rank)
        for values in (raw.kspace, raw.calibration)
    )
    assert kspace is not None
    stack, shape, points = kspace.shape[:-rank], raw.shape, None
    if raw.points is not None:
        points = arrays.squeezed(raw.points, 3)
        if args.shape and len(args.shape) != len(shape):
            raise ValueError(f"{file} is {len(shape)}-D; give --shape {len(shape)} numbers")
        shape = tuple(args.shape or shape)
    spacing = raw.spacing[-2:]
    # With echoes or times too, not every format has the slices where their distance belongs.
    between = raw.spacing[0] if len(shape) == 3 else raw.slice_spacing if len(stack) == 1 else None
    layout = blank((*stack, *shape), bool, spacing=spacing, slice_spacing=between, notes=raw.notes)
    if points is not None:
        return Acquired(kspace, stack, shape, shape, layout, points, None, raw.noise, raw.unit)
    if len(shape) == 3:
        kspace, calibration = (
            None if values is None else np.moveaxis(readout.to_positions(values, -1), -1, -4)
            for values in (kspace, calibration)
        )
        assert kspace is not None
        z, y, x = raw.spacing
        metadata = replace(layout.metadata, spacing=(z, y), slice_spacing=x)
        layout = replace(layout, image_axes=(len(stack), len(stack) + 1), metadata=metadata)
        stack, shape = kspace.shape[:-3], shape[:2]
    return Acquired(kspace, stack, kspace.shape[-2:], shape, layout, None, calibration, raw.noise)


def _centred(scan: Acquired) -> Acquired:
    if not shifts.is_in_corners(np.asarray(scan.kspace[tuple(n // 2 for n in scan.stack)])):
        return scan
    notes.note("k-space has its origin in the corner, so it is read as fft2's")
    return replace(scan, kspace=shifts.centred(scan.kspace))


def _stays_bart(image: files.Image, args: Namespace) -> bool:
    """Tell whether BART's file becomes one of BART's again."""
    output = getattr(args, "output", None)  # tuning has none
    if image.metadata.format != "BART" or output is None:
        return False
    named = Path(f"image.{args.format.lstrip('.')}") if args.format else output
    return formats.by_name(named) in (formats.BART, None)


def _bart_layout(dimensions: tuple[int, ...], image_axes: Any) -> files.Image:
    while dimensions[-1] == 1 and len(dimensions) > max(image_axes) + 1:
        dimensions = dimensions[:-1]
    return replace(blank(dimensions, bool, format="BART"), image_axes=image_axes)


def _task(scan: Acquired, args: Namespace) -> Task:
    # MATLAB stores doubles, which take twice as long and hold only more digits of the noise.
    kspace, axis = scan.kspace.astype(np.complex64, copy=False), len(scan.stack)
    count = kspace.shape[axis]
    noise = arrays.read_noise(args.noise_scan, count) if args.noise_scan else scan.noise
    coils = Coils(None if noise is None else scan_whitening(noise, count), args.coils, args.sets)
    if args.complex:
        samples = [np.asarray(kspace[index]) for index in evenly_spaced(scan.stack)]
        coils = replace(coils, reference=strongest_mix(np.stack(samples, axis=1)))
    maps = arrays.read_maps(args.maps, scan.stack, count, scan.grid) if args.maps else None
    own_maps = maps is not None and maps.ndim > len(scan.grid) + 2

    # A slice's problem is built from its y alone, so what else it needs follows the coils there.
    rider, more = None, None
    if scan.points is not None:
        if own_maps:
            raise ValueError(f"{args.maps} has maps for each slice; give one slice at a time")
        rider, more = "points", np.moveaxis(scan.points, -1, axis)
    elif maps is not None and own_maps:
        rider, more, maps = "maps", maps.reshape(*scan.stack, -1, *scan.grid), None
    elif maps is None and scan.calibration is not None:
        rider, more = "calibration", scan.calibration
    if more is not None:
        kspace = np.concatenate([kspace, more.astype(kspace.dtype)], axis=axis)

    dtype = scan.kspace.dtype if args.complex else np.finfo(scan.kspace.dtype).dtype
    model = replace(scan.layout, pixels=blank(scan.layout.pixels.shape, dtype).pixels)
    problem: Callable[[Host], tuple[Host, Any]] = partial(
        _problem, coils, count, rider, maps, scan.grid
    )
    finish = partial(_finish, args.complex, scan.shape)
    task = Task(kspace, problem, model, finish, ndim=len(scan.grid))
    if args.volume and task.ndim == 2:
        model, axis = volumes.as_volume(model, args.input), axis - 1
        problem = partial(_volume_problem, coils, count, rider, maps, scan.grid)
        finish = partial(_finish_each, finish)
        task = Task(kspace, problem, model, finish, ndim=3, spacing=volumes.voxel(model))
    if task.stack:
        return replace(task, y=kspace.reshape(*task.stack, *kspace.shape[axis:]))
    y, op = problem(np.asarray(kspace))
    # Tiles are for operators that act on neighbours, so Dask gets the problem whole.
    return replace(task, y=y, op=partial(_paired, op))


def _problem(
    coils: Coils, count: int, rider: str | None, maps: Host | None, grid: tuple[int, ...], y: Host
) -> tuple[Host, Encoding]:
    """Return one slice's measurements and operator."""
    kspace, more = y[:count], y[count:]
    if rider == "maps":
        maps = more.reshape(-1, *kspace.shape)
    return coils.problem(
        kspace,
        maps=maps[0] if maps is not None and len(maps) == 1 else maps,
        calibration=more if rider == "calibration" else None,
        points=np.moveaxis(more.real, 0, -1) if rider == "points" else None,
        shape=grid,
    )


def _volume_problem(
    coils: Coils, count: int, rider: str | None, maps: Host | None, grid: tuple[int, ...], y: Host
) -> tuple[Host, Slicewise]:
    """Give all slices as many coils and sets of maps as the middle one needs."""
    middle = _problem(coils, count, rider, maps, grid, y[len(y) // 2])[1]
    coils = replace(coils, count=middle._sets.shape[1], sets=len(middle._sets))
    ys, ops = zip(*(_problem(coils, count, rider, maps, grid, one) for one in y), strict=True)
    if len({one.shape for one in ys}) > 1:
        raise ValueError("the slices have different numbers of samples; leave out --volume")
    return np.stack(ys), Slicewise(ops, len(ops))


def _finish_each(finish: Callable[[Host, Any], Host], x: Host, op: Slicewise) -> Host:
    return np.stack([finish(one, op.at(index)) for index, one in enumerate(x)])


def _paired(op: Operator, y: Host) -> tuple[Host, Operator]:
    return y, op


def _finish(keep_phase: bool, shape: tuple[int, ...], x: Host, op: Encoding) -> Host:
    return readout.middle(combined(x, op, keep_phase), shape)
