"""Raw MRI in HDF5: ISMRMRD's acquisitions sorted into k-space, and fastMRI's layout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files import formats
from mfoe.files.checks import Refusal, check_size, describe
from mfoe.operators.mri.readout import without_oversampling

#: The counters that tell images apart, in the order of the result's axes.
COUNTERS = "repetition", "set", "phase", "contrast", "slice"
#: Flags of the acquisitions that are no part of an image.
ASIDE = (
    *("NOISE_MEASUREMENT", "NAVIGATION_DATA", "PHASECORR_DATA", "HPFEEDBACK_DATA"),
    *("DUMMYSCAN_DATA", "RTFEEDBACK_DATA", "SURFACECOILCORRECTIONSCAN_DATA"),
    *("PHASE_STABILIZATION", "PHASE_STABILIZATION_REFERENCE"),
)


@dataclass(frozen=True)
class RawScan:
    """What an ISMRMRD file holds. Space has the axes (z, y, x) or (y, x); x is the readout."""

    #: (*images, coils, *samples): centred on a grid, or (readouts, samples). Zero where not taken.
    kspace: Host
    #: The shape of a reconstructed image, and its pixels' sides in mm.
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    noise: Host | None = None  #: (coils, samples)
    calibration: Host | None = None  #: like `kspace`, where maps are to come from other lines
    points: Host | None = None  #: (*images, ndim, readouts, samples), in the file's own unit
    #: For a stack of stars or of spirals, (*images, readouts) in cycles a pixel along z.
    partitions: Host | None = None
    notes: tuple[str, ...] = ()


def is_single_coil_fastmri(path: Path) -> bool:
    """Tell whether this is a fastMRI file whose ``kspace`` is (slices, rows, columns)."""
    if formats.of_existing(path) is not formats.HDF5:
        return False
    with require("h5py", "io").File(path, "r") as file:
        marks = {"ismrmrd_header", "reconstruction_esc", "acquisition", "patient_id"}
        return getattr(file.get("kspace"), "ndim", 0) == 3 and bool(marks & {*file, *file.attrs})


def ismrmrd_groups(path: Path) -> list[str]:
    """Return the groups that hold ISMRMRD acquisitions. Any other file has none."""
    if path.suffix.lower() not in (*formats.HDF5.endings, ".mrd", ".ismrmrd") or not path.is_file():
        return []
    h5py = require("h5py", "io")
    try:
        with h5py.File(path, "r") as file:
            groups = {name: file.get(name) for name in file}
            return [
                name
                for name, group in groups.items()
                if isinstance(group, h5py.Group) and {"xml", "data"} <= set(group)
            ]
    except OSError:  # the reader of plain arrays says what is wrong
        return []


def read_ismrmrd(path: Path, group: str) -> RawScan:
    """Read the acquisitions of one group."""
    ismrmrd = require("ismrmrd", "mri")
    try:
        with ismrmrd.File(str(path), "r") as file:
            header, acquisitions = file[group].header, file[group].acquisitions[:]
    except MemoryError:
        raise
    except Exception as error:  # HDF5 and the XML parser each fail in their own ways
        raise ValueError(
            f"{path} is cut short, damaged or not ISMRMRD ({error}); convert it again"
        ) from error
    try:
        return _sort(header, acquisitions)
    except Refusal as refusal:
        raise ValueError(f"{path} {refusal}") from refusal


def _is(acquisition: Any, *flags: str) -> bool:
    ismrmrd = require("ismrmrd", "mri")
    return any(acquisition.is_flag_set(getattr(ismrmrd, f"ACQ_IS_{flag}")) for flag in flags)


def _sort(header: Any, acquisitions: Sequence[Any]) -> RawScan:
    lines = [one for one in acquisitions if not _is(one, *ASIDE)]
    only_calibrates = [
        _is(one, "PARALLEL_CALIBRATION") and not _is(one, "PARALLEL_CALIBRATION_AND_IMAGING")
        for one in lines
    ]
    if all(only_calibrates):
        raise Refusal("holds no imaging data, only noise or calibration; give the scan itself")
    first = lines[only_calibrates.index(False)]
    if first.encoding_space_ref >= len(header.encoding):
        raise Refusal("refers to an encoding that its header lacks; convert it again")
    encoding, coils = header.encoding[first.encoding_space_ref], first.active_channels
    if encoding.trajectory.value == "epi":
        raise Refusal(
            "is echo-planar, and mfoe corrects neither its ramps nor its ghosts; correct those "
            "first, and save k-space as an array"
        )
    parallel = encoding.parallelImaging
    mode = parallel and parallel.calibrationMode and parallel.calibrationMode.value
    imaging: list[Any] = []
    separate: list[Any] = []
    for one, calibrates in zip(lines, only_calibrates, strict=True):
        if one.encoding_space_ref == first.encoding_space_ref and one.active_channels == coils:
            # Lines from another scan have another contrast, and must stay out of the image.
            apart = calibrates and mode not in ("embedded", "interleaved")
            (separate if apart else imaging).append(one)
    notes = []
    if others := len(lines) - len(imaging) - len(separate):
        notes.append(f"{others} acquisitions of another encoding or other coils were left out")
    noise = [
        _samples(one.data, one)
        for one in acquisitions
        if _is(one, "NOISE_MEASUREMENT") and one.active_channels == coils
    ]
    if not all(np.isfinite(one.data).all() for one in (*imaging, *separate)):
        raise Refusal("holds NaN or infinity; convert it again")
    usable = sum(part.shape[1] for part in noise) >= 4 * coils and all(
        np.isfinite(part).all() and part.any() for part in noise
    )

    places, images = _places(imaging)
    grid, shape, spacing = _geometry(encoding)
    found: dict[str, Any] = {"noise": np.hstack(noise) if usable else None, "notes": tuple(notes)}
    if encoding.trajectory.value != "cartesian":
        wanted = _sides(encoding.reconSpace.matrixSize)[-len(shape) :]
        sides = _sides(encoding.reconSpace.fieldOfView_mm)[-len(shape) :] / wanted
        found |= _along_trajectory(imaging, places, images, encoding, int(wanted[0]))
        return RawScan(shape=tuple(map(int, wanted)), spacing=tuple(sides), **found)
    kspace = _on_grid(imaging, places, images, encoding, grid, shape[-1])
    if separate:
        slices = {one.idx.slice: place[-1] for one, place in zip(imaging, places, strict=True)}
        separate = [one for one in separate if one.idx.slice in slices]
        at = [(slices[one.idx.slice],) for one in separate]
        own = _on_grid(separate, at, images[-1:], encoding, grid, shape[-1])
        if own.reshape(len(own), -1).any(axis=1).all():
            found["calibration"] = np.broadcast_to(own, kspace.shape)
    if "calibration" not in found:
        found["calibration"] = _pooled(kspace)
    return RawScan(kspace, shape, spacing, **found)


def _places(lines: Sequence[Any]) -> tuple[list[tuple[int, ...]], tuple[int, ...]]:
    """Return the index of each line's image, and the number of images along each counter."""
    columns = [
        np.unique([getattr(one.idx, name) for one in lines], return_inverse=True)[1]
        for name in COUNTERS
    ]
    # Slices are often counted in the order of their excitation, which skips every other.
    normal = np.array(lines[0].slice_dir)
    firsts = np.unique(columns[-1], return_index=True)[1]
    depths = [np.dot(lines[i].position, normal) for i in firsts]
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


