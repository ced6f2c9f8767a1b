"""Files of plain arrays: NumPy's and BART's."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.npy import read_header
from mfoe.files.checks import NUMBERS, Refusal, check_size, choose
from mfoe.files.image import Image, Metadata, from_array, own_order, stack_last
from mfoe.files.output import CheckedFile


def read_npy(path: Path, variable: str | None) -> Image:
    """Read one array, never a pickle."""
    with open(path, "rb") as file:
        return from_array(_read_array(file), Metadata("NumPy"))


def write_npy(path: Path, image: Image) -> None:
    """Write one array."""
    with CheckedFile(path) as file:
        np.save(file, own_order(image))


def read_npz(path: Path, variable: str | None) -> Image:
    """Unpack one array of an archive."""
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = read_header(file)
                if dtype.kind in NUMBERS:
                    shapes[member.removesuffix(".npy")] = shape
        name = choose(shapes, variable)
        members = (member.removesuffix(".npy") for member in archive.namelist())
        others = tuple(member for member in members if member != name)
        with archive.open(name + ".npy") as file:
            return from_array(_read_array(file), Metadata("NumPy", name, left_out=others))


def write_npz(path: Path, image: Image) -> None:
    """Write an archive of one array."""
    member = f"{image.metadata.variable or 'image'}.npy"
    with zipfile.ZipFile(path, "w") as archive, archive.open(member, "w", force_zip64=True) as file:
        np.save(file, own_order(image))


def bart_header(path: Path) -> Path:
    """Return the file that holds the dimensions of a ``.cfl``."""
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def read_cfl(path: Path, variable: str | None) -> Image:
    """Read BART's complex array, without its trailing axes of length 1."""
    if not bart_header(path).is_file():
        raise Refusal(f"needs its dimensions from {bart_header(path).name}; put that beside it")
    lines = bart_header(path).read_text("utf-8-sig").splitlines()
    at = next(number for number, line in enumerate(lines) if line.strip() and line[0] != "#")
    shape = [int(side) for side in lines[at].split()]
    while len(shape) > 2 and shape[-1] == 1:
        shape.pop()
    check_size(shape, 8)
    if path.stat().st_size != 8 * math.prod(shape):
        raise EOFError(f"its header declares {8 * math.prod(shape)} bytes")
    pixels = np.fromfile(path, "<c8").reshape(shape, order="F")
    space = [axis for axis, side in enumerate(shape[:3]) if side > 1]
    axes = (space[0], space[1]) if len(space) > 1 else (0, 1)
    return Image(
        pixels, image_axes=axes, metadata=Metadata("BART", native={"rest": lines[at + 1 :]})
    )


def write_cfl(path: Path, image: Image, header: Path) -> None:
    """Write BART's two files."""
    pixels = own_order(image) if image.metadata.format == "BART" else stack_last(image)
    path.write_bytes(pixels.astype("<c8", copy=False).tobytes(order="F"))
    lines = "# Dimensions", " ".join(map(str, pixels.shape)), *image.metadata.native.get("rest", ())
    header.write_text("\n".join(lines) + "\n", "utf-8")


def _read_array(file: IO[bytes]) -> Host:
    shape, dtype = read_header(file)
    if dtype.kind not in NUMBERS:
        content = "a pickle, which could run code" if dtype.hasobject else f"values of type {dtype}"
        raise Refusal(f"holds {content}; save a plain array of numbers")
    check_size(shape, dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
