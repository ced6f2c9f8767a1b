"""Nikon's ND2, through the nd2 package."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files.image import Image, Optics
from mfoe.files.optics import in_airy_units
from mfoe.files.scenes import Scene, image_of, positive

# The first of these flags that a channel has names its mode. Any other fluorescence is widefield.
MODES = {
    **{name: name for name in ("TIRF", "multiphoton", "SIM", "iSIM", "RCM", "SoRa", "NSPARC")},
    **{name: name for name in ("brightfield", "phaseContrast", "diContrast", "transmitDetector")},
    **dict.fromkeys(["laserScanConfocal", "spinningDiskConfocal"], "confocal"),
    **dict.fromkeys(["sweptFieldConfocalPinhole", "dsdConfocal"], "confocal"),
    "sweptFieldConfocalSlit": "slit confocal",
    "fluorescence": "widefield",
}


def read(path: Path, variable: str | None) -> Image:
    """Open the stage's positions, or the one that `variable` names."""
    path = path.resolve()
    with require("nd2", "instruments").ND2File(path) as file:
        sides, dtype = dict(file.sizes), np.dtype(file.dtype)
        channels = [] if file.is_legacy else file.metadata.channels or []
        loops = {loop.type: loop.parameters for loop in file.experiment}
        x, y, z = (positive(side, 1e-3) for side in file.voxel_size())
    # Without a calibration, the library gives sides of 1.
    known = channels[0].volume.axesCalibrated if channels else (False,) * 3
    x, y, z = (side if there else None for side, there in zip((x, y, z), known, strict=True))
    loop_sides = {axis: side for axis, side in sides.items() if axis not in ("C", "Y", "X", "S")}
    stack = {axis: side for axis, side in loop_sides.items() if axis != "P"}
    stack["C"] = sides.get("C", 1)
    names = [point.name or "" for point in getattr(loops.get("XYPosLoop"), "points", [])]
    names = names if len(names) == sides.get("P", 1) else [""] * sides.get("P", 1)
    plane = sides.get("Y", 1), sides.get("X", 1), *[3] * ("S" in sides)
    scenes = [
        Scene(
            name,
            "".join(axis if axis in ("T", "C", "Z") else "Q" for axis in stack),
            tuple(stack.values()),
            plane,
            dtype,
            partial(_planes, path, loop_sides, position, plane),
            (z, y, x),
            _interval(loops),
            tuple(one.channel.name for one in channels),
            tuple(map(_optics, channels)),
        )
        for position, name in enumerate(names)
    ]
    return image_of(path, "ND2", scenes, variable)


def _planes(
    path: Path,
    loops: dict[str, int],
    position: int,
    shape: tuple[int, ...],
    indices: Sequence[tuple[int, ...]],
) -> Iterator[Host]:
    with require("nd2", "instruments").ND2File(path) as file:
        for *index, channel in indices:
            if "P" in loops:
                index.insert(list(loops).index("P"), position)
            number = int(np.ravel_multi_index(index, tuple(loops.values()))) if loops else 0
            # A frame is a view of the file, and holds all channels.
            yield file.read_frame(number).reshape(-1, *shape)[channel].copy()


def _interval(loops: dict[str, Any]) -> float | None:
    periods = getattr(loops.get("NETimeLoop"), "periods", None) or [loops.get("TimeLoop")]
    if len(periods) > 1 or periods[0] is None:
        return None
    return positive(periods[0].periodDiff.avg, 1e-3) or positive(periods[0].periodMs, 1e-3)


def _optics(channel: Any) -> Optics:
    microscope, light = channel.microscope, channel.channel
    optics = Optics(
        positive(microscope.objectiveNumericalAperture),
        positive(microscope.immersionRefractiveIndex),
        positive(light.emissionLambdaNm),
        positive(light.excitationLambdaNm),
        mode=next((mode for flag, mode in MODES.items() if flag in microscope.modalityFlags), None),
    )
    pinhole = positive(microscope.pinholeDiameterUm), positive(microscope.objectiveMagnification)
    return replace(optics, pinhole=in_airy_units(*pinhole, optics))