def _sides(triple: Any) -> Host:
    return np.array([triple.z, triple.y, triple.x], float)


def _geometry(encoding: Any) -> tuple[tuple[int, ...], tuple[int, ...], tuple[float, ...]]:
    """Return the grid of k-space, the part of its image that is wanted, and the pixel's sides."""
    encoded, wanted = encoding.encodedSpace, encoding.reconSpace
    axes = slice(0 if encoded.matrixSize.z > 1 else 1, 3)
    have, want = (_sides(space.matrixSize)[axes] for space in (encoded, wanted))
    field, view = (_sides(space.fieldOfView_mm)[axes] for space in (encoded, wanted))
    if min(*have, *want, *field, *view) <= 0:
        raise Refusal("has a matrix size or a field of view of zero in its header; fill those in")
    # A finer reconstruction pads k-space. A coarser one would drop samples, so it is not made.
    grid = np.maximum(np.round(want * field / view), have)
    shape = np.minimum(np.round(grid * view / field), grid)
    return tuple(map(int, grid)), tuple(map(int, shape)), tuple(map(float, field / grid))


def _samples(values: Host, acquisition: Any) -> Host:
    return values[:, acquisition.discard_pre : values.shape[1] - acquisition.discard_post]


def _step(acquisition: Any, encoding: Any, number: int) -> int:
    """Return how many lines from the centre an acquisition lies, along y (1) or z (2)."""
    limits = getattr(encoding.encodingLimits, f"kspace_encoding_step_{number}", None)
    size = encoding.encodedSpace.matrixSize
    centre = limits.center if limits and limits.maximum else (size.y, size.z)[number - 1] // 2
    return int(getattr(acquisition.idx, f"kspace_encode_step_{number}") - centre)


