"""Sorting a scan's readouts into k-space, on a grid or along their trajectory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfoe._util.arrays import Host
from mfoe.files.checks import Refusal, check_size, describe
from mfoe.files.readouts import COUNTERS, Protocol, Readout, centred
from mfoe.operators.mri import trajectory
from mfoe.operators.mri.readout import without_oversampling

ECHO_PLANAR = (
    "is echo-planar, and mfoe corrects neither its ramps nor its ghosts; correct those first, and "
    "save k-space as an array"
)
EVEN = 0.02  # of the distance between slices
Places = Sequence[tuple[int, ...]]


@dataclass(frozen=True)
class RawScan:
    """A scan's k-space. Space has the axes (z, y, x) or (y, x); x is the readout."""

    #: (*images, coils, *samples): centred on a grid, or (readouts, samples). Zero where not taken.
    kspace: Host
    #: The shape of a reconstructed image, and its pixels' sides in mm.
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    noise: Host | None = None  #: (coils, samples)
    calibration: Host | None = None  #: like `kspace`, where maps are to come from other lines
    points: Host | None = None  #: (*images, readouts, samples, ndim), in cycles a pixel
    notes: tuple[str, ...] = ()
    unit: str | None = None  #: in which the stored trajectory was taken to be
    slice_spacing: float | None = None  #: of 2-D slices that are evenly spaced, in mm


def sort(
    protocol: Protocol,
    imaging: Sequence[Readout],
    separate: Sequence[Readout],
    noise: Sequence[Readout],
    notes: Sequence[str],
) -> RawScan:
    """Sort the imaging lines. The `separate` ones are of another contrast, and only calibrate."""
    if not all(np.isfinite(one.data).all() for one in (*imaging, *separate)):
        raise Refusal("holds NaN or infinity; convert it again")
    axes = slice(0 if protocol.encoded.matrix[0] > 1 else 1, 3)
    spaces = protocol.encoded, protocol.wanted
    if min(min(*one.matrix[axes], *one.field[axes]) for one in spaces) <= 0:
        raise Refusal("has a matrix size or a field of view of zero in its header; fill those in")
    places, images = _places(imaging)
    if protocol.trajectory == "cartesian":
        scan = _cartesian(protocol, axes, imaging, separate, places, images)
    else:
        scan = _along_trajectory(protocol, axes, imaging, places, images)
    parts = [one.kept(one.data) for one in noise]
    usable = sum(part.shape[1] for part in parts) >= 4 * len(imaging[0].data) and all(
        np.isfinite(part).all() and part.any() for part in parts
    )
    gaps = np.diff(sorted({one.counters[-1]: one.depth for one in imaging}.values()))
    if gaps.size and np.ptp(gaps) < EVEN * gaps.mean():
        scan = replace(scan, slice_spacing=float(gaps.mean()))
    return replace(scan, noise=np.hstack(parts) if usable else None, notes=(*notes, *scan.notes))


def _places(lines: Sequence[Readout]) -> tuple[Places, tuple[int, ...]]:
    """Return the index of each line's image, and the number of images along each counter."""
    counters = np.array([one.counters for one in lines]).T
    columns = [np.unique(counter, return_inverse=True)[1] for counter in counters]
    # Slices are often counted in the order of their excitation, which skips every other.
    depths = [lines[i].depth for i in np.unique(columns[-1], return_index=True)[1]]
    columns[-1] = np.argsort(np.argsort(depths, kind="stable"))[columns[-1]]
    places = [tuple(map(int, place)) for place in zip(*columns, strict=True)]
    images = tuple(int(column.max()) + 1 for column in columns)
    if len(set(places)) < math.prod(images):
        counts = ", ".join(
            f"{n} by {name}" for name, n in zip(COUNTERS, images, strict=True) if n > 1
        )
        raise Refusal(
            f"counts its images {counts}, but has data for only {len(set(places))} of them; "
            "the scan may have been stopped, so save the complete ones alone"
        )
    return places, images


