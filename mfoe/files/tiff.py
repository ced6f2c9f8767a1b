"""TIFF, with the stacks and pixel sizes of ImageJ and OME."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files import mask_pages, ome, palettes, tags
from mfoe.files.checks import Refusal, check_size, choose
from mfoe.files.image import (
    Image,
    Metadata,
    as_named,
    full_scale,
    is_from_microscope,
    upright,
    with_alpha,
)
from mfoe.files.output import CheckedFile, pieces
from mfoe.files.units import millimetres, seconds

MIN_IS_WHITE, MIN_IS_BLACK, RGB, PALETTE, CMYK, YCBCR = 0, 1, 2, 3, 5, 6
ORIENTATION, X_RESOLUTION = 274, 282
NO_DATA = 42113  # GDAL's tag for the value of pixels that were not measured
RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
# ImageJ's entries that tifffile derives from the array.
DERIVED = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}
LAYOUT = {"shape", "axes", "truncated"}  # likewise, of tifffile's own
CORNER = 4  # pixels


def read(path: Path, variable: str | None) -> Image:
    """Read the pages as one stack, or the series that `variable` numbers."""
    with _complaints_raised(), ome.open_set(path) as file:
        notes = ome.check_set(path, file.ome_metadata or "")
        images = [one for one in file.series if not one.keyframe.is_mask] or file.series
        series = [one for one in images if not one.keyframe.is_reduced] or images
        if not series:  # the list of pages often comes last
            raise EOFError("it has no page")
        # A stack that was saved a page at a time has a series for each page.
        if variable is not None or len({(one.shape, one.dtype) for one in series}) != 1:
            shapes = {str(index): one.shape for index, one in enumerate(series)}
            series = [series[int(choose(shapes, variable))]]
        first, page = series[0], series[0].keyframe
        check_size((len(series), *first.shape), first.dtype.itemsize)
        if len(series) == 1:
            pixels, axes = first.asarray(), first.axes
        else:
            pixels, axes = np.empty((len(series), *first.shape), first.dtype), first.axes
            axes = ("R" if first.kind == "ome" else "I") + axes
            for index, one in enumerate(series):
                pixels[index] = one.asarray()
        if "S" in axes and page.samplesperpixel > 1:
            pixels, axes = np.moveaxis(pixels, axes.index("S"), -1), axes.replace("S", "") + "S"
        metadata = replace(_metadata(file, page, axes), notes=notes)
        metadata = _with_tags(metadata, file, series, len(images) - len(series))
        if (hidden := mask_pages.read(file, series)) is None and NO_DATA not in page.tags:
            metadata = _with_empty_corner(metadata, pixels, axes)
        orientation = page.tags.valueof(ORIENTATION, 1)
        if file.is_ome:
            metadata = _with_ome(metadata, file, series, pixels.shape if orientation < 5 else ())
        image = _interpret(pixels, page, metadata)
        image = image if hidden is None else mask_pages.apply_mask(image, hidden)
        # A palette adds an axis of samples, and alpha alone leaves none.
        axes = image.metadata.native.get("axes", "").removesuffix("S")
        axes += "S" * (image.channel_axis is not None)
        if len(axes) == image.pixels.ndim and set(axes) & set("RTZC"):
            image = replace(image, metadata=replace(image.metadata, axes=axes))
        return upright(image, orientation)


def write(path: Path, image: Image) -> list[str]:
    """Write one page for each plane, in the dialect that was read."""
    image, stack = as_named(image)
    pixels, metadata = with_alpha(image), image.metadata
    native, colour = metadata.native, image.channel_axis is not None
    options: dict[str, Any] = {
        "photometric": RGB if colour else MIN_IS_WHITE if metadata.inverted else MIN_IS_BLACK,
        "iccprofile": metadata.profile,
    }
    if image.alpha is not None:
        options |= {"extrasamples": [native.get("alpha", 2)], "planarconfig": "contig"}
    if image.full_scale and pixels.dtype.kind == "u" and _bits(image) < 8 * pixels.itemsize:
        options["bitspersample"] = _bits(image)
    own, notes = native.get("tags", []), []
    if tags.is_on_a_map(own) and native["sides"] != pixels.shape[len(stack) :][:2]:
        own = [tag for tag in own if tag[0] not in tags.GEO]
        notes.append("the place on the map was left out, since it is for another shape")
    if metadata.padding is not None:
        own = [*own, (NO_DATA, "s", 0, f"{metadata.padding:.17g}", True)]
    if "resolution" in native:
        options["resolution"], options["resolutionunit"] = native["resolution"]
    elif metadata.spacing:
        options["resolution"] = [10 / side for side in metadata.spacing[::-1]]
        options["resolutionunit"] = "centimeter"
    plain = len(native.get("axes", "")) != pixels.ndim
    if "imagej" in native and not plain and pixels.dtype.char in ("B" if colour else "BHhf"):
        options |= {"imagej": True, "metadata": {**native["imagej"], "axes": native["axes"]}}
        if pixels.dtype == np.uint8 and native["colormap"] is not None:
            options |= {"photometric": PALETTE, "colormap": native["colormap"]}
    elif description := _ome_description(path, image, stack, pixels):
        options |= {"ome": False, "metadata": None, "description": description}
    elif "imagej" in native and metadata.spacing:  # the unit was in ImageJ's description
        rest = {key: native[key] for key in native if key not in ("imagej", "resolution")}
        notes = write(path, replace(image, metadata=replace(metadata, native=rest)))
        return [*notes, f"ImageJ's description cannot be kept with {pixels.dtype} on these axes"]
    else:
        options |= {"ome": False, "metadata": native.get("shaped", {})}
    described = "imagej" in options or "description" in options
    options |= tags.as_options(own, described)
    # Beyond 4 GiB, ImageJ has a layout of its own.
    options["bigtiff"] = pixels.nbytes > 2**32 - 2**25 and "imagej" not in options
    with CheckedFile(path) as file:
        require("tifffile", "io").imwrite(file, **_content(pixels, options), **options)
    if described:
        return notes
    if "ome" in native or _wants_ome(path, metadata):
        notes.append(
            f"OME cannot describe these axes of {pixels.dtype}, so a plain TIFF was written"
        )
        return notes
    note = "plain TIFF cannot keep the distance between slices; end the name in .ome.tif for that"
    return notes + [note] * bool(metadata.slice_spacing and stack)


def _wants_ome(path: Path, metadata: Metadata) -> bool:
    described = is_from_microscope(metadata) or metadata.channels or metadata.optics
    return bool(".ome." in path.name.lower() or described)


def _ome_description(path: Path, image: Image, stack: str, pixels: Host) -> bytes | None:
    """Return the XML that was read, brought up to date, or new XML where that is called for."""
    source = image.metadata.native.get("ome")
    if pixels.dtype.name not in ome.TYPES or not (source or _wants_ome(path, image.metadata)):
        return None
    if source and source.images and source.shape == pixels.shape:
        return ome.rewritten(
            source, pixels.dtype, math.prod(image.stack_shape) // len(source.images)
        )
    # Axes without a name are slices, then times. OME has none but these and channels.
    free = [letter for letter in "CTZ" if letter not in stack]
    names = [one if one in "RTZC" else (free or ["Q"]).pop() for one in reversed(stack)]
    axes = "".join(reversed(names)) + "YX" + "S" * (pixels.ndim > len(stack) + 2)
    if "Q" in axes or "R" in axes[1:]:
        return None
    return ome.composed(image.metadata, axes, pixels.shape, pixels.dtype)


def _with_tags(metadata: Metadata, file: Any, series: list[Any], others: int) -> Metadata:
    own, lost = tags.of(file, series[0])
    page = series[0].keyframe
    native = {**metadata.native, "tags": own, "sides": (page.imagelength, page.imagewidth)}
    if series[0].kind == "shaped":
        entries = file.shaped_metadata[0]
        native["shaped"] = {key: entries[key] for key in entries if key not in LAYOUT}
    lost += (f"{others} other series",) * bool(others)
    lost += ("the pyramid's smaller levels",) * (len(series[0].levels) > 1 and not file.is_ome)
    return replace(metadata, native=native, left_out=lost)


def _with_empty_corner(metadata: Metadata, pixels: Host, axes: str) -> Metadata:
    if tags.is_on_a_map(metadata.native["tags"]) and _has_empty_corner(pixels, axes):
        note = "the map has no no-data value but a corner of zeros, so 0 is taken for that"
        return replace(metadata, padding=0.0, notes=(*metadata.notes, note))
    return metadata


def _has_empty_corner(pixels: Host, axes: str) -> bool:
    """Tell a swath that is turned onto a map's grid."""
    planes = np.moveaxis(pixels, (axes.index("Y"), axes.index("X")), (0, 1))
    ends = slice(CORNER), slice(-CORNER, None)
    return any(not planes[rows, columns].any() for rows in ends for columns in ends)


