"""FITS, through Astropy. Rows are in the stored order, whose first is shown at the bottom."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe.files.checks import check_size, choose
from mfoe.files.image import Image, Metadata, full_scale
from mfoe.files.output import packed_by_name

TYPES = (
    *(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", "")),
    "float32",
    "float64",
)
BLOCK = 2880  # bytes
# Cards that would be false of the new pixels.
STALE = "BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"
TABLES = "WCSDVARR", "D2IMARR"  # extensions that are stored as images, and correct coordinates


@dataclass(frozen=True)
class FitsSource:
    """The file around an image. Its other units are copied byte for byte, when they are needed."""

    path: Path
    version: tuple[int, int]
    start: int
    stop: int
    others: tuple[str, ...]

    def around(self) -> tuple[bytes, bytes] | None:
        """Return what precedes and what follows the image's unit, unless the file has changed."""
        if not self.path.is_file() or _version(self.path) != self.version:
            return None
        with _library().open(self.path, memmap=False) as units:
            file = units.fileinfo(0)["file"]  # which unpacks
            file.seek(0)
            before = file.read(self.start) if self.start else b""
            file.seek(self.stop)
            return before, file.read(-1)


def names(path: Path) -> list[str]:
    """Return the names of a file's images."""
    with _library().open(path, memmap=False) as units:
        return [name for name, number in _named(units).items() if len(units[number].shape) > 1]


def read(path: Path, variable: str | None) -> Image:
    """Read the image of the header and data unit (HDU) that `variable` names or numbers."""
    options = {"memmap": False, "do_not_scale_image_data": True}
    with open(path, "rb") as file, _library().open(file, **options) as units:
        named = _named(units)
        spellings = {str(number): name for name, number in named.items()}
        spellings |= {name.upper(): name for name in named}
        variable = variable and spellings.get(variable.upper(), variable)
        name = choose({name: units[number].shape for name, number in named.items()}, variable)
        unit, place = units[named[name]], units.fileinfo(named[name])
        header = unit.header.copy()
        check_size(unit.shape, max(abs(header["BITPIX"]) // 8, 4))
        _check_length(path, place)
        pixels = _scaled(unit.data, header)
        others = tuple(one.name or "?" for one in units if one is not unit)
        span = place["hdrLoc"], place["datLoc"] + place["datSpan"]
    padding = None
    if "BLANK" in header and header["BITPIX"] > 0:
        padding = float(_scaled(np.array([header["BLANK"]]).astype(unit.data.dtype), header)[0])
    # Programs for astrophotography store red, green and blue as three planes, and seldom say so.
    colour = pixels.shape[:-2] == (3,) and str(header.get("CTYPE3", "")).upper() in ("", "RGB")
    native = {"header": header, "shape": pixels.shape}
    native["source"] = FitsSource(path.resolve(), _version(path), *span, others)
    native["mosaic"] = sorted(str(header.get("BAYERPAT")).upper()) == sorted("RGGB")
    metadata = Metadata("FITS", name, native=native, padding=padding)
    return Image(pixels, 0 if colour else None, None, full_scale(pixels.dtype), None, metadata)


def write(path: Path, image: Image) -> list[str]:
    """Write the image under its header, among the units that it had. Colours are planes."""
    library, native, padding = _library(), image.metadata.native, image.metadata.padding
    pixels, header, around, notes = image.pixels, library.Header(), None, []
    if native.get("shape") == pixels.shape:
        header, source = _fresh(native["header"]), native["source"]
        if source.others and not (around := source.around()):
            notes = [f"the input has changed or gone, so {', '.join(source.others)} were left out"]
    else:
        notes = ["the FITS header was left out, since it is for another shape"] * (
            "header" in native
        )
        colour = image.channel_axis is not None
        pixels = np.moveaxis(image.planes, -1, -3) if colour else image.planes
        if pixels.shape[:-2] == (3,):
            header["CTYPE3"] = "RGB" if colour else "FRAME"
    before, after = around or (b"", b"")
    if padding is not None and pixels.dtype.kind == "f":
        pixels = np.where(pixels == padding, np.nan, pixels)
    # Astropy swaps the bytes in place, so it gets a copy.
    unit = (library.ImageHDU if before else library.PrimaryHDU)(np.array(pixels), header)
    if padding is not None and pixels.dtype.kind != "f":
        unit.header["BLANK"] = int(padding - unit.header.get("BZERO", 0))
    if after and not before:
        unit.header.set("EXTEND", True, after=f"NAXIS{pixels.ndim}")
    unit.header.add_history("Restored by mfoe, with a Multivariate Fields of Experts prior")
    content = io.BytesIO()  # Astropy's own writing can miss that a disk is full
    units = library.HDUList([library.PrimaryHDU(), unit] if before else [unit])
    units.writeto(content, output_verify="silentfix+ignore")
    with packed_by_name(path) as file:
        file.writelines([before, content.getbuffer()[BLOCK * bool(before) :], after])
    if stale := [
        card for card in STALE if card in native.get("header", ()) and card not in unit.header
    ]:
        notes.append(f"left out, as false of the result: {', '.join(stale)}")
    return notes


def _named(units: Any) -> dict[str, int]:
    """Return the number of each image, by its name if that tells it from the others."""
    images = [
        n for n, one in enumerate(units) if one.is_image and one.shape and one.name not in TABLES
    ]
    given = [units[number].name.upper() for number in images]
    return {
        units[number].name if name and given.count(name) == 1 else str(number): number
        for number, name in zip(images, given, strict=True)
    }


def _scaled(stored: Host, header: Any) -> Host:
    """Apply BSCALE and BZERO as Astropy does, but leave blank pixels their value."""
    step, zero, size = header.get("BSCALE", 1), header.get("BZERO", 0), stored.dtype.itemsize
    if (step, zero) == (1, 0):
        return stored
    if step == 1 and stored.dtype.kind in "iu":  # the convention for the other sign
        other = np.dtype(f"{'u' if stored.dtype.kind == 'i' else 'i'}{size}")
        if zero == np.iinfo(other).min - np.iinfo(stored.dtype).min:
            return np.asarray(stored.astype(other) + other.type(int(zero)))
    return np.asarray(stored.astype(np.result_type(stored, np.float32)) * step + zero)


def _version(path: Path) -> tuple[int, int]:
    return path.stat().st_size, path.stat().st_mtime_ns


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
