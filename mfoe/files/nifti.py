"""NIfTI."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.extras import require
from mfoe.files.checks import Refusal, check_size
from mfoe.files.image import Image, Metadata, as_named, full_scale, stack_last
from mfoe.files.output import packed_by_name

MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def read(path: Path, variable: str | None) -> Image:
    """Read a volume in its stored order of axes, with its scaling applied."""
    volume = require("nibabel", "io").load(path, mmap=False)
    stored, header = volume.dataobj, volume.header
    if stored.dtype.names:
        raise Refusal("holds RGB voxels; save each colour as a volume of its own")
    scaled = (stored.slope, stored.inter) != (1, 0)
    check_size(stored.shape, 8 if scaled else stored.dtype.itemsize)
    pixels = np.asarray(stored)
    if scaled and stored.dtype.itemsize <= 2:
        pixels = pixels.astype(np.float32)
    unit = MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
    down, across, apart = (unit * float(side) for side in header["pixdim"][1:4])
    native = {"header": header, "scaling": (stored.slope, stored.inter) if scaled else None}
    native["dtype"] = pixels.dtype
    spacing = (down, across) if down > 0 and across > 0 else None
    metadata = Metadata("NIfTI", spacing=spacing, affine=volume.affine, native=native)
    if 2 < pixels.ndim < 5:
        metadata = replace(metadata, axes="YXZT"[: pixels.ndim])
    if pixels.ndim > 2 and apart > 0:
        metadata = replace(metadata, slice_spacing=apart)
    return Image(pixels, None, None, full_scale(pixels.dtype), (0, 1), metadata)


def stored_as(image: Image, dtype: np.dtype[Any]) -> Image:
    """Let a scaled volume be written in this type: floats unscaled, integers with its scaling."""
    native = image.metadata.native
    if image.metadata.format != "NIfTI" or not native.get("scaling"):
        return image
    header = native["header"].copy()
    if dtype.kind in "iu":
        header.set_data_dtype(dtype)
    native = {**native, "header": header} | ({} if dtype.kind in "iu" else {"scaling": None})
    return replace(image, metadata=replace(image.metadata, native=native))


def write(path: Path, image: Image) -> None:
    """Write a volume with the header that it had. Its pixels are the values to be stored."""
    nibabel, metadata = require("nibabel", "io"), image.metadata
    header = metadata.native.get("header")
    pixels = stack_last(image) if header is None else image.pixels
    stack = as_named(image)[1]
    if header is None and "Z" in stack and image.channel_axis is None and image.alpha is None:
        # NIfTI's third axis is that of the slices, whatever came first in the source.
        pixels = np.moveaxis(stack_last(as_named(image)[0]), 2 + stack.index("Z"), 2)
    affine = metadata.affine
    if affine is None:
        affine = np.diag([*(metadata.spacing or (1, 1)), metadata.slice_spacing or 1, 1])
    second = isinstance(header, nibabel.Nifti2Header) or max(pixels.shape) >= 2**15
    kind = nibabel.Nifti2Image if second else nibabel.Nifti1Image
    volume = kind(pixels, affine, header, dtype=pixels.dtype)
    volume.header.set_slope_inter(*(metadata.native.get("scaling") or (1, 0)))
    if header is None and metadata.spacing:
        volume.header.set_xyzt_units("mm")
    with packed_by_name(path) as file:
        volume.to_stream(file)
