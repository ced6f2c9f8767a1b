"""Siemens raw data (twix), of the software lines VB, VD, VE and XA: 2-D Cartesian scans."""

import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.extras import require
from mfoe.files import kspace
from mfoe.files.checks import Refusal, check_bytes
from mfoe.files.image import Image
from mfoe.files.readouts import Protocol, Readout, Space

# By software line: the bytes before a readout's flags, before its first coil, and before each coil.
LAYOUTS = {"vb": (20, 0, 128), "vd": (40, 192, 32)}
MOST_MEASUREMENTS, ENTRY = 64, 152  # in the directory that opens a file since VD, and each's bytes
CORRECTED, SIGN_REVERSED = 1 << 10, 1 << 17  # flags
CARTESIAN, TWO_D, INTEGRATED_REFERENCE = 1, 2, 2  # the protocol's codes
FREE_COUNTERS = "Ida", "Idb", "Idc", "Idd", "Ide"
AXES = "Sag", "Cor", "Tra"


def is_twix(path: Path) -> bool:
    """Tell raw data from a table of text, which has the same ending."""
    with open(path, "rb") as file:
        start = file.read(16).ljust(16, b"\xff")
    first, second = struct.unpack("<II", start[:8])
    # Since VD, a directory of measurements comes first. Before, the named parts of the protocol.
    return 0 < second <= MOST_MEASUREMENTS and (first == 0 or start[8:12].isalpha())


def read(path: Path, variable: str | None) -> Image:
    """Refuse to take k-space for an image."""
    raise Refusal("is Siemens raw data, not an image; reconstruct it with `mfoe mri`")


def read_scan(path: Path, variable: str | None) -> kspace.RawScan:
    """Read the last measurement, or the one that `variable` numbers from 0."""
    library = require("mapvbvd", "instruments")
    try:
        check_bytes(path.stat().st_size, "raw data")
        _check_directory(path)
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("error", UserWarning)  # it would go on with a part of the scan
            found = library.mapVBVD(str(path), quiet=True)
        return _sort(path, found if isinstance(found, list) else [found], variable)
    except Refusal as refusal:
        raise ValueError(f"{path} {refusal}") from refusal
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # the library fails in many ways on a damaged file
        cause = " ".join(str(error).split())
        raise ValueError(f"{path} is cut short or damaged ({cause}); copy it again") from error


def _check_directory(path: Path) -> None:
    with open(path, "rb") as file:
        first, count = struct.unpack("<II", file.read(8))
        entries = [struct.unpack("<8xQQ128x", file.read(ENTRY)) for _ in range(count * (not first))]
    # The last measurement's length may include padding to whole blocks.
    if (end := max(map(sum, entries), default=first)) > path.stat().st_size + 512:
        raise EOFError(f"it declares {end} bytes")


def _sort(path: Path, measurements: list[Any], variable: str | None) -> kspace.RawScan:
    numbers = [str(number) for number in range(len(measurements))]
    if variable not in (None, *numbers):
        raise Refusal(f"has no measurement '{variable}'; the choices are {', '.join(numbers)}")
    *before, scan = measurements[: int(variable or numbers[-1]) + 1]
    if "image" not in scan:
        raise Refusal("holds no imaging data, only noise or calibration; give the scan itself")
    settings, content = scan["hdr"]["MeasYaps"], np.memmap(path, np.uint8, "r")
    _check_kind(scan, settings)
    normal = [_setting(settings, f"sSliceArray.asSlice.0.sNormal.d{n}", 0) for n in AXES]
    imaging, flags = _readouts(content, scan["image"], normal)
    coils, separate = len(imaging[0].data), []
    if "refscan" in scan:
        own = np.isin(scan["refscan"].memPos, scan["image"].memPos, invert=True)
        lines = _readouts(content, scan["refscan"], normal)[0]
        separate = [one for one, new in zip(lines, own, strict=True) if new]
        separate = [one for one in separate if len(one.data) == coils]
    if _setting(settings, "sPat.ucRefScanMode", 0) == INTEGRATED_REFERENCE:
        imaging, separate = imaging + separate, []
    if len({len(one.data) for one in imaging}) > 1:
        raise Refusal("changes its coils during the scan; convert it to ISMRMRD")
    # The noise is often measured once, among the adjustments that come before the scan.
    noises = (_readouts(content, m["noise"], normal)[0] for m in (scan, *before) if "noise" in m)
    noise = next((lines for lines in noises if {len(one.data) for one in lines} == {coils}), [])
    note = "some lines ask for the scanner's own correction of gain or sign, which was not applied"
    notes = [note] * bool(flags & (CORRECTED | SIGN_REVERSED))
    return kspace.sort(_protocol(scan), imaging, separate, noise, notes)


