"""Files of plain arrays: NumPy's, MATLAB's, HDF5 and BART's."""

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from mfoe._util.arrays import Host
from mfoe._util.extras import require
from mfoe._util.npy import read_header
from mfoe.files.checks import Refusal, check_size, choose
from mfoe.files.image import Image, Metadata, from_array, stack_last, with_alpha
from mfoe.files.output import CheckedFile

NUMBERS = "biufc"
# The attribute in which Fiji and ilastik keep (slice, row, column) distances.
ELEMENT_SIZE = "element_size_um"


def read_npy(path: Path, variable: str | None) -> Image:
    """Read one array, never a pickle."""
    with open(path, "rb") as file:
        return from_array(_read_array(file), Metadata("NumPy"))


def write_npy(path: Path, image: Image) -> None:
    """Write one array."""
    with CheckedFile(path) as file:
        np.save(file, _as_read(image))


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
        with archive.open(name + ".npy") as file:
            return from_array(_read_array(file), Metadata("NumPy", name))


def write_npz(path: Path, image: Image) -> None:
    """Write an archive of one array."""
    member = f"{image.metadata.variable or 'image'}.npy"
    with zipfile.ZipFile(path, "w") as archive, archive.open(member, "w", force_zip64=True) as file:
        np.save(file, _as_read(image))


def read_mat(path: Path, variable: str | None) -> Image:
    """Read a variable, or a field such as ``scan.sinogram``, with the shape that MATLAB shows."""
    from scipy.io import loadmat, matlab, whosmat

    with open(path, "rb") as file:
        if matlab.matfile_version(file)[0] == 2:
            return _read_mat_73(path, variable)
        shapes = {}
        fields: dict[str, Host] = {}
        listing = whosmat(file)
        for name, shape, kind in listing:
            if kind == "struct" and math.prod(shape) == 1:
                fields |= dict(_fields(name, loadmat(file, variable_names=[name])[name]))
            elif kind in ("double", "single", "logical") or "int" in kind:
                shapes[name] = shape
        shapes |= {name: array.shape for name, array in fields.items()}
        name = choose({name: shape for name, shape in shapes.items() if all(shape)}, variable)
        if name in fields:
            pixels = fields[name]
        else:
            kind = next(kind for other, _, kind in listing if other == name)
            dtype = np.dtype(bool if kind == "logical" else kind)
            check_size(shapes[name], dtype.itemsize)
            pixels = loadmat(file, variable_names=[name])[name]
            # MATLAB stores whole numbers in the narrowest type that holds them.
            pixels = pixels if pixels.dtype.kind == "c" else pixels.astype(dtype, copy=False)
    return from_array(pixels, Metadata("MATLAB", name), stack_last=True)


def write_mat(path: Path, image: Image) -> None:
    """Write version 5, which MATLAB, Octave and SciPy all read."""
    from scipy.io import savemat

    name = (image.metadata.variable or "").replace("/", ".").rpartition(".")[2]
    if not (name.isidentifier() and name.isascii() and name[0].isalpha()):
        name = "image"
    with open(path, "wb") as file:
        savemat(file, {name: _as_read(image) if _is(image, "MATLAB") else stack_last(image)})


def read_hdf5(path: Path, variable: str | None) -> Image:
    """Read one data set."""
    with require("h5py", "io").File(path, "r") as file:
        sets = _data_sets(file)
        name = choose({name: one.shape for name, one in sets.items()}, variable)
        pixels = _load(sets[name])
        # Other attributes point into this file, and would dangle in another.
        attributes = {
            key: value
            for key, value in sets[name].attrs.items()
            if np.asarray(value).dtype.kind in NUMBERS + "SU"
        }
    sizes = np.ravel(attributes.get(ELEMENT_SIZE, []))
    spacing = (sizes[-2] / 1000, sizes[-1] / 1000) if len(sizes) > 1 and all(sizes[-2:]) else None
    return from_array(pixels, Metadata("HDF5", name, spacing, native=attributes))