def _cartesian(
    protocol: Protocol,
    axes: slice,
    imaging: Sequence[Readout],
    separate: Sequence[Readout],
    places: Places,
    images: tuple[int, ...],
) -> RawScan:
    # Converters label echo-planar scans Cartesian, but their lines take turns in direction.
    directions = {(place, one.reverse) for one, place in zip(imaging, places, strict=True)}
    if len(directions) > math.prod(images):
        raise Refusal(ECHO_PLANAR)
    have, field = protocol.encoded.matrix[axes], protocol.encoded.field[axes]
    want, view = protocol.wanted.matrix[axes], protocol.wanted.field[axes]
    # A finer reconstruction pads k-space. A coarser one would drop samples, so it is not made.
    sides = np.maximum(np.round(want * field / view), have)
    grid, shape = _whole(sides), _whole(np.minimum(np.round(sides * view / field), sides))
    imaging, notes = centred(imaging, protocol, range(3)[axes])
    kspace, calibration = _on_grid(imaging, places, images, grid, shape[-1]), None
    slices = {one.counters[-1]: place[-1] for one, place in zip(imaging, places, strict=True)}
    if separate := [one for one in separate if one.counters[-1] in slices]:
        # A centre that is a line off gives all maps the same ramp of phase, which does no harm.
        separate = centred(separate, protocol, range(3)[axes], block=True)[0]
        at = [(slices[one.counters[-1]],) for one in separate]
        own = _on_grid(separate, at, images[-1:], grid, shape[-1])
        if own.reshape(len(own), -1).any(axis=1).all():
            calibration = np.broadcast_to(own, kspace.shape)
    calibration = _pooled(kspace) if calibration is None else calibration
    spacing = tuple(map(float, field / sides))
    return RawScan(kspace, shape, spacing, calibration=calibration, notes=tuple(notes))


def _whole(sides: Host) -> tuple[int, ...]:
    return tuple(map(int, sides))


