"""Writing an image whole or not at all, and saying what its format could not keep."""

import errno
import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from mfoe._util.atomic import atomic_path
from mfoe.files import (
    containers,
    depth,
    derived,
    dicom,
    extras,
    formats,
    gaps,
    ngff,
    nifti,
    stores,
    tags,
)
from mfoe.files.checks import check_size, describe
from mfoe.files.image import Image, Metadata
from mfoe.files.output import atomic_folder

MOST_NAMED = 20
LOSSES = {
    "alpha": "the alpha channel",
    "spacing": "the pixel size",
    "affine": "the position and orientation in the scanner",
    "inverted": "the mark that the least value is white",
    "profile": "the colour profile",
    "padding": "the mark that says which value is padding",
    "channels": "the names of the channels",
    "optics": "the microscope's optics",
}


def write(
    path: str | os.PathLike[str],
    image: Image,
    *,
    dtype: DTypeLike | None = None,
    force: bool = False,
) -> list[str]:
    """Write an image in the format of the path's ending, whole or not at all.

    Parameters
    ----------
    dtype : dtype, optional
        The type to store, by default that of the pixels. Values are rounded and clipped to it.
        DICOM keeps its source's type and scaling. So does a scaled NIfTI volume, unless this is
        another type than it was read as. Integers hold NaN as the file's no-data value, or else
        as an end of their range.
    force : bool
        Replace an existing file.

    Returns
    -------
    list of str
        A sentence for each thing that was clipped, converted or dropped.

    Examples
    --------
    >>> from mfoe import files
    >>> files.write("ramp.tif", files.Image(np.array([[0.4, 99.6, 300]])), dtype=np.uint8)
    ['1 of 3 values were clipped to the range 0 to 255']
    >>> files.read("ramp.tif").pixels
    array([[  0, 100, 255]], dtype=uint8)
    """
    path = Path(path)
    kind = check_destination(path, force)
    check_fits(path, image)
    assert kind.write is not None
    if kind is not formats.ZARR and not isinstance(image.pixels, np.ndarray):
        image = replace(image, pixels=image.pixels.compute())
    notes = _left_out(image.metadata, kind)
    image = _without_foreign_metadata(image, kind)
    if kind is formats.NIFTI and dtype and np.dtype(dtype) != image.metadata.native.get("dtype"):
        image = nifti.stored_as(image, np.dtype(dtype))
    dtype = np.dtype(dtype or image.pixels.dtype)
    if kind in (formats.PNG, formats.JPEG):
        image = depth.for_display(image, dtype, kind, notes)
    elif kind is formats.DICOM:
        image = gaps.with_no_data_value(image, dtype, True, notes)
    else:
        image = depth.fit(image, dtype, kind, notes)
    ome_zarr = kind is formats.ZARR and stores.is_ome(path, image)
    image = _without_losses(image, kind, notes, " spacing channels" * ome_zarr)
    if kind is formats.JPEG:
        notes.append("JPEG is lossy; write a .png to keep every value")
    try:
        if kind is formats.BART:
            with atomic_path(containers.bart_header(path)) as header, atomic_path(path) as values:
                kind.write(values, image, header)
        else:
            folder = kind in (formats.ZARR, formats.DICOM)
            with (atomic_folder if folder else atomic_path)(path) as temporary:
                notes += kind.write(temporary, image) or []
    except OSError as error:
        raise unwritable(path, error) from error
    return notes


def check_destination(path: Path, force: bool) -> formats.Format:
    """Return the format of an output, or fail now where writing it would fail later."""
    kind = formats.by_name(path)
    if kind is None or kind.write is None:
        known = " ".join(end for kind in formats.FORMATS if kind.write for end in kind.endings)
        raise ValueError(f"cannot write {path}; end its name in one of {known}")
    if path.is_dir() and not _is_replaceable(path, kind):
        raise IsADirectoryError(f"{path} is a folder, and is never replaced; choose another name")
    if kind is formats.ZARR:
        stores.library()
    if kind is formats.BART:
        check_free(containers.bart_header(path), force)
    check_free(path, force)
    return kind


