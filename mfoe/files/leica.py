"""Leica's LIF, through liffile."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files.checks import as_refusal
from mfoe.files.image import Image, Optics
from mfoe.files.scenes import Scene, Unreadable, image_of, positive

LETTERS = {"T": "T", "C": "C", "Z": "Z", "M": "R"}  # M counts a mosaic's tiles
BLUE = "3"  # a channel's tag
SETTINGS = "Data/Image/Attachment[@Name='HardwareSetting']"


def read(path: Path, variable: str | None) -> Image:
    """Open the project's images, or the one that `variable` names."""
    path, scenes = path.resolve(), list[Scene | Unreadable]()
    with _library().LifFile(path) as file:
        for number, image in enumerate(file.images):
            if image.is_flim:  # photons' arrival times, which liffile cannot decode
                continue
            try:
                block = image.memory_block
                if block.size < image.nbytes or block.offset + block.size > path.stat().st_size:
                    raise EOFError(f"{image.name} declares {image.nbytes} bytes")
                scenes.append(_scene(path, number, image))
            except Exception as error:
                scenes.append(Unreadable(image.path, as_refusal(error, "LIF")))
    return image_of(path, "LIF", scenes, variable)


def _library() -> Any:
    return require("liffile", "instruments")


def _scene(path: Path, number: int, image: Any) -> Scene:
    sides = dict(image.sizes)
    stack = {axis: side for axis, side in sides.items() if axis not in ("Y", "X", "S")}
    steps = {
        axis: positive(abs(values[1] - values[0]))
        for axis, values in image.coords.items()
        if axis in ("T", "Z", "Y", "X") and len(values) > 1
    }
    z, y, x = (positive(steps.get(axis), 1e3) for axis in "ZYX")
    letters = LETTERS | ({} if "C" in stack else {"λ": "C"})  # the bands of a spectral scan
    count = stack.get("C", 1) * ("S" not in sides and "λ" not in stack)
    names, optics = _channels(image.xml_element, count)
    unnamed = [axis for axis in stack if axis not in letters]
    return Scene(
        image.path,
        "".join(letters.get(axis, "Q") for axis in stack),
        tuple(stack.values()),
        (sides.get("Y", 1), sides.get("X", 1), *[3] * ("S" in sides)),
        np.dtype(image.dtype),
        partial(_planes, path, number, list(stack)),
        (z, y, x),
        steps.get("T"),
        names,
        optics,
        tuple(f"the axis {axis} is a stack, which OME has no name for" for axis in unnamed),
    )


def _planes(
    path: Path, number: int, axes: Sequence[str], indices: Sequence[tuple[int, ...]]
) -> Iterator[Host]:
    with _library().LifFile(path) as file:
        image = file.images[number]
        values = _mapped(image)
        inner = [axis for axis in image.dims if axis not in axes]
        shape = image.sizes.get("Y", 1), image.sizes.get("X", 1), *[3] * ("S" in inner)
        order = [inner.index(axis) for axis in "YXS" if axis in inner]
        for index in indices:
            at = dict(zip(axes, index, strict=True))
            plane = values[tuple(at.get(axis, slice(None)) for axis in image.dims)]
            yield np.array(plane.transpose(order).reshape(shape))


def _mapped(image: Any) -> Host:
    """Return a view of the file. The library would read all of it, to put red first."""
    sides, description = dict(image.sizes), image.xml_element.find("Data/Image/ImageDescription")
    if "S" not in sides:
        return np.asarray(image.asarray(out="memmap"))
    if image.dims[-3:] == ("Y", "X", "S"):  # such rows may be padded
        row = description.find("Dimensions/*[@DimID='2']").get("BytesInc")
        sides["X"] = int(row) // (sides["S"] * image.dtype.itemsize)
    values = image.memory_block.read_array(tuple(sides.values()), image.dtype, out="memmap")
    first = min(description.find("Channels"), key=lambda channel: int(channel.get("BytesInc")))
    values = values[tuple(map(slice, image.shape))]
    return np.asarray(values[..., ::-1] if first.get("ChannelTag") == BLUE else values)


def _channels(element: Any, count: int) -> tuple[tuple[str, ...], tuple[Optics | None, ...]]:
    """Return the names and the optics of the channels, each of which is an active detector."""
    colours = [one.get("LUTName", "") for one in element.iterfind("Data/Image/*/Channels/*")]
    names = tuple(colours) if len(colours) == count else ()
    main = element.find(f"{SETTINGS}/ATLConfocalSettingDefinition")
    if main is None:
        camera = element.find(f"{SETTINGS}/ATLCameraSettingDefinition")
        return names, () if camera is None else _widefield(camera, count)
    # A sequential scan has settings for each of its passes.
    passes = element.findall(f"{SETTINGS}/*/LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    found = [one for own in passes or [main] for one in _confocal(main, own)]
    if len(found) != count:
        return names, ()
    dyes = (dye or colour for (dye, _), colour in zip(found, names or [""] * count, strict=True))
    return tuple(dyes), tuple(optics for _, optics in found)


def _objective(settings: Any) -> tuple[float | None, float | None]:
    return positive(settings.get("NumericalAperture")), positive(settings.get("RefractionIndex"))


def _widefield(settings: Any, count: int) -> tuple[Optics, ...]:
    channels = list(settings.iter("WideFieldChannelInfo"))
    return tuple(
        Optics(
            *_objective(settings),
            positive(one.get("EmissionWavelength")),
            mode="widefield" if one.get("ContrastingMethodName") == "FLUO" else "transmitted light",
        )
        for one in channels * (len(channels) == count)
    )


def _confocal(main: Any, own: Any) -> Iterator[tuple[str, Optics]]:
    # Other branches, such as PreLambdaSpectro, keep settings that were not in use.
    listed = (band for part in (main, own) for band in part.iterfind("Spectro/MultiBand"))
    bands = {band.get("Channel"): band for band in listed}
    lines = own.iterfind("AotfList/Aotf/LaserLineSetting")
    lit = (one for one in lines if positive(one.get("IntensityDev")))
    lasers = [float(one.get("LaserLine")) for one in lit]
    airy = positive(own.get("PinholeAiry") or main.get("PinholeAiry"))
    reference = positive(main.get("EmissionWavelengthForPinholeAiryCalculation")) or 580
    for detector in own.iterfind("DetectorList/Detector[@IsActive='1']"):
        if (band := bands.get(detector.get("Channel"))) is None:
            yield "", Optics(*_objective(main), mode="transmitted or non-descanned light")
            continue
        low, high = (float(band.get(f"{side}World")) for side in ("Left", "Right"))
        # A dye shines most near the short end of the band that is opened for it.
        emission = min(math.sqrt(low * high), low + 30)
        laser = max((line for line in lasers if line < low), default=None)
        pinhole = airy and round(airy * reference / emission, 3)
        mode = "STED" if own.get("IsSTEDActive") == "1" else "confocal"
        optics = Optics(*_objective(main), round(emission), laser, pinhole, mode)
        yield band.get("DyeName", "").rpartition("/")[2], optics