def _check_kind(scan: Any, settings: Any) -> None:
    if scan["image"].rstrj is not None:  # it samples on the gradients' ramps
        raise Refusal(kspace.ECHO_PLANAR)
    for kind, found in {
        "not Cartesian": _setting(settings, "sKSpace.ucTrajectory", CARTESIAN) != CARTESIAN,
        "not 2-D": _setting(settings, "sKSpace.ucDimension", TWO_D) != TWO_D,
    }.items():
        if found:
            raise Refusal(f"is {kind}; convert it to ISMRMRD, as with siemens_to_ismrmrd")
    if _setting(settings, "sSliceAcceleration.lMultiBandFactor", 1) > 1:
        raise Refusal("excites several slices at once, which mfoe cannot part; part them first")


def _readouts(content: Any, table: Any, normal: list[float]) -> tuple[list[Readout], int]:
    """Return the readouts of one kind, as views of the file, and all the flags that any has."""
    to_flags, to_coils, to_samples = LAYOUTS[table.softwareVersion]
    # What a sequence counts in its free counters are images of their own, as sets are.
    sets = np.column_stack([getattr(table, name) for name in ("Set", "Par", *FREE_COUNTERS)])
    sets = np.unique(sets, axis=0, return_inverse=True)[1].ravel()
    counters = np.column_stack([table.Rep, sets, table.Phs, table.Eco, table.Sli]).astype(int)
    lines, seen = [], 0
    for index, start in enumerate(table.memPos.astype(np.int64).tolist()):
        flags, samples, coils = struct.unpack_from("<QHH", content, start + to_flags)
        offset, strides = start + to_coils + to_samples, (to_samples + 8 * samples, 8)
        seen |= flags
        before, after = map(int, table.cutOff[index])
        lines.append(
            Readout(
                np.ndarray((coils, samples), "<c8", content, offset, strides),
                tuple(counters[index]),
                (0, int(table.Lin[index])),
                (0, int(table.centerLin[index]), int(table.centerCol[index])),
                float(table.slicePos[index, :3] @ normal),
                (before, after),
                bool(table.IsReflected[index]),
            )
        )
    return lines, seen


def _protocol(scan: Any) -> Protocol:
    settings, derived = scan["hdr"]["MeasYaps"], scan["hdr"].get("Meas", {})
    columns, lines = (
        _setting(settings, f"sKSpace.l{name}", 0)
        for name in ("BaseResolution", "PhaseEncodingLines")
    )
    field = np.array([
        _setting(settings, f"sSliceArray.asSlice.0.d{name}", 0)
        for name in ("Thickness", "PhaseFOV", "ReadoutFOV")
    ])  # fmt: skip
    along = _number(derived.get("flReadoutOSFactor"), 2)
    across = 1 + _number(
        derived.get("flPhaseOS"), _setting(settings, "sKSpace.dPhaseOversamplingForDialog", 0)
    )
    encoded = Space(np.array([1, lines, round(columns * along)]), field * [1, across, along])
    rows = round(columns * field[1] / field[2]) if field[2] else 0
    centre = int(scan["image"].centerLin[0] or lines // 2)
    return Protocol(encoded, Space(np.array([1, rows, columns]), field), (0, centre))


def _setting(settings: Any, name: str, default: float) -> float:
    """Return a number of the protocol, which leaves out those that are zero."""
    return _number(settings.get(tuple(name.split("."))), default)


def _number(value: Any, default: float) -> float:
    if isinstance(value, str) and value.startswith("0x"):
        return int(value, 16)
    return value if isinstance(value, float) else default
