"""What is read of an MRI scan, from arrays or from raw data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfoe import files
from mfoe._util.arrays import Array, Host
from mfoe.files import formats, raw_mri, readouts, siemens
from mfoe.files.checks import describe
from mfoe.files.kspace import RawScan
from mfoe.files.reading import split_variable
from mfoe.mri import layouts
from mfoe.mri.setup import Setup
from mfoe.operators.mri import readout, trajectory
from mfoe.tasks import notes
from mfoe.tasks.inputs import Named, Source
from mfoe.tasks.notes import option
from mfoe.tasks.task import blank


@dataclass(frozen=True)
class Acquisition:
    """One file's measurements, whatever its format."""

    name: str
    kspace: Array  #: (*stack, coils, *samples)
    stack: tuple[int, ...]
    grid: tuple[int, ...]  #: of the images that are solved for
    shape: tuple[int, ...]  #: of their middles, which are written
    layout: files.Image  #: the output's axes and metadata
    points: Host | None = None  #: (*stack, *samples, ndim), in cycles a pixel
    calibration: Host | None = None
    noise: Host | None = None
    unit: str | None = None  #: in which the trajectory was taken to be
    raw: bool = False  #: whether its file says where the centre of k-space is
    time: int | None = None  #: the axis of the stack that holds a series of 2-D frames


def read_scan(source: Source | Named, setup: Setup) -> Acquisition:
    """Read a scan of any format."""
    if isinstance(source, Source):
        if (raw := _raw(source, setup)) is not None:
            return _from_raw(raw, source.path, setup)
        file = split_variable(source.path)[0]
        given, own_axes = Named(source.read(usual="kspace"), source.path), not source.image_axes
        single = setup.trajectory is None and raw_mri.is_single_coil_fastmri(file)
    else:
        given, own_axes, single = source, True, False
    layouts.require_complex(given)
    if setup.trajectory is not None:
        return _from_trajectory(given, Named.of(setup.trajectory, "trajectory"), setup)
    return _from_grid(given, own_axes, single or setup.single_coil, setup)


def _raw(source: Source, setup: Setup) -> RawScan | None:
    """Return ISMRMRD's or Siemens's raw data, if that is what the file holds."""
    file, name = split_variable(source.path)
    name, groups = (name or source.variable or "").strip("/"), raw_mri.ismrmrd_groups(file)
    if len(groups) > 1 and not name:
        raise ValueError(f"{file} holds several scans; name one, as in FILE:{groups[0]}")
    twix = formats.of_existing(file) is formats.SIEMENS
    if not (twix or (groups and name in ("", *groups))):
        return None
    if setup.trajectory is not None or setup.single_coil or source.image_axes:
        raise ValueError(
            f"{file} is raw data, which describes itself; leave out {option('trajectory')}, "
            f"{option('single_coil')} and any order of axes"
        )
    if twix:
        return siemens.read_scan(file, name or None)
    return raw_mri.read_ismrmrd(file, name or groups[0])


def _from_grid(given: Named, own_axes: bool, single: bool, setup: Setup) -> Acquisition:
    kspace, one = layouts.coils_of_slices(given, own_axes, single)
    stack, grid = kspace.shape[:-3], kspace.shape[-2:]
    layout = blank((*stack, *grid), bool)
    if setup.to_bart and given.image.metadata.format == "BART":
        layout = _bart_layout(one.pixels.shape, one.image_axes)
    return Acquisition(given.name, kspace, stack, grid, grid, layout)


def _from_trajectory(given: Named, path: Named, setup: Setup) -> Acquisition:
    kspace, points, stack = layouts.along_trajectory(given, path, setup.single_coil)
    ndim = points.shape[-1]
    if setup.shape and len(setup.shape) != ndim:
        raise ValueError(f"{path.name} is {ndim}-D; give {option('shape')} {ndim} numbers")
    bart = path.image.metadata.format == "BART"
    points, shape, unit = trajectory.in_cycles(points, tuple(setup.shape or ()) or None, bart)
    if unit != trajectory.PER_PIXEL:
        notes.note(f"the trajectory is read in {unit}, for {describe(shape)} pixels")
    layout = blank((*stack, *shape), bool)
    if setup.to_bart and given.image.metadata.format == "BART" and not setup.single_coil:
        dimensions = layouts.bart_dimensions(shape, given.image.pixels.shape, given.name)
        layout = _bart_layout(dimensions, (ndim - 2, ndim - 1))
    return Acquisition(given.name, kspace, stack, shape, shape, layout, points, unit=unit)


def _from_raw(raw: RawScan, file: str, setup: Setup) -> Acquisition:
    rank = raw.kspace.ndim - len(readouts.COUNTERS)
    kspace, calibration = (
        None if values is None else layouts.squeezed(values, rank)
        for values in (raw.kspace, raw.calibration)
    )
    assert kspace is not None
    stack, shape, points = kspace.shape[:-rank], raw.shape, None
    if raw.points is not None:
        points = layouts.squeezed(raw.points, 3)
        if setup.shape and len(setup.shape) != len(shape):
            raise ValueError(
                f"{file} is {len(shape)}-D; give {option('shape')} {len(shape)} numbers"
            )
        shape = tuple(setup.shape or shape)
    spacing = raw.spacing[-2:]
    # With echoes or times too, not every format has the slices where their distance belongs.
    between = raw.spacing[0] if len(shape) == 3 else raw.slice_spacing if len(stack) == 1 else None
    layout = blank((*stack, *shape), bool, spacing=spacing, slice_spacing=between, notes=raw.notes)
    time = _time(raw.kspace.shape[:-rank]) if len(shape) == 2 else None
    if points is not None:
        return Acquisition(
            file, kspace, stack, shape, shape, layout, points, None, raw.noise, raw.unit, time=time
        )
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
    return Acquisition(
        file,
        kspace,
        stack,
        kspace.shape[-2:],
        shape,
        layout,
        None,
        calibration,
        raw.noise,
        raw=True,
        time=time,
    )


def _time(counts: tuple[int, ...]) -> int | None:
    """Return the place of the phases, or else of the repetitions, among the counters in use."""
    used = [name for name, count in zip(readouts.COUNTERS, counts, strict=True) if count > 1]
    return next((used.index(name) for name in ("phase", "repetition") if name in used), None)


def _bart_layout(dimensions: tuple[int, ...], image_axes: Any) -> files.Image:
    while dimensions[-1] == 1 and len(dimensions) > max(image_axes) + 1:
        dimensions = dimensions[:-1]
    return replace(blank(dimensions, bool, format="BART"), image_axes=image_axes)
