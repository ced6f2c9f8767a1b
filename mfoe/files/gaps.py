"""Pixels that were never measured: NaN to a solve, and a file's own no-data value in that file."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array
from mfoe.files.image import Image
from mfoe.files.output import pieces


def opened(image: Image) -> Array:
    """Return the planes, with NaN in place of the no-data value. They stay lazy if they are."""
    planes, padding = image.planes, image.metadata.padding
    if padding is None or math.isnan(padding):
        return planes
    marks = planes == padding
    if image.channel_axis is not None:  # a pure colour has channels of zero
        marks = marks.all(axis=-1, keepdims=True)
    return np.where(marks, np.nan, planes.astype(np.result_type(planes.dtype, np.float32)))


def closed(image: Image, dtype: np.dtype[Any], marks: bool, notes: list[str]) -> Image:
    """Put the no-data value in place of NaN, unless there is none and `dtype` has NaN.

    `marks` tells whether the format can name such a value.
    """
    pixels, padding = image.pixels, image.metadata.padding
    if pixels.dtype.kind not in "fc":
        return image
    if padding is None or math.isnan(padding):
        if dtype.kind in "fc":
            return image if marks else _with(image, pixels, None)
        if not (_has_nan(pixels) if isinstance(pixels, np.ndarray) else padding is not None):
            return _with(image, pixels, None)
        padding = float(np.iinfo(dtype).min) if dtype.kind == "i" else 0.0
        notes.append(f"{dtype} has no NaN, so {padding:.0f} stands for what was never measured")
    elif isinstance(pixels, np.ndarray) and not _has_nan(pixels):
        return image
    return _with(image, np.where(np.isnan(pixels), padding, pixels), padding)


def _has_nan(pixels: Array) -> bool:
    return any(np.isnan(pixels[piece]).any() for piece in pieces(pixels.shape))


def _with(image: Image, pixels: Array, padding: float | None) -> Image:
    return replace(image, pixels=pixels, metadata=replace(image.metadata, padding=padding))
