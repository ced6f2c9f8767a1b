"""Zeiss's CZI, through pylibCZIrw, which lays a scene's tiles side by side."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files.checks import Refusal
from mfoe.files.image import Image, Optics
from mfoe.files.optics import IMMERSIONS, of_mode
from mfoe.files.scenes import Scene, image_of, positive

TYPES = {
    **dict.fromkeys(["Gray8", "Bgr24"], "uint8"),
    **dict.fromkeys(["Gray16", "Bgr48"], "uint16"),
    **dict.fromkeys(["Gray32Float", "Bgr96Float"], "float32"),
}
OTHER_AXES = {"R": "rotations", "I": "illuminations", "H": "phases", "V": "views", "B": "blocks"}


def read(path: Path, variable: str | None) -> Image:
    """Open the scenes, or the one that `variable` names."""
    path = path.resolve()
    with _library().open_czi(str(path)) as file:
        sides = {name: stop - start for name, (start, stop) in file.total_bounding_box.items()}
        places = file.scenes_bounding_rectangle_no_pyramid
        places = places or {None: file.total_bounding_rectangle_no_pyramid}
        types, xml = set(file.pixel_types.values()), file.raw_metadata
    if len(colour := {name.startswith("Bgr") for name in types}) > 1:
        raise Refusal("mixes grey and colour channels; export them apart")
    root = ElementTree.fromstring(xml or "<none/>")
    image = root.find("Metadata/Information/Image")
    image = ElementTree.Element("none") if image is None else image
    others = [name for name in OTHER_AXES if sides.get(name, 1) > 1]
    axes = [*others, "T", "C", "Z"]
    channels = image.findall("Dimensions/Channels/Channel")
    channels = channels if len(channels) == sides["C"] else []
    z, y, x = (
        positive(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value"), 1e3)
        for axis in "ZYX"
    )
    names = {one.get("Index"): one.get("Name") for one in image.iterfind("Dimensions/S/Scenes/*")}
    model = Scene(
        "",
        "Q" * len(others) + "TCZ",
        tuple(sides[axis] for axis in axes),
        (3,) * colour.pop(),
        np.result_type(*(TYPES[name] for name in types)),
        list,  # type: ignore[arg-type]
        (z, y, x),
        _interval(image),
        tuple(channel.get("Name", "") for channel in channels),
        tuple(_optics(root, image, channel) for channel in channels),
        tuple(f"the {OTHER_AXES[name]} are a stack, which OME has no name for" for name in others),
    )
    scenes = [
        replace(
            model,
            name=names.get(str(number)) or "",
            plane=(place.h, place.w, *model.plane),
            load=partial(_planes, path, axes, number, tuple(place)),
        )
        for number, place in places.items()
    ]
    return image_of(path, "CZI", scenes, variable)


def _library() -> Any:
    return require("pylibCZIrw.czi", "instruments")


def _planes(
    path: Path,
    axes: Sequence[str],
    scene: int | None,
    place: tuple[int, ...],
    indices: Sequence[tuple[int, ...]],
) -> Iterator[Host]:
    with _library().open_czi(str(path)) as file:
        for index in indices:
            plane = file.read(place, dict(zip(axes, index, strict=True)), scene)
            yield plane[..., 0] if plane.shape[-1] == 1 else plane[..., ::-1]


def _interval(image: Any) -> float | None:
    times = image.findtext("Dimensions/T/Positions/List/Offsets", "").split()
    if len(times) > 1:
        return positive(np.median(np.diff(np.array(times, float))))
    return positive(image.findtext("Dimensions/T/Positions/Interval/Increment"))


def _optics(root: Any, image: Any, channel: Any) -> Optics | None:
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    used = [one.get("Id") for one in image.iterfind("ObjectiveSettings/ObjectiveRef")]
    objectives = [one for one in objectives if one.get("Id") in used] or objectives
    if len(objectives) != 1:
        return None
    objective = objectives[0]
    index = positive(image.findtext("ObjectiveSettings/RefractiveIndex"))
    index = index or positive(objective.findtext("ImmersionRefractiveIndex"))
    optics = Optics(
        positive(objective.findtext("LensNA")),
        index or IMMERSIONS.get(objective.findtext("Immersion", "")),
        positive(channel.findtext("EmissionWavelength")),
        positive(channel.findtext("ExcitationWavelength")),
        positive(channel.findtext("PinholeSizeAiry")),
    )
    kinds = (channel.findtext(name, "") for name in ("AcquisitionMode", "ContrastMethod"))
    optics = of_mode(optics, *kinds)
    airyscan = "airyscan" in channel.findtext("ChannelType", "").lower()
    return replace(optics, mode="Airyscan") if airyscan else optics
