"""Pixels that were never measured: NaN to a solve, and a file's own no-data value in that file."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array, Host
from mfoe.files.image import Image
from mfoe.files.output import pieces


def no_data_mask(image: Image) -> Array | None:
    """Mark the planes' pixels that have the no-data value, if the file names one."""
    planes, padding = image.planes, image.metadata.padding
    if padding is None or math.isnan(padding):
        return None
    marks = planes == padding
    # A pure colour has channels of zero.
    return marks if image.channel_axis is None else marks.all(axis=-1, keepdims=True)


def gap_mask(image: Image) -> Array | None:
    """Mark those that have it or NaN, unless there are known to be none."""
    planes = with_nan(image)
    marks = np.isnan(planes) if planes.dtype.kind in "fc" else None
    return None if isinstance(marks, np.ndarray) and not marks.any() else marks


def with_nan(image: Image) -> Array:
    """Return the planes, with NaN in place of the no-data value. They stay lazy if they are."""
    planes, marks = image.planes, no_data_mask(image)
    if marks is None or (isinstance(marks, np.ndarray) and not marks.any()):
        return planes
    return np.where(marks, np.nan, planes.astype(np.result_type(planes.dtype, np.float32)))


def masked(planes: Array, known: Array) -> Array:
    """Return the planes with NaN where they are not `known`. They stay lazy if they are."""
    known = np.asarray(known) if isinstance(planes, np.ndarray) else known
    return restore_gaps(planes.astype(np.result_type(planes.dtype, np.float32), copy=False), ~known)


def mask_on_black(mask: Image, inverted: bool = False) -> Image:
    """Return a mask that is black where it is transparent, or has its no-data value."""
    planes, black = mask.planes, (mask.full_scale or 0) * inverted
    if mask.alpha is not None:
        opacity = mask.alpha / np.float32(mask.full_scale or 1)
        opacity = opacity if mask.channel_axis is None else opacity[..., None]
        planes = black + opacity * (planes - np.float32(black))
    if (marks := no_data_mask(mask)) is not None:
        planes = np.where(marks, black, planes)
    return mask.with_planes(planes)


def restore_gaps(planes: Array, marks: Array | None) -> Array:
    """Return the planes with NaN at the marks, and in the chunks that they had."""
    if marks is None:
        return planes
    gapped: Array = np.where(marks, np.nan, planes)
    return gapped if isinstance(planes, np.ndarray) else gapped.rechunk(planes.chunks)


def fill_nan(values: Host, level: Callable[[Host], Any]) -> Host:
    """Put one level of the measured values in place of NaN, for what takes no gaps."""
    if not (empty := np.isnan(values)).any():
        return values
    return np.where(empty, 0 if empty.all() else level(values[~empty]), values)


def with_no_data_value(image: Image, dtype: np.dtype[Any], marks: bool, notes: list[str]) -> Image:
    """Put the no-data value in place of NaN, unless there is none and `dtype` has NaN.

    `marks` tells whether the format can name such a value.
    """
    pixels, padding = image.pixels, image.metadata.padding
    if pixels.dtype.kind not in "fc":
        return image
    if padding is None or math.isnan(padding):
        if dtype.kind in "fc":
            return image if marks else _with(image, pixels, None)
        if not isinstance(pixels, np.ndarray) and padding is None:  # as a tile may be all masked
            return _with(image, np.where(np.isnan(pixels), 0, pixels), None)
        if isinstance(pixels, np.ndarray) and not _has_nan(pixels):
            return _with(image, pixels, None)
        padding = 0.0
        if marks and dtype.kind in "iu":  # an end of the range, but zeros are common among counts
            limits = np.iinfo(dtype)
            padding = float(limits.min or min(limits.max, image.full_scale or limits.max))
            pixels = np.where(pixels == padding, padding - np.sign(padding), pixels)
        notes.append(f"{dtype} has no NaN, so {padding:.0f} stands for what was never measured")
    elif isinstance(pixels, np.ndarray) and not _has_nan(pixels):
        return image
    return _with(image, np.where(np.isnan(pixels), padding, pixels), padding)


def _has_nan(pixels: Array) -> bool:
    return any(np.isnan(pixels[piece]).any() for piece in pieces(pixels.shape))


def _with(image: Image, pixels: Array, padding: float | None) -> Image:
    return replace(image, pixels=pixels, metadata=replace(image.metadata, padding=padding))