def _with_ome(metadata: Metadata, file: Any, series: list[Any], shape: tuple[int, ...]) -> Metadata:
    """Add OME's description. It is written back only with pixels of this shape, in its order."""
    numbers = [index for index, one in enumerate(file.series) if any(one is s for s in series)]
    metadata = ome.describe(metadata, file.ome_metadata, numbers, len(file.series))
    if any(len(one.levels) > 1 for one in series):
        metadata = replace(metadata, notes=(*metadata.notes, "the input's pyramid was left out"))
    if series[0].kind != "ome" or "ome" not in metadata.native:
        return metadata
    source = replace(metadata.native["ome"], shape=shape)
    return replace(metadata, native={**metadata.native, "ome": source})


def _content(pixels: Host, options: dict[str, Any]) -> dict[str, Any]:
    """Hand over the pixels in pieces, of which tifffile would otherwise copy the whole."""
    if pixels.dtype == bool or "bitspersample" in options:  # which it has to pack
        return {"data": pixels}
    data = (pixels[piece].tobytes() for piece in pieces(pixels.shape))
    return {"data": data, "shape": pixels.shape, "dtype": pixels.dtype}


def _bits(image: Image) -> int:
    return int(image.full_scale or 0).bit_length()


def _interpret(pixels: Host, page: Any, metadata: Metadata) -> Image:
    """Tell colour, alpha and further samples apart."""
    top = 2.0**page.bitspersample - 1 if pixels.dtype.kind == "u" else full_scale(pixels.dtype)
    kind, samples, alpha = page.photometric, page.samplesperpixel, None
    if kind == PALETTE and "imagej" not in metadata.native:  # ImageJ's palettes only tint values
        colours = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        shown, notes = palettes.apply_palette(pixels, colours.astype(np.uint8))
        metadata = replace(metadata, notes=(*metadata.notes, *notes))
        return Image(shown, -1 if shown.ndim > pixels.ndim else None, None, 255.0, None, metadata)
    if len(page.extrasamples) == 1 and (page.extrasamples[0] or kind == RGB):
        pixels, alpha = pixels[..., 0] if samples == 2 else pixels[..., :-1], pixels[..., -1]
        samples -= 1
    if kind == CMYK and samples == 4 and top:
        pixels = np.rint((top - pixels[..., :3]) * (1 - pixels[..., 3:] / top)).astype(pixels.dtype)
        metadata = replace(
            metadata, profile=None, notes=(*metadata.notes, "CMYK was converted to RGB")
        )
        kind, samples = RGB, 3
    if kind == YCBCR and page.compression in (6, 7):  # JPEG's decoder gives RGB
        kind = RGB
    if kind not in (MIN_IS_WHITE, MIN_IS_BLACK, RGB, PALETTE):
        raise Refusal(f"has the colour space {getattr(kind, 'name', kind)}; save it as grey or RGB")
    if samples == 1 or (kind == RGB and samples == 3):
        return Image(pixels, -1 if samples == 3 else None, alpha, top, metadata=metadata)
    # Other samples, such as a satellite's bands, are a stack.
    pixels = np.moveaxis(pixels if alpha is None else np.dstack([pixels, alpha]), -1, -3)
    native = {key: value for key, value in metadata.native.items() if key != "axes"}
    return Image(pixels, full_scale=top, metadata=replace(metadata, native=native))


