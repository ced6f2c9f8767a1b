"""OME-Zarr's attributes, in versions 0.4 and 0.5: axes, scales, channels and the pyramid."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array
from mfoe.files.checks import Refusal, describe
from mfoe.files.image import Image, Metadata, as_named, with_alpha
from mfoe.files.units import millimetres, seconds

KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
SMALLEST = 512  # a new pyramid is halved until its sides are at most this
COLOURS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}


@dataclass(frozen=True)
class Pyramid:
    """An image's group: its attributes, and its arrays from the largest to the smallest."""

    attributes: dict[str, Any]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def zarr_format(self) -> int:
        """3 for version 0.5, and 2 for those before."""
        return 3 if "ome" in self.attributes else 2

    @property
    def entry(self) -> dict[str, Any]:
        """The one item of ``multiscales``."""
        return multiscales(self.attributes)[0]

    def scale(self, level: int) -> np.ndarray:
        """Return the size of a level's voxel along each axis, in that axis's unit."""
        scale = np.ones(len(self.shapes[0]))
        for owner in self.entry["datasets"][level], self.entry:
            for step in owner.get("coordinateTransformations") or []:
                scale *= step.get("scale", 1)
        return scale

    def factors(self, level: int) -> np.ndarray:
        """Return how many voxels of the level before make one of this, along each axis."""
        before, after = np.array(self.shapes[level - 1 : level + 1])
        stated = self.scale(level) / self.scale(level - 1)
        stated = np.where(np.isclose(stated, np.rint(stated)), np.rint(stated), stated)
        return np.where(abs(before / stated - after) < 1, stated, before / after)


def multiscales(attributes: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the pyramids that a group's attributes describe."""
    return _block(attributes).get("multiscales") or []


def described(group: Any, level: int, name: str | None) -> Metadata:
    """Return the metadata of an image's group, read from this level of its pyramid on."""
    attributes = deepcopy(dict(group.attrs))
    block = _block(attributes)
    del block["multiscales"][1:], block["multiscales"][0]["datasets"][:level]
    entry = block["multiscales"][0]
    version = str(block.get("version") or entry.get("version") or "0.4")
    if version not in ("0.1", "0.2", "0.3", "0.4", "0.5"):
        return Metadata("Zarr", name, notes=(f"OME-Zarr {version} was read as a plain array",))
    paths = [dataset["path"] for dataset in entry["datasets"]]
    if absent := [path for path in paths if path not in group]:
        raise Refusal(f"lacks the level '{absent[0]}' of its pyramid; copy it again")
    pyramid = Pyramid(attributes, tuple(group[path].shape for path in paths))
    usual = [{"name": letter.lower(), "type": kind} for letter, kind in KINDS.items()]
    axes = entry.get("axes") or usual  # before 0.3 there were always five, and in 0.3 only names
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in axes]
    by_kind = {"time": "T", "channel": "C", "space": "Z"}
    kinds = [axis.get("type") or KINDS.get(axis["name"].upper(), "") for axis in axes]
    letters = "".join(by_kind.get(kind, "Q") for kind in kinds[:-2]) + "YX"
    units = (axis.get("unit") for axis in axes)
    steps = dict(zip(letters, zip(pyramid.scale(0).tolist(), units, strict=True), strict=True))
    down, across, apart = (millimetres(*steps.get(letter, (None, None))) for letter in "YXZ")
    names = tuple(one.get("label") or "" for one in block.get("omero", {}).get("channels", []))
    return Metadata(
        "Zarr",
        name,
        (down, across) if down and across else None,
        native={"pyramid": pyramid} if version >= "0.4" else {},
        notes=("the input's label images were left out",) * ("labels" in group),
        slice_spacing=apart,
        axes=letters,
        channels=names if any(names) else None,
        interval=seconds(*steps.get("T", (None, None))),
    )


def kept(image: Image) -> Pyramid | None:
    """Return the pyramid that the image was read from, if that still describes it."""
    pyramid = image.metadata.native.get("pyramid")
    if not isinstance(pyramid, Pyramid) or pyramid.shapes[0] != image.pixels.shape:
        return None
    pyramid = deepcopy(pyramid)
    pyramid.entry.pop("metadata", None)  # which tells how the old levels were made
    pyramid.entry["type"] = "mean"
    for level, dataset in enumerate(pyramid.entry["datasets"]):
        dataset["path"] = str(level)
    return pyramid


