"""The table of formats: each one's endings, reader and writer, and what it can hold."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mfoe.files import (
    cameras,
    containers,
    derived,
    dicom,
    fits,
    hdf5,
    leica,
    matlab,
    mrc,
    nifti,
    nikon,
    pictures,
    siemens,
    stores,
    text,
    tiff,
    zeiss,
)
from mfoe.files.image import Image


@dataclass(frozen=True)
class Format:
    """A kind of file."""

    name: str
    endings: tuple[str, ...]
    read: Callable[[Path, str | None], Image]
    write: Callable[..., list[str] | None] | None = None  #: may return notes
    #: What it stores, of "stack", "alpha" and the fields of `Metadata` that can be lost.
    holds: str = "stack alpha"
    types: tuple[str, ...] = ()  #: the only ones that it stores, from the narrowest


PNG = Format("PNG", (".png",), pictures.read, pictures.write_png, "alpha spacing profile")
JPEG = Format("JPEG", (".jpg", ".jpeg"), pictures.read, pictures.write_jpeg, "spacing profile")
TIFF = Format(
    "TIFF",
    (".tif", ".tiff"),
    tiff.read,
    tiff.write,
    "stack alpha spacing inverted profile padding channels optics",
)
NIFTI = Format("NIfTI", (".nii", ".nii.gz"), nifti.read, nifti.write, "stack spacing affine")
HDF5 = Format(
    "HDF5",
    (".h5", ".hdf5", ".hdf", ".nxs", ".nx"),
    hdf5.read,
    hdf5.write,
    "stack alpha spacing padding",
)
MATLAB = Format("MATLAB", (".mat",), matlab.read, matlab.write)
NPZ = Format("NumPy", (".npz",), containers.read_npz, containers.write_npz)
BART = Format("BART", (".cfl",), containers.read_cfl, containers.write_cfl)
ZARR = Format("Zarr", (".zarr",), stores.read, stores.write, "stack alpha padding")
DICOM = Format(
    "DICOM",
    (".dcm", ".dicom", ".ima"),
    dicom.read,
    derived.write,
    "stack spacing affine inverted padding",
)
TEXT = Format("text", (".txt", ".csv", ".tsv", ".dat", ".tlt", ".rawtlt"), text.read)
# Its ending is also that of text, so `of_existing` tells it by its content.
SIEMENS = Format("Siemens raw", (), siemens.read)
FITS = Format(
    "FITS",
    (".fits", ".fit", ".fts", ".fits.gz"),
    fits.read,
    fits.write,
    "stack padding",
    fits.TYPES,
)
MRC = Format(
    "MRC",
    (".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali"),
    mrc.read,
    mrc.write,
    "stack spacing",
    mrc.TYPES,
)
CAMERA = Format(cameras.NAME, cameras.ENDINGS, cameras.read)
#: Their results are OME-TIFF or OME-Zarr.
MICROSCOPES = (
    Format("CZI", (".czi",), zeiss.read),
    Format("ND2", (".nd2",), nikon.read),
    Format("LIF", (".lif",), leica.read),
)
FORMATS = (
    *(
        PNG,
        JPEG,
        TIFF,
        NIFTI,
        HDF5,
        MATLAB,
        NPZ,
        BART,
        ZARR,
        DICOM,
        TEXT,
        FITS,
        MRC,
        CAMERA,
        *MICROSCOPES,
    ),
    Format("FITS", (".fz",), fits.read),
    Format("MRC", (".map.gz",), mrc.read),
    Format("NumPy", (".npy",), containers.read_npy, containers.write_npy),
    Format("BMP", (".bmp",), pictures.read),
)


def ending(path: Path) -> str:
    """Return the known ending of a name as it is spelled there, or an empty string."""
    name = path.name.lower()
    known = [end for kind in FORMATS for end in kind.endings if name.endswith(end)]
    return path.name[-len(known[0]) :] if known else ""


def by_name(path: Path) -> Format | None:
    """Return the format that a name's ending stands for."""
    end = ending(path).lower()
    return next((kind for kind in FORMATS if end in kind.endings), None)


def of_existing(path: Path) -> Format | None:
    """Return the format of a file or a store, by its ending or else by its content."""
    if path.is_dir():
        return ZARR if stores.is_store(path) else None
    if path.suffix.lower() == ".dat" and path.is_file() and siemens.is_twix(path):
        return SIEMENS
    return by_name(path) or (DICOM if path.is_file() and dicom.is_dicom(path) else None)
