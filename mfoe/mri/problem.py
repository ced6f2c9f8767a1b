"""From k-space, in any format, to the task of reconstructing it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.backends.placement import CPU, Device
from mfoe.mri import delays, frames, gaps, layouts
from mfoe.mri.centring import centred, is_in_corners
from mfoe.mri.coils import Coils, combined, scan_whitening
from mfoe.mri.maps import strongest_mix
from mfoe.mri.reading import Acquisition, read_scan
from mfoe.mri.setup import Setup
from mfoe.operators import Operator
from mfoe.operators.mri import readout, trajectory
from mfoe.operators.mri.encoding import Encoding
from mfoe.operators.slicewise import Slicewise
from mfoe.stacks.shared import evenly_spaced
from mfoe.tasks import notes, volumes
from mfoe.tasks.arrays import in_memory, to_device_of, to_numpy
from mfoe.tasks.inputs import Named, Source
from mfoe.tasks.notes import option
from mfoe.tasks.task import Task, blank


def task(source: Source | Named, setup: Setup, device: Device = CPU) -> Task:
    """Return the task of one scan. A lone slice or volume is calibrated now, on the `device`."""
    scan = read_scan(source, setup)
    if setup.shape and scan.points is None:
        raise ValueError(
            f"{scan.name} is read as Cartesian, with no trajectory; omit {option('shape')}"
        )
    if setup.sets == 2 and scan.points is not None:
        raise ValueError(
            f"only Cartesian scans fold over; omit {option('sets')}, and widen {option('shape')}"
        )
    if setup.mask is not None:
        if scan.points is not None:
            raise ValueError(
                f"{option('mask')} is for Cartesian k-space; set unwanted samples to zero"
            )
        mask = layouts.read_mask(Named.of(setup.mask, "mask"), scan.grid)
        scan = replace(scan, kspace=np.where(to_device_of(mask, scan.kspace), scan.kspace, 0))
    if scan.points is None:
        return _task(scan if scan.raw else _centred(scan), setup, device)
    guess = f"the trajectory is not in {scan.unit}, which was guessed from how far it reaches"
    scan = _check_point_order(scan)
    scan = scan if setup.as_is else _correct_delays(scan)
    return replace(_task(scan, setup, device), guesses=(guess,))


def _sample(scan: Acquisition, index: tuple[int, ...] | None = None) -> tuple[Host, Any]:
    """Return one slice without its gaps and spikes, by default the middle one, and its points."""
    index = tuple(n // 2 for n in scan.stack) if index is None else index
    points = None if scan.points is None else scan.points[index]
    kspace = gaps.without_spikes(gaps.with_nan(to_numpy(scan.kspace[index])), points)
    return gaps.zero_filled(kspace), points


def _check_point_order(scan: Acquisition) -> Acquisition:
    """Test the order of the trajectory's points against the data, whose energy is at the centre."""
    assert scan.points is not None
    kspace, points = _sample(scan)
    if trajectory.peaks_at_centre(kspace, points):
        return scan
    # Where there are as many readouts as samples, their shapes do not tell which is which.
    square = points.ndim == 3 and points.shape[0] == points.shape[1]
    if square and trajectory.peaks_at_centre(kspace, points.swapaxes(0, 1)):
        notes.note("the trajectory fits the data only if transposed, so it is")
        return replace(scan, points=scan.points.swapaxes(-3, -2))
    notes.warn(
        "the strongest samples are not near the centre of k-space, so the image may be wrong; "
        "check that the trajectory is this scan's, centred on 0 and in the order of the samples",
    )
    return scan


def _correct_delays(scan: Acquisition) -> Acquisition:
    """Move the trajectory by the gradient delays that the middle slice shows."""
    assert scan.points is not None
    kspace, points = _sample(scan)
    if (found := delays.fit_delays(kspace, points, scan.grid)) is None:
        return scan
    amounts = ", ".join(f"{delay:.2f}" for delay in found.diagonal())
    notes.note(
        f"the scan is corrected for gradient delays of {amounts} samples; {option('as_is')} "
        "prevents it"
    )
    return replace(scan, points=delays.apply_delays(scan.points, found, points.ndim - 1))


