"""Raw MRI in HDF5: ISMRMRD's acquisitions, and fastMRI's layout."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.extras import require
from mfoe.files import formats, kspace
from mfoe.files.checks import Refusal
from mfoe.files.kspace import RawScan
from mfoe.files.readouts import COUNTERS, Protocol, Readout, Space

#: Flags of the acquisitions that are no part of an image.
ASIDE = (
    *("NOISE_MEASUREMENT", "NAVIGATION_DATA", "PHASECORR_DATA", "HPFEEDBACK_DATA"),
    *("DUMMYSCAN_DATA", "RTFEEDBACK_DATA", "SURFACECOILCORRECTIONSCAN_DATA"),
    *("PHASE_STABILIZATION", "PHASE_STABILIZATION_REFERENCE"),
)
#: Where Siemens's converter keeps the partition and the line at the centre, in ``idx.user``.
CENTRE_PARTITION, CENTRE_LINE = 6, 5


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
    description = encoding.trajectoryDescription
    if encoding.trajectory.value == "epi" or "EPI" in getattr(description, "identifier", ""):
        raise Refusal(kspace.ECHO_PLANAR)
    parallel = encoding.parallelImaging
    mode = parallel and parallel.calibrationMode and parallel.calibrationMode.value
    imaging: list[Readout] = []
    separate: list[Readout] = []
    normal = np.array(first.slice_dir)
    for one, calibrates in zip(lines, only_calibrates, strict=True):
        if one.encoding_space_ref == first.encoding_space_ref and one.active_channels == coils:
            # Lines from another scan have another contrast, and must stay out of the image.
            apart = calibrates and mode not in ("embedded", "interleaved")
            (separate if apart else imaging).append(_readout(one, normal))
    notes = []
    if others := len(lines) - len(imaging) - len(separate):
        notes.append(f"{others} acquisitions of another encoding or other coils were left out")
    noise = [
        _readout(one, normal)
        for one in acquisitions
        if _is(one, "NOISE_MEASUREMENT") and one.active_channels == coils
    ]
    return kspace.sort(_protocol(encoding), imaging, separate, noise, notes)


def _readout(one: Any, normal: Any) -> Readout:
    counters = one.idx
    return Readout(
        one.data,
        tuple(getattr(counters, name) for name in COUNTERS),
        (counters.kspace_encode_step_2, counters.kspace_encode_step_1),
        (counters.user[CENTRE_PARTITION], counters.user[CENTRE_LINE], one.center_sample),
        float(np.dot(one.position, normal)),
        (one.discard_pre, one.discard_post),
        _is(one, "REVERSE"),
        one.traj,
    )


def _protocol(encoding: Any) -> Protocol:
    encoded, wanted = _space(encoding.encodedSpace), _space(encoding.reconSpace)
    limits = encoding.encodingLimits
    partitions, lines = (getattr(limits, f"kspace_encoding_step_{n}", None) for n in (2, 1))
    line = lines.center if lines and lines.maximum else encoded.matrix[1] // 2
    partition = encoded.matrix[0] // 2
    if partitions and partitions.maximum:
        # For a stack of stars, Siemens's converter leaves the centre at 0.
        partition = partitions.center or (partitions.minimum + partitions.maximum + 1) // 2
    return Protocol(encoded, wanted, (int(partition), int(line)), encoding.trajectory.value)


def _space(space: Any) -> Space:
    sizes = space.matrixSize, space.fieldOfView_mm
    return Space(*(np.array([one.z, one.y, one.x], float) for one in sizes))