def check_free(path: Path, force: bool) -> None:
    """Fail if a file is in the way, or its folder takes no new one."""
    if os.path.lexists(path) and not force:
        raise FileExistsError(f"{path} exists; choose another name, or replace it with --force")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise unwritable(path, error) from None


def check_fits(path: Path, image: Image) -> None:
    """Fail if the format of `path` cannot hold an image of this shape."""
    kind, shape = formats.by_name(path), image.pixels.shape
    assert kind is not None
    if kind is formats.DICOM:
        derived.check(image)
    if kind is formats.ZARR and stores.is_ome(path, image) and not ngff.kept(image):
        ngff.letters_for(image)
    too_large = (kind is formats.JPEG and max(shape) > 65500) or (
        kind is formats.MATLAB and image.pixels.nbytes >= 2**31
    )
    if too_large or ("stack" not in kind.holds and np.prod(image.stack_shape) > 1):
        what = "so large an image" if too_large else "a stack"
        raise ValueError(f"{kind.name} cannot hold {what} ({describe(shape)}); write a .tif")
    # Lazy and broadcast pixels have yet to take their memory.
    held = isinstance(image.pixels, np.ndarray) and any(image.pixels.strides)
    if kind is not formats.ZARR and not held:
        try:
            check_size(shape, image.pixels.dtype.itemsize)
        except ValueError:
            raise ValueError(
                f"{describe(shape)} values are too many for {path}; write a .zarr"
            ) from None


def unwritable(path: Path, error: OSError) -> OSError:
    """Reword an error of the system, which would name a temporary file."""
    cause, remedy = error.strerror or f"the disk may be full ({error})", "choose another place"
    if error.errno in (errno.ENOENT, errno.ENOTDIR) and not path.parent.is_dir():
        cause, remedy = f"there is no folder '{path.parent}'", f"make it first, or {remedy}"
    elif error.errno in (None, errno.ENOSPC, errno.EDQUOT):
        remedy += ", or make room there"
    return type(error)(f"cannot write {path}: {cause}; {remedy}")


def _is_replaceable(folder: Path, kind: formats.Format) -> bool:
    if kind is formats.DICOM:
        return all(path.is_file() and dicom.is_dicom(path) for path in folder.iterdir())
    return kind is formats.ZARR and stores.is_store(folder)


def _left_out(metadata: Metadata, kind: formats.Format) -> list[str]:
    notes, names = [], metadata.left_out
    if names:
        notes.append(f"left out of what the input holds: {_listed(names)}")
    if metadata.format == kind.name:
        return notes
    if own := extras.format_specific(metadata):
        notes.append(f"left out, since the result is not {metadata.format}: {_listed(own)}")
    if metadata.format in ("FITS", "MRC"):
        notes.append(f"{kind.name} cannot keep the {metadata.format} header")
    if metadata.format == "TIFF" and tags.is_on_a_map(metadata.native.get("tags", [])):
        notes.append(f"{kind.name} cannot keep the place on the map")
    return notes


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
    return ", ".join(names[:MOST_NAMED]) + more


def _without_foreign_metadata(image: Image, kind: formats.Format) -> Image:
    if "stack" not in kind.holds and image.stack_shape:  # a stack of one
        first = (0,) * len(image.stack_shape)
        image = replace(
            image,
            pixels=image.planes[first],
            channel_axis=None if image.channel_axis is None else -1,
            alpha=None if image.alpha is None else image.alpha[first],
            image_axes=None,
        )
    if image.metadata.format == kind.name:
        return image
    return replace(image, metadata=replace(image.metadata, native={}))


def _without_losses(image: Image, kind: formats.Format, notes: list[str], further: str) -> Image:
    metadata, holds = image.metadata, (kind.holds + further).split()
    if kind is formats.JPEG and not all(0.001 < side < 1 for side in metadata.spacing or ()):
        holds.remove("spacing")  # JPEG counts whole dots per inch, in 16 bits
    for name, description in LOSSES.items():
        owner = image if name == "alpha" else metadata
        value = getattr(owner, name)
        if name not in holds and value is not None and value is not False:
            notes.append(f"{kind.name} cannot keep {description}")
            if name == "alpha":
                image = replace(image, alpha=None)
            else:
                metadata = replace(metadata, **{name: None})  # type: ignore[arg-type]
    return replace(image, metadata=metadata)
