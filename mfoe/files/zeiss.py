"""Zeiss's CZI, through pylibCZIrw, which lays a scene's tiles side by side."""

import math
from collections import Counter, defaultdict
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
AXES = (*OTHER_AXES, "T", "C", "Z")

Box = tuple[int, int, int, int]  # left, top, width and height
#: The pixel type and the tiles at each place along `AXES` that has any.
Blocks = dict[tuple[int, ...], tuple[str, list[Box]]]


def read(path: Path, variable: str | None) -> Image:
    """Open the scenes, or the one that `variable` names."""
    path = path.resolve()
    blocks: dict[int | None, Blocks] = defaultdict(dict)

    def note(number: int, block: Any) -> bool:
        at, box = block.coordinate.to_dict(), block.logicalRect
        if block.physicalSize.w >= box.w:  # not a smaller level of a pyramid
            index = tuple(at.get(axis, 0) for axis in AXES)
            _, tiles = blocks[at.get("S")].setdefault(index, (block.pixelType.name, []))
            tiles.append((box.x, box.y, box.w, box.h))
        return True

    with _library().open_czi(str(path)) as file:
        # Scenes may differ in depth, and their numbers may skip, as may a subset's planes.
        file.enumerate_subblocks(note)
        root = ElementTree.fromstring(file.raw_metadata or "<none/>")
    scenes = [
        _scene(path, root, number, blocks[number])
        for number in sorted(blocks, key=lambda number: number or 0)
    ]
    return image_of(path, "CZI", scenes, variable)


def _library() -> Any:
    return require("pylibCZIrw.czi", "instruments")


def _scene(path: Path, root: Any, number: int | None, blocks: Blocks) -> Scene:
    types, layouts = (
        {kind for kind, _ in blocks.values()},
        Counter(tuple(t) for _, t in blocks.values()),
    )
    boxes = np.concatenate(list(layouts))
    (left, top), (right, bottom) = boxes[:, :2].min(0), (boxes[:, :2] + boxes[:, 2:]).max(0)
    place = int(left), int(top), int(right - left), int(bottom - top)
    if not types <= set(TYPES) or len({name[:3] for name in types}) > 1:
        raise Refusal(f"has pixels of {' and '.join(sorted(types))}; export it as OME-TIFF")
    kind = max(types, key=lambda name: np.dtype(TYPES[name]).itemsize)
    spans = {
        axis: range(min(at), max(at) + 1)
        for axis, at in zip(AXES, zip(*blocks, strict=True), strict=True)
    }
    stack = tuple(map(len, spans.values()))
    image = root.find("Metadata/Information/Image")
    image = ElementTree.Element("none") if image is None else image
    channels = image.findall("Dimensions/Channels/Channel")
    if len(channels) != len(spans["C"]):
        channels = [channels[c] for c in spans["C"]] if len(channels) >= spans["C"].stop else []
    z, y, x = (
        positive(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value"), 1e3)
        for axis in "ZYX"
    )
    named = image.find(f"Dimensions/S/Scenes/Scene[@Index='{number}']")
    notes = [
        f"the {words} are a stack, which OME has no name for"
        for axis, words in OTHER_AXES.items()
        if len(spans[axis]) > 1
    ]
    whole = sum(count for tiles, count in layouts.items() if _covered(place, tiles)[0].all())
    return Scene(
        "" if named is None else named.get("Name", ""),
        "Q" * len(OTHER_AXES) + "TCZ",
        stack,
        (place[3], place[2], *[3] * kind.startswith("Bgr")),
        np.dtype(TYPES[kind]),
        partial(_planes, path, number, place, spans, blocks),
        (z, y, x),
        _interval(image),
        tuple(channel.get("Name", "") for channel in channels),
        tuple(_optics(root, image, channel) for channel in channels),
        tuple(notes),
        math.prod(stack) - whole,
    )


def _planes(
    path: Path,
    scene: int | None,
    place: Box,
    spans: dict[str, range],
    blocks: Blocks,
    indices: Sequence[tuple[int, ...]],
) -> Iterator[Host]:
    with _library().open_czi(str(path)) as file:
        for index in indices:
            at = {axis: spans[axis][i] for axis, i in zip(AXES, index, strict=True)}
            # Each is read in its own type, since libCZI rescales what it converts.
            kind, tiles = blocks.get(tuple(at.values()), (next(iter(blocks.values()))[0], []))
            plane = file.read(place, at, scene, pixel_type=kind)
            cells, heights, widths = _covered(place, tiles)
            if not cells.all():
                taken = cells.repeat(heights, 0).repeat(widths, 1)
                plane = np.where(taken[..., None], plane, np.float32("nan"))
            yield plane[..., 0] if plane.shape[-1] == 1 else plane[..., ::-1]


def _covered(place: Box, tiles: Sequence[Box]) -> tuple[Host, Host, Host]:
    """Cut a scene along all tiles' edges. Return the cells that have a tile, and their sides."""
    boxes = np.array([place, *tiles])
    edges = [np.column_stack([boxes[:, a], boxes[:, a] + boxes[:, a + 2]]) for a in (1, 0)]
    lines = [np.unique(own) for own in edges]
    cells = np.zeros([len(own) - 1 for own in lines], bool)
    spans = [np.searchsorted(cuts, own[1:]) for cuts, own in zip(lines, edges, strict=True)]
    for rows, columns in zip(*spans, strict=True):
        cells[slice(*rows), slice(*columns)] = True
    return cells, np.diff(lines[0]), np.diff(lines[1])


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