def _metadata(file: Any, page: Any, axes: str) -> Metadata:
    native: dict[str, Any] = {"axes": axes}
    unit, spacing = RESOLUTION_UNITS.get(page.resolutionunit), None
    apart = interval = None
    if page.extrasamples:
        native["alpha"] = page.extrasamples[0]
    if file.is_imagej and not set(axes) - set("TZCYXS"):
        entries = file.imagej_metadata
        native["imagej"] = {key: entries[key] for key in entries if key not in DERIVED}
        native["colormap"] = page.colormap
        unit = entries.get("unit", unit)
        # ImageJ leaves out a step of exactly 1, which a stack with a unit therefore has.
        step = entries.get("spacing", 1 if "unit" in entries and "Z" in axes else None)
        apart = millimetres(step and abs(step), entries.get("zunit", unit))
        interval = seconds(entries.get("finterval"), entries.get("tunit", "s"))
    if X_RESOLUTION in page.tags and min(page.resolution) > 0:
        across, down = page.resolution
        turned = page.tags.valueof(ORIENTATION, 1) > 4
        native["resolution"] = (down, across) if turned else (across, down), page.resolutionunit
        if side := millimetres(1, unit):
            spacing = side / down, side / across
    return Metadata(
        "TIFF",
        spacing=spacing,
        inverted=page.photometric == MIN_IS_WHITE,
        profile=page.iccprofile,
        native=native,
        padding=_padding(page),
        slice_spacing=apart,
        interval=interval,
    )


def _padding(page: Any) -> float | None:
    try:
        value = float(page.tags.valueof(NO_DATA, ""))
    except ValueError:
        return None
    # The tag is a decimal, which has to equal the pixels that it marks.
    if page.dtype.kind == "f":
        return float(page.dtype.type(value))
    return value if np.isfinite(value) else None


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """Fail where tifffile logs that pages are lost, and would go on with the rest."""
    complaints = []

    def collect(record: logging.LogRecord) -> bool:
        if re.search("page offset|first page|corrupt|missing|failed to re", record.getMessage()):
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if complaints:
        raise EOFError(complaints[0])
