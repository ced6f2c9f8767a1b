"""The attributes by which HDF5 and Zarr name no-data values and pack floats, as netCDF does."""

import base64
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mfoe.files.image import Image

FILL, PADDING = "_FillValue", "padding_value"
MARKS = FILL, "missing_value", PADDING
SCALE, OFFSET = "scale_factor", "add_offset"
LIMITS = "valid_min", "valid_max", "valid_range"  # which are in the packed values' units


def decoded(image: Image, attributes: Mapping[str, Any]) -> Image:
    """Return the image in physical units, with its no-data value."""
    return _unpacked(_with_padding(image, attributes), attributes)


def _unpacked(image: Image, attributes: Mapping[str, Any]) -> Image:
    """Apply the scale and the offset. They leave the attributes, so none is applied twice."""
    double, stored = np.dtype(np.float64), image.pixels.dtype
    named = _values(attributes.get(SCALE, 1), double), _values(attributes.get(OFFSET, 0), double)
    if any(len(values) != 1 for values in named) or stored.kind not in "iuf":
        return image
    scale, offset = (float(values[0]) for values in named)
    if (scale, offset) == (1, 0) or not (scale and np.isfinite([scale, offset]).all()):
        return image
    # Single precision has to resolve one step of the packed values beside the offset.
    dtype = np.result_type(stored, np.float32) if abs(offset / scale) < 2**18 else double

    def unpack(values: Any) -> Any:
        return values.astype(dtype) * scale + offset

    old, spent = image.metadata, (SCALE, OFFSET, *LIMITS)
    native = {key: one for key, one in old.native.items() if key not in spent}
    lost = *old.left_out, *(f"the attribute {key}" for key in LIMITS if key in old.native)
    padding = old.padding
    padding = None if padding is None else float(unpack(np.array([padding], stored))[0])
    metadata = replace(old, native=native, padding=padding, left_out=lost)
    return replace(image, pixels=unpack(image.pixels), full_scale=None, metadata=metadata)


def _with_padding(image: Image, attributes: Mapping[str, Any]) -> Image:
    """Take the first value that they name for the padding, and put it in place of any others."""
    pixels, notes = image.pixels, image.metadata.notes
    named = [one for key in MARKS for one in _values(attributes.get(key, ()), pixels.dtype)]
    if not named:
        return image
    padding, *others = list(dict.fromkeys(one for one in named if not np.isnan(one))) or [np.nan]
    if others:
        pixels = np.where(np.isin(pixels, others), padding, pixels)
        listed = ", ".join(f"{one:g}" for one in others)
        notes += (f"the further no-data values ({listed}) became {padding:g}",)
    metadata = replace(image.metadata, padding=float(padding), notes=notes)
    return replace(image, pixels=pixels, metadata=metadata)


def with_no_data_attributes(attributes: Mapping[str, Any], image: Image) -> dict[str, Any]:
    """Return the attributes with marks that are true of this image, under the names they had."""
    padding, dtype = image.metadata.padding, image.pixels.dtype
    kept = {key: one for key, one in attributes.items() if key not in MARKS}
    if padding is None:
        return kept
    for key in [key for key in MARKS if key in attributes] or [PADDING]:
        old = attributes.get(key, ())
        if isinstance(old, np.ndarray | np.generic) and key != PADDING:  # netCDF's has its type
            kept[key] = np.full(np.shape(old), padding, dtype)
        elif np.array_equal(_values(old, dtype), [padding], equal_nan=True):
            kept[key] = old
        elif np.isfinite(padding):
            kept[key] = float(padding)
    return kept


def _values(attribute: Any, dtype: np.dtype[Any]) -> list[Any]:
    """Return those of an attribute's numbers that pixels of this type can have."""
    found = []
    for one in np.ravel(attribute).tolist() if dtype.kind in "iuf" else ():
        with suppress(ValueError, TypeError, OverflowError, struct.error):
            if isinstance(one, str) and one.endswith("="):  # as xarray puts a float into JSON
                (one,) = struct.unpack("<d", base64.b64decode(one))
            number = one if isinstance(one, int) else float(one)
            if dtype.kind == "f" or number == int(number):
                found.append(dtype.type(number if dtype.kind == "f" else int(number)))
    return found