def _on_grid(
    lines: Sequence[Any],
    places: Sequence[tuple[int, ...]],
    images: tuple[int, ...],
    encoding: Any,
    grid: tuple[int, ...],
    width: int,
) -> Host:
    """Return (*images, coils, *grid) with a readout of `width`. Repeated lines are averaged."""
    coils, full = lines[0].active_channels if lines else 1, grid[-1]
    check_size((*images, coils, *grid[:-1], width), 8)
    kspace = np.zeros((*images, *grid[:-1], coils, width), np.complex64)
    counts = np.zeros((*images, *grid[:-1], 1, width), np.float32)
    outside = 0
    for one, place in zip(lines, places, strict=True):
        steps = [_step(one, encoding, number) for number in (2, 1)][1 - len(grid) :]
        index = tuple(step + side // 2 for step, side in zip(steps, grid, strict=False))
        if not all(0 <= i < side for i, side in zip(index, grid, strict=False)):
            outside += 1
            continue
        data = one.data[:, ::-1] if _is(one, "REVERSE") else one.data
        columns = np.arange(data.shape[1]) - (one.center_sample or data.shape[1] // 2) + full // 2
        data, columns = _samples(data, one), _samples(columns[None], one)[0]
        inside = (columns >= 0) & (columns < full)
        line, taken = np.zeros((coils, full), np.complex64), np.zeros(full, bool)
        line[:, columns[inside]], taken[columns[inside]] = data[:, inside], True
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
    lines: Sequence[Any],
    places: Sequence[tuple[int, ...]],
    images: tuple[int, ...],
    encoding: Any,
    depth: int,
) -> dict[str, Any]:
    """Return the fields of a non-Cartesian scan. Images with fewer readouts end in zeros."""
    if (stored := min(one.trajectory_dimensions for one in lines)) < 2:
        raise Refusal(
            f"is {encoding.trajectory.value}, but its acquisitions hold no trajectory; "
            "convert it again with the trajectory attached"
        )
    volume = encoding.encodedSpace.matrixSize.z > 1
    stacked = volume and len({one.idx.kspace_encode_step_2 for one in lines}) > 1
    # Beside a plane's two coordinates, a third is the density or zero.
    ndim = 3 if volume and stored > 2 and not stacked else 2
    if volume and ndim == 2 and not stacked:
        raise Refusal("is a volume, but has no trajectory along z; convert it again with one")
    counts = dict.fromkeys(places, 0)
    rows = []
    for place in places:
        rows.append(counts[place])
        counts[place] += 1
    samples = max(rows) + 1, max(_samples(one.data, one).shape[1] for one in lines)
    check_size((*images, lines[0].active_channels, *samples), 8)
    kspace = np.zeros((*images, lines[0].active_channels, *samples), np.complex64)
    points = np.zeros((*images, ndim, *samples), np.float32)
    partitions = np.zeros((*images, samples[0]), np.float32)
    for one, place, row in zip(lines, places, rows, strict=True):
        data = _samples(one.data, one)
        kspace[place][:, row, : data.shape[1]] = data
        points[place][:, row, : data.shape[1]] = _samples(one.traj.T, one)[ndim - 1 :: -1]
        if stacked:
            fields = encoding.reconSpace.fieldOfView_mm.z / encoding.encodedSpace.fieldOfView_mm.z
            partitions[*place, row] = _step(one, encoding, 2) * fields / depth
    return {"kspace": kspace, "points": points, "partitions": partitions if stacked else None}