def letters_for(image: Image) -> str:
    """Name the axes of `planes` as OME-Zarr can. Those without a name are slices, then times."""
    image, stack = as_named(image)
    samples = "C" * (image.channel_axis is not None or image.alpha is not None)
    free = [letter for letter in "CTZ" if letter not in stack + samples]
    if "R" in stack:
        raise ValueError("OME-Zarr holds one position; name one, as in FILE:0, or write a .tif")
    names = [one if one in KINDS else (free or ["C"]).pop() for one in reversed(stack)]
    letters = "".join(reversed(names)) + "YX" + samples
    if len(set(letters)) < len(letters):
        raise ValueError(
            f"OME-Zarr has one axis each of times, channels and slices, which cannot hold "
            f"{describe(image.planes.shape)} values; write a .tif, or a .zarr without .ome"
        )
    return letters


def composed(image: Image) -> tuple[Array, Pyramid]:
    """Return the pixels in OME-Zarr's order, and a new pyramid of version 0.5 for them."""
    metadata, letters = image.metadata, letters_for(image)
    order = [letter for letter in KINDS if letter in letters]
    pixels = with_alpha(as_named(image)[0]).transpose([letters.index(one) for one in order])
    sides = zip("YXZ", (*(metadata.spacing or (None, None)), metadata.slice_spacing), strict=True)
    steps = {axis: (float(f"{1000 * side:.12g}"), "micrometer") for axis, side in sides if side}
    steps |= {"T": (metadata.interval, "second")} if metadata.interval else {}
    axes = [
        {"name": one.lower(), "type": KINDS[one]}
        | ({"unit": steps[one][1]} if one in steps else {})
        for one in order
    ]
    shapes = [tuple(pixels.shape)]
    while max(shapes[-1][-2:]) > SMALLEST and min(shapes[-1][-2:]) > 1:
        shapes.append((*shapes[-1][:-2], *(side // 2 for side in shapes[-1][-2:])))
    first, datasets = np.array([steps.get(one, [1.0])[0] for one in order]), []
    for level in range(len(shapes)):
        scale = first * [2**level if one in "YX" else 1 for one in order]
        moves = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": ((scale - first) / 2).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": moves})
    entry = {"axes": axes, "datasets": datasets, "type": "mean"}
    block: dict[str, Any] = {"version": "0.5", "multiscales": [entry]}
    colour = letters[-1] == "C" and image.channel_axis is not None
    names = [*COLOURS, *["alpha"] * (image.alpha is not None)] if colour else metadata.channels
    if names and len(names) == (pixels.shape[order.index("C")] if "C" in order else 1):
        top = image.full_scale or 1.0
        window = {"min": 0.0, "max": top, "start": 0.0, "end": top}
        channels = [
            {"label": n, "color": COLOURS.get(n, "FFFFFF"), "window": window} for n in names
        ]
        block["omero"] = {"channels": channels}
    return pixels, Pyramid({"ome": block}, tuple(shapes))


def with_windows(pyramid: Pyramid, smallest: Array) -> Pyramid:
    """Set a new pyramid's display ranges to the values of its smallest level."""
    pyramid = replace(pyramid, attributes=deepcopy(pyramid.attributes))
    channels = _block(pyramid.attributes).get("omero", {}).get("channels", [])
    names = [axis["name"] for axis in pyramid.entry["axes"]]
    planes = np.moveaxis(smallest, names.index("c"), 0) if "c" in names else smallest[None]
    for channel, values in zip(channels, planes, strict=False):
        known = np.asarray(values.real).ravel()
        low, high = float(np.fmin.reduce(known)), float(np.fmax.reduce(known))
        if np.isfinite([low, high]).all():
            ends = min(low, 0.0), max(high, channel["window"]["max"])
            channel["window"] = {"min": ends[0], "max": ends[1], "start": low, "end": high}
    return pyramid


def _block(attributes: Mapping[str, Any]) -> Any:
    return attributes.get("ome", attributes)
