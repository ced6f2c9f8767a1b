"""A TIFF's mask pages and GDAL's mask files, which are zero where nothing was measured."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files import gaps
from mfoe.files.checks import Refusal, Unsupported
from mfoe.files.image import Image


def read(file: Any, series: list[Any]) -> Host | None:
    """Mark what they hide of each page of these series, if any page has a mask."""
    whole = [one for one in file.series if not one.keyframe.is_reduced]
    if not any(one.keyframe.is_mask for one in whole):
        return _from_mask_file(Path(file.filehandle.path), series)
    pages = sorted((page for one in whole for page in one.pages), key=lambda page: page.treeindex)
    masks = {page.offset: mask for page, mask in pairwise(pages) if mask.keyframe.is_mask}
    own = [masks.get(page.offset) for one in series for page in one.pages]
    if all(mask is None for mask in own):
        return None
    hidden = np.zeros((len(own), *series[0].keyframe.shaped[2:4]), bool)
    for plane, mask in zip(hidden, own, strict=True):
        if mask is not None:
            plane[:] = _hidden_by(mask, plane.shape)
    return hidden


def mask_file(path: Path) -> Path | None:
    """Return the file in which GDAL keeps the mask of this one, if there is one."""
    names = (path.with_name(path.name + ending) for ending in (".msk", ".MSK"))
    return next((name for name in names if name.is_file()), None)


def _from_mask_file(path: Path, series: list[Any]) -> Host | None:
    if (name := mask_file(path)) is None:
        return None
    sides, pages = series[0].keyframe.shaped[2:4], sum(len(one.pages) for one in series)
    try:
        with require("tifffile", "io").TiffFile(name) as file:
            return np.broadcast_to(_hidden_by(file.pages.first, sides), (pages, *sides))
    except (ValueError, IndexError) as error:
        raise Refusal(
            f"has a mask beside it, {name.name}, that is damaged or of another size; mend or "
            "remove that"
        ) from error


def _hidden_by(mask: Any, sides: tuple[int, ...]) -> Host:
    if mask.keyframe.shaped[2:4] != sides:
        raise Unsupported("a mask of another size than its image")
    return np.asarray(~mask.asarray().reshape(mask.keyframe.shaped).all(axis=(0, 1, 4)))


def apply_mask(image: Image, hidden: Host) -> Image:
    """Give hidden pixels the no-data value: the file's, an unused end of their range, or NaN."""
    pixels, padding = image.pixels, image.metadata.padding
    if not hidden.any():
        return image
    colour = image.channel_axis is not None
    # Pages come first, and then a page's bands.
    pages = pixels.reshape(len(hidden), -1, *hidden.shape[1:], 3 if colour else 1)
    hidden = np.broadcast_to(hidden[:, None, :, :, None], pages.shape).reshape(pixels.shape)
    candidates = [] if padding is None else [padding]
    if pixels.dtype.kind in "iu":
        limits = np.iinfo(pixels.dtype)
        ends = (limits.min, image.full_scale or limits.max) if pixels.itemsize < 8 else ()
        candidates = [one for one in candidates if limits.min <= one <= limits.max]
        candidates += [end for end in ends if _is_unused(image, end, hidden)]
    padding = float(candidates[0]) if candidates else np.nan
    dtype = pixels.dtype if candidates else np.result_type(pixels, np.float32)
    pixels = pixels.astype(dtype)
    pixels[hidden] = padding
    note = f"what the input's mask hides has the no-data value {padding:g}, in place of a mask"
    metadata = replace(image.metadata, padding=padding, notes=(*image.metadata.notes, note))
    return replace(image, pixels=pixels, metadata=metadata)


def _is_unused(image: Image, value: float, hidden: Host) -> bool:
    marks = gaps.no_data_mask(replace(image, metadata=replace(image.metadata, padding=value)))
    return not np.any(marks & ~hidden)