def _on_grid(
    lines: Sequence[Readout],
    places: Places,
    images: tuple[int, ...],
    grid: tuple[int, ...],
    width: int,
) -> Host:
    """Return (*images, coils, *grid) with a readout of `width`. Repeated lines are averaged."""
    coils, full = len(lines[0].data), grid[-1]
    check_size((*images, coils, *grid[:-1], width), 8)
    kspace = np.zeros((*images, *grid[:-1], coils, width), np.complex64)
    counts = np.zeros((*images, *grid[:-1], 1, width), np.float32)
    outside = 0
    for one, place in zip(lines, places, strict=True):
        steps = np.subtract(one.steps, one.centres[:2])[1 - len(grid) :]
        index = tuple(step + side // 2 for step, side in zip(steps, grid, strict=False))
        if not all(0 <= i < side for i, side in zip(index, grid, strict=False)):
            outside += 1
            continue
        offsets = one.kept(np.arange(one.data.shape[1])) - one.centres[2]
        columns = full // 2 + (-offsets if one.reverse else offsets)
        inside = (columns >= 0) & (columns < full)
        line, taken = np.zeros((coils, full), np.complex64), np.zeros(full, bool)
        line[:, columns[inside]], taken[columns[inside]] = one.kept(one.data)[:, inside], True
        line = without_oversampling(line, taken, width)
        kspace[*place, *index] += line
        counts[*place, *index] += line.any(axis=0)
    if outside > len(lines) / 10:
        raise Refusal(
            f"has {outside} of {len(lines)} lines outside its encoded matrix of {describe(grid)}; "
            "correct the centre among the encoding limits of its header"
        )
    kspace /= np.maximum(counts, 1)
    return np.moveaxis(kspace, -2, len(images))


def _pooled(kspace: Host) -> Host | None:
    """Return the mean over time, if the frames take turns at the lines and so fill the centre."""
    time, coil = (COUNTERS.index("repetition"), COUNTERS.index("phase")), len(COUNTERS)
    taken = np.asarray(kspace.any(axis=coil, keepdims=True))
    counts = taken.sum(axis=time, keepdims=True, dtype=np.float32)
    if (taken == (counts > 0)).all():
        return None
    mean = kspace.sum(axis=time, keepdims=True) / np.maximum(counts, 1)
    return np.broadcast_to(mean, kspace.shape)


def _along_trajectory(
    protocol: Protocol,
    axes: slice,
    lines: Sequence[Readout],
    places: Places,
    images: tuple[int, ...],
) -> RawScan:
    """Images with fewer readouts than others end in zeros."""
    if (stored := min(0 if one.points is None else one.points.shape[1] for one in lines)) < 2:
        raise Refusal(
            f"is {protocol.trajectory}, but its acquisitions hold no trajectory; "
            "convert it again with the trajectory attached"
        )
    volume = axes.start == 0
    stacked = volume and len({one.steps[0] for one in lines}) > 1
    # Beside a plane's two coordinates, a third is the density or zero.
    ndim = 3 if volume and stored > 2 and not stacked else 2
    if volume and ndim == 2 and not stacked:
        raise Refusal("is a volume, but has no trajectory along z; convert it again with one")
    lines, notes = centred(lines, protocol, [0] * stacked)
    counts = dict.fromkeys(places, 0)
    rows = []
    for place in places:
        rows.append(counts[place])
        counts[place] += 1
    samples = max(rows) + 1, max(one.kept(one.data).shape[1] for one in lines)
    check_size((*images, len(lines[0].data), *samples), 8)
    kspace = np.zeros((*images, len(lines[0].data), *samples), np.complex64)
    points = np.zeros((*images, *samples, ndim + stacked))
    for one, place, row in zip(lines, places, rows, strict=True):
        assert one.points is not None
        data = one.kept(one.data)
        kspace[place][:, row, : data.shape[1]] = data
        points[place][row, : data.shape[1], -ndim:] = one.kept(one.points.T)[ndim - 1 :: -1].T
        if stacked:
            points[place][row, :, 0] = (one.steps[0] - one.centres[0]) / protocol.encoded.field[0]
    readouts = len({one.steps[1] for one in lines})
    points[..., -ndim:], unit = _per_millimetre(points[..., -ndim:], protocol, readouts)
    view, shape = protocol.wanted.field[axes], protocol.wanted.matrix[axes]
    # As on a grid, samples beyond the edge of the wanted matrix make it finer.
    reach = np.abs(points).reshape(-1, len(shape)).max(axis=0) * view
    if (beyond := reach > trajectory.MOST_CYCLES * shape).any():
        shape = np.where(beyond, np.round(2 * reach), shape)
        notes.append(
            f"the header's encoded space is finer than its image, so {describe(_whole(shape))} "
            "pixels are solved for; if the object comes out too small, its field of view is wrong"
        )
    spacing = tuple(map(float, view / shape))
    return RawScan(kspace, _whole(shape), spacing, None, None, points * spacing, tuple(notes), unit)


def _per_millimetre(points: Host, protocol: Protocol, readouts: int) -> tuple[Host, str]:
    """Return a trajectory in cycles a millimetre, and the unit in which it seems to be stored.

    Its pixels and its field of view are those of the encoded space.
    """
    ndim = points.shape[-1]
    matrix, field = protocol.encoded.matrix[-ndim:], protocol.encoded.field[-ndim:]
    view, wanted = protocol.wanted.field[-ndim:], protocol.wanted.matrix[-ndim:]
    pixel = field / matrix
    # Headers often count the spokes along y, or the samples of a spiral along x.
    if matrix[-2] == readouts and not np.isclose(pixel[-2], pixel[-1], rtol=0.05):
        radial = protocol.trajectory != "spiral"
        pixel = np.full(ndim, pixel[-1]) if radial else view / wanted
    reach = np.abs(points).reshape(-1, ndim).max(axis=0)
    if reach.max() >= trajectory.LEAST_MATRIX / 2:
        for sides in field, np.full(ndim, field[-1]), view:
            if trajectory.reaches_edge(reach / sides * pixel):
                return points / sides, trajectory.PER_FIELD
        cycles, _, unit = trajectory.in_cycles(points, _whole(wanted))
        return cycles * wanted / view, unit
    cycles, _, unit = trajectory.in_cycles(points, _whole(matrix))
    return cycles / pixel, unit
