"""OME-TIFF's XML: what it says of an image, the files that share it, and its copy for a result."""

import html
import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

import numpy as np

from mfoe._util.extras import require
from mfoe.files.checks import Refusal
from mfoe.files.image import Metadata, Optics
from mfoe.files.optics import IMMERSIONS, MODES, OPEN, in_airy_units, of_mode
from mfoe.files.units import MILLIMETRES, millimetres, seconds

TYPES = {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")} | {
    "bool": "bit",
    "float32": "float",
    "float64": "double",
    "complex64": "complex",
    "complex128": "double-complex",
}


@dataclass(frozen=True)
class OmeSource:
    """The description that a stack was read with."""

    xml: str
    images: tuple[int, ...]  #: which of its images were read
    shape: tuple[int, ...]  #: of their pixels, with any samples last


def open_set(path: Path) -> Any:
    """Open a TIFF file, under the description of its whole set where another file holds that."""
    tifffile = require("tifffile", "io")
    with tifffile.TiffFile(path) as file:
        xml = file.ome_metadata or ""
    keeper = _keeper(path, xml)
    if keeper is None or not keeper.is_file():
        return tifffile.TiffFile(path)
    if keeper.suffix.lower() in (".tif", ".tiff"):
        return tifffile.TiffFile(keeper)
    return tifffile.TiffFile(path, omexml=keeper.read_text("utf-8"))


def check_set(path: Path, xml: str) -> tuple[str, ...]:
    """Refuse a set of files that is not whole, and return a note if there is one."""
    others = _others(path, xml)
    if missing := [other.name for other in others if not other.is_file()]:
        raise Refusal(
            f"is part of an OME set that lacks {len(missing)} of its files, such as {missing[0]}; "
            "put them beside it, under their first names"
        )
    if keeper := _keeper(path, xml):
        return (f"the input's OME description is in {keeper.name}, which is missing",)
    count = len({path, *others})
    return (f"the {count} files of the input's OME set were read as one",) * (count > 1)


def set_of(path: Path) -> list[Path]:
    """Return the files that hold the description and the pixels of this one's set."""
    own = _description(path)
    keeper = _keeper(path, own)
    return [keeper, *_others(path, _description(keeper))] if keeper else [*_others(path, own)]


def without_repeats(paths: Sequence[Path]) -> list[Path]:
    """Keep one file of each set, since any of them is read as the whole."""
    kept: list[Path] = []
    claimed: dict[Path, str] = {}
    for path in paths:
        own = _description(path)
        # A file of the same name may have come from elsewhere.
        if path in claimed and _identity(own) in (claimed[path], None):
            continue
        kept.append(path)
        keeper = _keeper(path, own)
        xml = _description(keeper) if keeper else own
        claimed |= _others(path, xml) | ({keeper: _identity(xml) or ""} if keeper else {})
    return kept


def describe(metadata: Metadata, xml: str, series: Sequence[int], count: int) -> Metadata:
    """Add what the XML says of some of a file's `count` series."""
    try:
        images = _find(minidom.parseString(xml), "Image")
    except ExpatError:
        return replace(metadata, notes=(*metadata.notes, "the input's OME description is damaged"))
    stored = [index for index, image in enumerate(images) if _find(image, "TiffData")]
    if not stored:
        return metadata
    chosen = tuple(stored[index] for index in series) if len(stored) == count else ()
    pixels = _find(images[(chosen or stored)[0]], "Pixels")[0]

    def quantity(name: str, convert: Any, usual: str) -> float | None:
        unit = pixels.getAttribute(f"{name}Unit") or usual
        return convert(float(pixels.getAttribute(name) or 0), unit)

    down, across, apart = (quantity(f"PhysicalSize{axis}", millimetres, "um") for axis in "YXZ")
    names = tuple(channel.getAttribute("Name") for channel in _find(pixels, "Channel"))
    optics = tuple(_optics(channel) for channel in _find(pixels, "Channel"))
    return replace(
        metadata,
        optics=optics if any(one.na or one.wavelength for one in optics) else None,
        spacing=(down, across) if down and across else metadata.spacing,
        slice_spacing=apart,
        interval=quantity("TimeIncrement", seconds, "s"),
        channels=names if any(names) else None,
        native={**metadata.native, "ome": OmeSource(xml, chosen, ())},
    )


