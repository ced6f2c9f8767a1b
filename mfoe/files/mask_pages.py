"""A TIFF's mask pages, which are zero where the page before them was never measured."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe.files import gaps
from mfoe.files.checks import Unsupported
from mfoe.files.image import Image


def read(file: Any, series: list[Any]) -> Host | None:
    """Mark what they hide of each page of these series, if any page has a mask."""
    whole = [one for one in file.series if not one.keyframe.is_reduced]
    if not any(one.keyframe.is_mask for one in whole):
        return None
    pages = sorted((page for one in whole for page in one.pages), key=lambda page: page.treeindex)
    masks = {page.offset: mask for page, mask in pairwise(pages) if mask.keyframe.is_mask}
    own = [masks.get(page.offset) for one in series for page in one.pages]
    if all(mask is None for mask in own):
        return None
    hidden = np.zeros((len(own), *series[0].keyframe.shaped[2:4]), bool)
    for plane, mask in zip(hidden, own, strict=True):
        if mask is not None:
            if mask.keyframe.shaped[2:4] != plane.shape:
                raise Unsupported("a mask of another size than its image")
            plane[:] = ~mask.asarray().reshape(mask.keyframe.shaped).all(axis=(0, 1, 4))
    return hidden


def applied(image: Image, hidden: Host) -> Image:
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
    marks = gaps.marked(replace(image, metadata=replace(image.metadata, padding=value)))
    return not np.any(marks & ~hidden)
