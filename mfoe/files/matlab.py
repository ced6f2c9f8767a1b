"""MATLAB's files: version 5, whose structures are sized before they are unpacked, and 7.3."""

import math
import struct
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from mfoe._util.extras import require
from mfoe.files import hdf5
from mfoe.files.checks import check_bytes, choose
from mfoe.files.image import Image, Metadata, from_array, own_order, stack_last

HEADER, PIECE = 128, 2**20  # bytes
COMPRESSED = 15  # the type of an element
CELL, STRUCTURE, OBJECT, OPAQUE = 1, 2, 3, 17  # classes of arrays
NUMERIC = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
LOGICAL, COMPLEX = 0x200, 0x800  # flags
OVERHEAD = 128  # bytes that NumPy needs for an array, however small


@dataclass
class Variable:
    """A variable of a file of version 5, as its headers describe it."""

    name: str = ""
    size: int = 0  #: in bytes, once unpacked
    #: The shape and type of each numeric array in it, by its dotted name.
    arrays: dict[str, tuple[tuple[int, ...], Any]] = field(default_factory=dict)


def read(path: Path, variable: str | None) -> Image:
    """Read a variable, or a field such as ``scan.sinogram``, with the shape that MATLAB shows."""
    from scipy.io import loadmat, matlab, whosmat

    with open(path, "rb") as file:
        version = matlab.matfile_version(file)[0]
        if version == 2:
            return _read_73(path, variable)
        if version == 1:
            variables = _survey(file)
        else:  # version 4 has only matrices
            variables = [
                Variable(name, 8 * math.prod(shape), {name: (shape, np.float64)})
                for name, shape, kind in whosmat(file)
                if kind == "double"
            ]
        owners = {name: one for one in variables for name in one.arrays}
        name = choose({name: one.arrays[name][0] for name, one in owners.items()}, variable)
        owner = owners[name]
        check_bytes(owner.size, f"the variable {owner.name}")
        pixels = loadmat(file, variable_names=[owner.name])[owner.name]
    for part in name.split(".")[1:]:
        pixels = pixels[part].item()
    if pixels.dtype.kind != "c":  # MATLAB stores whole numbers in the narrowest type for them
        pixels = pixels.astype(owner.arrays[name][1], copy=False)
    others = [one.name for one in variables if one is not owner and one.name]
    others += [f"the rest of {owner.name}"] * (name != owner.name)
    return from_array(pixels, Metadata("MATLAB", name, left_out=tuple(others)), stack_last=True)


def write(path: Path, image: Image) -> None:
    """Write version 5, which MATLAB, Octave and SciPy all read."""
    from scipy.io import savemat

    name = (image.metadata.variable or "").replace("/", ".").rpartition(".")[2]
    if not (name.isidentifier() and name.isascii() and name[0].isalpha()):
        name = "image"
    same = image.metadata.format == "MATLAB"
    with open(path, "wb") as file:
        savemat(file, {name: own_order(image) if same else stack_last(image)})


class _Stream:
    """The bytes of one variable, unpacked a piece at a time and only as far as they are asked for.

    SciPy can list a structure's fields only by loading them all.
    """

    def __init__(self, file: IO[bytes], order: str, packed: bool) -> None:
        self.file, self.order = file, order
        self.inflater = zlib.decompressobj() if packed else None
        self.position = self.skipped = 0

    def skip_to(self, position: int) -> None:
        self.skipped += max(position - self.position, 0)
        self.position = max(position, self.position)

    def read(self, count: int) -> bytes:
        if count > 64 * PIECE:
            raise ValueError(f"a header of {count} bytes")
        while self.skipped:
            self.skipped -= len(self._some(min(self.skipped, PIECE)))
        content = b""
        while len(content) < count:
            content += self._some(count - len(content))
        self.position += count
        return content

    def tag(self) -> tuple[int, int]:
        kind, count = struct.unpack(self.order + "II", self.read(8))
        return kind, count

    def element(self) -> bytes:
        (word,) = struct.unpack(self.order + "I", self.read(4))
        if word >> 16:  # up to four bytes share their tag's eight
            return self.read(4)[: word >> 16]
        (count,) = struct.unpack(self.order + "I", self.read(4))
        return self.read(count + -count % 8)[:count]

    def integers(self) -> list[int]:
        return np.frombuffer(self.element(), self.order + "u4").tolist()

    def _some(self, most: int) -> bytes:
        if self.inflater is None:
            source = content = self.file.read(most)
        else:
            ended = self.inflater.eof
            source = b"" if ended else self.inflater.unconsumed_tail or self.file.read(2**14)
            content = self.inflater.decompress(source, most)
        if not (source or content):
            raise EOFError("a variable ends early")
        return content