def write_hdf5(path: Path, image: Image) -> None:
    """Write one data set, with the name and attributes that it had."""
    metadata = image.metadata
    # Through a Python file, a full disk is an OSError and not a crash at exit.
    with open(path, "w+b") as raw, require("h5py", "io").File(raw, "w") as file:
        attributes = file.create_dataset(metadata.variable or "image", data=_as_read(image)).attrs
        if metadata.spacing:
            attributes[ELEMENT_SIZE] = [1000 * side for side in metadata.spacing]
        attributes.update(metadata.native)


def bart_header(path: Path) -> Path:
    """Return the file that holds the dimensions of a ``.cfl``."""
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def read_cfl(path: Path, variable: str | None) -> Image:
    """Read BART's complex array, without its trailing axes of length 1."""
    if not bart_header(path).is_file():
        raise Refusal(f"needs its dimensions from {bart_header(path).name}; put that beside it")
    lines = bart_header(path).read_text("utf-8-sig").splitlines()
    shape = [int(side) for side in next(x for x in lines if x.strip() and x[0] != "#").split()]
    while len(shape) > 2 and shape[-1] == 1:
        shape.pop()
    check_size(shape, 8)
    if path.stat().st_size != 8 * math.prod(shape):
        raise EOFError(f"its header declares {8 * math.prod(shape)} bytes")
    pixels = np.fromfile(path, "<c8").reshape(shape, order="F")
    space = [axis for axis, side in enumerate(shape[:3]) if side > 1]
    axes = (space[0], space[1]) if len(space) > 1 else (0, 1)
    return Image(pixels, image_axes=axes, metadata=Metadata("BART"))


def write_cfl(path: Path, image: Image, header: Path) -> None:
    """Write BART's two files."""
    pixels = _as_read(image) if _is(image, "BART") else stack_last(image)
    path.write_bytes(pixels.astype("<c8", copy=False).tobytes(order="F"))
    header.write_text(f"# Dimensions\n{' '.join(map(str, pixels.shape))}\n")


def _is(image: Image, *formats: str) -> bool:
    return image.metadata.format in formats


def _as_read(image: Image) -> Host:
    return image.pixels if image.alpha is None else with_alpha(image)


def _read_array(file: IO[bytes]) -> Host:
    shape, dtype = read_header(file)
    if dtype.kind not in NUMBERS:
        content = "a pickle, which could run code" if dtype.hasobject else f"values of type {dtype}"
        raise Refusal(f"holds {content}; save a plain array of numbers")
    check_size(shape, dtype.itemsize)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Host]]:
    """Yield the numeric arrays within a MATLAB structure, by their dotted names."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in NUMBERS:
        yield name, value


def _read_mat_73(path: Path, variable: str | None) -> Image:
    with require("h5py", "io").File(path, "r") as file:
        sets = {
            name.replace("/", "."): one
            for name, one in _data_sets(file).items()
            if not name.startswith("#")
            and one.attrs.get("MATLAB_class") != b"char"
            and not {"MATLAB_empty", "MATLAB_object_decode"} & set(one.attrs)
            and "MATLAB_sparse" not in one.parent.attrs
        }
        name = choose({name: one.shape[::-1] for name, one in sets.items()}, variable)
        pixels = _load(sets[name]).T
        if sets[name].attrs.get("MATLAB_class") == b"logical":
            pixels = pixels != 0
    return from_array(pixels, Metadata("MATLAB", name), stack_last=True)


def _data_sets(file: Any) -> dict[str, Any]:
    sets = {}

    def visit(name: str, node: Any) -> None:
        numeric = hasattr(node, "shape") and node.size
        if numeric and (node.dtype.kind in NUMBERS or node.dtype.names == ("real", "imag")):
            sets[name] = node

    file.visititems(visit)
    return sets


def _load(data_set: Any) -> Host:
    check_size(data_set.shape, data_set.dtype.itemsize)
    values = np.asarray(data_set[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
