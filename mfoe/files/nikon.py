"""Nikon's ND2, through the nd2 package."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files.checks import check_size
from mfoe.files.image import Image, Optics
from mfoe.files.optics import in_airy_units
from mfoe.files.scenes import Scene, image_of, positive

# The first of these flags that a channel has names its mode. Any other fluorescence is widefield.
MODES = {
    **{name: name for name in ("TIRF", "multiphoton", "SIM", "iSIM", "RCM", "VCS")},
    **{"sora": "SoRa", "liveSR": "Live-SR", "nonDescannedDetector": "a non-descanned detector"},
    **{name: name for name in ("brightfield", "phaseContrast", "diContrast", "transmitDetector")},
    **dict.fromkeys(["laserScanConfocal", "spinningDiskConfocal"], "confocal"),
    **dict.fromkeys(["sweptFieldConfocalPinhole", "dsdConfocal"], "confocal"),
    "sweptFieldConfocalSlit": "slit confocal",
    "fluorescence": "widefield",
}
FRAME = b"ImageDataSeq|"  # begins the name of a frame's chunk
MISSING = -1


def read(path: Path, variable: str | None) -> Image:
    """Open the stage's positions, or the one that `variable` names."""
    path = path.resolve()
    with require("nd2", "instruments").ND2File(path) as file:
        sides, dtype = dict(file.sizes), np.dtype(file.dtype)
        channels = file.metadata.channels or []
        loops = {loop.type: loop.parameters for loop in file.experiment}
        x, y, z = (positive(side, 1e-3) for side in file.voxel_size())
        taken, legacy = _taken(file), file.is_legacy
        # The library has no flag for this array of detectors, which only the text names.
        array = "NSPARC" in " ".join(map(str, file.text_info.values())).upper()
    # Without a calibration, the library gives sides of 1. A legacy file's step is in its loop.
    known = channels[0].volume.axesCalibrated if channels else (False,) * 3
    known = *known[:2], known[2] or (legacy and "ZStackLoop" in loops)
    x, y, z = (side if there else None for side, there in zip((x, y, z), known, strict=True))
    loop_sides = {axis: side for axis, side in sides.items() if axis not in ("C", "Y", "X", "S")}
    stack = {axis: side for axis, side in loop_sides.items() if axis != "P"}
    stack["C"] = sides.get("C", 1)
    names = [point.name or "" for point in getattr(loops.get("XYPosLoop"), "points", [])]
    names = names if len(names) == sides.get("P", 1) else [""] * sides.get("P", 1)
    plane = sides.get("Y", 1), sides.get("X", 1), *[3] * ("S" in sides)
    check_size(tuple(loop_sides.values()), 8)
    frames = np.arange(math.prod(loop_sides.values())).reshape(tuple(loop_sides.values()))
    frames = np.moveaxis(frames, list(loop_sides).index("P"), 0) if "P" in sides else frames[None]
    frames = np.where(np.isin(frames, taken), frames, MISSING)
    scenes = [
        Scene(
            name,
            "".join(axis if axis in ("T", "C", "Z") else "Q" for axis in stack),
            tuple(stack.values()),
            plane,
            dtype,
            partial(_planes, path, frames[position], plane),
            (z, y, x),
            _interval(loops),
            tuple(one.channel.name for one in channels),
            tuple(_optics(one, array) for one in channels),
            gaps=stack["C"] * int(np.sum(frames[position] == MISSING)),
        )
        for position, name in enumerate(names)
    ]
    return image_of(path, "ND2", scenes, variable)


def _taken(file: Any) -> list[int]:
    """Return the numbers of the frames that are there. For the others, the library gives zeros."""
    if file.is_legacy:
        return list(range(file.attributes.sequenceCount))
    names = (name.removeprefix(FRAME) for name in file._rdr.chunkmap if name.startswith(FRAME))
    return [int(name.rstrip(b"!")) for name in names]


def _planes(
    path: Path, frames: Host, shape: tuple[int, ...], indices: Sequence[tuple[int, ...]]
) -> Iterator[Host]:
    with require("nd2", "instruments").ND2File(path) as file:
        # Colours are stored as blue, green, red, except in a legacy file's JPEG 2000.
        step = -1 if len(shape) == 3 and not file.is_legacy else 1
        for *index, channel in indices:
            if (number := int(frames[*index])) == MISSING:
                yield np.full(shape, np.nan, np.float32)
            else:  # a frame is a view of the file, and holds all channels
                yield file.read_frame(number).reshape(-1, *shape)[channel, ..., ::step].copy()


def _interval(loops: dict[str, Any]) -> float | None:
    periods = getattr(loops.get("NETimeLoop"), "periods", None) or [loops.get("TimeLoop")]
    if len(periods) > 1 or periods[0] is None:
        return None
    return positive(periods[0].periodDiff.avg, 1e-3) or positive(periods[0].periodMs, 1e-3)


def _optics(channel: Any, array: bool) -> Optics:
    microscope, light = channel.microscope, channel.channel
    optics = Optics(
        positive(microscope.objectiveNumericalAperture),
        positive(microscope.immersionRefractiveIndex),
        positive(light.emissionLambdaNm),
        positive(light.excitationLambdaNm),
        mode=next((mode for flag, mode in MODES.items() if flag in microscope.modalityFlags), None),
    )
    if array and "laserScanConfocal" in microscope.modalityFlags:
        optics = replace(optics, mode="NSPARC")
    pinhole = positive(microscope.pinholeDiameterUm), positive(microscope.objectiveMagnification)
    return replace(optics, pinhole=in_airy_units(*pinhole, optics))