def _centred(scan: Acquisition) -> Acquisition:
    if not is_in_corners(gaps.with_nan(in_memory(scan.kspace[tuple(n // 2 for n in scan.stack)]))):
        return scan
    notes.note("k-space has its origin in the corner, so it is read as fft2's")
    return replace(scan, kspace=centred(gaps.with_nan(scan.kspace).astype(scan.kspace.dtype)))


def _task(scan: Acquisition, setup: Setup, device: Device) -> Task:
    # MATLAB stores doubles, which take twice as long and hold only more digits of the noise.
    kspace, axis = gaps.with_nan(scan.kspace), len(scan.stack)
    count = kspace.shape[axis]
    noise, maps = scan.noise, None
    if setup.noise_scan is not None:
        noise = layouts.read_noise(Named.of(setup.noise_scan, "noise_scan"), count)
    coils = Coils(
        None if noise is None else scan_whitening(noise, count),
        setup.coils,
        setup.sets,
        outliers=setup.outliers is not False,
    )
    if setup.complex:
        samples = [_sample(scan, index)[0] for index in evenly_spaced(scan.stack)]
        coils = replace(coils, reference=strongest_mix(np.stack(samples, axis=1)))
    if setup.maps is not None:
        maps = layouts.read_maps(Named.of(setup.maps, "maps"), scan.stack, count, scan.grid)
    own_maps = maps is not None and maps.ndim > len(scan.grid) + 2

    # A slice's problem is built from its y alone, so what else it needs follows the coils there.
    rider, more = None, None
    if scan.points is not None:
        if own_maps:
            raise ValueError("the maps are each slice's own; give one slice at a time")
        rider, more = "points", np.moveaxis(scan.points, -1, axis)
    elif maps is not None and own_maps:
        rider, more, maps = "maps", maps.reshape(*scan.stack, -1, *scan.grid), None
    elif maps is None and scan.calibration is not None:
        rider, more = "calibration", scan.calibration
    if more is not None:
        kspace = np.concatenate(
            [kspace, to_device_of(more.astype(kspace.dtype), kspace)], axis=axis
        )

    dtype = scan.kspace.dtype if setup.complex else np.finfo(scan.kspace.dtype).dtype
    model = replace(scan.layout, pixels=blank(scan.layout.pixels.shape, dtype).pixels)
    problem: Callable[[Host], tuple[Host, Any]] = partial(
        _problem, coils, count, rider, maps, scan.grid
    )
    finish = partial(_finish, setup.complex, scan.shape)
    task = Task(kspace, problem, model, finish, ndim=len(scan.grid))
    if setup.volume and task.ndim == 2:
        model, axis = volumes.as_volume(model, scan.name), axis - 1
        problem = partial(_volume_problem, coils, count, rider, maps, scan.grid)
        finish = partial(_finish_each, finish)
        task = Task(kspace, problem, model, finish, ndim=3, spacing=volumes.voxel(model))
    elif scan.time is not None and not (setup.apart or own_maps):
        notes.note(
            f"the {scan.stack[scan.time]} frames are solved together; {option('apart')} prevents it"
        )
        kspace, axis = np.moveaxis(kspace, scan.time, axis - 1), axis - 1
        build = partial(_frame_problem, count, rider, scan.grid)
        problem = partial(frames.problem, build, coils, count, maps, scan.points is None)
        model, finish = replace(model, slice_axis=scan.time), partial(frames.finish, finish)
        task = Task(kspace, problem, model, finish, ndim=3)
    if task.stack:
        return replace(task, y=kspace.reshape(*task.stack, *kspace.shape[axis:]))
    y, op = problem(device.sent(in_memory(kspace)))
    # Tiles are for operators that act on neighbours, so Dask gets the problem whole.
    return replace(task, y=y, op=partial(_paired, op))


def _problem(
    coils: Coils, count: int, rider: str | None, maps: Host | None, grid: tuple[int, ...], y: Array
) -> tuple[Array, Encoding]:
    """Return one slice's measurements and operator."""
    kspace, more = y[:count], y[count:]
    if rider == "maps":
        maps = to_numpy(more).reshape(-1, *kspace.shape)
    return coils.problem(
        kspace,
        maps=maps[0] if maps is not None and len(maps) == 1 else maps,
        calibration=more if rider == "calibration" else None,
        points=np.moveaxis(to_numpy(more).real, 0, -1) if rider == "points" else None,
        shape=grid,
    )


def _frame_problem(
    count: int, rider: str | None, grid: tuple[int, ...], coils: Coils, maps: Host | None, y: Array
) -> tuple[Array, Encoding]:
    return _problem(coils, count, rider, maps, grid, y)


def _volume_problem(
    coils: Coils, count: int, rider: str | None, maps: Host | None, grid: tuple[int, ...], y: Array
) -> tuple[Array, Slicewise]:
    """Give all slices as many coils and sets of maps as the middle one needs."""
    middle = _problem(coils, count, rider, maps, grid, y[len(y) // 2])[1]
    coils = replace(coils, count=middle._sets.shape[1], sets=len(middle._sets))
    ys, ops = zip(*(_problem(coils, count, rider, maps, grid, one) for one in y), strict=True)
    if len({one.shape for one in ys}) > 1:
        raise ValueError(
            f"the slices have different numbers of samples; leave out {option('volume')}"
        )
    return np.stack(ys), Slicewise(ops, len(ops))


def _finish_each(finish: Callable[[Host, Any], Host], x: Array, op: Slicewise) -> Array:
    return np.stack([finish(one, op.at(index)) for index, one in enumerate(x)])


def _paired(op: Operator, y: Array) -> tuple[Array, Operator]:
    return y, op


def _finish(keep_phase: bool, shape: tuple[int, ...], x: Array, op: Encoding) -> Array:
    return readout.middle(combined(x, op, keep_phase), shape)