def rewritten(source: OmeSource, dtype: np.dtype[Any], pages: int) -> bytes:
    """Return the XML for one file that holds the images in turn, in `pages` pages each."""
    document = minidom.parseString(source.xml)
    document.documentElement.setAttribute("UUID", uuid.uuid4().urn)  # type: ignore[union-attr]
    for index, image in enumerate(_find(document, "Image")):
        if index not in source.images:
            references = _find(document, "ImageRef")
            name = image.getAttribute("ID")
            _remove([image, *(one for one in references if one.getAttribute("ID") == name)])
            continue
        pixels = _find(image, "Pixels")[0]
        place, *rest = _find(pixels, "TiffData")
        data = document.createElementNS(place.namespaceURI, place.tagName)
        data.setAttribute("IFD", str(pages * source.images.index(index)))
        data.setAttribute("PlaneCount", str(pages))
        pixels.replaceChild(data, place)
        _remove([*rest, *_find(pixels, "HashSHA1")])
        pixels.setAttribute("Type", TYPES[dtype.name])
        # A restored value may need a bit more than the camera had.
        for name in "BigEndian", "Interleaved", "SignificantBits":
            if pixels.hasAttribute(name):
                pixels.removeAttribute(name)
    return document.toxml("utf-8")


def composed(metadata: Metadata, axes: str, shape: Sequence[int], dtype: np.dtype[Any]) -> bytes:
    """Return new XML, for pixels with these of the axes TZCYXS, after any axis R of positions."""
    positions = shape[0] if axes[0] == "R" else 1
    axes, shape = axes.lstrip("R"), tuple(shape[axes[0] == "R" :])
    sides = zip("YXZ", (*(metadata.spacing or (None, None)), metadata.slice_spacing), strict=True)
    entries: dict[str, Any] = {
        f"PhysicalSize{axis}": float(f"{1000 * side:.12g}") for axis, side in sides if side
    }
    if metadata.interval:
        entries["TimeIncrement"] = metadata.interval
    sizes = dict(zip(axes, shape, strict=True))
    if len(metadata.channels or ()) == sizes.get("C", 1):
        entries["Channel"] = {"Name": list(metadata.channels or ())}
    pages = int(np.prod(shape[: axes.index("Y")]))
    description = require("tifffile", "io").OmeXml()
    for _ in range(positions):
        stored = pages, 1, 1, sizes["Y"], sizes["X"], sizes.get("S", 1)
        description.addimage(dtype, shape, stored, axes=axes, **entries)
    document = minidom.parseString(description.tostring(declaration=True))
    if metadata.optics and len(metadata.optics) == sizes.get("C", 1):
        _add_optics(document, metadata.optics)
    return document.toxml("utf-8")


def _optics(channel: Any) -> Optics:
    def number(node: Any, name: str, unit: str | None = None) -> float | None:
        value = float((node and node.getAttribute(name)) or 0)
        if unit and value:
            value = millimetres(value, node.getAttribute(f"{name}Unit") or unit) or 0
            value = round(value / MILLIMETRES[unit], 9)
        return value if value > 0 else None

    settings = next(iter(_find(channel.parentNode.parentNode, "ObjectiveSettings")), None)
    lenses = _find(channel.ownerDocument, "Objective")
    lenses = [
        one
        for one in lenses
        if not settings or one.getAttribute("ID") == settings.getAttribute("ID")
    ]
    lens = lenses[0] if len(lenses) == 1 else None
    optics = Optics(
        number(lens, "LensNA"),
        number(settings, "RefractiveIndex")
        or IMMERSIONS.get(lens.getAttribute("Immersion") if lens else ""),
        number(channel, "EmissionWavelength", "nm"),
        number(channel, "ExcitationWavelength", "nm"),
    )
    sizes = number(channel, "PinholeSize", "um"), number(lens, "NominalMagnification")
    optics = replace(optics, pinhole=in_airy_units(*sizes, optics))
    return of_mode(optics, *map(channel.getAttribute, ("AcquisitionMode", "ContrastMethod")))


