"""MRC and CCP4 maps, through mrcfile. The axes stay in their stored order."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.extras import require
from mfoe.files.checks import Unsupported, check_size
from mfoe.files.image import Image, Metadata, as_named, full_scale

TYPES = "int8", "int16", "uint16", "float16", "float32", "complex64"
OTHER_MODES = {
    3: "complex integers",
    5: "signed bytes",
    7: "32-bit integers",
    16: "RGB",
    101: "4 bits",
}
ANGSTROM = 1e-7  # mm
# IMOD stamps its files at this byte, and then says by a flag whether their bytes have a sign.
IMOD_AT, IMOD_STAMP, SIGNED_BYTES = 152, 1146047817, 1
# The fields that follow from the values. All others are kept.
DERIVED = {"nx", "ny", "nz", "mode", "dmin", "dmax", "dmean", "rms", "map", "machst", "nsymbt"}


def read(path: Path, variable: str | None) -> Image:
    """Read an image, a stack or a volume."""
    library = require("mrcfile", "instruments")
    # Microscopes' own software bends the standard, as by leaving out the mark "MAP ".
    with library.open(path, permissive=True, header_only=True) as file:
        header, utils = file.header.copy(), require("mrcfile.utils", "instruments")
    if (mode := int(header.mode)) in OTHER_MODES:
        raise Unsupported(f"MRC's mode {mode}, for {OTHER_MODES[mode]}")
    check_size(utils.data_shape_from_header(header), utils.data_dtype_from_header(header).itemsize)
    with library.open(path, permissive=True) as file:
        if file.data is None:
            raise EOFError("it holds fewer values than its header declares")
        pixels, extended = file.data, file.extended_header
    order = header.mode.dtype.byteorder.replace("|", "=")
    stamp, flags = struct.unpack_from(f"{order}ii", header.tobytes(), IMOD_AT)
    if pixels.dtype == np.int8 and stamp == IMOD_STAMP and not flags & SIGNED_BYTES:
        pixels = pixels.view(np.uint8)
    numbers = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    letters = "".join("XYZ"[n - 1] for n in numbers) if sorted(numbers) == [1, 2, 3] else "ZYX"
    z, y, x = (
        ANGSTROM * float(header.cella[axis]) / max(int(header[f"m{axis}"]), 1) for axis in "zyx"
    )
    # Space group 0 is a stack of images, such as a tilt series, whose third side means nothing.
    volume = pixels.ndim > 2 and (header.ispg > 0 or letters != "ZYX")
    metadata = Metadata(
        "MRC",
        spacing=(y, x) if y > 0 and x > 0 else None,
        native={"header": header, "extended": extended, "shape": pixels.shape},
        slice_spacing=z if volume and z > 0 else None,
        axes="Q" * (pixels.ndim - 3) + letters if volume else None,
    )
    return Image(pixels, full_scale=full_scale(pixels.dtype), metadata=metadata)


def write(path: Path, image: Image) -> list[str]:
    """Write the values under the header and the extended header that they had."""
    metadata, notes = image.metadata, []
    kept = metadata.native.get("shape") == image.pixels.shape
    with require("mrcfile", "instruments").new(path, overwrite=True) as file:
        if kept:
            _with_header(file, image)
            return []
        image, stack = as_named(image)
        pixels = image.planes if image.channel_axis is None else np.moveaxis(image.planes, -1, 0)
        if "Z" in stack:
            pixels = np.moveaxis(pixels, stack.index("Z") - len(stack) - 2, -3)
        if pixels.ndim > 4:
            pixels = pixels.reshape(-1, *pixels.shape[-3:])
            notes.append("MRC has one axis of volumes, so the leading axes were joined")
        file.set_data(np.ascontiguousarray(pixels))
        if pixels.ndim == 3 and not metadata.slice_spacing:
            file.set_image_stack()
        y, x = metadata.spacing or (0, 0)
        file.voxel_size = tuple(side / ANGSTROM for side in (x, y, metadata.slice_spacing or 0))
    return notes + ["the MRC header was left out, since it is for another shape"] * bool(
        metadata.native
    )


def _with_header(file: Any, image: Image) -> None:
    header, extended = image.metadata.native["header"], image.metadata.native["extended"]
    file.set_data(np.ascontiguousarray(image.pixels))
    if extended is not None:
        file.set_extended_header(extended)
    for name in set(header.dtype.names) - DERIVED:
        file.header[name] = header[name]
