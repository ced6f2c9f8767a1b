"""Telling a format by a file's first bytes, for one that cannot be read as its ending says."""

from pathlib import Path

from mfoe.files import formats
from mfoe.files.checks import Refusal

#: An ending, and where its files have which bytes. DICOM's may follow a TIFF's.
SIGNATURES = (
    (".dcm", 128, (b"DICM",)),
    (".png", 0, (b"\x89PNG",)),
    (".jpg", 0, (b"\xff\xd8\xff",)),
    (".tif", 0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    (".h5", 0, (b"\x89HDF",)),
    (".mat", 0, (b"MATLAB ",)),
    (".npy", 0, (b"\x93NUMPY",)),
    (".fits", 0, (b"SIMPLE  =",)),
    (".czi", 0, (b"ZISRAWFILE",)),
    (".nd2", 0, (b"\xda\xce\xbe\x0a",)),
    (".nii", 344, (b"n+1\0",)),
    (".mrc", 208, (b"MAP ",)),
    (".bmp", 0, (b"BM",)),
)


def misnamed(path: Path, kind: formats.Format) -> Refusal | None:
    """Say so, if a file is of another format than `kind`."""
    try:
        with open(path, "rb") as file:
            head = file.read(512)
    except OSError:
        return None
    ending = next((end for end, at, marks in SIGNATURES if head.startswith(marks, at)), "")
    found = formats.by_name(Path(f"a{ending}"))
    # Most cameras' raw files are built as TIFFs.
    if not found or found.read is kind.read or (kind, found) == (formats.CAMERA, formats.TIFF):
        return None
    return Refusal(f"holds {found.name}, not {kind.name}; rename it to end in {ending}")
