"""From a path to an image, or to a message that says what is wrong with it."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfoe.files import formats
from mfoe.files.checks import NoSuchArray, Refusal, describe
from mfoe.files.image import Image


def read(path: str | os.PathLike[str], variable: str | None = None) -> Image:
    """Read an image or a stack from a file.

    Parameters
    ----------
    path : path
        Its ending gives the format. ``"scan.mat:name"`` is short for ``variable="name"``.
    variable : str, optional
        Which array to read, of a file that holds several.

    Raises
    ------
    ValueError
        If the file is damaged, too large or ambiguous. The message names the choices.
    """
    path, named = split_variable(path)
    if not path.exists():
        raise FileNotFoundError(f"there is no file '{path}'")
    kind = formats.of_existing(path)
    if kind is None:
        known = " ".join(end for kind in formats.FORMATS for end in kind.endings)
        what = "is a folder" if path.is_dir() else "has an unknown ending"
        raise ValueError(f"{path} {what}; give a file that ends in one of {known}")
    try:
        with warnings.catch_warnings(action="ignore"):  # remarks on tags that we do not use
            image = kind.read(path, named or variable)
    except Refusal as refusal:
        raise ValueError(f"{path} {refusal}") from refusal
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:  # each library fails in its own ways on a damaged file
        raise ValueError(
            f"{path} is cut short, damaged or not a {kind.name} file ({error}); copy it again"
        ) from error
    pixels = image.pixels
    if pixels.size == 0 or pixels.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds no image, but {describe(pixels.shape)} of {pixels.dtype}")
    pixels = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    return replace(image, pixels=np.atleast_2d(pixels) if pixels.ndim < 2 else pixels)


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
    """Return the image files of a folder in order of name, without hidden ones and text."""
    paths = sorted(path for path in Path(folder).iterdir() if not path.name.startswith("."))
    return [path for path in paths if _is_image(path)]


def split_variable(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split ``FILE:NAME``, unless a file has that very name."""
    file, _, name = os.fspath(path).rpartition(":")
    if not os.path.exists(path) and os.path.exists(file):
        return Path(file), name
    return Path(path), None


def _is_image(path: Path) -> bool:
    try:
        return path.name != "DICOMDIR" and formats.of_existing(path) not in (None, formats.TEXT)
    except PermissionError:
        return False
