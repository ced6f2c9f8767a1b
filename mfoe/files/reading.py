"""From a path to an image, or to a message that says what is wrong with it."""

import fnmatch
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfoe.files import dicom, extras, folders, formats, ome, signatures
from mfoe.files.checks import NoSuchArray, Refusal, as_refusal, describe
from mfoe.files.image import Image
from mfoe.files.scenes import SeveralScenes


def read(path: str | os.PathLike[str], variable: str | None = None) -> Image:
    """Read an image or a stack from a file, or from the files of a folder.

    Parameters
    ----------
    path : path
        Its ending gives the format. ``"scan.mat:name"`` is short for ``variable="name"``.
        A folder is one DICOM series, sorted by position, or like images in order of their names.
    variable : str, optional
        Which array to read, of a file that holds several. Of a folder, the number of a DICOM
        series, or a pattern for the files' names, such as ``"raw_*"``.

    Raises
    ------
    ValueError
        If the file is damaged, too large or ambiguous. The message names the choices.

    Examples
    --------
    >>> from mfoe import files
    >>> np.savez("scan.npz", views=np.ones((3, 8, 8), np.uint16), flat=np.ones((8, 8)))
    >>> image = files.read("scan.npz:views")
    >>> print(image.pixels.shape, image.pixels.dtype)
    (3, 8, 8) uint16
    """
    path, named = split_variable(path)
    if not path.exists():
        raise FileNotFoundError(f"there is no file '{path}'")
    kind = formats.of_existing(path)
    if kind is not None:
        with _explained(path, kind):
            image = kind.read(path, named or variable)
        if image.metadata.format in ("TIFF", "PNG", "JPEG", "BMP"):
            lost = *image.metadata.left_out, *extras.sidecar_files(path, kind is formats.TIFF)
            image = replace(image, metadata=replace(image.metadata, left_out=lost))
    elif path.is_dir():
        image = _read_folder(path, named or variable)
    else:
        known = " ".join(end for kind in formats.FORMATS for end in kind.endings)
        raise ValueError(f"{path} has an unknown ending; give a file that ends in one of {known}")
    pixels = image.pixels
    if pixels.size == 0 or pixels.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds no image, but {describe(pixels.shape)} of {pixels.dtype}")
    pixels = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    return _upright_scan(
        replace(image, pixels=np.atleast_2d(pixels) if pixels.ndim < 2 else pixels)
    )


def scene_names(path: Path) -> tuple[str, ...]:
    """Return the names of a microscope file's scenes, if they have to be read one at a time."""
    if formats.by_name(path) not in formats.MICROSCOPES:
        return ()
    try:
        read(path)
    except ValueError as error:
        if not isinstance(error.__cause__, SeveralScenes):
            raise
        return error.__cause__.names
    return ()


def read_if_there(path: str, variable: str) -> Image | None:
    """Read the array of this name, if the file has one."""
    file = split_variable(path)[0]
    if formats.of_existing(file) not in (formats.HDF5, formats.MATLAB, formats.ZARR, formats.NPZ):
        return None
    try:
        return read(file, variable)
    except ValueError as error:
        if isinstance(error.__cause__, NoSuchArray):
            return None
        raise


def list_images(folder: str | os.PathLike[str]) -> list[Path]:
    """Return the image files of a folder in order of name, without hidden ones and text.

    Of an OME-TIFF set of several files, only the first is listed, which is read as the whole.
    """
    paths = sorted(path for path in Path(folder).iterdir() if not path.name.startswith("."))
    return ome.without_repeats([path for path in paths if _is_image(path)])


def split_variable(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split ``FILE:NAME``, unless a file has that very name."""
    file, _, name = os.fspath(path).rpartition(":")
    if not os.path.exists(path) and os.path.exists(file):
        return Path(file), name
    return Path(path), None


def _upright_scan(image: Image) -> Image:
    """Take the slices for the rows, where a scan in x and z has only one row."""
    axes, shape = image.metadata.axes or "", image.pixels.shape
    if image.image_axes or len(axes) != len(shape) or not {"Z", "Y", "X"} <= set(axes):
        return image
    one_row = shape[axes.index("Y")] == 1 < shape[axes.index("Z")] and image.alpha is None
    return replace(image, image_axes=(axes.index("Z"), axes.index("X"))) if one_row else image


def _read_folder(folder: Path, variable: str | None) -> Image:
    paths, wanted = folders.in_counting_order(list_images(folder)), "image file"
    if variable and set(variable) & set("*?["):
        paths = [path for path in paths if fnmatch.fnmatch(path.name, variable)]
        wanted, variable = f"image file named like {variable}", None
    if not paths:
        raise ValueError(f"{folder} holds no {wanted}; folders within it are not searched")
    series = [path for path in paths if formats.of_existing(path) is formats.DICOM]
    headers = []
    for path in series:
        with _explained(path, formats.DICOM):
            headers.append(dicom.header(path))
    if 2 * len(series) >= len(paths):  # a viewer's previews may lie among them
        with _explained(folder, formats.DICOM):
            return dicom.read_series(headers, variable)
    try:
        return folders.stack(paths, lambda path: read(path, variable))
    except Refusal as error:
        raise ValueError(f"{folder} {error}") from error


@contextmanager
def _explained(path: Path, kind: formats.Format) -> Iterator[None]:
    """Turn a reader's failure into a sentence about the file."""
    try:
        with warnings.catch_warnings(action="ignore"):  # remarks on tags that we do not use
            yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = signatures.misnamed(path, kind) or as_refusal(error, kind.name)
        raise ValueError(f"{path} {cause}") from error


def _is_image(path: Path) -> bool:
    try:
        return path.name != "DICOMDIR" and formats.of_existing(path) not in (None, formats.TEXT)
    except PermissionError:
        return False
