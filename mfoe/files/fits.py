"""FITS, through Astropy. Rows are in the stored order, whose first is shown at the bottom."""

import gzip
import io
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.extras import require
from mfoe.files.checks import check_size, choose
from mfoe.files.image import Image, Metadata, full_scale

TYPES = (
    *(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", "")),
    "float32",
    "float64",
)
BLOCK = 2880  # bytes
# Cards that would be false of the new pixels.
STALE = "BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"


def read(path: Path, variable: str | None) -> Image:
    """Read the image of the header and data unit (HDU) that `variable` names or numbers."""
    with open(path, "rb") as file, _library().open(file, memmap=False, ignore_blank=True) as units:
        images = {number: one for number, one in enumerate(units) if one.is_image and one.shape}
        names = [one.name for one in images.values()]
        named = {
            one.name if one.name and names.count(one.name) == 1 else str(number): one
            for number, one in images.items()
        }
        if variable is not None:
            numbers = {str(units.index(one)): name for name, one in named.items()}
            variable = numbers.get(variable, variable.upper())
        name = choose({name: one.shape for name, one in named.items()}, variable)
        unit, header = named[name], named[name].header.copy()
        check_size(unit.shape, max(abs(header["BITPIX"]) // 8, 4))
        _check_length(path, unit.fileinfo())
        pixels, primary = unit.data, None if unit is units[0] else units[0].header.copy()
        left = [one.name or "?" for one in units if one is not unit and one.size]
    notes = [f"the input's other extensions ({', '.join(left[:9])}) are left out"] * bool(left)
    if "BAYERPAT" in header:
        notes.append("the picture is a colour camera's mosaic, but is taken as grey; debayer it")
    padding = None
    if "BLANK" in header and header["BITPIX"] > 0:
        step = header.get("BSCALE", 1)
        padding = float(header["BLANK"] * step + header.get("BZERO", 0))
        if pixels.dtype.kind == "f":  # scaled, with some rounding
            padding = float(pixels.dtype.type(padding))
            pixels = np.where(np.abs(pixels - padding) < abs(step) / 2, padding, pixels)
    native = {"header": header, "primary": primary, "shape": pixels.shape}
    metadata = Metadata("FITS", name, native=native, notes=tuple(notes), padding=padding)
    return Image(pixels, full_scale=full_scale(pixels.dtype), metadata=metadata)


def write(path: Path, image: Image) -> list[str]:
    """Write the image under the headers that it had. Colours are planes."""
    library, native, padding = _library(), image.metadata.native, image.metadata.padding
    kept = native.get("shape") == image.pixels.shape
    pixels = image.pixels if kept else image.planes
    if not kept and image.channel_axis is not None:
        pixels = np.moveaxis(pixels, -1, -3)
    header, primary = (native["header"], native["primary"]) if kept else (library.Header(), None)
    if padding is not None and pixels.dtype.kind == "f":
        pixels = np.where(pixels == padding, np.nan, pixels)
    # Astropy swaps the bytes in place, so it gets a copy.
    unit = (library.ImageHDU if primary else library.PrimaryHDU)(np.array(pixels), _fresh(header))
    if padding is not None and pixels.dtype.kind != "f":
        unit.header["BLANK"] = int(padding - unit.header.get("BZERO", 0))
    unit.header.add_history("Restored by mfoe, with a Multivariate Fields of Experts prior")
    units = [library.PrimaryHDU(header=_fresh(primary)), unit] if primary else [unit]
    content = io.BytesIO()  # Astropy's own writing can miss that a disk is full
    library.HDUList(units).writeto(content, output_verify="silentfix+ignore")
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "wb") as file:
        file.write(content.getbuffer())
    return ["the FITS header was left out, since it is for another shape"] * (
        bool(native) and not kept
    )


def _library() -> Any:
    return require("astropy.io.fits", "instruments")


def _check_length(path: Path, place: Any) -> None:
    # Some writers leave out the padding of the last block. Compressed data have no known length.
    known = place and not place["file"].compression
    if known and place["datLoc"] + place["datSpan"] - BLOCK >= path.stat().st_size:
        raise EOFError(f"its header declares {place['datSpan']} bytes")


def _fresh(header: Any) -> Any:
    header = header.copy()
    for name in STALE:
        header.remove(name, ignore_missing=True)
    return header