def _survey(file: IO[bytes]) -> list[Variable]:
    file.seek(HEADER - 2)
    order, variables = "<" if file.read(2) == b"IM" else ">", []
    while tag := file.read(8):
        kind, count = struct.unpack(order + "II", tag)
        end = file.tell() + count
        if kind != COMPRESSED:
            file.seek(-8, 1)
        variables.append(Variable())
        _visit(_Stream(file, order, kind == COMPRESSED), variables[-1], "")
        file.seek(end)
    return [one for one in variables if one.name]


def _visit(stream: _Stream, variable: Variable, path: str | None) -> None:
    """Add an array to its variable. `path` is empty at the top, and None where no name leads."""
    length = stream.tag()[1]
    end = stream.position + length
    variable.size += OVERHEAD
    if not length:
        return
    flags = stream.integers()[0]
    kind = flags & 0xFF
    shape = () if kind == OPAQUE else tuple(stream.integers())
    name, count = stream.element().decode("latin-1"), math.prod(shape)
    if path == "":
        path = variable.name = name
    if kind in NUMERIC:
        dtype = np.dtype(bool if flags & LOGICAL else NUMERIC[kind])
        variable.size += max(length, count * (16 if flags & COMPLEX else dtype.itemsize))
        if path and count:
            variable.arrays[path] = shape, dtype
    elif kind == STRUCTURE and count == 1 and path:
        for member in _field_names(stream):
            _visit(stream, variable, f"{path}.{member}")
    elif kind in (CELL, STRUCTURE, OBJECT) and path != variable.name:
        if kind == OBJECT:
            stream.element()  # the name of its class
        for _ in range(count * (1 if kind == CELL else len(_field_names(stream)))):
            _visit(stream, variable, None)
    else:
        variable.size += 4 * length  # text takes four bytes a letter
    stream.skip_to(end)


def _field_names(stream: _Stream) -> list[str]:
    width, names = stream.integers()[0], stream.element()
    starts = range(0, len(names), width or 1)
    return [names[at : at + width].partition(b"\0")[0].decode("latin-1") for at in starts]


def _read_73(path: Path, variable: str | None) -> Image:
    with require("h5py", "io").File(path, "r") as file:
        sets = {
            name.replace("/", "."): one
            for name, one in hdf5.contents(file).sets.items()
            if not name.startswith("#")
            and one.attrs.get("MATLAB_class") != b"char"
            and not {"MATLAB_empty", "MATLAB_object_decode"} & set(one.attrs)
            and "MATLAB_sparse" not in one.parent.attrs
        }
        name = choose({name: one.shape[::-1] for name, one in sets.items()}, variable)
        pixels = hdf5.load(sets[name]).T
        if sets[name].attrs.get("MATLAB_class") == b"logical":
            pixels = pixels != 0
        owner = name.partition(".")[0]
        others = [key for key in file if key != owner and not key.startswith("#")]
    others += [f"the rest of {owner}"] * (name != owner)
    return from_array(pixels, Metadata("MATLAB", name, left_out=tuple(others)), stack_last=True)