def _add_optics(document: Any, optics: Sequence[Optics | None]) -> None:
    """Describe an objective of no stated magnification, so a pinhole has its size in the sample."""

    def element(name: str, **values: Any) -> Any:
        return filled(document.createElementNS(document.documentElement.namespaceURI, name), values)

    def filled(node: Any, values: dict[str, Any]) -> Any:
        for key, value in values.items():
            if value:
                node.setAttribute(key, str(value))
        return node

    first, images = next(filter(None, optics)), _find(document, "Image")
    instrument = element("Instrument", ID="Instrument:0")
    instrument.appendChild(element("Objective", ID="Objective:0", LensNA=first.na))
    document.documentElement.insertBefore(instrument, images[0])
    for image in images:
        pixels = _find(image, "Pixels")[0]
        image.insertBefore(element("InstrumentRef", ID="Instrument:0"), pixels)
        settings = element("ObjectiveSettings", ID="Objective:0", RefractiveIndex=first.index)
        image.insertBefore(settings, pixels)
        for channel, one in zip(_find(pixels, "Channel"), optics, strict=True):
            one = one or Optics()
            mode = next((name for name in MODES if MODES[name] == one.mode), one.mode and "Other")
            airy = 1.22e-3 * one.wavelength / one.na if one.wavelength and one.na else 0
            values = {"EmissionWavelength": one.wavelength, "ExcitationWavelength": one.excitation}
            filled(
                channel,
                values
                | {"AcquisitionMode": mode, "PinholeSize": airy * min(one.pinhole or 0, OPEN)},
            )


def _find(node: Any, name: str) -> list[Any]:
    root = getattr(node, "documentElement", node)
    return list(node.getElementsByTagNameNS(root.namespaceURI, name))


def _remove(nodes: Sequence[Any]) -> None:
    for node in nodes:
        node.parentNode.removeChild(node)


# A set of a thousand files has a thousand long descriptions, so these search and do not parse.
def _attribute(xml: str, element: str, name: str) -> str | None:
    found = re.search(rf"<(?:\w+:)?{element}\s(?:[^>]*?\s)?{name}=([\"'])(.*?)\1", xml)
    return html.unescape(found[2]) if found else None


def _identity(xml: str) -> str | None:
    return _attribute(xml, "OME", "UUID")


def _keeper(path: Path, xml: str) -> Path | None:
    name = _attribute(xml, "BinaryOnly", "MetadataFile")
    return path.parent / name if name else None


def _others(path: Path, xml: str) -> dict[Path, str]:
    """Return the other files that hold pixels, each with its UUID."""
    links = re.findall(r"<(?:\w+:)?UUID\s+FileName=([\"'])(.*?)\1\s*>\s*([^<\s]*)", xml)
    own = _identity(xml)
    return {path.parent / html.unescape(name): key for _, name, key in links if key != own}


def _description(path: Path) -> str:
    """Return the OME XML of a file, or nothing. What is wrong with it is said when it is read."""
    try:
        if path.suffix.lower() in (".ome", ".xml"):
            return path.read_text("utf-8")
        if path.suffix.lower() in (".tif", ".tiff"):
            with require("tifffile", "io").TiffFile(path) as file:
                return file.ome_metadata or ""
    except Exception:  # tifffile fails in many ways on a damaged file
        return ""
    return ""
